"""The conditions at both ends, on a mesh."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.arrays import Floats
from fem_memhorn.features.cells import HatCells
from fem_memhorn.features.means import terminal_means
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.masses import MeshLayer, entropy_of_rounding, node_masses
from fem_memhorn.geometry.shadow import Shadow
from fem_memhorn.geometry.transfer import transfer
from fem_memhorn.model.problem import Problem
from fem_memhorn.planning.survey import Survey
from fem_memhorn.recursion.claim import Claim, Marginal
from fem_memhorn.recursion.ends import Ends


class MeshEnds:
    """Where ψ lives: on the mesh, on its shadow along the target's states, or with no target on one node."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._mesh, self._seen = problem, grid.mesh, sorted(problem.seen)
        is_partial = 0 < len(self._seen) < grid.mesh.dim
        self._shadow = Shadow(grid.mesh, self._seen, grid.axes) if is_partial else None

    def ends(self, volumes: Floats, survey: Survey | None = None) -> Ends:
        problem, mesh, smooth = self._problem, self._mesh, survey is not None and survey.traits.smooth
        initial = node_masses(problem.initial, mesh, volumes, smooth=smooth)
        target, sizes = np.ones(1), np.ones(1)
        if problem.target is not None:
            target, sizes = node_masses(problem.target, mesh, volumes, problem.seen, smooth), volumes
        if self._shadow is not None:
            # The mean over the nodes that feed each one of the shadow's is blurred just as ρ(t1) will be.
            sizes = self._shadow.sizes
            target = sizes * self._shadow.mean(target / volumes, volumes)
            target /= target.sum()
        floor = problem.floor / (1 - problem.floor) * sizes / sizes.sum()
        ends = Ends(initial, target, floor, self._marginal, self._fixed)
        if survey is not None and "terminal_cost" in survey.edges:
            ends.fixed = -terminal_means(problem, survey.traits.safe_lambda, HatCells(mesh, np.arange(len(volumes))))
        if problem.target is not None and self._shadow is None and not smooth:
            ends.rounding = entropy_of_rounding(problem.target, mesh, volumes, problem.seen)
        return ends

    def multiplier(self, value: Floats) -> Floats:
        """The ψ whose S(t1) is nearest to `value`."""
        if not self._seen:
            return np.zeros(1)
        rest = value - self._fixed
        if self._shadow is None:
            return rest
        cells = self._mesh.cells
        return self._shadow.mean(rest, np.bincount(cells.ravel(), self._mesh.volumes.repeat(cells.shape[1])))

    def transfer(self, gradient: Gradient, other: "MeshEnds") -> Callable[[Floats], Floats]:
        """What carries ψ to the other's nodes."""
        if self._shadow is not None and other._shadow is not None:
            return self._shadow.transfer(other._shadow)
        return transfer(self._mesh, gradient, other._mesh) if self._seen else np.copy

    def claim(self, ends: Ends, volumes: Floats, masses: Floats) -> Claim:
        """For these masses at t1."""
        layer, shadow, every = MeshLayer(self._mesh), self._shadow, list(range(self._mesh.dim))
        start, reached = Marginal(layer, self._problem.initial, ends.initial / volumes), masses / volumes
        if (target := self._problem.target) is None:
            return Claim(start, Marginal(layer, lambda x: layer.interpolate(reached, x), reached), reached, every)
        order = [self._seen.index(k) for k in self._problem.seen]
        if shadow is None:
            return Claim(start, Marginal(layer, lambda x: target(x[:, order]), ends.target / volumes), reached, every)
        end = Marginal(shadow.layer, lambda x: target(x[:, order]) * shadow.covers(x), ends.target / shadow.sizes)
        return Claim(start, end, ends.observe(masses) / shadow.sizes, self._seen)

    def arrays(self) -> dict[str, Any]:
        """What a reader needs to place the target's values."""
        axes = [] if self._shadow is None else self._shadow.layer.axes
        return {"seen": np.array(self._seen, int)} | {f"target_axes/{k}": axis for k, axis in enumerate(axes)}

    @cached_property
    def _marginal(self) -> Any:
        if not self._seen:
            return csr_array(np.ones((1, len(self._mesh.points))))
        return None if self._shadow is None else self._shadow.shares

    @cached_property
    def _fixed(self) -> Floats | float:
        cost, x = self._problem.terminal_cost, self._mesh.points
        return 0.0 if cost is None else -np.broadcast_to(cost(self._problem.horizon[1], x), len(x))
