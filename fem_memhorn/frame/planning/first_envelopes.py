"""Envelopes that need no solve: those of the densities that are given, and of the Gaussian answers between them."""

import math
from dataclasses import replace

import numpy as np

from fem_memhorn.frame.geometry.cells import masses_on
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, Profile, exact_ends, extent, guessed_fit, profile_of, times_of
from fem_memhorn.frame.planning.placement import deviations, shears
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.geometry import Lattice, middles
from fem_memhorn.routes.search.tails import GAUSSIAN_EXTENT
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import Quadrature

GUESSED_TAIL = 1.1 * GAUSSIAN_EXTENT  # the guess may be wrong about the width
EVEN_NODES = 20  # at fineness 1, over a bounded state, in case the mass goes where the guess does not
LOOK_NODES = 4200  # in all, times the square of the states, for a look at a smooth density
JUMP_NODES = 60  # shared among the axes, for a look at one with jumps

type Profiles = dict[int, Profile]  # of one density, along each of its states


def guessed_envelopes(survey: FrameSurvey) -> tuple[list[Envelope], Floats]:
    """The envelopes of the Gaussian answer, and the frame's shear."""
    alignment = survey.alignment
    path = survey.guess.path
    # Only along a state that the frame does not follow does the density move across the nodes.
    moves = (np.diff(path.means, axis=0) / path.deviations[:-1])[:, ~alignment.followed]
    changes = np.r_[0, np.linalg.norm(moves, axis=1) / 2]
    envelopes = []
    for j, t in enumerate(path.times):
        fit = guessed_fit(survey.guess, j, alignment.followed)
        envelopes.append(Envelope(t, path.means[j], path.covariances[j], fit, [[] for _ in fit.slope], changes[j]))
    shear = shears(envelopes, alignment)
    add_start(envelopes, shear, survey, alignment)
    for envelope, matrix in zip(envelopes, shear, strict=True):
        _add_gaussian(envelope, matrix, alignment)
    add_targets(envelopes, shear, survey, alignment)

    stops = survey.arrivals(path.times)
    met = [condition for condition, penalty in enumerate(survey.guess_penalties) if penalty is None]
    if met:
        for k in np.flatnonzero(alignment.followed).tolist():
            _blend(envelopes, k, [0, *(stops[condition] for condition in met if k in survey.observed[condition])])
    return envelopes, shear


def add_start(envelopes: list[Envelope], shear: Floats, survey: FrameSurvey, alignment: Alignment) -> None:
    start = _profiles(envelopes[0], shear[0], alignment, survey.initial, sorted(alignment.order))
    for k, profile in start.items():
        envelopes[0].profiles[k].append(profile)


def add_targets(envelopes: list[Envelope], shear: Floats, survey: FrameSurvey, alignment: Alignment) -> None:
    """A target's profile becomes the first of its envelope."""
    for j, target, states in zip(survey.arrivals(times_of(envelopes)), survey.targets, survey.observed, strict=True):
        if target is None:
            continue
        profiles = _profiles(envelopes[j], shear[j], alignment, target, states)
        if _passes_near(envelopes[j], profiles):  # or else nodes there gain nothing, and lose accuracy
            _reach_for_target(envelopes, j, profiles)


def _passes_near(envelope: Envelope, target: Profiles) -> bool:
    for k, profile in target.items():
        low, high = extent(envelope.profiles[k])
        if not low < (profile.low + profile.high) / 2 < high:
            return False
    return True


def _reach_for_target(envelopes: list[Envelope], j: int, target: Profiles) -> None:
    """Widen the frame gradually toward a target at envelope j."""
    times = times_of(envelopes)
    shares = (1 - abs(times - times[j]) / (times[j] - times[0])).clip(0)
    for k, profile in target.items():
        low, high = extent(envelopes[j].profiles[k])
        excess = np.array([min(profile.low - low, 0), max(profile.high - high, 0)])
        for envelope, share in zip(envelopes, shares, strict=True):
            envelope.profiles[k].append(Profile.even(*extent(envelope.profiles[k]) + share * excess))
        envelopes[j].profiles[k].insert(0, profile)


def _add_gaussian(envelope: Envelope, shear: Floats, alignment: Alignment) -> None:
    space = alignment.space
    widths = np.where(alignment.followed, 1, deviations(envelope.covariance, shear))
    centres = np.where(alignment.followed, 0, np.clip(envelope.mean, *space.limits))
    for k, profiles in enumerate(envelope.profiles):
        profiles.append(Profile.normal(centres[k], widths[k], GUESSED_TAIL))
        length = space.high[k] - space.low[k]
        if np.isfinite(length):
            need = min(0.6 / widths[k], EVEN_NODES / length)  # no more than the Gaussian's own flanks have
            profiles.append(Profile.even(space.low[k], space.high[k], need))


def _blend(envelopes: list[Envelope], k: int, anchors: list[int]) -> None:
    """Between the envelopes at which two densities are given, the mass may have the features of both, anywhere."""
    times = times_of(envelopes)
    knots = times[anchors]
    given = [envelopes[j].profiles[k][0] for j in anchors]
    lows = np.interp(times, knots, [profile.low for profile in given])
    highs = np.interp(times, knots, [profile.high for profile in given])
    needs = np.interp(times, knots, [profile.need.mean() for profile in given])
    for envelope, low, high, need in zip(envelopes, lows, highs, needs, strict=True):
        envelope.profiles[k].append(Profile.even(low, high, need))


def _profiles(
    envelope: Envelope, shear: Floats, alignment: Alignment, density: Quadrature, states: list[int]
) -> Profiles:
    """From a look at the density on an even lattice, with the frame's own axes."""
    check_deadline()
    followed = alignment.followed[states]
    scales = np.where(followed, deviations(envelope.covariance, shear)[states], 1)
    centre = np.where(followed, envelope.mean[states], 0)
    own_shear = shear[np.ix_(states, states)]
    coordinates = np.linalg.solve(own_shear, (density.points - centre).T)
    ends = np.array([_ends(places, density.weights) for places in coordinates])

    margins = 0.05 * np.diff(ends) * [-1, 1]  # so that a jump at an end lies inside
    spans = np.clip((ends + margins).T, *alignment.space.of(states).limits).T
    count = _look_nodes(len(states), density.has_jumps)
    lattice = Lattice(centre, own_shear, [np.linspace(low, high, count) for low, high in spans], np.zeros(len(states)))
    masses = masses_on(density, lattice)
    found = {}
    for axis, k in enumerate(states):
        low, high = ends[axis] / scales[axis]
        found[k] = replace(profile_of(lattice, axis, masses / masses.sum(), 0, scales[axis]), low=low, high=high)
    return found


def _look_nodes(states: int, has_jumps: bool) -> int:
    """Along each axis. A jump asks for more nodes the closer one looks, so it is looked at as a grid would."""
    if has_jumps:
        return JUMP_NODES // states
    return round(math.pow(LOOK_NODES * states**2, 1 / states))


def _ends(places: Floats, weights: Floats) -> tuple[float, float]:
    masses, faces = np.histogram(places, 400, weights=weights)
    return exact_ends(middles(faces), masses)
