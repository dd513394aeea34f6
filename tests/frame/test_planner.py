"""Which grid the planner lays after each kind of solve, with no solve."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import problem

import fem_memhorn as fm
from fem_memhorn.frame.geometry.grid import Damping, FrameGrid, Kind
from fem_memhorn.frame.planning.first_envelopes import guessed_envelopes
from fem_memhorn.frame.planning.planner import Planner
from fem_memhorn.frame.planning.survey import FrameSurvey, survey


@dataclass
class Guessed:
    """A solve that bears out the Gaussian guess."""

    survey: FrameSurvey
    grid: FrameGrid
    negative_mass: float = 0.0

    def envelopes(self):
        return guessed_envelopes(self.survey)[0]

    def swarm(self):
        return None


@pytest.fixture(scope="module")
def surveyed():
    ends = {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([1], 0.1)}
    return survey(problem(states=["x"], drift=[0], input=1, noise=0.5, domain=None, **ends))


def after(surveyed, grid, is_sound=True, **settings):
    return Planner(fm.Settings(**settings), surveyed).finer(Guessed(surveyed, grid), is_sound, is_wide_enough=is_sound)


@pytest.fixture(scope="module")
def pilot(surveyed):
    return Planner(fm.Settings(), surveyed).pilot()


def test_a_sound_pilot_leads_to_a_real_grid_that_is_split_once_and_then_laid_anew(surveyed, pilot):
    first = after(surveyed, pilot)
    split = after(surveyed, first)
    anew = after(surveyed, split)
    grids = [pilot, first, split, anew]
    assert [grid.pilot for grid in grids] == [True, False, False, False]
    assert [grid.layout for grid in grids] == [0, 1, 1, 2]
    assert (np.diff([grid.frame.counts.prod() for grid in grids]) > 0).all()
    assert np.array_equal(split.times, first.times)


def test_a_pilot_that_lost_the_density_is_tried_again_as_a_pilot(surveyed, pilot):
    second = after(surveyed, pilot, is_sound=False)
    assert (second.pilot, second.fineness, second.layout) == (True, pilot.fineness, 1)


@pytest.mark.parametrize(("is_sound", "damping"), [(True, Damping.LIMITED), (False, Damping.MONOTONE)])
def test_first_order_upwinding_is_dropped_once_it_has_found_the_path(surveyed, pilot, is_sound, damping):
    assert after(surveyed, replace(pilot, damping=Damping.MONOTONE), is_sound).damping == damping


def test_the_users_sizes_end_the_refinement(surveyed, pilot):
    chosen = after(surveyed, pilot, mesh_size=0.02, steps=17)
    assert len(chosen.times) == 18 and after(surveyed, chosen, mesh_size=0.02) is None
    unknowns = int(chosen.frame.counts.prod())
    for grid in (chosen, replace(chosen, is_split=True)):
        assert after(surveyed, grid, max_unknowns=unknowns) is None


def test_safer_grids_end_with_a_still_and_monotone_one(surveyed, pilot):
    planner = Planner(fm.Settings(), surveyed)
    grids = [pilot]
    while grids[-1] is not None and len(grids) < 10:
        grids.append(planner.safer(grids[-1]))
    assert grids[-1] is None
    assert (grids[-2].kind, grids[-2].damping) == (Kind.STILL, Damping.MONOTONE)
