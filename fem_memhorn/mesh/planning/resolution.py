"""Where nodes and time steps are needed, read from the densities along the path."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from fem_memhorn.geometry import dual_lengths, lattice_volumes, lines_along, middles
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.planning.grading import Grading
from fem_memhorn.mesh.planning.needs import Needs
from fem_memhorn.runtime.arrays import TINY, Flags, Floats
from fem_memhorn.survey.channels import WEAKEST_INPUT
from fem_memhorn.survey.means import steepness

AT_CLIFF = 40.0  # nodes per unit of the mass beside a cliff in S(t1), at fineness 1: its error is of the first order
VISITED = 1 / 30  # of a marginal's peak; the drift matters less where there is never that much mass
UNACTUATED = 0.4  # more cells along a state with no input, where no control can undo numerical diffusion
HIDDEN_PATH = 0.11  # widths moved per unit of ∫ b·Σ⁻¹b dt
MOST_HIDDEN = 3  # times the widths that the velocity would cover; else a long, fast flow asks for endless steps
POSITIVE_TO = 4  # standard deviations, within which central differences must keep ρ positive
DEAR_FLOW = 4  # nodes per `reach`, beyond which they are spared
STEPS_FOR = np.array([0.6, 0.28, 0.3])  # at fineness 1: a radian of the cosine, a width moved, a factor of e near t1
CLOSING = 0.09  # diffusion times before t1, at which the grading toward it ends
CLOSING_RANGE = np.array([1e-6, 0.01])  # the bounds on that, in horizons


@dataclass
class Snapshot:
    """The density on a lattice, and along each axis its drift over its diffusion, b/Σ."""

    density: Floats
    peclet: Floats | None = None
    duration: float = 0.0


class Motion(NamedTuple):
    """Of the mass, over one snapshot's duration."""

    action: float  # ∫ b·Σ⁻¹b dt
    distances: Floats  # ∫ |b| dt, along each axis


class AxisNeeds:
    """Gathers what the cells along one axis must resolve, a snapshot at a time."""

    def __init__(self, k: int, axis: Floats, inside: Flags, volumes: Floats) -> None:
        self._k = k
        self._gaps = np.diff(axis)
        self._areas = _line_areas(k, axis, volumes)
        self._is_open = _open_edges(k, inside)
        self.for_shape = np.zeros(len(self._gaps))
        self._occupied = np.zeros(len(self._gaps))  # the most that the marginal ever has, as a share of its peak
        self._visits = np.zeros(len(self._gaps))  # ∫ ρ dt
        self._fourth_powers = np.zeros(len(self._gaps))  # ∫ ρ (b/Σ)⁴ dt

    def add(self, density: Floats, peclet: Floats | None, duration: float) -> None:
        lines = lines_along(density, self._k)
        marginal = middles(lines @ self._areas)
        self._occupied = np.maximum(self._occupied, marginal / (marginal.max() + TINY))

        # The Fisher information per unit length. Its cube root equidistributes a second-order error.
        squared_rises = np.diff(np.sqrt(lines), axis=0) ** 2 * self._is_open
        information = 4 * squared_rises @ self._areas / self._gaps**2
        at_the_peak = information @ self._gaps * marginal  # where the slope vanishes, but not the curvature
        self.for_shape = np.maximum(self.for_shape, np.cbrt(information + at_the_peak))

        if peclet is not None:
            squares = lines_along(peclet[..., self._k], self._k) ** 2
            self._visits += duration * marginal
            self._fourth_powers += duration * middles((lines * squares**2) @ self._areas)

    @property
    def width(self) -> float:
        """The standard deviation of the Gaussian that would need as fine cells."""
        normal_peak = 1 / np.sqrt(2 * np.pi)
        return float(np.cbrt(normal_peak) / (self.for_shape.max() + TINY))

    def for_flow(self, actuation: float) -> tuple[Floats, float]:
        """The nodes per unit length that would end the upwinding, and the axis's `reach`.

        A state with no input and very little noise would need a vast number. There the drift may go without
        upwinding: central differences stay positive while Pe times the fall of log ρ over a cell is under 2, which
        out to four standard deviations means Pe < width / 2h.
        """
        # A fourth-power mean, since upwinding acts on the fastest part of the mass.
        mean_power = self._fourth_powers / (self._visits + TINY)
        relevance = np.minimum(1, self._occupied / VISITED) ** 2
        need = (mean_power * relevance) ** 0.25
        need *= 1 + UNACTUATED * (1 - actuation)

        reach = self.width / POSITIVE_TO
        if actuation < WEAKEST_INPUT and need.max() * reach > DEAR_FLOW:
            return np.minimum(need, np.sqrt(need / reach)), reach
        return need, 0.0


def measure(axes: list[Floats], inside: Flags, snapshots: Iterable[Snapshot], times: Floats, chart: Chart) -> Needs:
    """The needs of a path: a snapshot for each time, then any further densities to be resolved."""
    volumes = lattice_volumes(axes)
    along_axes = [AxisNeeds(k, axis, inside, volumes) for k, axis in enumerate(axes)]
    is_unstructured = len(axes) == 3 and not chart.outline.is_box
    grading = Grading(axes, inside, chart.metric) if is_unstructured else None
    moves = []  # from each density to the next: twice their Hellinger distance, which for a small shift is in widths
    motions = []
    last_roots = None

    for number, snapshot in enumerate(snapshots):
        density = _normalised(snapshot.density * inside, volumes)
        for along in along_axes:
            along.add(density, snapshot.peclet, snapshot.duration)
        if grading:
            grading.add(density, snapshot.peclet, snapshot.duration, is_end=not 0 < number < len(times) - 1)
        masses = density * volumes
        roots = np.sqrt(masses)
        moves.append(0.0 if last_roots is None else 2 * float(np.linalg.norm(roots - last_roots)))
        last_roots = roots
        if snapshot.peclet is not None:
            motions.append(_motion(snapshot.duration * masses, snapshot.peclet, chart.metric))

    for_shape = [along.for_shape for along in along_axes]
    flows = [along.for_flow(share) for along, share in zip(along_axes, chart.actuation, strict=True)]
    for_flow = [need for need, _ in flows]
    reaches = np.array([reach for _, reach in flows])

    widths = np.array([along.width for along in along_axes])
    path = _path_lengths(moves[: len(times)], motions, widths)
    diffusion_times = np.minimum(widths, 1e100) ** 2 / np.diag(chart.metric)  # a flat density's width would overflow
    fine_times, steps_taken = _steps_taken(times, path, diffusion_times.min())
    return Needs(axes, for_shape, for_flow, fine_times, steps_taken, reaches, grading.sizes() if grading else None)


def with_cliffs(needs: Needs, inside: Flags, density: Floats, cost: Floats, lam: float) -> Needs:
    """With more nodes where the terminal `cost` jumps, by how much of the last `density` is there."""
    volumes = lattice_volumes(needs.axes)
    density = _normalised(density, volumes)
    for_shape = []
    for k, axis in enumerate(needs.axes):
        gaps = np.diff(axis)[:, None]
        slopes = np.diff(lines_along(cost, k), axis=0) / gaps * _open_edges(k, inside)
        smooth_slopes = median_filter(slopes, (5, 1))
        heights = (slopes - smooth_slopes) * gaps
        lines = lines_along(density, k)
        beside_cliffs = np.maximum(lines[1:], lines[:-1]) * steepness(heights, lam)
        marginal = beside_cliffs @ _line_areas(k, axis, volumes)
        for_shape.append(np.maximum(needs.for_shape[k], AT_CLIFF * marginal))
    return dataclasses.replace(needs, for_shape=for_shape)


def _normalised(density: Floats, volumes: Floats) -> Floats:
    density = np.maximum(density, 0)
    return np.asarray(density / ((density * volumes).sum() + TINY))


def _line_areas(k: int, axis: Floats, volumes: Floats) -> Floats:
    """The cross-section that each lattice line along axis k stands for."""
    return np.asarray(lines_along(volumes, k)[0] / dual_lengths(axis)[0])


def _open_edges(k: int, inside: Flags) -> Flags:
    """Which edges of the lines along axis k have both ends in the domain."""
    lines = lines_along(inside, k)
    return np.asarray(lines[1:] & lines[:-1])


def _motion(weights: Floats, peclet: Floats, metric: Floats) -> Motion:
    weights = weights.ravel()
    peclet = peclet.reshape(len(weights), -1)
    velocity = peclet @ metric
    return Motion(weights @ np.vecdot(velocity, peclet), weights @ abs(velocity))


def _path_lengths(moves: list[float], motions: list[Motion], widths: Floats) -> Floats:
    """How many of its own widths the density has moved, by each time.

    A coarse grid blurs a fast, narrow density and so shortens its path; the action reveals it.
    """
    lengths = np.array(moves)
    for k, motion in enumerate(motions):
        covered = float(np.linalg.norm(motion.distances / widths))
        hidden = min(HIDDEN_PATH * motion.action, MOST_HIDDEN * covered)
        lengths[k] = max(lengths[k], hidden)
    path = np.cumsum(lengths)
    return np.asarray(path - path[0])


def _steps_taken(times: Floats, path: Floats, diffusion_time: float) -> tuple[Floats, Floats]:
    """Finely spaced times, and the steps up to each.

    Three gradings are added: like a cosine toward both ends, by the distance that the density has moved, and
    geometrically toward t1, where the control gathers the tails ever faster.
    """
    span = np.ptp(times)
    angles = np.linspace(0, np.pi, 4001)
    fine_times = times[0] + span * (1 - np.cos(angles)) / 2
    fine_times[-1] = times[-1]
    moved = np.interp(fine_times, times, path)
    last_wait = np.clip(CLOSING * diffusion_time, *(span * CLOSING_RANGE))
    log_waits = np.log(times[-1] - fine_times + last_wait)
    return fine_times, STEPS_FOR @ [angles, moved, log_waits[0] - log_waits]
