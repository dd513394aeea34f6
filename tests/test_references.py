"""Two reference costs that have no closed form, computed without the solver. With -s the figures are printed."""

import json

import numba
import numpy as np
import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow


def expected(folder, name):
    return json.loads((ROOT / "tests" / "cases" / folder / "expected.json").read_text())[name]["cost"]


@numba.njit(fastmath=True)
def heat_with_killing(phi, survival, drift, h, dt, steps):
    """Explicit steps of ∂t φ + drift ∂x φ + ½ Δφ = q φ, back in time, with a mirror at y = 0."""
    along, across, lean = (1 + drift**2 * dt) * dt / (2 * h * h), dt / (2 * h * h), drift * dt / (2 * h)
    new = np.zeros_like(phi)
    for _ in range(steps):
        for i in range(1, len(phi) - 1):
            left, own, right, out, kept = phi[i - 1], phi[i], phi[i + 1], new[i], survival[i]
            for j in range(len(own) - 2):
                mixed = (along + lean) * right[j + 1] + (along - lean) * left[j + 1] + across * (own[j] + own[j + 2])
                out[j + 1] = kept[j + 1] * ((1 - 2 * along - 2 * across) * own[j + 1] + mixed) + 1e-200
            out[0], out[-1] = out[1], out[-2]
        phi, new = new, phi
    return phi


def neck_bound(h):
    """No policy that meets the target costs less than the dual at any S(t1); this one is a quadratic."""
    x, y = np.meshgrid(np.arange(-10 + h / 2, 10, h), np.arange(-h / 2, 3.2, h), indexing="ij")
    offsets = (np.arange(6) - 2.5) / 6 * h
    cost = 1500 * np.mean([(y + a) ** 2 > 5 * (x + b) ** 2 + 0.36 for a in offsets for b in offsets], axis=0)
    start, target = (np.exp(-((x - centre) ** 2 + y**2) / 0.4) * (y > 0) for centre in (-7, 7))
    terminal, steps = -2 * ((x - 7) ** 2 + y**2), round(4.6 / h**2)
    phi = heat_with_killing(np.exp(terminal), 1 / (1 + 2 / steps * cost), 7.0, h, 2 / steps, steps)
    # The mean must move at 7, and the drift gives 6, which costs 1.
    return 1 + np.average(terminal, weights=target) - np.average(np.log(phi + 1e-200), weights=start)


def test_the_neck_costs_at_least_its_dual_bound():
    bounds = [neck_bound(h) for h in (0.05, 0.025)]
    print(bounds)
    assert bounds == pytest.approx([expected("whole_space", "v_neck")] * 2, rel=2e-3)


def swing_up_cost(count, steps):
    """Dynamic programming along the characteristics, with cubic splines."""
    from scipy.ndimage import map_coordinates

    dt, spacing = 7 / steps, np.array([2 * np.pi, 7]) / count
    index = np.indices((count, count)).astype(float)
    angle, rate = -np.pi + spacing[0] * index[0], -3.5 + spacing[1] * index[1]
    value = 5 * (1 + np.cos(angle)) + rate**2
    for _ in range(steps):
        u = np.clip(-np.gradient(value, spacing[1], axis=1), -0.5, 0.5)
        push = u - np.sin(angle) - 0.1 * rate
        moves = dt * np.array([rate + dt / 2 * push, push - dt / 2 * (np.cos(angle) * rate + 0.1 * push)])
        places = index + moves / spacing[:, None, None]
        places[1] = places[1].clip(4, count - 5)
        value = map_coordinates(value, places, mode="grid-wrap") + dt * u**2 / 2
        value += dt * 0.2**2 / 2 * np.diff(np.pad(value, ((0, 0), (1, 1)), "edge"), 2) / spacing[1] ** 2
    return np.average(value, weights=np.exp(-(angle**2 + rate**2) / 0.1))


def test_the_weak_motor_by_dynamic_programming():
    costs = [swing_up_cost(128, 700), swing_up_cost(192, 1050)]
    print(costs)
    assert costs == pytest.approx([expected("objectives", "pendulum_weak_motor")] * 2, rel=2e-3)
