"""The conditions at both ends, on a frame."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr, logsumexp, softmax

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.features.cells import BoxCells
from fem_memhorn.features.means import terminal_means
from fem_memhorn.frames.averages import blurred, entropy_of_rounding, node_values
from fem_memhorn.frames.clouds import Cloud
from fem_memhorn.frames.defined import where_defined
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.prices import guessed_price, guessed_response
from fem_memhorn.frames.sharpening import Sharpening
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import FrameGrid
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.model.problem import Problem
from fem_memhorn.recursion.ends import Ends

# Under a hard target the floor changes no answer. It keeps the grid's ripples in the tails out of S.
RIPPLES = {1: 0.002, 2: 0.004, 3: 0.01, 4: 0.02}  # by the number of states, since the tails take ever more of a frame
MOSTLY_INSIDE = 0.999


def frame_ends(problem: Problem, survey: Survey, lam: float, grid: FrameGrid) -> Ends:
    motion, seen = Motion(grid.frame), sorted(problem.seen)
    (first, first_reference), (last, last_reference) = (motion.at(t) for t in problem.horizon)
    ends = Ends(_masses(survey.initial, first), np.ones(1), np.full(1, problem.floor))
    ends.start_offset = first_reference(first.coordinates)
    ends.fixed = -last_reference(last.coordinates)
    fold = survey.space.fold
    if "terminal_cost" in survey.edges:
        ends.fixed -= terminal_means(problem, lam, BoxCells(last, np.arange(len(last.points)), fold))
    elif (cost := problem.terminal_cost) is not None:
        ends.fixed -= node_values(lambda x: where_defined(cost, problem.horizon[1], fold(x), fold(last.middle)), last)
    if len(seen) < len(last.axes):
        ends.marginal = _summing(last.shape, seen)
    if survey.target is None:
        return ends
    layer = last.of(seen)
    ends.target = _masses(survey.target, layer, may_be_outside=True)
    if survey.target.has_edges and ends.target.sum() > MOSTLY_INSIDE:
        sharp, ends.target = ends.target, blurred(ends.target, layer)
        blur = (entr(ends.target / layer.volumes) - entr(sharp / layer.volumes)) @ layer.volumes
        ends.rounding = entropy_of_rounding(survey.target.density, layer) + float(blur)
    floor = problem.floor if problem.penalty else max(problem.floor, RIPPLES[len(seen)])
    ends.floor = floor / (1 - floor) * layer.volumes / layer.volumes.sum()
    if survey.is_priced:
        ends.price = guessed_price(survey, grid.kind, seen, layer.points)
    if survey.aim_penalty is not None:
        ends.aim, ends.aim_penalty = (
            _aim(ends, survey.target, layer, problem.floor, survey.aim_penalty),
            survey.aim_penalty,
        )
    ends.sharpen = Sharpening(layer, *guessed_response(survey, grid.kind, seen), lam, problem.penalty)
    return ends


def _aim(ends: Ends, target: Cloud, layer: Layer, floor: float, penalty: float) -> Floats:
    """A floor spread like the target's own Gaussian keeps the pull toward a target that is far away, or has zeros."""
    whitened = np.linalg.solve(np.linalg.cholesky(target.covariance), (layer.points - target.mean).T)
    normal = np.log(layer.volumes) - (whitened**2).sum(0) / 2
    with np.errstate(divide="ignore"):
        logarithms = np.logaddexp(np.log(ends.target), np.log(floor) + normal - logsumexp(normal))
    aim: Floats = softmax(logarithms - ends.price / penalty)
    return aim


def _masses(cloud: Cloud, layer: Layer, may_be_outside: bool = False) -> Floats:
    """They sum to one, unless much of the density lies beyond the frame."""
    masses = cloud.on(layer)
    if may_be_outside and cloud.share_within(layer) < MOSTLY_INSIDE:
        return masses / max(cloud.total, masses.sum())
    if not masses.sum() > 0:
        raise InputError("solver.mesh_size: the grid is too coarse to find the start or the target; give a smaller one")
    return masses / masses.sum()


def _summing(shape: tuple[int, ...], kept: list[int]) -> csr_array:
    """The matrix that sums over the other axes."""
    indices = np.indices(shape).reshape(len(shape), -1)
    rows = np.zeros(indices.shape[1], int)
    for k in kept:
        rows = rows * shape[k] + indices[k]
    return csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
