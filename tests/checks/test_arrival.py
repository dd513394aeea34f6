"""The comparison of the particles' ends with the solver's density, on densities that are known exactly."""

import numpy as np
import pytest

from fem_memhorn.checks.arrival import compare_ends
from fem_memhorn.geometry import normal_points
from fem_memhorn.recursion.answer import EndDensities, Marginal


class StandardNormal:
    """Stands for the nodes of a solver whose density is exactly on a standard normal target."""

    def __init__(self, states):
        self.states = states

    def interpolate(self, values, x):
        return np.full(len(x), values[0])

    def draw(self, density, guide, count, rng):
        return rng.standard_normal((count, self.states))


def agrees(ends, rng):
    states = ends.shape[1]
    exact = Marginal(StandardNormal(states), None, np.ones(1))
    densities = EndDensities(exact, exact, np.ones(1), list(range(states)))
    found = compare_ends(densities, ends, normal_points(2 * len(ends), states), rng)
    return found["distance_from_solver"] <= found["distance_allowed"]


@pytest.mark.parametrize("states", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("stretch, shift", [(1.25, 0), (0.8, 0), (1, 0.15)])
def test_a_wrong_width_or_place_is_caught_in_every_state(states, stretch, shift):
    rng = np.random.default_rng(states)
    for state in range(states):
        ends = rng.standard_normal((10_000, states))
        ends[:, state] = stretch * ends[:, state] + shift
        assert not agrees(ends, rng), state


@pytest.mark.parametrize("pair", [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)])
def test_a_wrong_correlation_is_caught_in_every_pair(pair):
    rng = np.random.default_rng(0)
    covariance = np.eye(4)
    covariance[pair] = covariance[pair[::-1]] = 0.25
    assert not agrees(rng.multivariate_normal(np.zeros(4), covariance, 10_000), rng)


@pytest.mark.parametrize("states", [1, 4])
def test_right_ends_pass(states):
    rng = np.random.default_rng(0)
    assert all(agrees(rng.standard_normal((4000, states)), rng) for _ in range(20))
