"""Reference costs that have no closed form, computed without the solver. With -s the figures are printed."""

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


@numba.njit(fastmath=True)
def cheapest_move(values, price):
    """Along each row, the least of values[k] + price (k − j)², with a parabola between the nodes."""
    out, count = np.empty_like(values), values.shape[1]
    for i in range(len(values)):
        for j in range(count):
            best, least = j, values[i, j]
            for k in range(max(j - 14, 0), min(j + 15, count)):
                if values[i, k] + price * (k - j) ** 2 < least:
                    best, least = k, values[i, k] + price * (k - j) ** 2
            if 0 < best < count - 1:
                below = values[i, best - 1] + price * (best - 1 - j) ** 2
                above = values[i, best + 1] + price * (best + 1 - j) ** 2
                if min(below, above) >= least and below + above > 2 * least:
                    least -= (below - above) ** 2 / (8 * (below + above - 2 * least))
            out[i, j] = least
    return out


def sampled_neck_bound(steps, h=0.025):
    """The same bound for Euler's method on steps graded like a cosine, by dynamic programming around the mean."""
    from scipy.ndimage import correlate1d

    x, y = np.meshgrid(np.arange(-3.2 + h / 2, 3.2, h), np.arange(-2.6 + h / 2, 2.6, h), indexing="ij")
    times, price = 1 - np.cos(np.linspace(0, np.pi, steps + 1)), 2 * (x**2 + y**2)
    value = price
    for t, dt in zip(times[-2::-1], np.diff(times)[::-1], strict=True):
        variance, offsets = dt / h**2, np.arange(-12, 13)
        taps = np.array([variance / 2, 1 - variance, variance / 2])
        taps = taps if variance < 0.6 else np.exp(-(offsets**2) / (2 * variance))
        for _ in range(2):
            value = correlate1d(value, taps / taps.sum(), mode="nearest").T
        for _ in range(2):
            value = cheapest_move(value.T.copy(), 1 / (2 * variance))
        for along in x - 7 + 7 * t + h * np.array([-1, 0, 1])[:, None, None] / 3:
            value += dt * 500 * np.clip((abs(y) - np.sqrt(5 * along**2 + 0.36)) / h + 0.5, 0, 1)
    return 1 + np.average(value - price, weights=np.exp(-(x**2 + y**2) / 0.4))


def test_no_policy_flies_the_neck_at_that_cost_in_a_thousand_euler_steps():
    bound = sampled_neck_bound(1000)
    print(bound)
    assert bound > 1.03 * expected("whole_space", "v_neck")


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


@numba.njit(fastmath=True)
def shifted(values, cells, wraps):
    """Each row read that many cells further on, by cubic interpolation."""
    out, count = np.empty_like(values), values.shape[1]
    for i in range(len(values)):
        whole = int(np.floor(cells[i]))
        f, places = cells[i] - whole, np.arange(whole - 1, whole + count + 2)
        row = values[i][places % count if wraps else places.clip(0, count - 1)]
        a, b, c, d = f + 1, f, f - 1, f - 2
        out[i] = (a * b * c * row[3:] - b * c * d * row[:-3]) / 6 + (a * c * d * row[1:-2] - a * b * d * row[2:-1]) / 2
    return out


def bang_bang_cost(angles, rates, steps):
    """Split steps: Lax and Wendroff's for the motor and the noise, then gravity's pull, then the turning."""
    dt, across, h = 5 / steps, 2 * np.pi / angles, 16 / rates
    angle, rate = -np.pi + across * np.arange(angles), -8 + h * (np.arange(rates) + 0.5)
    value, cost = np.zeros((angles, rates)), angle[:, None] ** 2 + 0.1 * rate**2
    for _ in range(steps):
        padded = np.pad(value, ((0, 0), (1, 1)), "edge")
        slope, bend = (padded[:, 2:] - padded[:, :-2]) / (2 * h), np.diff(padded, 2) / h**2
        u = np.clip(-3 * slope / 0.002, -2, 2)
        value += dt * (cost + 0.001 * u**2 + 3 * u * slope + (0.3**2 + dt * (3 * u) ** 2) / 2 * bend)
        value = shifted(value, 15 * np.sin(angle) * dt / h, False)
        value = shifted(value.T.copy(), rate * dt / across, True).T.copy()
    return np.average(value, weights=np.exp(-((np.pi - abs(angle[:, None])) ** 2 + rate**2) / 0.1))


def test_the_cheap_weak_motor_by_dynamic_programming():
    costs = [bang_bang_cost(450, 900, 2800), bang_bang_cost(560, 1100, 5600)]
    print(costs)
    assert costs == pytest.approx([expected("textbook", "cheap_weak_motor")] * 2, rel=5e-4)


def quenching_cost(a0, b0):
    """From one start: Pontryagin's path with no noise, and what the noise adds to first order in its variance.

    The states are a and log b. The slopes of the cost to go are p and the input u, and its curvature obeys a
    Riccati equation along the path.
    """
    from scipy.integrate import solve_bvp, solve_ivp

    def path_rates(t, y):
        a, log_b, p, u = y
        b = np.exp(log_b)
        return [-a * b, a - 0.3 - u, p * b - u, b * (a * p - 20)]

    def misses(first, last):
        return np.array([first[0] - a0, first[1] - np.log(b0), last[2], last[3] - 50 * np.exp(last[1])])

    times = np.linspace(0, 20, 101)
    guess = np.array([a0 + 0 * times, np.log(b0) - 3 * np.sin(np.pi * times / 20), 0.6 * (20 - times), 0.7 + 0 * times])
    path = solve_bvp(path_rates, misses, times, guess, tol=1e-6)
    assert path.success

    def cost_rates(t, y):
        a, log_b, p, u = path.sol(t)
        b = np.exp(log_b)
        curvature = y[:4].reshape(2, 2)
        carried = curvature @ [[-b, -a * b], [1, 0]]
        added = b * np.array([[0, -p], [-p, 20 - a * p]])
        steered = np.outer(curvature[1], curvature[1])
        noise = 0.05 * a * np.array([-b, 1])
        of_noise = (noise @ curvature @ noise - u * noise[1] ** 2) / 2  # with Itô's drift of log b
        return -np.r_[(added + carried + carried.T - steered).ravel(), 20 * b + u**2 / 2 + of_noise]

    terminal = 50 * np.exp(path.y[1, -1])
    return solve_ivp(cost_rates, (20, 0), [0, 0, 0, terminal, terminal], rtol=1e-8, atol=1e-10).y[-1, -1]


def test_autocatalysis_by_pontryagins_principle():
    z, weights = np.polynomial.hermite_e.hermegauss(3)
    costs = [[quenching_cost(1 + 0.01 * i, 0.05 + 1e-5**0.5 * j) for j in z] for i in z]
    cost = np.average(costs, weights=np.outer(weights, weights))
    print(cost)
    assert cost == pytest.approx(expected("textbook", "autocatalysis"), rel=1e-5)
