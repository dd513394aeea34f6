"""The first guess at the recursion's unknown on a frame, from the Gaussian answer or from the routes."""

import numpy as np
from scipy.special import logsumexp, softmax

from fem_memhorn.blocks.crowd import CrowdBlock, field_units
from fem_memhorn.frame.geometry.grid import FrameGrid, Kind, lattices_at
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.geometry import Quadratic, Space, at_times
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.routes.multipliers import ModeMultiplier
from fem_memhorn.runtime.arrays import Floats


def guessed_multiplier(survey: FrameSurvey, kind: int, condition: int, x: Floats) -> Floats:
    """At points of that condition's observed states."""
    observed = survey.observed[condition]
    space = survey.space.of(observed)
    modes = _modes_for(survey, kind, condition)
    if modes:
        lam = survey.routing.lam
        return lam * logsumexp([mode(x, space) / lam for mode in modes], axis=0)
    path = survey.guess.path
    centre = path.means[survey.arrivals(path.times)[condition], observed]
    return _bent_quadratic(survey.guess.multipliers[condition], space, (x - centre).T)


def guessed_response(survey: FrameSurvey, kind: int, condition: int) -> tuple[Floats, Floats | None]:
    """The closed loop's Gramian in the observed states, and the covariance of one mode if there are several."""
    modes = _modes_for(survey, kind, condition)
    if not modes:
        return survey.guess.gramians[condition], None
    gramian = np.mean([mode.gramian for mode in modes], axis=0)
    precision = np.mean([mode.whiten.T @ mode.whiten for mode in modes], axis=0)
    return gramian, np.linalg.inv(precision) if len(modes) > 1 else None


def first_multipliers(survey: FrameSurvey, grid: FrameGrid) -> list[Floats]:
    """What the recursion starts from, at each target's nodes."""
    found = []
    for k, lattice in enumerate(lattices_at(grid, survey.condition_times)):
        x = lattice.of(survey.observed[k]).points if survey.observed[k] else np.zeros((1, 0))
        found.append(np.zeros(len(x)) if survey.has_base[k] else guessed_multiplier(survey, grid.kind, k, x))
    return found


def first_field(problem: Problem, survey: FrameSurvey, lam: float, grid: FrameGrid) -> Floats:
    """A crowd's, under the Gaussian answer. There is none to guess if that does not cover the routes."""
    if problem.crowd is None or not survey.is_gaussian:
        return np.zeros(0)
    motion = Motion(grid.frame)
    path = survey.guess.path
    means = at_times(path.times, path.means, grid.times)
    precisions = np.linalg.inv(at_times(path.times, path.covariances, grid.times))
    slopes = at_times(path.times, path.slopes, grid.times)
    curvatures = at_times(path.times, survey.guess.curvatures, grid.times)

    def read(k: int) -> NodalValues:
        lattice = motion.at(grid.times[k])[0]
        offsets = survey.space.offsets(lattice.points, means[k])
        masses = softmax(-np.vecdot(offsets @ precisions[k], offsets) / 2 + np.log(lattice.volumes))
        gradient = slopes[k] - offsets @ curvatures[k]
        x = survey.space.fold(lattice.points)
        return NodalValues(k, x, lattice.volumes, np.zeros(len(x)), gradient, masses / lattice.volumes)

    units = field_units(problem, survey.initial, lam)
    block = CrowdBlock(problem.crowd, units, grid.times, int(grid.frame.counts.prod()), lam)
    return block.along(np.zeros(block.size), read).wanted.ravel()


def _modes_for(survey: FrameSurvey, kind: int, condition: int) -> list[ModeMultiplier]:
    """None on a frame that follows the Gaussian answer."""
    return [] if kind == Kind.FOLLOWING else survey.sketch.mode_multipliers[condition]


def _bent_quadratic(multiplier: Quadratic, space: Space, offsets: Floats) -> Floats:
    """The Gaussian answer's, bent round each periodic state."""
    values = np.zeros(offsets.shape[1])
    for k in np.flatnonzero(space.periodic):
        radius = space.periods[k] / (2 * np.pi)
        angles = offsets[k] / radius
        offsets[k] = radius * np.sin(angles)
        values -= max(multiplier.curvature[k, k], 0) * (radius * (1 - np.cos(angles))) ** 2 / 2
    return values + multiplier(offsets)
