"""Locating the start and the targets, and what is wrong with them in this domain."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, systematic
from fem_memhorn.model import Box, Density, Problem, Settings, doubt_about_unit
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.survey.quadrature import POINTS, Contains, Quadrature, find_quadrature

NODES = 512  # on each line along a periodic state, where a formula is tested for a seam
FAR = np.array([1e6, 1e9])  # standard deviations, between which a tail's power is measured
MOSTLY = 0.9  # with less of a mixture inside the walls, the user is told


class _Located(NamedTuple):
    quadrature: Quadrature  # with its states in the problem's order
    warnings: list[str]
    heavy_tail: str  # what to say if it has no variance


def space_of(problem: Problem) -> Space:
    assert isinstance(problem.domain, Box)
    low, high = problem.domain.bounds.T
    return Space(low, high, np.isin(np.arange(len(low)), problem.periodic))


def locate_ends(
    problem: Problem, space: Space, contains: Contains | None = None
) -> tuple[Quadrature, list[Quadrature | None], list[str]]:
    """The start, each condition's target, and warnings. A hard target at no finite cost is refused."""
    initial = _locate(problem, problem.initial, list(range(len(problem.states))), space, contains)
    warnings = initial.warnings
    if initial.heavy_tail:
        warnings.append(f"{initial.heavy_tail}; the cost leaves out the far tail, and the true cost may be infinite")
    targets: list[Quadrature | None] = []
    for condition in problem.conditions:
        if condition.target is None:
            targets.append(None)
            continue
        target = _locate(problem, condition.target, condition.observed, space, contains)
        if target.heavy_tail and not initial.heavy_tail and condition.is_hard:
            raise InputError(
                f"{target.heavy_tail}, so reaching it has no finite cost; bound that state in domain.box, cut the "
                "tail off, or make the target soft with a penalty"
            )
        targets.append(target.quadrature)
        warnings += target.warnings
    return initial.quadrature, targets, warnings


def _locate(problem: Problem, density: Density, states: list[int], whole: Space, contains: Contains | None) -> _Located:
    space = whole.of(states)
    names = [problem.states[k] for k in states]
    order = np.argsort(states)
    if contains is not None and len(states) == len(problem.states):
        found = find_quadrature(density, space, lambda x: contains(x[:, order]))
    else:
        found = find_quadrature(density, space)
    warnings = list(density.warnings)
    heavy_tail = ""
    if density.components:
        warnings += _unit_warnings(density, names, space)
        if found.total < MOSTLY:
            warnings.append(
                f"only {found.total:.2%} of the {density.key} density lies in the domain; it was renormalised"
            )
    else:
        warnings += _seam_warnings(density, names, space, found.points, found.weights)
        state = _state_with_no_variance(density, space, found.points, found.weights)
        if state is not None:
            heavy_tail = f"{density.key}: its tail is so heavy that '{names[state]}' has no variance"
    return _Located(_reordered(found, order), warnings, heavy_tail)


def _reordered(given: Quadrature, order: Ints) -> Quadrature:
    return dataclasses.replace(
        given,
        density=lambda x: given.density(x[:, np.argsort(order)]),
        points=given.points[:, order],
        components=[(share, mean[order], spread[np.ix_(order, order)]) for share, mean, spread in given.components],
    )


def _unit_warnings(density: Density, names: list[str], space: Space) -> list[str]:
    """Of samples or Gaussians."""
    is_sampled = len(density.points) > 0
    places = density.points if is_sampled else np.array([mean for _, mean, _ in density.components])
    doubts = (doubt_about_unit(names[k], places[:, k], *space.box[k]) for k in np.flatnonzero(space.periodic))
    return [f"{density.key}.{'samples' if is_sampled else 'gaussians'}: {doubt}" for doubt in doubts if doubt]


def _seam_warnings(density: Density, names: list[str], space: Space, points: Floats, weights: Floats) -> list[str]:
    """Of a formula, whose mass lies at the weighted points. A cut within the default tolerance is not worth one."""
    lines = POINTS // NODES if len(names) > 1 else 1
    anchors = points[systematic(weights, lines, np.random.default_rng(0))]
    return [
        f"{density.key}: the formula is not periodic in '{names[k]}', so its mass beyond [{space.low[k]:.4g}, "
        f"{space.high[k]:.4g}] is cut off and not wrapped round; write it with cos({names[k]} - centre), or give "
        "gaussians or samples"
        for k in np.flatnonzero(space.periodic).tolist()
        if _cut_share(density, space, space.fold(anchors), k) > Settings.tolerance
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
        powers = np.log(near / far) / np.log(FAR[1] / FAR[0])
    excess = powers - abs(rays).sum(1)
    margin = 1e-3  # a power that is measured exactly on a bound counts as below it
    heavy = rays[(excess > margin) & (excess < 2 + margin)]
    if not len(heavy):
        return None
    simplest = heavy[abs(heavy).sum(1).argmin()]
    return int(abs(simplest).argmax())


def _cut_share(density: Density, space: Space, anchors: Floats, k: int) -> float:
    """Of the mass on lines through the anchors, what lies past the interval and does not repeat what is inside."""
    beyond = NODES // 8  # past each end of the interval
    steps = np.arange(-beyond, NODES + beyond)
    lines = anchors[:, None].repeat(len(steps), axis=1)
    lines[..., k] = space.low[k] + space.periods[k] * (steps + 0.5) / NODES
    values = density.where_known(lines.reshape(-1, lines.shape[2])).reshape(lines.shape[:2])
    wrapped = values[:, beyond + steps % NODES]
    cut = values[~np.isclose(values, wrapped, rtol=0.05, atol=0)].sum()
    return float(cut / (cut + values[:, beyond:-beyond].sum())) if cut else 0.0
