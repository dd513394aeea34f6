"""The start and the conditions, on a mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.mesh.geometry.cells import HatCells, node_masses
from fem_memhorn.mesh.geometry.gradient import Gradient, transfer
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.geometry.projection import Projection
from fem_memhorn.mesh.geometry.series import MeshNodes
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Condition, Problem
from fem_memhorn.recursion.answer import EndDensities, Marginal
from fem_memhorn.recursion.ends import Ends, NodalCondition
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.survey import cost_means, entropy_of_rounding

# Under a hard target the floor changes no answer. It keeps Galerkin's ripples in the tails out of S.
LEAST_FLOOR = 0.01


class MeshCondition:
    """Where its ψ lives: on the mesh, on its projection along the target's states, or with no target on one node."""

    def __init__(self, problem: Problem, condition: Condition, grid: MeshGrid) -> None:
        self._problem = problem
        self._condition = condition
        self._observed = sorted(condition.observed)
        self._grid = grid
        self._mesh = grid.mesh
        is_partial = 0 < len(self._observed) < grid.mesh.dim
        self._projection = Projection(grid.mesh, self._observed, grid.axes) if is_partial else None

    def nodal(self, volumes: Floats, survey: MeshSurvey) -> NodalCondition:
        problem = self._problem
        condition = self._condition
        is_smooth = survey.traits.smooth
        target, sizes = self._target_and_sizes(volumes, is_smooth)
        floor = problem.floor / (1 - problem.floor) * sizes / sizes.sum()
        if self._grid.on_cells and condition.penalty is None:
            floor = np.maximum(floor, LEAST_FLOOR / len(floor))
        nodal = NodalCondition(target, floor, condition.penalty, self._marginal, self._fixed)
        if survey.jumps.in_cost_of(condition):
            nodal.fixed = -cost_means(problem, condition, survey.traits.safe_lambda, HatCells(self._mesh))
        density = condition.target
        if density is not None and density.formula and self._projection is None and not is_smooth:
            nodal.rounding = entropy_of_rounding(density, HatCells(self._mesh, states=condition.observed), volumes)
        return nodal

    def nearest_multiplier(self, rise: Floats) -> Floats:
        """The ψ that makes S rise most nearly so."""
        if not self._observed:
            return np.zeros(1)
        rest = rise - self._fixed
        return rest if self._projection is None else self._projection.mean(rest, self._mesh.hat_volumes)

    def transfer(self, gradient: Gradient, other: "MeshCondition") -> Callable[[Floats], Floats]:
        """What carries ψ to the other's nodes."""
        if self._projection is not None and other._projection is not None:
            return self._projection.transfer(other._projection)
        return transfer(self._mesh, gradient, other._mesh) if self._observed else np.copy

    def densities(self, initial: Floats, nodal: NodalCondition, volumes: Floats, masses: Floats) -> EndDensities:
        """For these masses at its time."""
        nodes = MeshNodes(self._mesh)
        projection = self._projection
        every_state = list(range(self._mesh.dim))
        start = Marginal(nodes, self._problem.initial, initial / volumes)
        reached = masses / volumes
        target = self._condition.target
        if target is None:
            end = Marginal(nodes, lambda x: nodes.interpolate(reached, x), reached)
            return EndDensities(start, end, reached, every_state)
        order = [self._observed.index(k) for k in self._condition.observed]
        if projection is None:
            end = Marginal(nodes, lambda x: target(x[:, order]), nodal.target / volumes)
            return EndDensities(start, end, reached, every_state)
        wanted = nodal.target / projection.sizes
        end = Marginal(projection.lattice, lambda x: target(x[:, order]) * projection.covers(x), wanted)
        return EndDensities(start, end, nodal.observe(masses) / projection.sizes, self._observed)

    def arrays(self) -> dict[str, np.ndarray]:
        """What a reader needs to place the target's values."""
        axes = [] if self._projection is None else self._projection.lattice.axes
        return {"seen": np.array(self._observed, int)} | {f"target_axes/{k}": axis for k, axis in enumerate(axes)}

    def _target_and_sizes(self, volumes: Floats, is_smooth: bool) -> tuple[Floats, Floats]:
        """The target's masses on the nodes of ψ, and the volume that each of them stands for."""
        density = self._condition.target
        if density is None:
            return np.ones(1), np.ones(1)
        masses = node_masses(density, self._mesh, volumes, self._condition.observed, is_smooth)
        if self._projection is None:
            return masses, volumes
        # The mean over the nodes that feed each one of the projection's is blurred just as ρ will be.
        sizes = self._projection.sizes
        masses = sizes * self._projection.mean(masses / volumes, volumes)
        return masses / masses.sum(), sizes

    @cached_property
    def _marginal(self) -> csr_array | None:
        if not self._observed:
            return csr_array(np.ones((1, len(self._mesh.points))))
        return None if self._projection is None else self._projection.shares

    @cached_property
    def _fixed(self) -> Floats | float:
        cost = self._condition.cost
        x = self._mesh.points
        return 0.0 if cost is None else -np.broadcast_to(cost(self._condition.time, x), len(x))


class MeshTransfer:
    """A `Transfer`. `carriers` take each condition's ψ to the new grid."""

    def __init__(self, old: Mesh, new: MeshGrid, carriers: list[Callable[[Floats], Floats]]) -> None:
        self.times = new.times
        self._old = old
        self._new = new.mesh
        self._carriers = carriers

    def at_condition(self, condition: int, rows: Floats) -> Floats:
        return np.array([self._carriers[condition](row) for row in rows])

    def at_time(self, t: float, columns: Floats) -> Floats:
        return self._old.interpolate(columns, self._places)

    @cached_property
    def _places(self) -> tuple[Ints, Floats]:
        return self._old.locate_nodes(self._new)


def mesh_conditions(problem: Problem, grid: MeshGrid) -> list[MeshCondition]:
    return [MeshCondition(problem, condition, grid) for condition in problem.conditions]


def mesh_ends(
    problem: Problem, survey: MeshSurvey, mesh: Mesh, conditions: list[MeshCondition], volumes: Floats
) -> Ends:
    initial = node_masses(problem.initial, mesh, volumes, list(range(mesh.dim)), survey.traits.smooth)
    return Ends(initial, [condition.nodal(volumes, survey) for condition in conditions])
