import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_memhorn.frame.checkerboard import without_checkerboard
from fem_memhorn.geometry import Lattice

LATTICE = Lattice(np.zeros(2), np.eye(2), [np.linspace(-1, 1, 21), np.arange(16) / 16], np.array([0, 1.0]))
X, ANGLE = LATTICE.coordinates
ROW, COLUMN = np.indices(LATTICE.shape).reshape(2, -1)
EVEN = np.ones(len(X))


@given(st.integers(0, 1000))
def test_smooth_values_pass_and_nothing_grows_whatever_the_weights(seed):
    rng = np.random.default_rng(seed)
    weights, quartic, noise = (
        np.exp(rng.normal(0, 3, len(X))),
        np.polyval(rng.normal(size=5), X),
        rng.normal(size=len(X)),
    )
    assert without_checkerboard(LATTICE, quartic, weights) == pytest.approx(quartic, abs=1e-10)
    filtered = without_checkerboard(LATTICE, noise, weights)
    assert filtered**2 @ weights <= noise**2 @ weights and filtered @ weights == pytest.approx(noise @ weights)


def test_checkerboard_modes_go_along_a_line_and_round_a_ring():
    wave = np.sin(2 * np.pi * ANGLE)
    assert without_checkerboard(LATTICE, wave + (-1.0) ** COLUMN, EVEN) == pytest.approx(wave, abs=1e-6)
    assert without_checkerboard(LATTICE, (-1.0) ** ROW, EVEN)[abs(ROW - 10) <= 5] == pytest.approx(0, abs=1e-12)


def test_a_cliff_in_the_tail_does_not_ring_into_the_mass():
    is_tail = ROW > 15
    assert abs(without_checkerboard(LATTICE, 100.0 * is_tail, np.where(is_tail, 1e-6, 1))[~is_tail]).max() < 1e-4
