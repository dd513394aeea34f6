"""End densities that do not suit a domain with periodic states or open sides."""

import itertools

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.masses import systematic
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.angles import doubt_about_unit
from fem_memhorn.model.densities import Density

LINES, NODES = 32, 512  # round a ring, and on each
BEYOND = NODES // 8  # past each end of the interval
CUT_SHARE = 0.005  # of the mass; the default tolerance on the terminal error
FAR = np.array([1e6, 1e9])  # standard deviations, between which a tail's power is measured


def unit_warnings(density: Density, names: list[str], space: Space) -> list[str]:
    """Of samples or Gaussians."""
    is_sampled = len(density.points) > 0
    places = density.points if is_sampled else np.array([mean for _, mean, _ in density.components])
    doubts = (
        doubt_about_unit(names[k], places[:, k], space.low[k], space.high[k]) for k in np.flatnonzero(space.periodic)
    )
    return [f"{density.key}.{'samples' if is_sampled else 'gaussians'}: {doubt}" for doubt in doubts if doubt]


def seam_warnings(density: Density, names: list[str], space: Space, points: Floats, weights: Floats) -> list[str]:
    """Of a formula, whose mass lies at the weighted points."""
    anchors = points[systematic(weights, LINES if len(names) > 1 else 1, np.random.default_rng(0))]
    return [
        f"{density.key}: the formula is not periodic in '{names[k]}', so its mass beyond [{space.low[k]:.4g}, "
        f"{space.high[k]:.4g}] is cut off and not wrapped round; write it with cos({names[k]} - centre), or give "
        "gaussians or samples"
        for k in np.flatnonzero(space.periodic).tolist()
        if _cut_share(density, space, space.fold(anchors), k) > CUT_SHARE
    ]


def state_with_no_variance(density: Density, space: Space, points: Floats, weights: Floats) -> int | None:
    """Along a ray that moves s states, a formula must fall faster than the power s + 2 of the distance.

    One that falls too slowly even to have an integral is a floor under the density, which the solver leaves out.
    """
    widths = np.sqrt(weights @ (points - weights @ points) ** 2)
    ways = [[0, *np.array([-1, 1])[is_open]] for is_open in space.open_ends]
    rays = np.array([ray for ray in itertools.product(*ways) if any(ray)]).reshape(-1, len(widths))
    if not len(rays):
        return None
    peak = space.fold(points[[weights.argmax()]])
    near, far = (density.where_known(peak + distance * widths * rays) for distance in FAR)
    with np.errstate(all="ignore"):
        excess = np.log(near / far) / np.log(FAR[1] / FAR[0]) - abs(rays).sum(1)
    heavy = rays[(excess > 1e-3) & (excess < 2 + 1e-3)]
    return int(abs(heavy[abs(heavy).sum(1).argmin()]).argmax()) if len(heavy) else None


def _cut_share(density: Density, space: Space, anchors: Floats, k: int) -> float:
    """Of the mass on lines through the anchors, what lies past the interval and does not repeat what is inside."""
    steps = np.arange(-BEYOND, NODES + BEYOND)
    lines = anchors[:, None].repeat(len(steps), axis=1)
    lines[..., k] = space.low[k] + space.periods[k] * (steps + 0.5) / NODES
    values = density.where_known(lines.reshape(-1, lines.shape[2])).reshape(lines.shape[:2])
    wrapped = values[:, BEYOND + steps % NODES]
    cut = values[abs(values - wrapped) > 0.05 * wrapped].sum()
    return float(cut / (cut + values[:, BEYOND:-BEYOND].sum())) if cut else 0.0
