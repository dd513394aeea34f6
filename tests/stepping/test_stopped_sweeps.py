"""A sweep that is stopped between two steps harms neither the level nor the result."""

import signal

import numpy as np
import pytest
from helpers import IN_CI, in_ci, on_ranks, problem, sketch

from fem_memhorn.runtime.deadline import Stopped
from fem_memhorn.stepping import stopping
from fem_memhorn.stepping.sweeps import Sweeps

ONE_RANK_IS_LATE = """
import contextlib, itertools
from fem_memhorn.runtime.stack import require_stack
require_stack()
from fem_memhorn.driver.schemes import choose_scheme
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching

def late_at_the_third_step():
    checks = itertools.count(1)
    return watching(Deadline(is_signalled=lambda: world.rank == 1 and next(checks) == 3))

for case in (problem(), problem(domain=None)):
    scheme = choose_scheme(world, case, SPREAD, print)
    first = scheme.first(None, 1.0, None)
    with contextlib.closing(scheme.discretise(first.grid, None)) as level:
        assert level.size.ranks == 2
        expected = level.answer(first.multiplier)
        multiplier = first.multiplier.copy()
        with late_at_the_third_step(), pytest.raises(Stopped, match="interrupted"):
            level.backward(np.cos(multiplier), 1e-3, 1.0)
        level.backward(np.cos(multiplier), 1e-3, 1.0)
        level.forward()
        level.backward(multiplier, 1e-3, 1.0)
        with late_at_the_third_step(), pytest.raises(Stopped, match="interrupted"):
            level.forward()
        found = level.answer(multiplier)
        if world.rank == 0:
            wanted = expected.nodal(len(first.grid.times) - 1).rho
            assert found.nodal(len(first.grid.times) - 1).rho == pytest.approx(wanted, abs=1e-3 * wanted.max())
"""


@in_ci
def test_the_ranks_stop_together_and_can_sweep_again():
    on_ranks(2, ONE_RANK_IS_LATE, timeout=200)


@pytest.mark.parametrize("domain", [{}, pytest.param({"domain": None}, marks=IN_CI)], ids=["mesh", "frame"])
def test_the_result_is_the_same_wherever_in_an_epoch_the_stop_comes(monkeypatch, domain):
    def stopped_in(direction, steps_done):
        """In the third sweep in that direction."""
        sweep = getattr(Sweeps, direction)
        checks = []

        def counted(*arguments, **options):
            checks.append(0)
            return sweep(*arguments, **options)

        def check():
            if len(checks) == 3:
                if checks[-1] == steps_done:
                    signal.raise_signal(signal.SIGINT)
                    raise Stopped("the solve was interrupted")
                checks[-1] += 1

        with monkeypatch.context() as patch:
            patch.setattr(Sweeps, direction, counted)
            patch.setattr(stopping, "check_deadline", check)
            return sketch(problem(drift=["y", "-sin(2*x)"], **domain), {"tolerance": 1e-7})

    untouched = stopped_in("backward", 0)
    half_swept = stopped_in("forward", 4)
    x = np.random.default_rng(0).normal(0, 0.3, (20, 2))
    assert half_swept.status == untouched.status == "interrupted"
    assert half_swept.cost == untouched.cost
    for t in (0.1, 0.9):
        assert (half_swept.control(t, x) == untouched.control(t, x)).all()
        assert (half_swept.density(t, x) == untouched.density(t, x)).all()
