"""Choosing a frame's time steps."""

import dataclasses
import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.planning.envelope import times_of
from fem_memhorn.frame.planning.placement import Plan
from fem_memhorn.frame.planning.smoothing import changes
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.model import MAX_STEPS
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Instants, planned_times, steps_toward_a_jump
from fem_memhorn.survey.steps import EDGE_WAIT, JUMP_STEPS

# A pilot's steps.
EVEN_STEPS = 3.0  # over the horizon
COSINE_STEPS = 1.6  # for each radian of the grading toward both ends
MOST_FOR_DENSITY = 250  # for the change of a narrow density that crosses the nodes on its way to a target
MOST_FOR_VALUE = 80  # likewise with no target, where S alone must be right

KNOTS = 0.7  # of the steps. With as many knots as steps, the error in time would follow the spline's wiggles
LAST_STEP = 0.4  # of the one before, in the grading. It is of the first order, so it is made short


def plan_times(plan: Plan, survey: FrameSurvey, is_pilot: bool, fewest: int, given: int | None) -> Floats:
    """Graded like a cosine toward both ends, and by how fast the frame, and the density in it, change."""
    t0 = plan.envelopes[0].t
    t1 = plan.envelopes[-1].t
    shares, taken = _pilot_steps(plan, survey)

    def graded(steps: int) -> Floats:
        places = np.arange(steps) / (steps - 1 + LAST_STEP) * taken[-1]
        return np.append(t0 + (t1 - t0) * np.interp(places, taken, shares), t1)

    # With one or two states a step costs little, so a real grid starts with more than a pilot's.
    more = 1 if is_pilot else 1 + max(3 - len(plan.axes), 0) / 4
    return planned_times(graded, survey.instants, math.ceil(more * taken[-1]), given or fewest, given or MAX_STEPS)


def knotted(frame: Frame, times: Floats, instants: Instants) -> Frame:
    """With the knots that suit those steps."""
    if instants:  # a pulse bends the path sharply, but with a knot at each time the motion is smooth within each step
        motion = Motion(frame)
        return dataclasses.replace(frame, times=times, rows=np.array([motion.row(t) for t in times]))
    count = max(round(KNOTS * len(times)), 4)  # a cubic needs four
    kept = np.unique(np.linspace(0, len(frame.times) - 1, count).round().astype(int))
    return dataclasses.replace(frame, times=frame.times[kept], rows=frame.rows[kept])


def _pilot_steps(plan: Plan, survey: FrameSurvey) -> tuple[Floats, Floats]:
    """Many shares of the horizon, and the steps that are taken up to each."""
    times = times_of(plan.envelopes)
    duration = np.ptp(times)
    ends_in_jump = "terminal_cost" in survey.jumps
    angles = np.linspace(0, np.pi, 2001)
    if ends_in_jump:
        angles = np.union1d(angles, np.pi - np.geomspace(1e-4, 0.01, 30))
    shares = (1 - np.cos(angles)) / 2
    left = 1 - shares
    taken = (EVEN_STEPS + survey.drift_rate * duration) * shares + COSINE_STEPS * angles

    changed = changes(plan.envelopes)
    if plan.alignment.kind != Kind.FOLLOWING:
        most = MOST_FOR_DENSITY if survey.is_targeted else MOST_FOR_VALUE
        changed *= min(most / changed[-1], 1)
    taken += PchipInterpolator((times - times[0]) / duration, changed)(shares)

    # Before a target with jumps the density changes on every time scale, down to a cell's.
    target = survey.targets[-1]
    if target is not None and target.has_jumps:
        taken -= JUMP_STEPS * np.log((left + EDGE_WAIT) / (1 + EDGE_WAIT))

    # So does S before a steep terminal cost, down to the time in which that is smoothed.
    settling = max(survey.settling / duration, EDGE_WAIT)
    taken += JUMP_STEPS * (np.log1p(1 / settling) - np.log1p(left / settling))
    if ends_in_jump:
        taken += steps_toward_a_jump(shares, len(plan.axes))
    return shares, taken
