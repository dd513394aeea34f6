"""Where nodes and time steps are needed, read from the densities along the path.

One number, the `fineness`, then scales the whole grid. It is about the number of cells across
one standard deviation of the density.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from fem_memhorn.geometry import dual_lengths, lattice_volumes, lines_along, middles, slowly_growing
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.planning.grading import Grading
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.survey.means import steepness

GROWTH = 0.25  # of the spacing, from one cell to the next
AT_CLIFF = 40.0  # nodes per unit of the mass beside a cliff in S(t1), at fineness 1: its error is of the first order
FEWEST_CELLS = {2: 3.5, 3: 2.0}  # along an axis, at fineness 1, by the number of states
RESOLVES_FLOW = {2: 4.6, 3: 3.2}  # the fineness that brings the cell Péclet number to 1, which ends the upwinding
VISITED = 1 / 30  # of a marginal's peak; the drift matters less where there is never that much mass
UNACTUATED = 0.4  # more cells along a state with no input, where no control can undo numerical diffusion
GAUSSIAN_NEED = 0.74  # nodes per standard deviation, at fineness 1
HIDDEN_PATH, MOST_HIDDEN = 0.11, 3  # widths moved per unit of ∫ b·Σ⁻¹b dt; at most this many times the mean's shift
POSITIVE_TO = 4  # standard deviations, within which central differences must keep ρ positive
NO_INPUT, DEAR_FLOW = 0.01, 4  # a share of the strongest input; and nodes per `reach`, beyond which they are spared
STEPS_FOR = np.array([0.6, 0.28, 0.3])  # at fineness 1: a radian of the cosine, a width moved, a factor of e near t1
CLOSING, CLOSING_RANGE = 0.09, np.array([1e-6, 0.01])  # where that grading ends: in diffusion times, and in horizons


@dataclass
class Snapshot:
    """The density on a lattice, and along each axis its drift over its diffusion, b/Σ."""

    density: Floats
    peclet: Floats | None = None
    duration: float = 0.0


@dataclass
class Needs:
    """At fineness 1: nodes per unit length along each axis, and steps taken up to each time."""

    axes: list[Floats]
    for_shape: list[Floats]
    for_flow: list[Floats]
    times: Floats
    steps_taken: Floats
    # Along each axis: for cells of size h, the drift needs no upwinding below Péclet number reach / h.
    reach: Floats
    sizes: Floats | None = None  # of unstructured cells, at the points of `axes`

    def lattice(self, fineness: float, flow_share: float = 1.0) -> list[Floats]:
        cells = FEWEST_CELLS[len(self.axes)] * fineness
        flow = flow_share * math.sqrt(fineness / RESOLVES_FLOW[len(self.axes)])
        return [
            _graded(axis, np.maximum(np.maximum(fineness * shape, flow * speed), cells / np.ptp(axis)))
            for axis, shape, speed in zip(self.axes, self.for_shape, self.for_flow, strict=True)
        ]

    def step_count(self, fineness: float) -> int:
        return math.ceil(fineness * self.steps_taken[-1])

    def time_grid(self, steps: int) -> Floats:
        return np.interp(np.linspace(0, self.steps_taken[-1], steps + 1), self.steps_taken, self.times)


def measure(axes: list[Floats], inside: Flags, snapshots: Iterable[Snapshot], times: Floats, chart: Chart) -> Needs:
    """The needs of a path: a snapshot for each time, then any further densities to be resolved."""
    dim, volumes, metric = len(axes), lattice_volumes(axes), chart.metric
    shape, visits, occupied, speed = ([np.zeros(len(axis) - 1) for axis in axes] for _ in range(4))
    moves, motions, before = [], [], None
    grading = Grading(axes, inside, metric) if dim == 3 and not chart.outline.is_box else None
    for number, snapshot in enumerate(snapshots):
        density = np.maximum(snapshot.density, 0) * inside
        density /= (density * volumes).sum() + 1e-300
        if grading:
            grading.add(density, snapshot.peclet, snapshot.duration, is_end=not 0 < number < len(times) - 1)
        root = np.sqrt(density * volumes)
        moves.append(0.0 if before is None else 2 * np.linalg.norm(root - before))
        before = root
        if snapshot.peclet is not None:
            velocity, mass = (snapshot.peclet @ metric).reshape(-1, dim), snapshot.duration * root.ravel() ** 2
            motions.append((mass @ np.vecdot(velocity, snapshot.peclet.reshape(-1, dim)), mass @ abs(velocity)))
        for k, axis in enumerate(axes):
            area = lines_along(volumes, k)[0] / dual_lengths(axis)[0]
            values, open_ = lines_along(density, k), lines_along(inside, k)
            marginal = middles(values @ area)
            # The Fisher information per unit length. Its cube root equidistributes a second-order error.
            information = 4 * (np.diff(np.sqrt(values), axis=0) ** 2 * (open_[1:] & open_[:-1])) @ area
            information /= np.diff(axis) ** 2
            spread = information @ np.diff(axis) * marginal
            shape[k] = np.maximum(shape[k], np.cbrt(information + spread))
            occupied[k] = np.maximum(occupied[k], marginal / (marginal.max() + 1e-300))
            if snapshot.peclet is not None:
                visits[k] += snapshot.duration * marginal
                squares = lines_along(snapshot.peclet[..., k], k) ** 2
                speed[k] += snapshot.duration * middles((values * squares**2) @ area)
    # A fourth-power mean, since upwinding acts on the fastest part of the mass.
    flow = [(speed[k] / (visits[k] + 1e-300) * np.minimum(1, occupied[k] / VISITED) ** 2) ** 0.25 for k in range(dim)]
    flow = [need * (1 + UNACTUATED * (1 - share)) for need, share in zip(flow, chart.actuation, strict=True)]
    widths = np.array([GAUSSIAN_NEED / (need.max() + 1e-300) for need in shape])
    reach = np.array([_reach(*along) for along in zip(widths, flow, chart.actuation, strict=True)])
    flow = [np.minimum(need, np.sqrt(need / far)) if far else need for need, far in zip(flow, reach, strict=True)]
    # A coarse grid blurs a fast, narrow density and so shortens its path; ∫ b·Σ⁻¹b dt reveals it.
    hidden = [min(HIDDEN_PATH * action, MOST_HIDDEN * np.linalg.norm(shift / widths)) for action, shift in motions]
    path = np.cumsum(np.maximum(moves[: len(times)], hidden or 0.0))
    quickest = (np.minimum(widths, 1e100) ** 2 / np.diag(metric)).min()
    return Needs(
        axes, shape, flow, *_steps_taken(times, path - path[0], quickest), reach, grading.sizes() if grading else None
    )


def with_cliffs(needs: Needs, inside: Flags, density: Floats, cost: Floats, lam: float) -> Needs:
    """With more nodes where the terminal `cost` jumps, by how much of the last `density` is there."""
    volumes, for_shape = lattice_volumes(needs.axes), []
    density = np.maximum(density, 0) / ((np.maximum(density, 0) * volumes).sum() + 1e-300)
    for k, (axis, need) in enumerate(zip(needs.axes, needs.for_shape, strict=True)):
        area, gaps = lines_along(volumes, k)[0] / dual_lengths(axis)[0], np.diff(axis)[:, None]
        values, open_ = lines_along(density, k), lines_along(inside, k)
        slopes = np.diff(lines_along(cost, k), axis=0) / gaps * (open_[1:] & open_[:-1])
        heights = (slopes - median_filter(slopes, (5, 1))) * gaps
        beside = (np.maximum(values[1:], values[:-1]) * steepness(heights, lam)) @ area
        for_shape.append(np.maximum(need, AT_CLIFF * beside))
    return dataclasses.replace(needs, for_shape=for_shape)


def _reach(width: float, flow: Floats, actuation: float) -> float:
    """A state with no input and very little noise would need a vast number of cells to avoid upwinding.

    There the drift may go without: central differences stay positive while Pe times the fall of
    log ρ over a cell is under 2, which out to four standard deviations means Pe < width / 2h.
    """
    reach = width / POSITIVE_TO
    return reach if actuation < NO_INPUT and flow.max() * reach > DEAR_FLOW else 0.0


def _steps_taken(times: Floats, path: Floats, quickest: float) -> tuple[Floats, Floats]:
    """Three gradings, added: like a cosine toward both ends, by the distance that the density has
    moved, and geometrically toward t1, where the control gathers the tails ever faster.
    """
    span, angles = np.ptp(times), np.linspace(0, np.pi, 4001)
    fine = times[0] + span * (1 - np.cos(angles)) / 2
    fine[-1] = times[-1]
    closing = -np.log(times[-1] - fine + np.clip(CLOSING * quickest, *(span * CLOSING_RANGE)))
    return fine, STEPS_FOR @ [angles, np.interp(fine, times, path), closing - closing[0]]


def _graded(axis: Floats, nodes_per_length: Floats) -> Floats:
    """Nodes at that density or more, whose spacing changes slowly."""
    x = np.interp(np.arange(8 * len(axis) - 7) / 8, np.arange(len(axis)), axis)
    size = slowly_growing(1 / np.interp(middles(x), middles(axis), nodes_per_length), GROWTH * (middles(x) - x[0]))
    count = np.r_[0, np.cumsum(np.diff(x) / size)]
    return np.interp(np.linspace(0, count[-1], math.ceil(count[-1]) + 1), count, x)
