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

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.features.means import steepness
from fem_memhorn.geometry.chart import Chart
from fem_memhorn.geometry.spacing import dual_lengths, lattice_volumes, middles

GROWTH = 0.25  # of the spacing, from one cell to the next
AT_CLIFF = 40.0  # nodes per unit of the mass beside a cliff in S(t1), at fineness 1: its error is of the first order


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

    def lattice(self, fineness: float, flow_share: float = 1.0) -> list[Floats]:
        cells = (3.5 if len(self.axes) == 2 else 2.0) * fineness
        # A cell Péclet number under 1 is enough: it switches the upwinding off.
        flow = flow_share * math.sqrt(fineness / (4.6 if len(self.axes) == 2 else 3.2))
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
    for snapshot in snapshots:
        density = np.maximum(snapshot.density, 0) * inside
        density /= (density * volumes).sum() + 1e-300
        root = np.sqrt(density * volumes)
        moves.append(0.0 if before is None else 2 * np.linalg.norm(root - before))
        before = root
        if snapshot.peclet is not None:
            velocity, mass = (snapshot.peclet @ metric).reshape(-1, dim), snapshot.duration * root.ravel() ** 2
            motions.append((mass @ np.vecdot(velocity, snapshot.peclet.reshape(-1, dim)), mass @ abs(velocity)))
        for k, axis in enumerate(axes):
            area = _along(volumes, k)[0] / dual_lengths(axis)[0]
            values, open_ = _along(density, k), _along(inside, k)
            marginal = middles(values @ area)
            # The Fisher information per unit length. Its cube root equidistributes a second-order error.
            information = 4 * (np.diff(np.sqrt(values), axis=0) ** 2 * (open_[1:] & open_[:-1])) @ area
            information /= np.diff(axis) ** 2
            spread = information @ np.diff(axis) * marginal
            shape[k] = np.maximum(shape[k], np.cbrt(information + spread))
            occupied[k] = np.maximum(occupied[k], marginal / (marginal.max() + 1e-300))
            if snapshot.peclet is not None:
                visits[k] += snapshot.duration * marginal
                squares = _along(snapshot.peclet[..., k], k) ** 2
                speed[k] += snapshot.duration * middles((values * squares**2) @ area)
    # A fourth-power mean, since upwinding acts on the fastest part of the mass.
    flow = [(speed[k] / (visits[k] + 1e-300) * np.minimum(1, 30 * occupied[k]) ** 2) ** 0.25 for k in range(dim)]
    # No control can undo numerical diffusion in a direction without an input.
    flow = [need * (1.4 - 0.4 * share) for need, share in zip(flow, chart.actuation, strict=True)]
    widths = np.array([0.74 / (need.max() + 1e-300) for need in shape])  # a Gaussian's standard deviation
    reach = np.array([_reach(*along) for along in zip(widths, flow, chart.actuation, strict=True)])
    flow = [np.minimum(need, np.sqrt(need / far)) if far else need for need, far in zip(flow, reach, strict=True)]
    # A coarse grid blurs a fast, narrow density and so shortens its path; ∫ b·Σ⁻¹b dt reveals it.
    hidden = [min(0.11 * action, 3 * np.linalg.norm(shift / widths)) for action, shift in motions]
    path = np.cumsum(np.maximum(moves[: len(times)], hidden or 0.0))
    quickest = (np.minimum(widths, 1e100) ** 2 / np.diag(metric)).min()
    return Needs(axes, shape, flow, *_steps_taken(times, path - path[0], quickest), reach)


def with_cliffs(needs: Needs, inside: Flags, density: Floats, cost: Floats, lam: float) -> Needs:
    """With more nodes where the terminal `cost` jumps, by how much of the last `density` is there."""
    volumes, for_shape = lattice_volumes(needs.axes), []
    density = np.maximum(density, 0) / ((np.maximum(density, 0) * volumes).sum() + 1e-300)
    for k, (axis, need) in enumerate(zip(needs.axes, needs.for_shape, strict=True)):
        area, gaps = _along(volumes, k)[0] / dual_lengths(axis)[0], np.diff(axis)[:, None]
        values, open_ = _along(density, k), _along(inside, k)
        slopes = np.diff(_along(cost, k), axis=0) / gaps * (open_[1:] & open_[:-1])
        heights = (slopes - median_filter(slopes, (5, 1))) * gaps
        beside = (np.maximum(values[1:], values[:-1]) * steepness(heights, lam)) @ area
        for_shape.append(np.maximum(need, AT_CLIFF * beside))
    return dataclasses.replace(needs, for_shape=for_shape)


def _reach(width: float, flow: Floats, actuation: float) -> float:
    """A state with no input and very little noise would need a vast number of cells to avoid upwinding.

    There the drift may go without: central differences stay positive while Pe times the fall of
    log ρ over a cell is under 2, which out to four standard deviations means Pe < width / 2h.
    """
    reach = width / 4
    return reach if actuation < 0.01 and flow.max() * reach > 4 else 0.0


def _steps_taken(times: Floats, path: Floats, quickest: float) -> tuple[Floats, Floats]:
    """Three gradings, added: like a cosine toward both ends, by the distance that the density has
    moved, and geometrically toward t1, where the control gathers the tails ever faster.
    """
    span, angles = np.ptp(times), np.linspace(0, np.pi, 4001)
    fine = times[0] + span * (1 - np.cos(angles)) / 2
    fine[-1] = times[-1]
    closing = -np.log(times[-1] - fine + np.clip(0.09 * quickest, 1e-6 * span, 0.01 * span))
    return fine, 0.6 * angles + 0.28 * np.interp(fine, times, path) + 0.3 * (closing - closing[0])


def _along(values: np.ndarray, k: int) -> np.ndarray:
    return np.moveaxis(values, k, 0).reshape(values.shape[k], -1)


def _graded(axis: Floats, nodes_per_length: Floats) -> Floats:
    """Nodes at that density or more, whose spacing changes slowly."""
    x = np.interp(np.arange(8 * len(axis) - 7) / 8, np.arange(len(axis)), axis)
    middle = middles(x) - x[0]
    size = 1 / np.interp(middles(x), middles(axis), nodes_per_length)
    size = np.minimum.accumulate(size - GROWTH * middle) + GROWTH * middle
    size = np.minimum.accumulate((size + GROWTH * middle)[::-1])[::-1] - GROWTH * middle
    count = np.r_[0, np.cumsum(np.diff(x) / size)]
    return np.interp(np.linspace(0, count[-1], math.ceil(count[-1]) + 1), count, x)
