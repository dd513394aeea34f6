"""The one list of a problem's coefficients."""

import inspect

from everything import CROWD, ENTRIES, WAYPOINT, whole_problem

import fem_memhorn as fm
from fem_memhorn.model import Coefficient, Density


def held_by(value):
    """Every coefficient and density that can be reached from the value."""
    if isinstance(value, Coefficient | Density):
        return [value]
    if isinstance(value, dict):
        return held_by(list(value.values()))
    if isinstance(value, list | tuple):
        return [found for part in value for found in held_by(part)]
    return held_by(getattr(value, "__dict__", None) or [])


def test_the_whole_problem_uses_every_parameter():
    """A new parameter goes in `everything.py`, where the next test and those of the fingerprint meet it."""
    assert set(inspect.signature(fm.Problem).parameters) == {*ENTRIES, "waypoints", "crowd"}
    assert set(inspect.signature(fm.Waypoint).parameters) == set(WAYPOINT)
    assert set(inspect.signature(fm.Crowd).parameters) == set(CROWD)


def test_no_coefficient_is_left_out_of_the_terms():
    case = whole_problem()
    listed = [term.coefficient for term in case.terms]
    listed += [case.initial, *(condition.target for condition in case.conditions)]
    assert sorted(part.key for part in listed) == sorted(part.key for part in held_by(case))
