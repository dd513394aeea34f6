"""Envelopes that need no solve: those of the densities that are given, and of the Gaussian answers between them."""

import numpy as np

from fem_memhorn.frame.geometry.cells import masses_on
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import TAIL, Envelope, Profile, extent, normal_profile, profile_of, tail_end
from fem_memhorn.frame.planning.placement import deviations, shears
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.geometry import Lattice, Quadratic, middles
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import Quadrature

LOOK = {1: 1500, 2: 130, 3: 36, 4: 16}  # nodes along each axis, for a look at an end density
LOOK_AT_JUMPS = {1: 60, 2: 30, 3: 16, 4: 12}
GUESSED_TAIL = 1.1 * TAIL  # the guess may be wrong about the width
EVEN_NODES = 20  # at fineness 1, over a bounded state, in case the mass goes where the guess does not


def guessed_envelopes(survey: FrameSurvey) -> tuple[list[Envelope], Floats]:
    """The envelopes of the Gaussian answer, and the frame's shear."""
    guess, followed = survey.guess, survey.alignment.followed
    envelopes = [_gaussian_envelope(survey, j) for j in range(len(guess.path.times))]
    shear, targets = _end_profiles(envelopes, survey, survey.alignment)
    for j, late in enumerate(envelopes[1:]):
        moves = (guess.path.means[j + 1] - guess.path.means[j]) / np.sqrt(guess.path.covariances[j].diagonal())
        late.change = float(np.linalg.norm(moves[~followed])) / 2
    for envelope, matrix in zip(envelopes, shear, strict=True):
        _add_gaussian(envelope, matrix, survey.alignment)
    for j, profiles in targets.items():
        _reach_for_target(envelopes, j, profiles)
    is_reached = [tilt is None for tilt in survey.tilt_penalties]
    met = {j: targets.get(j, {}) for j, own in zip(survey.arrivals(guess.path.times), is_reached, strict=True) if own}
    for k in np.flatnonzero(followed).tolist() if met else []:
        _blend_ends(envelopes, k, [0, *(j for j, profiles in met.items() if k in profiles)])
    return envelopes, shear


def add_ends(envelopes: list[Envelope], survey: FrameSurvey, alignment: Alignment) -> Floats:
    """The frame must hold the true densities, whatever the path did. Gives the frame's shear."""
    shear, targets = _end_profiles(envelopes, survey, alignment)
    for j, profiles in targets.items():
        _reach_for_target(envelopes, j, profiles)
    return shear


def _reach_for_target(envelopes: list[Envelope], j: int, targets: dict[int, Profile]) -> None:
    """Widen the frame gradually toward a target at envelope j, with those profiles along its states.

    A path that passes nowhere near it gains nothing from nodes there, and loses accuracy.
    """
    times, own = np.array([envelope.t for envelope in envelopes]), envelopes[j].profiles
    reaches = {k: extent(own[k]) for k in targets}
    if not all(reaches[k][0] < (target.low + target.high) / 2 < reaches[k][1] for k, target in targets.items()):
        return
    shares = (1 - abs(times - times[j]) / (times[j] - times[0])).clip(0)
    for k, target in targets.items():
        excess = np.array([min(target.low - reaches[k][0], 0), max(target.high - reaches[k][1], 0)])
        for envelope, share in zip(envelopes, shares, strict=True):
            ends = extent(envelope.profiles[k]) + share * excess
            envelope.profiles[k].append(Profile(ends, np.zeros(2), *ends))
        own[k].insert(0, target)


def _end_profiles(
    envelopes: list[Envelope], survey: FrameSurvey, alignment: Alignment
) -> tuple[Floats, dict[int, dict[int, Profile]]]:
    """Adds the start's. Gives the frame's shear, and each target's by the index of its envelope."""
    shear, stops = shears(envelopes, alignment), survey.arrivals(np.array([envelope.t for envelope in envelopes]))
    for k, profile in _profiles(envelopes[0], shear[0], alignment, survey.initial, sorted(alignment.order)).items():
        envelopes[0].profiles[k].append(profile)
    asked = zip(stops, survey.targets, survey.observed, strict=True)
    return shear, {j: _profiles(envelopes[j], shear[j], alignment, target, own) for j, target, own in asked if target}


def _gaussian_envelope(survey: FrameSurvey, j: int) -> Envelope:
    guess, followed = survey.guess, survey.alignment.followed
    path = guess.path
    fit = Quadratic(guess.heights[j], followed * path.slopes[j], np.outer(followed, followed) * guess.curvatures[j])
    return Envelope(path.times[j], path.means[j], path.covariances[j], fit, [[] for _ in followed])


def _add_gaussian(envelope: Envelope, shear: Floats, alignment: Alignment) -> None:
    space, widths = alignment.space, deviations(envelope.covariance, shear)
    centres = np.where(alignment.followed, 0, np.clip(envelope.mean, *space.limits))
    for k, (profiles, width) in enumerate(zip(envelope.profiles, np.where(alignment.followed, 1, widths), strict=True)):
        profiles.append(normal_profile(centres[k], width, GUESSED_TAIL))
        if np.isfinite(length := space.high[k] - space.low[k]):
            even = np.full(2, min(0.6 / width, EVEN_NODES / length))
            profiles.append(Profile(np.array([space.low[k], space.high[k]]), even, space.low[k], space.high[k]))


def _blend_ends(envelopes: list[Envelope], k: int, anchors: list[int]) -> None:
    """Between the envelopes of two densities, the mass may have the features of both, anywhere."""
    times, given = np.array([envelope.t for envelope in envelopes]), [envelopes[j].profiles[k][0] for j in anchors]
    parts = np.array([(profile.low, profile.high, profile.need.mean()) for profile in given])
    lows, highs, needs = (np.interp(times, times[anchors], part) for part in parts.T)
    for envelope, low, high, need in zip(envelopes, lows, highs, needs, strict=True):
        envelope.profiles[k].append(Profile(np.array([low, high]), np.full(2, need), low, high))


def _profiles(
    envelope: Envelope, shear: Floats, alignment: Alignment, quadrature: Quadrature, states: list[int]
) -> dict[int, Profile]:
    check_deadline()
    followed, block = alignment.followed[states], np.ix_(states, states)
    scales = np.where(followed, deviations(envelope.covariance, shear)[states], 1)
    centre = np.where(followed, envelope.mean[states], 0)
    z = np.linalg.solve(shear[block], (quadrature.points - centre).T)
    ends = np.array([_tails(row, quadrature.weights) for row in z])
    spans = np.clip((ends + 0.05 * np.diff(ends) * [-1, 1]).T, *alignment.space.of(states).limits).T
    # A jump asks for more nodes the closer one looks.
    count = (LOOK_AT_JUMPS if quadrature.has_jumps else LOOK)[len(states)]
    axes = [np.linspace(low, high, count) for low, high in spans]
    lattice = Lattice(centre, shear[block], axes, np.zeros(len(states)))
    masses = masses_on(quadrature, lattice)
    found = (profile_of(lattice, j, masses / masses.sum(), 0, scale) for j, scale in enumerate(scales))
    return {
        k: Profile(own.places, own.need, *span)
        for k, own, span in zip(states, found, ends / scales[:, None], strict=True)
    }


def _tails(places: Floats, weights: Floats) -> tuple[float, float]:
    masses, faces = np.histogram(places, 400, weights=weights)
    centres = middles(faces)
    return -tail_end(-centres[::-1], masses[::-1], True), tail_end(centres, masses, True)
