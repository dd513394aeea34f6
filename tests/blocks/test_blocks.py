"""Blocks on real grids: going from one to the next, and a new kind in a whole solve."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import problem, solve, unflown
from markov import MeanAtLeast, bump, density

import fem_memhorn as fm
from fem_memhorn.blocks.crowd import CrowdBlock
from fem_memhorn.geometry import cut_steps
from fem_memhorn.recursion.dual import Dual
from fem_memhorn.stepping.level import SweptLevel

TIMES = np.r_[np.linspace(0, 0.3 - 1e-11, 3), np.linspace(0.3, 1, 6)]  # with a break


def dual_on(times, nodes=2):
    crowd = CrowdBlock(problem(crowd=fm.Crowd("rho")).crowd, np.ones(1), times, nodes, 1.0)
    return Dual([density(0, bump(0)), crowd], np.ones(nodes), 1.0)


def field(times, nodes=2):
    return np.outer(times + 100 * (times >= 0.3), np.arange(1, nodes + 1)).ravel()


def test_a_field_gets_more_steps_without_leaking_across_a_break():
    finer = cut_steps(TIMES, 3)
    assert dual_on(finer).fitted(np.r_[bump(0), field(TIMES)]) == pytest.approx(np.r_[bump(0), field(finer)])


def test_a_guess_may_leave_out_the_field():
    assert dual_on(TIMES).fitted(bump(0)).tolist() == [*bump(0), *0 * field(TIMES)]


def test_each_block_carries_its_own_part():
    finer = cut_steps(TIMES, 2)
    transfer = SimpleNamespace(
        times=finer,
        at_condition=lambda condition, rows: rows[:, ::2],
        at_time=lambda t, columns: np.vstack([columns, 3 * columns[0]]),
    )
    multiplier = np.r_[bump(0), field(TIMES)]
    wanted = np.r_[bump(0)[::2], field(finer, nodes=3)]
    carried = dual_on(TIMES).carried([multiplier, -multiplier], transfer)
    assert np.array(carried) == pytest.approx(np.array([wanted, -wanted]))


def test_a_new_kind_of_block_needs_nothing_of_the_sweeps_or_the_supervision(monkeypatch):
    """Under a terminal cost x²/2 the mean would go from −0.5 to −0.25. The bound takes it to 0.2."""
    build = SweptLevel.__init__

    def with_a_bound(level, context, grid, scratch):
        build(level, context, grid, scratch)
        bound = MeanAtLeast(grid.mesh.points[:, 0], 0.2, 0.2, context.lam)
        level.dual = dataclasses.replace(level.dual, blocks=[*level.dual.blocks, bound])

    monkeypatch.setattr(SweptLevel, "__init__", with_a_bound)
    walls = fm.Box([[-2.5, 2.5], [-1.5, 1.5]], [fm.Hole([2.3, 1.3], 0.1)])
    with unflown():
        solution = solve(problem(target=None, terminal_cost="x^2/2", noise=0.5, domain=walls))
    of_the_mean = 0.7**2 / 2 + 0.2**2 / 2
    of_the_spread = 0.1 / 4 + 0.5**2 * np.log(2) / 2  # by Riccati's equation
    assert solution.cost == pytest.approx(of_the_mean + of_the_spread, rel=0.01)
