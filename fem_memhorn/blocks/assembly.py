"""Which blocks a problem has."""

from collections.abc import Callable

from mpi4py import MPI

from fem_memhorn.blocks.crowd import CrowdBlock, field_units
from fem_memhorn.blocks.density import DensityBlock
from fem_memhorn.model import Problem
from fem_memhorn.recursion.block import Block
from fem_memhorn.recursion.dual import Dual
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.survey import Cells, Survey


def dual_of(
    comm: MPI.Comm,
    problem: Problem,
    survey: Survey,
    ends: Ends,
    times: Floats,
    cells_at: Callable[[float], Cells],
    lam: float,
) -> Dual:
    """Collective. `cells_at` gives the grid's nodes at a time, with the cells around them.

    Checkpoints rely on the order: the densities, then any new kind, and last a field.
    """
    blocks: list[Block] = [DensityBlock(k, condition, lam) for k, condition in enumerate(ends.conditions)]
    if problem.crowd is not None:
        units = on_root(comm, lambda: field_units(problem, survey.initial, lam))
        jumps = problem.crowd.cost is not None and problem.crowd.cost.key in survey.jumps
        blocks.append(CrowdBlock(problem.crowd, units, times, len(ends.initial), lam, cells_at if jumps else None))
    return Dual(blocks, ends.initial, lam)
