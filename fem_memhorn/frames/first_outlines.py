"""Outlines that need no solve: those of the end densities, and of the Gaussian answers between them."""

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.frames.clouds import Cloud
from fem_memhorn.frames.layout import Layout
from fem_memhorn.frames.outline import TAIL, Outline, Profile, extent, normal_profile, profile_of, tail_end
from fem_memhorn.frames.placement import deviations, shears
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import Quadratic
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.spacing import middles

LOOK = {1: 1500, 2: 130, 3: 36, 4: 16}  # nodes along each axis, for a look at an end density
LOOK_AT_EDGES = {1: 60, 2: 30, 3: 16, 4: 12}
GUESSED_TAIL = 1.1 * TAIL  # the guess may be wrong about the width
EVEN_NODES = 20  # at fineness 1, over a bounded state, in case the mass goes where the guess does not


def guessed_outlines(survey: Survey, seen: list[int]) -> tuple[list[Outline], Floats]:
    """The outlines of the Gaussian answer, and the frame's shear."""
    guess, followed = survey.guess, survey.layout.followed
    outlines = [_gaussian_outline(survey, j) for j in range(len(guess.path.times))]
    shear = _add_end_profiles(outlines, survey, survey.layout, seen)
    for j, late in enumerate(outlines[1:]):
        moves = (guess.path.means[j + 1] - guess.path.means[j]) / np.sqrt(guess.path.covariances[j].diagonal())
        late.change = float(np.linalg.norm(moves[~followed])) / 2
    for outline, matrix in zip(outlines, shear, strict=True):
        _add_gaussian(outline, matrix, survey.layout)
    _reach_for_target(outlines, seen, 0)
    for k in np.flatnonzero(followed).tolist() if survey.aim_penalty is None else []:
        _blend_ends(outlines, k, k in seen)
    return outlines, shear


def add_ends(outlines: list[Outline], survey: Survey, layout: Layout, seen: list[int]) -> Floats:
    """The frame must hold the true end densities, whatever the path did. Gives the frame's shear."""
    shear = _add_end_profiles(outlines, survey, layout, seen)
    _reach_for_target(outlines, seen, -1)
    return shear


def _reach_for_target(outlines: list[Outline], seen: list[int], place: int) -> None:
    """Widen the frame gradually toward the target, whose profiles are at that place in the last outline.

    A path that ends nowhere near it gains nothing from nodes there, and loses accuracy.
    """
    times, last = np.array([outline.t for outline in outlines]), outlines[-1].profiles
    targets = {k: last[k].pop(place) for k in seen}
    reaches = {k: extent(last[k]) for k in seen}
    if not all(reaches[k][0] < (target.low + target.high) / 2 < reaches[k][1] for k, target in targets.items()):
        return
    for k, target in targets.items():
        excess = np.array([min(target.low - reaches[k][0], 0), max(target.high - reaches[k][1], 0)])
        for outline, share in zip(outlines, (times - times[0]) / np.ptp(times), strict=True):
            ends = extent(outline.profiles[k]) + share * excess
            outline.profiles[k].append(Profile(ends, np.zeros(2), *ends))
        last[k].insert(0, target)


def _add_end_profiles(outlines: list[Outline], survey: Survey, layout: Layout, seen: list[int]) -> Floats:
    shear = shears(outlines, layout)
    _add_profiles(outlines[0], shear[0], layout, survey.initial, list(range(shear.shape[1])))
    if survey.target is not None:
        _add_profiles(outlines[-1], shear[-1], layout, survey.target, seen)
    return shear


def _gaussian_outline(survey: Survey, j: int) -> Outline:
    guess, followed = survey.guess, survey.layout.followed
    path = guess.path
    fit = Quadratic(guess.levels[j], followed * path.slopes[j], np.outer(followed, followed) * guess.curvatures[j])
    return Outline(path.times[j], path.means[j], path.covariances[j], fit, [[] for _ in followed])


def _add_gaussian(outline: Outline, shear: Floats, layout: Layout) -> None:
    space, widths = layout.space, deviations(outline.covariance, shear)
    centres = np.where(layout.followed, 0, np.clip(outline.mean, *space.limits))
    for k, (profiles, width) in enumerate(zip(outline.profiles, np.where(layout.followed, 1, widths), strict=True)):
        profiles.append(normal_profile(centres[k], width, GUESSED_TAIL))
        if np.isfinite(length := space.high[k] - space.low[k]):
            even = np.full(2, min(0.6 / width, EVEN_NODES / length))
            profiles.append(Profile(np.array([space.low[k], space.high[k]]), even, space.low[k], space.high[k]))


def _blend_ends(outlines: list[Outline], k: int, is_seen: bool) -> None:
    """Between the ends the density may have the features of both, anywhere."""
    first = outlines[0].profiles[k][0]
    last = outlines[-1].profiles[k][0] if is_seen else first
    times = np.array([outline.t for outline in outlines])
    for outline, share in zip(outlines, (times - times[0]) / np.ptp(times), strict=True):
        ends = (1 - share) * np.array([first.low, first.high]) + share * np.array([last.low, last.high])
        need = (1 - share) * first.need.mean() + share * last.need.mean()
        outline.profiles[k].append(Profile(ends, np.full(2, need), *ends))


def _add_profiles(outline: Outline, shear: Floats, layout: Layout, cloud: Cloud, states: list[int]) -> None:
    followed, block = layout.followed[states], np.ix_(states, states)
    scales = np.where(followed, deviations(outline.covariance, shear)[states], 1)
    centre = np.where(followed, outline.mean[states], 0)
    z = np.linalg.solve(shear[block], (cloud.points - centre).T)
    ends = np.array([_tails(row, cloud.weights) for row in z])
    spans = np.clip((ends + 0.05 * np.diff(ends) * [-1, 1]).T, *layout.space.of(states).limits).T
    # An edge asks for more nodes the closer one looks.
    count = (LOOK_AT_EDGES if cloud.has_edges else LOOK)[len(states)]
    axes = [np.linspace(low, high, count) for low, high in spans]
    layer = Layer(centre, shear[block], axes, np.zeros(len(states)))
    masses = cloud.on(layer)
    for j, k in enumerate(states):
        found = profile_of(layer, j, masses / masses.sum(), 0, scales[j])
        outline.profiles[k].append(Profile(found.places, found.need, *(ends[j] / scales[j])))


def _tails(places: Floats, weights: Floats) -> tuple[float, float]:
    masses, faces = np.histogram(places, 400, weights=weights)
    centres = middles(faces)
    return -tail_end(-centres[::-1], masses[::-1], True), tail_end(centres, masses, True)
