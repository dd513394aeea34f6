"""The conditions at both ends, on a frame."""

import math

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array
from scipy.special import entr, logsumexp, softmax

from fem_memhorn.errors import InputError
from fem_memhorn.frame.geometry.cells import BoxCells, masses_on
from fem_memhorn.frame.geometry.grid import FrameGrid
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.planning.multiplier import guessed_multiplier, guessed_response
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.sharpening import Sharpening
from fem_memhorn.geometry import Lattice
from fem_memhorn.model import Problem
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Quadrature, entropy_of_rounding, node_values, terminal_means, where_defined

# Under a hard target the floor changes no answer. It keeps the grid's ripples in the tails out of S.
LEAST_FLOOR = {1: 0.002, 2: 0.004, 3: 0.01, 4: 0.02}  # by the number of states
BLUR = 0.9  # cells
MOSTLY_INSIDE = 0.999


def frame_ends(problem: Problem, survey: FrameSurvey, lam: float, grid: FrameGrid) -> Ends:
    motion, observed = Motion(grid.frame), survey.observed
    (first, first_reference), (last, last_reference) = (motion.at(t) for t in problem.horizon)
    ends = Ends(_masses(survey.initial, first), np.ones(1), np.full(1, problem.floor))
    ends.start_offset = first_reference(first.coordinates)
    ends.fixed = -last_reference(last.coordinates)
    cells, home = BoxCells(last, fold=survey.space.fold), survey.space.fold(last.middle)
    if "terminal_cost" in survey.jumps:
        ends.fixed -= terminal_means(problem, lam, cells)
    elif (cost := problem.terminal_cost) is not None:
        ends.fixed -= node_values(lambda x: where_defined(cost, problem.horizon[1], x, home), cells)[0]
    if len(observed) < len(last.axes):
        ends.marginal = _summing(last.shape, observed)
    if survey.target is None:
        return ends
    lattice = last.of(observed)
    ends.target = _masses(survey.target, lattice, may_be_outside=True)
    if survey.target.has_jumps and ends.target.sum() > MOSTLY_INSIDE:
        sharp, ends.target = ends.target, _blurred(ends.target, lattice)
        blur = (entr(ends.target / lattice.volumes) - entr(sharp / lattice.volumes)) @ lattice.volumes
        ends.rounding = entropy_of_rounding(survey.target.density, BoxCells(lattice), lattice.volumes) + float(blur)
    floor = problem.floor if problem.penalty else max(problem.floor, LEAST_FLOOR[len(observed)])
    ends.floor = floor / (1 - floor) * lattice.volumes / lattice.volumes.sum()
    if survey.has_base:
        ends.base = guessed_multiplier(survey, grid.kind, lattice.points)
    if survey.tilt_penalty is not None:
        ends.tilt_penalty = survey.tilt_penalty
        ends.tilted = _tilted(ends, survey.target, lattice, problem.floor, ends.tilt_penalty)
    ends.sharpen = Sharpening(lattice, *guessed_response(survey, grid.kind), lam, problem.penalty)
    return ends


def _tilted(ends: Ends, target: Quadrature, lattice: Lattice, floor: float, penalty: float) -> Floats:
    """A floor spread like the target's own Gaussian keeps the pull toward a target that is far away, or has zeros."""
    whitened = np.linalg.solve(np.linalg.cholesky(target.covariance), (lattice.points - target.mean).T)
    normal = np.log(lattice.volumes) - (whitened**2).sum(0) / 2
    with np.errstate(divide="ignore"):
        logarithms = np.logaddexp(np.log(ends.target), np.log(floor) + normal - logsumexp(normal))
    tilted: Floats = softmax(logarithms - ends.base / penalty)
    return tilted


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
    indices = np.indices(shape).reshape(len(shape), -1)[kept]
    rows = np.ravel_multi_index(tuple(indices), [shape[k] for k in kept]) if kept else np.zeros(math.prod(shape), int)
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
