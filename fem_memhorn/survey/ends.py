"""Locating the start and the targets, and what is wrong with them in this domain."""

import itertools

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, systematic
from fem_memhorn.model import Box, Density, Problem, doubt_about_unit
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey.quadrature import Contains, Quadrature, find_quadrature

LINES, NODES = 32, 512  # round a ring, and on each
BEYOND = NODES // 8  # past each end of the interval
CUT_SHARE = 0.005  # of the mass; the default tolerance on the terminal error
FAR = np.array([1e6, 1e9])  # standard deviations, between which a tail's power is measured
MOSTLY = 0.9  # with less of a mixture inside the walls, the user is told


def space_of(problem: Problem) -> Space:
    assert isinstance(problem.domain, Box)
    low, high = problem.domain.bounds.T
    return Space(low, high, np.isin(np.arange(len(low)), problem.periodic))


def locate_ends(
    problem: Problem, space: Space, contains: Contains | None = None
) -> tuple[Quadrature, list[Quadrature | None], list[str]]:
    """The start, each condition's target, and warnings. A hard target at no finite cost is refused."""
    initial, warnings, heavy = _locate(problem, problem.initial, list(range(len(problem.states))), space, contains)
    if heavy:
        warnings.append(f"{heavy}; the cost leaves out the far tail, and the true cost may be infinite")
    targets: list[Quadrature | None] = [None] * len(problem.conditions)
    for k, condition in enumerate(problem.conditions):
        if condition.target is not None:
            targets[k], more, heavy_target = _locate(problem, condition.target, condition.observed, space, contains)
            warnings += more
            if heavy_target and not heavy and condition.is_hard:
                raise InputError(
                    f"{heavy_target}, so reaching it has no finite cost; bound that state in domain.box, cut the "
                    "tail off, or make the target soft with a penalty"
                )
    return initial, targets, warnings


def _locate(
    problem: Problem, density: Density, states: list[int], whole: Space, contains: Contains | None
) -> tuple[Quadrature, list[str], str]:
    """With its states put in the problem's order, warnings, and what to say if it has no variance."""
    space, names, order = whole.of(states), [problem.states[k] for k in states], np.argsort(states)
    is_whole = contains is not None and len(states) == len(problem.states)
    found = find_quadrature(density, space, (lambda x: contains(x[:, order])) if contains and is_whole else None)
    warnings, heavy, read = list(density.warnings), "", found.density
    if density.components:
        warnings += _unit_warnings(density, names, space)
        if found.total < MOSTLY:
            warnings.append(
                f"only {found.total:.2%} of the {density.key} density lies in the domain; it was renormalised"
            )
    else:
        warnings += _seam_warnings(density, names, space, found.points, found.weights)
        if (k := _state_with_no_variance(density, space, found.points, found.weights)) is not None:
            heavy = f"{density.key}: its tail is so heavy that '{names[k]}' has no variance"
    found.density, found.points = lambda x: read(x[:, np.argsort(order)]), found.points[:, order]
    found.components = [(share, mean[order], spread[np.ix_(order, order)]) for share, mean, spread in found.components]
    return found, warnings, heavy


def _unit_warnings(density: Density, names: list[str], space: Space) -> list[str]:
    """Of samples or Gaussians."""
    is_sampled = len(density.points) > 0
    places = density.points if is_sampled else np.array([mean for _, mean, _ in density.components])
    doubts = (doubt_about_unit(names[k], places[:, k], *space.box[k]) for k in np.flatnonzero(space.periodic))
    return [f"{density.key}.{'samples' if is_sampled else 'gaussians'}: {doubt}" for doubt in doubts if doubt]


def _seam_warnings(density: Density, names: list[str], space: Space, points: Floats, weights: Floats) -> list[str]:
    """Of a formula, whose mass lies at the weighted points."""
    anchors = points[systematic(weights, LINES if len(names) > 1 else 1, np.random.default_rng(0))]
    return [
        f"{density.key}: the formula is not periodic in '{names[k]}', so its mass beyond [{space.low[k]:.4g}, "
        f"{space.high[k]:.4g}] is cut off and not wrapped round; write it with cos({names[k]} - centre), or give "
        "gaussians or samples"
        for k in np.flatnonzero(space.periodic).tolist()
        if _cut_share(density, space, space.fold(anchors), k) > CUT_SHARE
    ]


def _state_with_no_variance(density: Density, space: Space, points: Floats, weights: Floats) -> int | None:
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
