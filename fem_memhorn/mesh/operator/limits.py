"""Input limits, as limits on the rise of S that each edge's control feels.

Take the covectors ξ that are dual to the inputs' columns g. A control u moves the state as the slope
p = Σ r u ξ of S would, so an edge e feels at most the range of e·p over the allowed u. Along an
input's own axis that is the exact maximum of the Hamiltonian. The few oblique edges beside a wall
get it to first order.
"""

import numpy as np

from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.planning.probes import channel_times, probe_points
from fem_memhorn.mesh.planning.survey import lay_chart
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Floats

NO_LIMIT = 1e100
WEAKEST = 0.05  # of its largest, for the gain of an input that cannot be zero


def has_limits(problem: Problem) -> bool:
    return problem.input_limits is not None and bool(np.isfinite(problem.input_limits).any())


def why_edges_cannot_limit(problem: Problem, outline: Mesh) -> str | None:
    """What keeps the edges of this domain's lattice from carrying the limits."""
    x = probe_points(outline)
    chart = lay_chart(problem, outline, x)[1]
    gains = np.concatenate([_along_axes(problem, chart, t, x) for t in channel_times(problem)])
    largest = abs(gains).max(0)
    acts = largest > SINGLE_ROUND_OFF * largest.max(0)
    if (acts.sum(0) > 1).any() or (acts.sum(1) > 1).any():
        return (
            "each input must push in a fixed direction of its own, along which the noise is independent of the "
            "other directions (with three states, along one state)"
        )
    for k, (low, high) in enumerate(problem.limits(gains.shape[2])):
        gain = gains[:, largest[:, k].argmax(), k]
        strongest = gain[abs(gain).argmax()]
        never_vanishes = (gain * strongest > WEAKEST * strongest**2).all()
        if not (low <= 0 <= high or never_vanishes):
            return f"input_limits[{k}] excludes 0, so that input must not vanish anywhere"
    return None


def felt_range(problem: Problem, chart: Chart, t: float, ends: Floats) -> Floats:
    """The least and the most rise on each edge, whose `ends` are (edges, 2, states)."""
    if not has_limits(problem):
        return np.repeat([[-NO_LIMIT], [NO_LIMIT]], len(ends), axis=1)
    sides = (ends[:, 1] - ends[:, 0]) @ chart.inverse.T / np.sqrt(chart.metric.diagonal())
    sides[abs(sides) < SINGLE_ROUND_OFF * abs(sides).max(1, keepdims=True)] = 0
    first, second = (_along_axes(problem, chart, t, ends[:, k]) for k in range(2))
    gains = np.copysign(np.sqrt((first**2 + second**2) / 2), first + second)  # as the edge's mean of G has it
    gains[abs(gains) < SINGLE_ROUND_OFF * abs(gains).max(1, keepdims=True)] = 0
    inputs = gains.shape[2]
    slopes = problem.control_weight(inputs).diagonal()[:, None] * problem.limits(inputs).clip(-NO_LIMIT, NO_LIMIT)
    duals = np.divide(1, gains, out=np.zeros_like(gains), where=gains != 0)
    spans = (sides[:, :, None] * duals).sum(1)  # e·ξ, by edge and input
    bounds = np.sort(spans[..., None] * slopes, axis=2).sum(1)
    # An oblique edge also spans directions with no input. It feels a slope there as steep as the limits are wide.
    sizes = np.where(abs(slopes) < SINGLE_ROUND_OFF * NO_LIMIT, abs(slopes), 0).max(1)
    slack = (abs(sides) * ~gains.any(2)).sum(1) * (abs(duals) * sizes).max((1, 2))
    rises: Floats = np.array([bounds[:, 0] - slack, bounds[:, 1] + slack])
    return rises.clip(-NO_LIMIT, NO_LIMIT)


def _along_axes(problem: Problem, chart: Chart, t: float, x: Floats) -> Floats:
    """g along the lattice's axes, each in units of its noise."""
    gains: Floats = chart.inverse @ problem.input(t, x) / np.sqrt(chart.metric.diagonal())[:, None]
    return gains
