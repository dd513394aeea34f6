"""The start and the conditions, on a frame."""

import functools
import math

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array
from scipy.special import entr, logsumexp, softmax

from fem_memhorn.errors import InputError
from fem_memhorn.frame.checkerboard import without_checkerboard
from fem_memhorn.frame.geometry.cells import BoxCells, masses_on
from fem_memhorn.frame.geometry.grid import FrameGrid
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.planning.multiplier import guessed_multiplier, guessed_response
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.sharpening import Sharpening
from fem_memhorn.geometry import Lattice
from fem_memhorn.model import Problem
from fem_memhorn.recursion.ends import Ends, NodalCondition, Reweighted
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Quadrature, cost_means, entropy_of_rounding, node_values, where_defined

# Under a hard target the floor changes no answer. It keeps the grid's ripples in the tails out of S.
# Coarse frames of three or four states ripple most. With fewer, a higher floor only slows a strongly bent flow.
LEAST_FLOOR = {1: 0.002, 2: 0.004, 3: 0.03, 4: 0.03}  # by the number of states
BLUR = 0.9  # cells
MOSTLY_INSIDE = 0.999  # of a target's mass; with less on the frame, the rest counts as missed


def frame_ends(problem: Problem, survey: FrameSurvey, lam: float, grid: FrameGrid) -> Ends:
    motion = Motion(grid.frame)
    first, first_reference = motion.at(problem.horizon[0])
    initial = _masses(survey.initial, first)
    conditions = []
    for k, arrival in enumerate(survey.arrivals(grid.times)):
        lattice, reference = motion.at(grid.times[arrival])
        nodal = _target(problem, survey, lam, grid.kind, k, lattice)
        # The sweeps solve for S less the frame's reference, which may itself jump at a waypoint.
        nodal.fixed = -reference(lattice.coordinates) - _cost(problem, survey, k, lattice)
        if arrival + 1 < len(grid.times):
            _, later_reference = motion.at(grid.times[arrival + 1])
            nodal.fixed += later_reference(lattice.coordinates)
        if len(survey.observed[k]) < len(lattice.axes):
            nodal.marginal = _summing(lattice.shape, survey.observed[k])
        conditions.append(nodal)
    return Ends(initial, conditions, first_reference(first.coordinates))


class FrameTransfer:
    """A `Transfer`. Beyond the old frame, values are those of its nearest point."""

    def __init__(self, survey: FrameSurvey, old: FrameGrid, new: FrameGrid) -> None:
        self.times = new.times
        self._observed = survey.observed
        self._old_motion = Motion(old.frame)
        self._new_motion = Motion(new.frame)
        self._old_arrivals = old.times[survey.arrivals(old.times)]
        self._new_arrivals = new.times[survey.arrivals(new.times)]

    def at_condition(self, condition: int, rows: Floats) -> Floats:
        old, _ = self._old_motion.at(self._old_arrivals[condition])
        new, _ = self._new_motion.at(self._new_arrivals[condition])
        observed = self._observed[condition]
        return old.of(observed).nearest(rows.T, new.of(observed).points)[0].T

    def at_time(self, t: float, columns: Floats) -> Floats:
        old, _ = self._old_motion.at(t)
        new, _ = self._new_motion.at(t)
        return old.nearest(np.ascontiguousarray(columns), new.points)[0]


def _cost(problem: Problem, survey: FrameSurvey, k: int, lattice: Lattice) -> Floats | float:
    condition = problem.conditions[k]
    cost = condition.cost
    if cost is None:
        return 0.0
    cells = BoxCells(lattice, fold=survey.space.fold)
    if cost.key in survey.jumps:
        return cost_means(problem, condition, survey.traits.safe_lambda, cells)
    home = survey.space.fold(lattice.middle)
    values, _ = node_values(lambda x: where_defined(cost, condition.time, x, home), cells)
    return values


def _target(problem: Problem, survey: FrameSurvey, lam: float, kind: int, k: int, whole: Lattice) -> NodalCondition:
    target = survey.targets[k]
    if target is None:
        return NodalCondition(np.ones(1), np.full(1, problem.floor))
    penalty = problem.conditions[k].penalty
    lattice = whole.of(survey.observed[k])
    floor = problem.floor if penalty else max(problem.floor, LEAST_FLOOR[len(lattice.axes)])
    uniform = floor / (1 - floor) * lattice.volumes / lattice.volumes.sum()
    nodal = NodalCondition(_masses(target, lattice, may_be_outside=True), uniform, penalty)
    if target.has_jumps and nodal.target.sum() > MOSTLY_INSIDE:
        sharp = nodal.target
        nodal.target = _blurred(sharp, lattice)
        from_blur = (entr(nodal.target / lattice.volumes) - entr(sharp / lattice.volumes)) @ lattice.volumes
        nodal.rounding = entropy_of_rounding(target.density, BoxCells(lattice), lattice.volumes) + float(from_blur)
    if survey.has_base[k]:
        nodal.base = guessed_multiplier(survey, kind, k, lattice.points)
    base_penalty = survey.guess_penalties[k]
    if base_penalty is not None:
        nodal.reweighted = _reweighted(nodal, target, lattice, problem.floor, base_penalty)
    nodal.sharpen = Sharpening(lattice, *guessed_response(survey, kind, k), lam, penalty)
    nodal.resolved = functools.partial(without_checkerboard, lattice)
    return nodal


def _reweighted(
    nodal: NodalCondition, target: Quadrature, lattice: Lattice, floor: float, penalty: float
) -> Reweighted:
    """A floor spread like the target's own Gaussian keeps the pull toward a target that is far away, or has zeros."""
    whitened = np.linalg.solve(np.linalg.cholesky(target.covariance), (lattice.points - target.mean).T)
    log_gaussian = np.log(lattice.volumes) - (whitened**2).sum(0) / 2
    log_floor = np.log(floor) + log_gaussian - logsumexp(log_gaussian)
    with np.errstate(divide="ignore"):
        log_target = np.logaddexp(np.log(nodal.target), log_floor)
    return Reweighted(softmax(log_target - nodal.base / penalty), penalty)


def _masses(quadrature: Quadrature, lattice: Lattice, may_be_outside: bool = False) -> Floats:
    """They sum to one, unless much of the density lies beyond the frame."""
    masses = masses_on(quadrature, lattice)
    if may_be_outside and quadrature.weights @ lattice.contains(quadrature.points) < MOSTLY_INSIDE:
        return masses / max(quadrature.total, masses.sum())
    if not masses.sum() > 0:
        raise InputError("solver.mesh_size: the grid is too coarse to find the start or the target; give a smaller one")
    return masses / masses.sum()


def _summing(shape: tuple[int, ...], kept: list[int]) -> csr_array:
    """The matrix that sums over the other axes."""
    rows = np.zeros(math.prod(shape), int)
    if kept:
        indices = np.indices(shape).reshape(len(shape), -1)
        rows[:] = np.ravel_multi_index(tuple(indices[kept]), [shape[k] for k in kept])
    return csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))


def _blurred(masses: Floats, lattice: Lattice) -> Floats:
    """With each jump spread over a few cells, so that log ρ falls by about one a cell.

    Sixth-order differences cannot make a sharper jump, and the recursion would chase it into negative mass.
    """
    taps = 1 / np.cosh(np.arange(-12, 13) / BLUR)
    density = (masses / lattice.volumes).reshape(lattice.shape)
    for k, period in enumerate(lattice.periods):
        density = correlate1d(density, taps / taps.sum(), k, mode="wrap" if period else "mirror")
    spread = density.ravel() * lattice.volumes
    return spread * (masses.sum() / spread.sum())
