"""What the long tails of an end density add to the cost.

They hold too little mass for a frame to reach, or for the recursion to match, and yet they are dear. So the mass
beyond a rim is priced by routes: it pays what the rim does, and what a route to it costs more than one to the rim.
"""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import Lattice, Space, even_points, systematic
from fem_memhorn.model import Density
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Quadrature

RIM_SHARE = 0.01  # of the mass, beyond the rim; the recursion matches the rest well
LONG = 1e-3  # the second moment past a Gaussian's own extent, in variances, from which a tail counts as long
GAUSSIAN_EXTENT = 4.7
POINTS, FADING = 2**15, 2.5  # of the quadrature, which thins out by e in this many factors of e
FLOOR_FROM = 1e7  # standard deviations; what is left there is a floor under the formula, and no tail
ROUTES, FURTHEST = 16, 6.0  # that are optimised, to at most this many times the rim's distance
DOUBT = 0.25  # of what the tails add, where a route's cost grows as the square of its length
STEEP = 2.5  # a higher power than this is extrapolated too far to trust


@dataclass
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
        shares = np.minimum(radius / np.maximum(self.radii(x), 1e-300), 1)[:, None]
        return np.where(self.whiten.any(0), self.mean + shares * (x - self.mean), x)

    def probes(self) -> Floats:
        """Points that stand for the tail's second moment: on the rim, then beyond it, then twice as far beyond."""
        moments = self.weights * (self.radii(self.points) ** 2 - self.rim**2)
        x = self.within(self.points[systematic(moments, ROUTES, np.random.default_rng(0))], FURTHEST * self.rim)
        rim = self.within(x, self.rim)
        return np.vstack([rim, x, 2 * x - rim])

    def extra_cost(
        self, costs: Floats, lattice: Lattice, values: Floats, masses: Floats, held: Floats
    ) -> tuple[float, float]:
        """With its error. `costs` are those of routes for the `probes`, and `values` the grid's at each node.

        `masses` is what the grid has of the density, and `held` what it has truly paid for.
        """
        radii, (on_rim, near, far) = self.radii(self.probes()).reshape(3, -1), costs.reshape(3, -1)
        powers = np.linspace(1, 6, 21)[:, None]
        with np.errstate(all="ignore"):
            ratios = (radii[2] ** powers - self.rim**powers) / (radii[1] ** powers - self.rim**powers)
            misfits = np.nansum(abs(np.log(ratios * (near - on_rim) / (far - on_rim))), axis=1)
        power = float(powers[misfits.argmin(), 0])
        growth = power if power > STEEP else 2.0  # a lower power is that of the distance from an offset start
        known = np.isfinite(near - on_rim)
        rates = (near - on_rim)[known] / (radii[1][known] ** growth - self.rim**growth)
        rate = float(rates.mean()) if known.any() else 0

        def at_rim(x: Floats) -> Floats:
            found: Floats = lattice.nearest(values, self.within(x, self.rim))[0] - values @ masses
            return found

        def beyond(x: Floats) -> Floats:
            return rate * np.maximum(self.radii(x) ** growth - self.rim**growth, 0)

        # Each term vanishes on the rim, so it does not matter which nodes fall just inside.
        nodes, is_cut = lattice.points, ~lattice.contains(self.points)
        extra = self.weights @ beyond(self.points) - held @ beyond(nodes)
        extra += self.weights[is_cut] @ at_rim(self.points[is_cut])
        extra += (at_rim(nodes) - values + values @ masses) @ (masses - held)
        return float(extra), abs(float(extra)) * (DOUBT if growth == 2 and known.all() else 1)


def long_tail(quadrature: Quadrature, density: Density, order: list[int], space: Space) -> Tail | None:
    """`order` puts the quadrature's states in the density's own order."""
    is_open = space.open_ends.any(1)
    if not is_open.any():
        return None
    whiten = np.zeros(quadrature.covariance.shape)
    block = np.ix_(is_open, is_open)
    whiten[block] = np.linalg.inv(np.linalg.cholesky(quadrature.covariance[block]))
    near = quadrature.points, quadrature.weights
    points, weights = near if density.components else _far_points(quadrature, density, order, space)
    tail = Tail(quadrature.mean, whiten, 0.0, points, weights)
    radii = tail.radii(points)
    if not weights @ np.maximum(radii - GAUSSIAN_EXTENT - np.sqrt(is_open.sum()) + 1, 0) ** 2 > LONG:
        return None
    own = tail.radii(quadrature.points)
    rim = float(np.quantile(own, 1 - RIM_SHARE, weights=quadrature.weights, method="inverted_cdf"))
    return Tail(quadrature.mean, whiten, rim, points[radii > rim], weights[radii > rim])


def _far_points(quadrature: Quadrature, density: Density, order: list[int], space: Space) -> tuple[Floats, Floats]:
    """A quadrature that reaches every scale along each state."""
    unit = 2 * even_points(POINTS, len(quadrature.mean)) - 1
    logs, widths = -FADING * np.log1p(-abs(unit)), np.sqrt(quadrature.covariance.diagonal())
    points = quadrature.mean + widths * np.sign(unit) * np.sinh(logs)
    volumes = (2 * FADING * widths * np.cosh(logs) / (1 - abs(unit))).prod(1) / POINTS
    is_inside = space.contains(points) & (abs(points - quadrature.mean) <= space.periods / 2)[:, space.periodic].all(1)
    points, volumes, is_remote = points[is_inside], volumes[is_inside], (np.sinh(logs) > FLOOR_FROM).any(1)[is_inside]
    values = density.where_known(space.fold(points)[:, order])
    floor = np.median(values[is_remote]) if is_remote.any() else 0.0
    return points, np.maximum(values - 2 * floor, 0) * volumes / quadrature.total
