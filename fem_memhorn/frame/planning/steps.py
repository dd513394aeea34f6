"""Choosing a frame's time steps."""

import dataclasses
import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.planning.placement import Plan
from fem_memhorn.frame.planning.smoothing import changes
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.model import MAX_STEPS
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Instants, planned_times, steps_toward_a_jump

STEPS = {1: 1.5, 2: 1.25, 3: 1.0, 4: 1.0}  # by the number of states, against a pilot's
# Steps' worth, by whether there is a target. S alone needs fewer than a narrow density that crosses the nodes.
MOST_CHANGE = {False: 80, True: 250}
JUMP_TIME = 3e-4  # of the horizon
SETTLING_STEPS = 2.0  # for each factor of e in the time left, while a steep terminal cost is being smoothed
KNOTS = 0.7  # of the steps. With as many knots as steps, the error in time would follow the spline's wiggles
LAST_STEP = 0.4  # of the one before, in the grading
EVEN_STEPS, COSINE_STEPS = 3.0, 1.6  # over the horizon, and for each radian of the grading toward both ends
AFTER_JUMP, BEFORE_JUMP = 0.4, 1.2  # for each factor of e in the time since a start, or until a target, with jumps


def plan_times(plan: Plan, survey: FrameSurvey, is_pilot: bool, fewest: int, given: int | None) -> Floats:
    """Graded like a cosine toward both ends, and by how fast the frame, and the density in it, change."""
    times, changed, dim = np.array([envelope.t for envelope in plan.envelopes]), changes(plan.envelopes), len(plan.axes)
    if plan.alignment.kind != Kind.FOLLOWING:
        changed *= min(MOST_CHANGE[survey.is_targeted] / changed[-1], 1)
    span, angles = np.ptp(times), np.linspace(0, np.pi, 2001)
    if "terminal_cost" in survey.jumps:
        angles = np.union1d(angles, np.pi - np.geomspace(1e-4, 0.01, 30))
    fine = (1 - np.cos(angles)) / 2
    taken = (EVEN_STEPS + survey.drift_rate * span) * fine + COSINE_STEPS * angles
    taken += PchipInterpolator((times - times[0]) / span, changed)(fine)
    # Next to an end with jumps the density changes on every time scale, down to a cell's.
    for end, wait, rate in ((survey.initial, fine, AFTER_JUMP), (survey.targets[-1], 1 - fine, -BEFORE_JUMP)):
        if end is not None and end.has_jumps:
            taken += rate * np.log((wait + JUMP_TIME) / (wait[0] + JUMP_TIME))
    settling = max(survey.settling / span, JUMP_TIME)
    taken += SETTLING_STEPS * (np.log1p(1 / settling) - np.log1p((1 - fine) / settling))
    if "terminal_cost" in survey.jumps:
        taken += steps_toward_a_jump(fine, dim)

    def graded(steps: int) -> Floats:
        # The last step is first order, so it is made short.
        places = np.arange(steps) / (steps - 1 + LAST_STEP) * taken[-1]
        return np.append(times[0] + span * np.interp(places, taken, fine), times[-1])

    usual = math.ceil(taken[-1] * (1 if is_pilot else STEPS[dim]))
    return planned_times(graded, survey.instants, usual, given or fewest, given or MAX_STEPS)


def knotted(frame: Frame, times: Floats, instants: Instants) -> Frame:
    """A pulse bends the path sharply. With a knot at each of the times, the motion is smooth within each step."""
    if instants:
        motion = Motion(frame)
        return dataclasses.replace(frame, times=times, rows=np.array([motion.row(t) for t in times]))
    kept = np.unique(np.linspace(0, len(frame.times) - 1, max(round(KNOTS * len(times)), 4)).round().astype(int))
    return dataclasses.replace(frame, times=frame.times[kept], rows=frame.rows[kept])
