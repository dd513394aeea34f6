"""Coefficients and densities at the nodes: point values, and means near a jump, which point values would misplace."""

import functools

import numpy as np
from scipy.special import entr

from fem_memhorn.model import Coefficient, Condition, Problem
from fem_memhorn.runtime.arrays import ROUND_OFF, TINY, Flags, Floats
from fem_memhorn.survey.cells import Cells, Cut
from fem_memhorn.survey.jumps import Field, Jumps, columns

STEERED = 100.0  # times the safe λ: beyond it no input acts across the jump, and a cliff there only diffuses
CLIFF = 2.0  # λ: over a lower step, S is all but linear in φ
KINDS = 20  # of ways in which a cell can be cut
COMMON = 0.25  # the share of their errors that never cancels
MOST_LAMBDAS = 1e4  # times the safe λ; the mean of φ is by then that of the cost itself


def node_values(function: Field, cells: Cells) -> tuple[Floats, Flags]:
    """Point values, which add no width to a smooth function, and means near its jumps; and which are means."""
    values = np.broadcast_to(function(cells.points), len(cells.points))
    means = cells.means(function)
    are_means = cells.are_rough(values, means)
    return np.where(are_means, means, values), are_means


def entropy_of_rounding(density: Field, cells: Cells, volumes: Floats) -> float:
    """How much entropy `node_values` adds to a density."""
    values, are_means = node_values(density, cells)
    gains = entr(values) - cells.means(lambda x: entr(density(x)))
    return float((gains * are_means) @ volumes / (values @ volumes))


def coefficient_means(problem: Problem, jumps: Jumps, part: Coefficient, t: float, cells: Cells) -> Floats:
    """Across a jump it is Σ S″ that jumps with the other terms, so each side counts as 1/Σ: by the time spent there.

    The input and the noise act through their squares, so each of their rows gets its root mean square length.
    """
    values = part(t, cells.points)
    if part.key not in jumps:
        return values
    field = functools.partial(part, t)
    cut = cells.cut_by(field)
    if not len(cut.nodes):
        return values
    shape = values.shape[1:]
    stays = np.ones((len(cut.points), 1))
    if problem.noise.key in jumps:
        loudness = (problem.noise(t, cut.points) ** 2).sum((1, 2))[:, None]
        stays /= loudness + ROUND_OFF * loudness.max() + TINY  # finite where there is no noise

    def mean(samples: Floats) -> Floats:
        means: Floats = cut.shares @ (stays * samples) / (cut.shares @ stays)
        return means.reshape(-1, *shape)

    samples = columns(field, cut.points)
    means = mean(samples)
    if len(shape) == 2:
        wanted = mean(samples**2).sum(2)
        have = (means**2).sum(2) + TINY + 1e-12 * wanted  # a row that flips its sign has a mean of round-off
        means *= np.sqrt(wanted / have)[..., None]
    found = np.array(np.broadcast_to(values, (len(cells.points), *shape)))
    found[cut.nodes] = means
    return found


def cost_means(problem: Problem, condition: Condition, lam: float, cells: Cells) -> Floats:
    """A condition's cost c as −λ log of the mean of φ = exp(−c/λ), since it is φ that diffuses across a jump.

    The mean of c itself would move a jump that is many λ high to the far side of its cell.
    """
    assert condition.cost is not None
    cost = functools.partial(condition.cost, condition.time)
    costs = columns(cost, cells.points)[:, 0].copy()
    cut = cells.cut_by(cost)
    if not len(cut.nodes):
        return costs
    samples = cut.by_entry(columns(cost, cut.points)[:, 0])
    lams = _lambdas_across(problem, condition.time, lam, cut, samples, cells.points[cut.nodes])
    least = cut.over_cells(np.minimum, samples)
    phi = np.exp((cut.spread(least) - samples) / cut.spread(lams))
    costs[cut.nodes] = least - lams * np.log(cut.over_cells(np.add, cut.shares.data * phi))
    is_steered = lams < STEERED * lam
    if is_steered.any():
        return cells.eased(costs, cut.nodes[is_steered], float(lams[is_steered].max()))
    return costs


def cliff_cost(problem: Problem, condition: Condition, lam: float, cells: Cells, masses: Floats) -> float:
    """What it would cost to move the jumps of a condition's cost by a cell, given the masses then.

    No scheme for S follows a cliff within one cell, so a jump acts as if it were a part of a cell away. Which part
    depends on where it falls: cells that are cut alike err alike, and the errors of the others partly cancel.
    """
    assert condition.cost is not None
    cost = functools.partial(condition.cost, condition.time)
    cut = cells.cut_by(cost)
    if not len(cut.nodes):
        return 0.0
    samples = columns(cost, cut.points)[:, 0]
    lows = cut.over_cells(np.minimum, cut.by_entry(samples))
    heights = cut.over_cells(np.maximum, cut.by_entry(samples)) - lows
    costs = lam * masses[cut.nodes] * steepness(heights, lam)
    high_shares = (cut.shares @ samples - lows).clip(0, heights) / (heights + TINY)
    by_kind = np.bincount((KINDS * high_shares).round().astype(int), costs)
    return float(max(np.linalg.norm(by_kind), COMMON * costs.sum()))


def steepness(heights: Floats, lam: float) -> Floats:
    """From 0 for steps in S that any scheme follows, to 1 for cliffs."""
    return np.tanh(heights / (CLIFF * lam)) ** 2


def _lambdas_across(problem: Problem, t: float, lam: float, cut: Cut, samples: Floats, x: Floats) -> Floats:
    """nᵀΣn / nᵀGn along each jump's normal n. A limited input can do nothing in the instant that a jump is sharp."""
    if problem.input_limits is not None and np.isfinite(problem.input_limits).all():
        return np.full(len(x), MOST_LAMBDAS * lam)
    # The normal is the slope of the best linear fit to the samples, which are given by entry.
    offsets = cut.by_entry(cut.points) - cut.spread(cut.shares @ cut.points)
    weighted = cut.shares.data[:, None] * offsets
    covariances = cut.over_cells(np.add, weighted[:, :, None] * offsets[:, None])
    normals = np.linalg.pinv(covariances) @ cut.over_cells(np.add, weighted * samples[:, None])[..., None]
    noise = (normals.mT @ problem.diffusion(t, x) @ normals).ravel()
    control = (normals.mT @ problem.authority(t, x) @ normals).ravel()
    ratios = np.divide(noise, control, out=np.full(len(x), np.inf), where=control > 0)
    return ratios.clip(lam, MOST_LAMBDAS * lam)
