"""The conditions at both ends, on a mesh."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.mesh.geometry.cells import HatCells, node_masses
from fem_memhorn.mesh.geometry.gradient import Gradient, transfer
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.geometry.projection import Projection
from fem_memhorn.mesh.geometry.series import MeshNodes
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import EndDensities, Marginal
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import entropy_of_rounding, terminal_means

# Under a hard target the floor changes no answer. It keeps Galerkin's ripples in the tails out of S.
LEAST_FLOOR = 0.01


class MeshEnds:
    """Where ψ lives: on the mesh, on its projection along the target's states, or with no target on one node."""

    def __init__(self, problem: Problem, grid: MeshGrid) -> None:
        self._problem, self._mesh, self._observed = problem, grid.mesh, sorted(problem.observed)
        self._grid = grid
        is_partial = 0 < len(self._observed) < grid.mesh.dim
        self._projection = Projection(grid.mesh, self._observed, grid.axes) if is_partial else None

    def ends(self, volumes: Floats, survey: MeshSurvey) -> Ends:
        problem, mesh, smooth = self._problem, self._mesh, survey.traits.smooth
        initial = node_masses(problem.initial, mesh, volumes, list(range(mesh.dim)), smooth)
        target, sizes = np.ones(1), np.ones(1)
        if problem.target is not None:
            target, sizes = node_masses(problem.target, mesh, volumes, problem.observed, smooth), volumes
        if self._projection is not None:
            # The mean over the nodes that feed each one of the projection's is blurred just as ρ(t1) will be.
            sizes = self._projection.sizes
            target = sizes * self._projection.mean(target / volumes, volumes)
            target /= target.sum()
        floor = problem.floor / (1 - problem.floor) * sizes / sizes.sum()
        if self._grid.on_cells and problem.penalty is None:
            floor = np.maximum(floor, LEAST_FLOOR / len(floor))
        ends = Ends(initial, target, floor, self._marginal, self._fixed)
        if "terminal_cost" in survey.jumps:
            ends.fixed = -terminal_means(problem, survey.traits.safe_lambda, HatCells(mesh))
        if problem.target is not None and problem.target.formula and self._projection is None and not smooth:
            ends.rounding = entropy_of_rounding(problem.target, HatCells(mesh, states=problem.observed), volumes)
        return ends

    def nearest_multiplier(self, value: Floats) -> Floats:
        """The ψ whose S(t1) is nearest to `value`."""
        if not self._observed:
            return np.zeros(1)
        rest = value - self._fixed
        return rest if self._projection is None else self._projection.mean(rest, self._mesh.hat_volumes)

    def transfer(self, gradient: Gradient, other: "MeshEnds") -> Callable[[Floats], Floats]:
        """What carries ψ to the other's nodes."""
        if self._projection is not None and other._projection is not None:
            return self._projection.transfer(other._projection)
        return transfer(self._mesh, gradient, other._mesh) if self._observed else np.copy

    def densities(self, ends: Ends, volumes: Floats, masses: Floats) -> EndDensities:
        """For these masses at t1."""
        lattice, projection, every = MeshNodes(self._mesh), self._projection, list(range(self._mesh.dim))
        start, reached = Marginal(lattice, self._problem.initial, ends.initial / volumes), masses / volumes
        if (target := self._problem.target) is None:
            end = Marginal(lattice, lambda x: lattice.interpolate(reached, x), reached)
            return EndDensities(start, end, reached, every)
        order = [self._observed.index(k) for k in self._problem.observed]
        if projection is None:
            end = Marginal(lattice, lambda x: target(x[:, order]), ends.target / volumes)
            return EndDensities(start, end, reached, every)
        wanted = ends.target / projection.sizes
        end = Marginal(projection.lattice, lambda x: target(x[:, order]) * projection.covers(x), wanted)
        return EndDensities(start, end, ends.observe(masses) / projection.sizes, self._observed)

    def arrays(self) -> dict[str, np.ndarray]:
        """What a reader needs to place the target's values."""
        axes = [] if self._projection is None else self._projection.lattice.axes
        return {"seen": np.array(self._observed, int)} | {f"target_axes/{k}": axis for k, axis in enumerate(axes)}

    @cached_property
    def _marginal(self) -> csr_array | None:
        if not self._observed:
            return csr_array(np.ones((1, len(self._mesh.points))))
        return None if self._projection is None else self._projection.shares

    @cached_property
    def _fixed(self) -> Floats | float:
        cost, x = self._problem.terminal_cost, self._mesh.points
        return 0.0 if cost is None else -np.broadcast_to(cost(self._problem.horizon[1], x), len(x))
