"""Random problems whose optimal costs are known, by methods that share nothing with the solver."""

from dataclasses import dataclass

import far_and_sharp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import fem_memhorn as fm

CELLS = 240  # and twice as many, for Richardson's extrapolation
WALL, FAR = 1.2, 4.0  # half the width between real walls, and between walls that nothing reaches


@dataclass
class Line:
    """dx = (f + u) dt + σ dw over unit time. The functions are expressions in {x}."""

    drift: str
    state_cost: str
    initial: str
    target: str
    noise: float
    wall: float

    def cost(self):
        coarse, fine = (self._cost_of_chain(cells) for cells in (CELLS, 2 * CELLS))
        return fine + (fine - coarse) / 3

    def _cost_of_chain(self, cells):
        """σ² times the least relative entropy from a chain of jumps between cells, killed at the rate q/σ²."""
        faces, h = np.linspace(-self.wall, self.wall, cells + 1, retstep=True)
        x, lam = (faces[1:] + faces[:-1]) / 2, self.noise**2
        tilt = np.exp(_values(self.drift, faces[1:-1]) * h / lam)
        rates = lam / (2 * h * h) * (np.diag(tilt, 1) + np.diag(1 / tilt, -1))
        kernel = np.maximum(expm(rates - np.diag(rates.sum(1) + _values(self.state_cost, x) / lam)), 1e-200)
        start, end = (_values(density, x) for density in (self.initial, self.target))
        start, end, right = start / start.sum(), end / end.sum(), np.ones(cells)
        for _ in range(10_000):
            left = start / (kernel @ right)
            arriving = left @ kernel
            if abs(arriving * right - end).sum() < 1e-9:
                return -lam * (start @ np.log(kernel @ right) - end @ np.log(right + (end == 0)))
            right = end / arriving
        raise AssertionError("the scaling did not converge")


def _values(expression, x):
    return eval(expression.format(x="x"), {"x": x, "exp": np.exp, "sin": np.sin}) + 0 * x


def random_line(rng, walls, edges=False):
    def mixture(centre):
        means = centre + rng.uniform(-0.45, 0.45, rng.integers(1, 3))
        bumps = [(rng.uniform(0.5, 1), mean, rng.uniform(0.08, 0.25)) for mean in means]
        return "(" + " + ".join(f"{w:.2f}*exp(-({{x}} - {m:.3f})**2/{v:.3f})" for w, m, v in bumps) + ")"

    wall, move = WALL if walls else FAR, rng.choice([-1, 1]) * rng.uniform(0.3, 0.6)
    target = mixture(move)
    if edges:  # on faces of the chain's cells
        low, high = np.round((move + rng.uniform(0.3, 0.55, 2) * [-1, 1]) * CELLS / (2 * wall)) * 2 * wall / CELLS
        target = f"({{x}} > {low})*({{x}} < {high})*exp({rng.uniform(-1, 1):.2f}*{{x}})"
    drift = f"{rng.uniform(-1, 0.2):.2f}*{{x}} + {rng.uniform(-0.7, 0.7):.2f}*sin(2*{{x}} + {rng.uniform(0, 6):.2f})"
    cost = f"{rng.choice([0, rng.uniform(0.2, 1)]):.2f}*{{x}}**2"
    return Line(drift, cost, mixture(-move), target, rng.uniform(0.45, 0.8), wall)


def of_lines(*lines):
    """Independent states, whose costs add."""
    states = ["x", "y"][: len(lines)]

    def each(key):
        return [getattr(line, key).format(x=name) for line, name in zip(lines, states, strict=True)]

    bounds = [[-WALL, WALL] if line.wall == WALL else [-np.inf, np.inf] for line in lines]
    problem = fm.Problem(
        states=states,
        horizon=[0, 1],
        drift=each("drift"),
        input=1,
        noise=np.diag([line.noise for line in lines]),
        state_cost=" + ".join(each("state_cost")),
        initial="*".join(each("initial")),
        target="*".join(each("target")),
        domain=fm.Box(bounds),
    )
    return problem, sum(line.cost() for line in lines)


def random_gaussian(rng, silent=False, boxed=False):
    """A mass with one input. S(t1) is drawn, and the target is where it leads. `silent`: no noise on the position."""
    a = np.array([[0, 1], [rng.uniform(-2, 0.5), rng.uniform(-1, 0)]])
    sigma = np.diag([0 if silent else rng.uniform(0.3, 0.5), rng.uniform(0.6, 1)])
    g, q = np.diag([0.0, 1]), np.diag(rng.uniform(0, 1, 2))
    initial = fm.Gaussian(rng.uniform(-0.5, 0.5, 2), np.diag(rng.uniform(0.06, 0.15, 2)))
    how = {"dense_output": True, "rtol": 1e-10, "atol": 1e-12}

    def riccati(t, y):
        """For S = r·x − ½ xᵀPx."""
        p, r = y[:4].reshape(2, 2), y[4:]
        return np.r_[(p @ g @ p - a.T @ p - p @ a - q).ravel(), (p @ g - a.T) @ r]

    value = solve_ivp(riccati, (1, 0), np.r_[np.diag(rng.uniform(0.5, 4, 2)).ravel(), rng.uniform(-3, 3, 2)], **how).sol

    def moments(t, y):
        p, r, c, m = value(t)[:4].reshape(2, 2), value(t)[4:], y[:4].reshape(2, 2), y[4:6]
        closed, slope = a - g @ p, r - p @ m
        rate = (slope @ g @ slope + m @ q @ m + np.trace((p @ g @ p + q) @ c)) / 2
        return np.r_[(closed @ c + c @ closed.T + sigma @ sigma).ravel(), a @ m + g @ slope, rate]

    path = solve_ivp(moments, (0, 1), np.r_[initial.covariance.ravel(), initial.mean, 0], **how).sol(np.linspace(0, 1))
    means, reach, covariance = path[4:6], 5 * np.sqrt(path[[0, 3]]), path[:4, -1].reshape(2, 2)
    problem = fm.Problem(
        states=["x", "v"],
        horizon=[0, 1],
        drift=["v", f"{a[1, 0]}*x + {a[1, 1]}*v"],
        input=[[0], [1]],
        noise=sigma,
        state_cost=f"({q[0, 0]}*x^2 + {q[1, 1]}*v^2)/2",
        initial=initial,
        target=fm.Gaussian(means[:, -1], (covariance + covariance.T) / 2),
        domain=fm.Box(np.c_[(means - reach).min(1), (means + reach).max(1)]) if boxed else None,
    )
    return problem, path[6, -1]


# For each family, how many problems and how to draw one. Two states between walls are solved on a mesh.
FAMILIES = {
    "one state": (12, lambda rng: of_lines(random_line(rng, False))),
    "one state, walls": (10, lambda rng: of_lines(random_line(rng, True))),
    "one state, edges": (8, lambda rng: of_lines(random_line(rng, rng.random() < 0.5, edges=True))),
    "Gaussian": (12, lambda rng: random_gaussian(rng, silent=rng.random() < 0.5)),
    "Gaussian, in a box": (4, lambda rng: random_gaussian(rng, boxed=True)),
    "two states": (6, lambda rng: of_lines(random_line(rng, False), random_line(rng, rng.random() < 0.3))),
    "two states, walls": (8, lambda rng: of_lines(random_line(rng, True), random_line(rng, True))),
}


def random_problems(seed):
    """Each with its family and its exact cost."""
    for number, (family, (count, draw)) in enumerate(FAMILIES.items()):
        for index in range(count):
            yield family, *draw(np.random.default_rng([seed, number, index]))


def far_and_sharp_problems(seed):
    """Likewise, for several ways out, edges, pulses, long tails and round obstacles."""
    for number, (family, (count, draw)) in enumerate(far_and_sharp.FAMILIES.items(), 100):
        for index in range(count):
            yield family, *draw(np.random.default_rng([seed, number, index]))
