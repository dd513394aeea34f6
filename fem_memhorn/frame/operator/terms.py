"""The problem's coefficients at the moving nodes, for the remainder S′ = S − S_ref.

With x = m + A z, and the nodes themselves moving at ż:

    drift   A⁻¹ (f − m′ − A′z) − ż
    inputs  A⁻¹ g R^(−1/2)              push    inputsᵀ ∇S_ref
    noise   A⁻¹ Σ A⁻ᵀ                   source  dS_ref/dt + drift·∇S_ref + ½ noise:∇²S_ref − q
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fem_memhorn.frame.geometry.cells import BoxCells
from fem_memhorn.frame.geometry.frame import UNMOVED
from fem_memhorn.frame.geometry.motion import Placed
from fem_memhorn.geometry import Lattice, Space
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Jumps, coefficient_means, defined_fold, where_defined


class Terms(NamedTuple):
    """The last axis runs over the nodes. For `inputs` and `noise` it has length 1 if no state appears."""

    drift: Floats
    push: Floats
    source: Floats
    inputs: Floats
    noise: Floats
    reference_slope: Floats
    reference_bend: Floats  # −∂²S_ref along each axis, where that is positive


def with_field(terms: Terms, field: Floats, unshear: Floats) -> Terms:
    """With a further state cost in the field's first row, and a drift in any others."""
    source = terms.source - field[0]
    if len(field) == 1:
        return terms._replace(source=source)
    drift = unshear @ field[1:]
    source += np.einsum("ik,ik->k", drift, terms.reference_slope)
    return terms._replace(source=source, drift=terms.drift + drift)


class _CellMeans(NamedTuple):
    places: Floats  # of the nodes, in the states that the coefficient depends on
    means: Floats

    def are_at(self, places: Floats) -> bool:
        return bool(abs(places - self.places).max() <= UNMOVED * np.ptp(places))


@dataclass
class Dynamics:
    problem: Problem
    space: Space
    lam: float
    jumps: Jumps
    is_bang_bang: bool = False
    _last_means: dict[str, _CellMeans] = field(default_factory=dict)  # by the coefficient's key

    @property
    def is_autonomous(self) -> bool:
        return not any("t" in part.symbols for part in self._coefficients)

    def limits(self, columns: int) -> Floats:
        """On the whitened inputs. Columns that stand in for the noise have none."""
        limits = np.tile([-np.inf, np.inf], (columns, 1))
        given = self.problem.input_limits
        if given is not None:
            limits[: len(given)] = given / self.problem.input_scale(len(given)).diagonal()[:, None]
        return limits

    def terms(self, t: float, placed: Placed, changing: Placed, layers: slice, mismatch: float) -> Terms:
        """On some layers along the first axis, from `Motion.at` and `Motion.rates`."""
        problem = self.problem
        whole, reference = placed
        whole_rates, reference_rate = changing
        lattice = _on_layers(whole, layers)
        rates = _on_layers(whole_rates, layers)
        z = lattice.coordinates
        x = self.space.fold(lattice.points)
        drift, g, sigma, cost = (self._at_nodes(part, t, whole, layers, x) for part in self._coefficients)

        unshear = lattice.unshear
        carried = unshear @ (drift.T - rates.centre[:, None] - rates.shear @ z)
        sigma = _in_frame(unshear, sigma, problem.noise.symbols, len(x))
        noise = np.einsum("ipk,jpk->ijk", sigma, sigma)
        inputs = _in_frame(unshear, g @ problem.input_scale(g.shape[2]), problem.input.symbols, len(x))
        if mismatch < 1:
            inputs = _beside(np.sqrt(mismatch) * inputs, np.sqrt((1 - mismatch) / self.lam) * sigma)

        slope = reference.gradient(z)
        source = reference_rate(z) + np.einsum("ik,ik->k", carried, slope) - cost
        source -= np.einsum("ijk,ij->k", noise, reference.curvature) / 2
        source += self._wall_flux(whole, layers, noise, slope)
        push = inputs[..., 0].T @ slope if inputs.shape[2] == 1 else np.einsum("ijk,ik->jk", inputs, slope)
        bend = np.maximum(reference.curvature.diagonal(), 0)[:, None]
        return Terms(carried - rates.coordinates, push, source, inputs, noise, slope, bend)

    @property
    def _coefficients(self) -> list[Coefficient]:
        return [self.problem.drift, self.problem.input, self.problem.noise, self.problem.state_cost]

    def _at_nodes(self, part: Coefficient, t: float, whole: Lattice, layers: slice, x: Floats) -> Floats:
        """Point values, or the means over the cells if the coefficient jumps."""
        problem = self.problem
        if part.key not in self.jumps:
            return where_defined(part, t, x, self.space.fold(whole.middle))
        # Pinned nodes stand still, and then the means need be taken only once.
        places = x[:, [name in part.symbols for name in problem.states]]
        is_steady = part.key not in self.jumps.timed and problem.noise.key not in self.jumps
        last = self._last_means.get(part.key)
        if is_steady and last is not None and last.are_at(places):
            return last.means
        nodes = np.arange(np.prod(whole.shape)).reshape(whole.shape)[layers].ravel()
        cells = BoxCells(whole, nodes, defined_fold(problem, self.space, t, whole.middle))
        means = coefficient_means(problem, self.jumps, part, t, cells)
        self._last_means[part.key] = _CellMeans(places, means)
        return means

    def _wall_flux(self, whole: Lattice, layers: slice, noise: Floats, slope: Floats) -> Floats | float:
        """The conormal condition is on S, so the reference's own flux through a wall goes back in."""
        total: Floats | float = 0.0
        for k in np.flatnonzero(self.space.walls.any(1)):
            inward = np.zeros(whole.shape)
            np.moveaxis(inward, k, -1)[..., [0, -1]] = self.space.walls[k] * [1, -1] / whole.spacings[k][[0, -1]]
            total = total + inward[layers].ravel() * (noise[k] * slope).sum(0)
        return total


def _on_layers(lattice: Lattice, layers: slice) -> Lattice:
    return replace(lattice, axes=[lattice.axes[0][layers], *lattice.axes[1:]])


def _in_frame(unshear: Floats, matrices: Floats, symbols: set[str], count: int) -> Floats:
    """A⁻¹ times each matrix. A function may be constant at one time and not at another, so it counts as varying."""
    by_row = matrices.transpose(1, 2, 0).reshape(len(unshear), -1)
    moved = (unshear @ by_row).reshape(*matrices.shape[1:], -1)
    columns = count if symbols - {"t"} else 1
    return np.ascontiguousarray(np.broadcast_to(moved, (*moved.shape[:2], columns)))


def _beside(left: Floats, right: Floats) -> Floats:
    count = max(left.shape[2], right.shape[2])
    return np.concatenate([np.broadcast_to(part, (*part.shape[:2], count)) for part in (left, right)], axis=1)
