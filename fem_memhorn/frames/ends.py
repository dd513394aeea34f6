"""The conditions at both ends, on a frame."""

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.frames.averages import entropy_of_rounding, node_values
from fem_memhorn.frames.clouds import Cloud
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.sharpening import Sharpening
from fem_memhorn.frames.steering import Steered
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import FrameGrid
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem
from fem_memhorn.recursion.ends import Ends

# Under a hard target the floor changes no answer. It keeps the grid's ripples in the tails out of S.
RIPPLES = 2e-3


def frame_ends(problem: Problem, survey: Survey, lam: float, grid: FrameGrid) -> Ends:
    motion, seen = Motion(grid.frame), sorted(problem.seen)
    (first, first_reference), (last, last_reference) = (motion.at(t) for t in problem.horizon)
    ends = Ends(_masses("initial", survey.initial, first), np.ones(1), np.full(1, problem.floor))
    ends.start_offset = first_reference(first.coordinates)
    ends.fixed = -last_reference(last.coordinates)
    if (cost := problem.terminal_cost) is not None:
        ends.fixed -= node_values(lambda x: cost(problem.horizon[1], survey.space.fold(x)), last)
    if len(seen) < len(last.axes):
        ends.marginal = _summing(last.shape, seen)
    if survey.target is None:
        return ends
    layer = last.of(seen)
    ends.target = _masses("target", survey.target, layer)
    if survey.target.has_edges:
        ends.rounding = entropy_of_rounding(survey.target.density, layer)
    floor = problem.floor if problem.penalty else max(problem.floor, RIPPLES)
    ends.floor = floor / (1 - floor) * layer.volumes / layer.volumes.sum()
    if survey.is_priced:
        ends.price = guessed_price(survey, seen, layer)
    if survey.is_priced and problem.penalty is not None:
        logarithms = np.log(ends.target + 1e-300) - ends.price / problem.penalty
        aim = np.exp(logarithms - logarithms.max())
        ends.aim = aim / aim.sum()
    ends.sharpen = Sharpening(layer, survey.guess.gramian[np.ix_(seen, seen)], lam, problem.penalty)
    return ends


def guessed_price(survey: Survey, seen: list[int], layer: Layer) -> Floats:
    """The mean over the routes, which favours none of them."""
    return np.mean([_price_of(route, survey.space.of(seen), seen, layer) for route in survey.routes], axis=0)


def _price_of(route: Steered, space: Space, seen: list[int], layer: Layer) -> Floats:
    """A Gaussian answer's quadratic, bent round each periodic state."""
    offsets = (layer.points - route.path.means[-1][seen]).T
    values = np.zeros(offsets.shape[1])
    for k in np.flatnonzero(space.periodic):
        radius = space.periods[k] / (2 * np.pi)
        angles = offsets[k] / radius
        offsets[k] = radius * np.sin(angles)
        values -= max(route.price.curvature[k, k], 0) * (radius * (1 - np.cos(angles))) ** 2 / 2
    return values + route.price(offsets)


def _masses(key: str, cloud: Cloud, layer: Layer) -> Floats:
    values = node_values(cloud.density, layer) if cloud.has_edges else cloud.density(layer.points)
    masses: Floats = values * layer.volumes
    if not masses.sum() > 0:
        raise InputError(f"{key}: has no mass on the grid; give a smaller solver.mesh_size")
    return masses / masses.sum()


def _summing(shape: tuple[int, ...], kept: list[int]) -> csr_array:
    """The matrix that sums over the other axes."""
    indices = np.indices(shape).reshape(len(shape), -1)
    rows = np.zeros(indices.shape[1], int)
    for k in kept:
        rows = rows * shape[k] + indices[k]
    return csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
