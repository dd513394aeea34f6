"""What the long tails of an end density add to the cost.

They hold too little mass for a frame to reach, or for the recursion to match, and yet they are dear. So the mass
beyond a rim is priced by routes: it pays what the rim does, and what a route to it costs more than one to the rim.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.geometry import Lattice, Space, even_points, systematic
from fem_memhorn.model import Density
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.survey import Quadrature
from fem_memhorn.survey.quadrature import POINTS

GAUSSIAN_EXTENT = 4.7  # standard deviations, beyond which a millionth of the mass lies
RIM_SHARE = 0.01  # of the mass, beyond the rim; the recursion matches the rest well
LONG = 1e-3  # the second moment past a Gaussian's own extent, in variances, from which a tail counts as long
FADING = 2.5  # the quadrature thins out by e in this many factors of e
FLOOR_FROM = 1e7  # standard deviations; what is left there is a floor under the formula, and no tail
PROBES = 16
FURTHEST = 6.0  # times the rim's distance, for a probe
DOUBT = 0.25  # of what the tails add, where a route's cost grows as the square of its length
STEEP = 2.5  # a higher power than this is extrapolated too far to trust


@dataclass(frozen=True)
class Growth:
    """Beyond the rim a route's cost rises by rate × (radius^power − rim^power)."""

    rate: float
    power: float
    is_trusted: bool


@dataclass(frozen=True)
class Tail:
    """Weighted points beyond the rim. Radii are in standard deviations, along the states that have an open end."""

    mean: Floats
    whiten: Floats
    rim: float
    points: Floats
    weights: Floats

    def radii(self, x: Floats) -> Floats:
        return np.linalg.norm((x - self.mean) @ self.whiten.T, axis=1)

    def within(self, x: Floats, radius: float) -> Floats:
        """The points, drawn in to that radius."""
        shares = np.minimum(radius / np.maximum(self.radii(x), TINY), 1)[:, None]
        return np.where(self.whiten.any(0), self.mean + shares * (x - self.mean), x)

    def probes(self) -> Floats:
        """Points that stand for the tail's second moment: on the rim, then beyond it, then twice as far beyond."""
        moments = self.weights * (self.radii(self.points) ** 2 - self.rim**2)
        drawn = self.points[systematic(moments, PROBES, np.random.default_rng(0))]
        near = self.within(drawn, FURTHEST * self.rim)
        on_rim = self.within(near, self.rim)
        return np.vstack([on_rim, near, 2 * near - on_rim])

    def extra_cost(
        self, costs: Floats, lattice: Lattice, values: Floats, masses: Floats, held: Floats
    ) -> tuple[float, float]:
        """With its error. `costs` are those of routes for the `probes`, and `values` the grid's at each node.

        `masses` is what the grid has of the density, and `held` what it has truly paid for.
        """
        growth = self._growth(costs)
        mean_value = values @ masses

        def at_rim(x: Floats) -> Floats:
            found: Floats = lattice.nearest(values, self.within(x, self.rim))[0] - mean_value
            return found

        def beyond(x: Floats) -> Floats:
            return growth.rate * np.maximum(self.radii(x) ** growth.power - self.rim**growth.power, 0)

        # Each term vanishes on the rim, so it does not matter which nodes fall just inside.
        way_beyond_rim = self.weights @ beyond(self.points) - held @ beyond(lattice.points)
        is_cut_off = ~lattice.contains(self.points)
        of_mass_cut_off = self.weights[is_cut_off] @ at_rim(self.points[is_cut_off])
        of_mass_unmatched = (at_rim(lattice.points) - values + mean_value) @ (masses - held)
        extra = float(way_beyond_rim + of_mass_cut_off + of_mass_unmatched)
        return extra, abs(extra) * (DOUBT if growth.is_trusted else 1)

    def _growth(self, costs: Floats) -> Growth:
        _, near_radii, far_radii = self.radii(self.probes()).reshape(3, -1)
        on_rim, near, far = costs.reshape(3, -1)
        rises = near - on_rim
        powers = np.linspace(1, 6, 21)[:, None]
        with np.errstate(all="ignore"):
            ratios = (far_radii**powers - self.rim**powers) / (near_radii**powers - self.rim**powers)
            misfits = np.nansum(abs(np.log(ratios * rises / (far - on_rim))), axis=1)
        fitted = float(powers[misfits.argmin(), 0])
        is_steep = fitted > STEEP
        power = fitted if is_steep else 2.0  # a lower power is that of the distance from an offset start
        is_known = np.isfinite(rises)
        rates = rises[is_known] / (near_radii[is_known] ** power - self.rim**power)
        rate = float(rates.mean()) if is_known.any() else 0.0
        return Growth(rate, power, is_trusted=bool(is_known.all()) and not is_steep)


def long_tail(quadrature: Quadrature, density: Density, order: list[int], space: Space) -> Tail | None:
    """`order` puts the quadrature's states in the density's own order."""
    is_open = space.open_ends.any(1)
    if not is_open.any():
        return None
    whiten = np.zeros(quadrature.covariance.shape)
    block = np.ix_(is_open, is_open)
    whiten[block] = np.linalg.inv(np.linalg.cholesky(quadrature.covariance[block]))
    if density.components:
        whole = Tail(quadrature.mean, whiten, 0.0, quadrature.points, quadrature.weights)
    else:
        whole = Tail(quadrature.mean, whiten, 0.0, *_far_points(quadrature, density, order, space))
    radii = whole.radii(whole.points)
    extent = GAUSSIAN_EXTENT + np.sqrt(is_open.sum()) - 1
    if not whole.weights @ np.maximum(radii - extent, 0) ** 2 > LONG:
        return None
    near_radii = whole.radii(quadrature.points)
    rim = float(np.quantile(near_radii, 1 - RIM_SHARE, weights=quadrature.weights, method="inverted_cdf"))
    return replace(whole, rim=rim, points=whole.points[radii > rim], weights=whole.weights[radii > rim])


def _far_points(quadrature: Quadrature, density: Density, order: list[int], space: Space) -> tuple[Floats, Floats]:
    """The points and weights of a quadrature that reaches every scale along each state."""
    unit = 2 * even_points(POINTS, len(quadrature.mean)) - 1
    logs = -FADING * np.log1p(-abs(unit))
    widths = np.sqrt(quadrature.covariance.diagonal())
    points = quadrature.mean + widths * np.sign(unit) * np.sinh(logs)
    volumes = (2 * FADING * widths * np.cosh(logs) / (1 - abs(unit))).prod(1) / POINTS
    is_within_a_turn = (abs(points - quadrature.mean) <= space.periods / 2)[:, space.periodic].all(1)
    is_inside = space.contains(points) & is_within_a_turn
    values = density.where_known(space.fold(points[is_inside])[:, order])
    is_remote = (np.sinh(logs[is_inside]) > FLOOR_FROM).any(1)
    floor = np.median(values[is_remote]) if is_remote.any() else 0.0
    return points[is_inside], np.maximum(values - 2 * floor, 0) * volumes[is_inside] / quadrature.total
