"""Envelopes that need no solve: those of the end densities, and of the Gaussian answers between them."""

import numpy as np

from fem_memhorn.frame.geometry.cells import masses_on
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import TAIL, Envelope, Profile, extent, normal_profile, profile_of, tail_end
from fem_memhorn.frame.planning.placement import deviations, shears
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.geometry import Lattice, Quadratic, middles
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Quadrature

LOOK = {1: 1500, 2: 130, 3: 36, 4: 16}  # nodes along each axis, for a look at an end density
LOOK_AT_JUMPS = {1: 60, 2: 30, 3: 16, 4: 12}
GUESSED_TAIL = 1.1 * TAIL  # the guess may be wrong about the width
EVEN_NODES = 20  # at fineness 1, over a bounded state, in case the mass goes where the guess does not


def guessed_envelopes(survey: FrameSurvey) -> tuple[list[Envelope], Floats]:
    """The envelopes of the Gaussian answer, and the frame's shear."""
    guess, followed = survey.guess, survey.alignment.followed
    envelopes = [_gaussian_envelope(survey, j) for j in range(len(guess.path.times))]
    shear = _add_end_profiles(envelopes, survey, survey.alignment)
    for j, late in enumerate(envelopes[1:]):
        moves = (guess.path.means[j + 1] - guess.path.means[j]) / np.sqrt(guess.path.covariances[j].diagonal())
        late.change = float(np.linalg.norm(moves[~followed])) / 2
    for envelope, matrix in zip(envelopes, shear, strict=True):
        _add_gaussian(envelope, matrix, survey.alignment)
    _reach_for_target(envelopes, survey.observed, 0)
    for k in np.flatnonzero(followed).tolist() if survey.tilt_penalty is None else []:
        _blend_ends(envelopes, k, k in survey.observed)
    return envelopes, shear


def add_ends(envelopes: list[Envelope], survey: FrameSurvey, alignment: Alignment) -> Floats:
    """The frame must hold the true end densities, whatever the path did. Gives the frame's shear."""
    shear = _add_end_profiles(envelopes, survey, alignment)
    _reach_for_target(envelopes, survey.observed, -1)
    return shear


def _reach_for_target(envelopes: list[Envelope], observed: list[int], place: int) -> None:
    """Widen the frame gradually toward the target, whose profiles are at that place in the last envelope.

    A path that ends nowhere near it gains nothing from nodes there, and loses accuracy.
    """
    times, last = np.array([envelope.t for envelope in envelopes]), envelopes[-1].profiles
    targets = {k: last[k].pop(place) for k in observed}
    reaches = {k: extent(last[k]) for k in observed}
    if not all(reaches[k][0] < (target.low + target.high) / 2 < reaches[k][1] for k, target in targets.items()):
        return
    for k, target in targets.items():
        excess = np.array([min(target.low - reaches[k][0], 0), max(target.high - reaches[k][1], 0)])
        for envelope, share in zip(envelopes, (times - times[0]) / np.ptp(times), strict=True):
            ends = extent(envelope.profiles[k]) + share * excess
            envelope.profiles[k].append(Profile(ends, np.zeros(2), *ends))
        last[k].insert(0, target)


def _add_end_profiles(envelopes: list[Envelope], survey: FrameSurvey, alignment: Alignment) -> Floats:
    shear = shears(envelopes, alignment)
    _add_profiles(envelopes[0], shear[0], alignment, survey.initial, list(range(shear.shape[1])))
    if survey.target is not None:
        _add_profiles(envelopes[-1], shear[-1], alignment, survey.target, survey.observed)
    return shear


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


def _blend_ends(envelopes: list[Envelope], k: int, is_observed: bool) -> None:
    """Between the ends the density may have the features of both, anywhere."""
    first = envelopes[0].profiles[k][0]
    last = envelopes[-1].profiles[k][0] if is_observed else first
    times = np.array([envelope.t for envelope in envelopes])
    for envelope, share in zip(envelopes, (times - times[0]) / np.ptp(times), strict=True):
        ends = (1 - share) * np.array([first.low, first.high]) + share * np.array([last.low, last.high])
        need = (1 - share) * first.need.mean() + share * last.need.mean()
        envelope.profiles[k].append(Profile(ends, np.full(2, need), *ends))


def _add_profiles(
    envelope: Envelope, shear: Floats, alignment: Alignment, quadrature: Quadrature, states: list[int]
) -> None:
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
    for j, k in enumerate(states):
        found = profile_of(lattice, j, masses / masses.sum(), 0, scales[j])
        envelope.profiles[k].append(Profile(found.places, found.need, *(ends[j] / scales[j])))


def _tails(places: Floats, weights: Floats) -> tuple[float, float]:
    masses, faces = np.histogram(places, 400, weights=weights)
    centres = middles(faces)
    return -tail_end(-centres[::-1], masses[::-1], True), tail_end(centres, masses, True)
