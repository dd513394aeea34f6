"""Exact costs for dx = (f + u) dt + σ dw, where φ = exp(S/σ²) obeys a linear equation. None of this uses the solver.

All the steps are explicit and positive, so even a φ of 1e-200 keeps its digits.
"""

import itertools
from dataclasses import dataclass

import numba
import numpy as np
from scipy import special, stats

FACE = 0.025  # edges lie on multiples of this, which are faces of all the cells
NAMES = {"exp": np.exp, "sin": np.sin, "abs": np.abs, "min": np.minimum, "max": np.maximum}


def values(expression, x, t=0.0, y=0.0):
    return eval(expression.format(x="x"), NAMES | {"x": x, "y": y, "t": t}) + 0.0 * x


def romberg(costs):
    """The limit of costs whose errors are series in h², from cells that are halved each time."""
    for power in range(1, len(costs)):
        costs = [fine + (fine - coarse) / (4**power - 1) for coarse, fine in itertools.pairwise(costs)]
    return float(costs[0])


@numba.njit(fastmath=True)
def _march(phi, shares, steps):
    """`shares` weigh each cell itself, and its neighbours before and after it along each axis."""
    rows, count = phi.shape
    old, new = np.zeros((rows + 2, count + 2)), np.zeros((rows + 2, count + 2))
    old[1:-1, 1:-1] = phi
    for _ in range(steps):
        for i in range(rows):
            before, own, after, out = old[i], old[i + 1], old[i + 2], new[i + 1]
            a, b, c, d, e = shares[0, i], shares[1, i], shares[2, i], shares[3, i], shares[4, i]
            for j in range(count):
                across = b[j] * before[j + 1] + c[j] * after[j + 1]
                out[j + 1] = a[j] * own[j + 1] + across + d[j] * own[j] + e[j] * own[j + 2] + 1e-280
        old, new = new, old
    return old[1:-1, 1:-1].copy()


def flow(phi, rates, killing, duration, steps):
    """φ that much earlier, for a chain with those four rates of jumps. None leads out, so the walls reflect."""
    rates = np.array([np.broadcast_to(rate, phi.shape) for rate in rates]) * duration / steps
    rates[0, 0] = rates[1, -1] = rates[2, :, 0] = rates[3, :, -1] = 0
    kept = 1 - rates.sum(0) - killing * duration / steps
    assert kept.min() >= 0
    return _march(phi, np.concatenate([kept[None], rates]), steps)


@dataclass
class Regulator:
    """One state with a Gaussian start and a terminal cost. The functions are expressions in {x} and t."""

    drift: str
    state_cost: str
    terminal_cost: str
    noise: float
    mean: float
    variance: float
    duration: float = 1.0
    wall: float = np.inf
    breaks: tuple = ()  # between each two of these times, the coefficients are constant or change slowly
    reach: float = 6.0  # where walls stand in for none

    def cost(self):
        return romberg([self._cost_of_chain(2**level) for level in range(3)])

    def _cost_of_chain(self, fineness):
        """The rates are Scharfetter and Gummel's, or else central, since for a gust those are far from their order."""
        half, h, lam = min(self.wall, self.reach), FACE / 2 / fineness, self.noise**2
        x = np.arange(-half + h / 2, half, h)[None]
        phi = np.mean([np.exp(-values(self.terminal_cost, x + h * k / 8) / lam) for k in np.arange(8) - 3.5], 0)
        for late, early in itertools.pairwise([self.duration, *self.breaks[::-1], 0]):
            slices = fineness if self.breaks else 1
            some = np.linspace(-half, half, 2001)
            speed, toll = (
                max(abs(values(part, some, t)).max() for t in np.linspace(early, late, 7)[1:-1])
                for part in (self.drift, self.state_cost)
            )
            rate = 4 * lam / FACE**2 + 2 * speed / FACE + (toll + 20 * speed**2 * bool(self.breaks)) / lam
            steps = int(1.5 * (late - early) * rate + 1) * fineness**2
            for t in late - (late - early) * (np.arange(slices) + 0.5) / slices:
                back, forth = (
                    side * sum(values(self.drift, x + side * k * h, t) for k in (0.25, 0.75)) * h / lam
                    for side in (-1, 1)
                )
                leans = (1 + tilt / 2 if self.breaks else 1 / special.exprel(-tilt) for tilt in (back, forth))
                rates = [0, 0, *(lam / (2 * h * h) * lean for lean in leans)]
                phi = flow(phi, rates, values(self.state_cost, x, t) / lam, (late - early) / slices, steps // slices)
        return -lam * np.average(np.log(phi), weights=np.exp(-((x - self.mean) ** 2) / (2 * self.variance)))


def planar_cost(state_cost, terminal_cost, noise, mean, variance, half=(3.0, 4.5)):
    """Two states with no drift, over unit time. Edges of the state cost lie on multiples of two FACE."""
    costs, lam, finenesses = [], noise**2, np.arange(2, 6)
    for fineness in finenesses:
        h = 2 * FACE / fineness
        x, y = np.meshgrid(*(np.arange(-side + h / 2, side, h) for side in half), indexing="ij")
        killing = values(state_cost, x, y=y) / lam
        steps = int(1.2 * (2 * lam / (2 * FACE) ** 2 + killing.max())) * fineness**2
        phi = flow(np.exp(-values(terminal_cost, x, y=y) / lam), [lam / (2 * h * h)] * 4, killing, 1, steps)
        start = np.exp(-((x - mean[0]) ** 2 + (y - mean[1]) ** 2) / (2 * variance))
        costs.append(-lam * np.average(np.log(phi), weights=start))
    return float(np.polyfit(finenesses**-2.0, costs, 3)[-1])


def round_window_cost(height, radius, distance, noise, variance):
    """Two states with no drift pay `height` unless they end in a disc, whose centre is that far from the start's."""
    z, weights = special.roots_hermitenorm(60)
    squares = np.add.outer((distance + np.sqrt(variance) * z) ** 2, variance * z**2) / noise**2
    inside, outside = stats.ncx2.cdf((radius / noise) ** 2, 2, squares), np.exp(-height / noise**2)
    return -(noise**2) * np.average(np.log(outside + (1 - outside) * inside), weights=np.outer(weights, weights))


def round_obstacle_cost(radius, noise, start, target, far=3.2):
    """Past a disc at the origin in unit time, by polar finite volumes. An end is (mean along x, variance)."""
    costs, lam, end = [], noise**2, np.ones((18, 24))
    for fineness in (1, 2, 4):
        # The cells are even in log r, where the Laplacian is r⁻² times the plain one.
        ds, da = np.log(far / radius) / (36 * fineness), np.pi / (48 * fineness)
        r = radius * np.exp(ds * (np.arange(36 * fineness)[:, None] + 0.5))
        x, y = (r * turn(da * (np.arange(48 * fineness) + 0.5)) for turn in (np.cos, np.sin))
        rates = [lam / (2 * (r * d) ** 2) for d in (ds, ds, da, da)]
        steps = int(1.05 * lam / radius**2 * (ds**-2 + da**-2) / fineness**2 + 1) * fineness**2
        p, q = (np.exp(-((x - m) ** 2 + y**2) / (2 * v)) for m, v in (start, target))
        p, q, end = p / (p * r**2).sum(), q / (q * r**2).sum(), np.kron(end, np.ones((2, 2)))
        for _ in range(100):
            begin = flow(end, rates, 0, 1, steps)
            reached = flow(p / begin, rates, 0, 1, steps)
            if (abs(reached * end - q) * r**2).sum() < 3e-4:  # the dual's error is of second order in this
                break
            end = q / reached
        else:
            raise AssertionError("the scaling did not converge")
        costs.append(lam * ((q * np.log(end) - p * np.log(begin)) * r**2).sum())
    return romberg(costs)


def bridge_cost(start, target, noise, count=400):
    """One state with no drift, between two of SciPy's distributions in unit time, by Newton's method on the dual.

    The points of both are even in the normal score, so they reach as far into a long tail as into a short one.
    """
    z, lam = np.linspace(-6.5, 6.5, count), noise**2
    weights = special.softmax(-(z**2) / 2)
    x, y = (np.where(z < 0, end.ppf(special.ndtr(z)), end.isf(special.ndtr(-z))) for end in (start, target))
    moves = np.subtract.outer(x, y) ** 2 / 2
    potential = np.r_[0, np.cumsum(np.diff(x) * ((x - y)[1:] + (x - y)[:-1]) / 2)]  # the answer without noise

    def dual(potential):
        exponents = (potential[:, None] - moves) / lam + np.log(weights)[:, None]
        return weights @ (potential - lam * special.logsumexp(exponents, 0)), special.softmax(exponents, 0)

    for _ in range(200):
        value, sources = dual(potential)
        sent = sources @ weights
        if abs(sent - weights).sum() < 1e-7:
            return value + lam * (np.log(2 * np.pi * lam) / 2 - target.entropy())
        hessian = np.diag(sent + 1e-4 * weights) - (sources * weights) @ sources.T
        step = lam * np.linalg.solve(hessian, weights - sent)
        potential = potential + step * next(s for s in 0.5 ** np.arange(60) if dual(potential + s * step)[0] >= value)
    raise AssertionError("Newton's method did not converge")
