"""The routes and the Gaussian answer ask for no particular number of states."""

import numpy as np
import pytest
from linear_gaussian import Exact, LinearGaussian

import fem_memhorn as fm
from fem_memhorn.routes.search.tubes import main_tube
from fem_memhorn.routes.sketch import sketch_of
from fem_memhorn.survey import locate_ends, space_of


def carts(count):
    """Each moves by one from rest to rest, with noise on its force."""
    a = np.kron(np.eye(count), [[0, 1], [0, 0]])
    b = np.kron(np.eye(count), [[0], [1]])
    ends = fm.Gaussian([0, 0] * count, 0.02 * np.eye(2 * count)), fm.Gaussian([1, 0] * count, 0.02 * np.eye(2 * count))
    return LinearGaussian(a, b, 0.3 * b, 0 * a, *ends)


@pytest.fixture(scope="module")
def cost_of_one():
    return Exact(carts(1)).cost


@pytest.mark.parametrize("count", [3, 6])
def test_several_carts_cost_as_many_times_what_one_does(count, cost_of_one, monkeypatch):
    monkeypatch.setattr("fem_memhorn.model.problem.MOST_STATES", 12)
    problem = carts(count).problem([[-np.inf, np.inf]] * 2 * count)
    space = space_of(problem)
    initial, targets, _ = locate_ends(problem, space)
    sketch = sketch_of(problem, space, initial, targets)
    assert sketch.is_gaussian and sketch.is_reached
    assert sketch.guess.cost == pytest.approx(count * cost_of_one, rel=2e-3)
    route = main_tube(sketch.routing.tubes)
    shares = route.times[:, None]
    assert route.means[:, ::2] == pytest.approx(np.tile(3 * shares**2 - 2 * shares**3, count), abs=0.02)
