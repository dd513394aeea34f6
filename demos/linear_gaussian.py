"""A problem with an exact answer: linear dynamics, Gaussian ends, and mismatched channels.

With dx = (A x + B u) dt + σ dw and q = ½ xᵀQx, the value is S = −½ xᵀPx + rᵀx and

    −P′ = AᵀP + PA − PGP + Q          m′ = (A − GP) m + G r
    −r′ = (A − GP)ᵀ r                 C′ = (A − GP) C + C (A − GP)ᵀ + Σ

where the mean m and the covariance C are given at both ends. The control is u = Bᵀ(r − P x).
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import fem_memhorn as fm


@dataclass
class LinearGaussian:
    a: np.ndarray
    b: np.ndarray
    sigma: np.ndarray
    q: np.ndarray
    initial: fm.Gaussian
    target: fm.Gaussian
    duration: float = 1.0

    def problem(self, box: list[list[float]]) -> fm.Problem:
        return fm.Problem(
            states=[f"x{k + 1}" for k in range(len(self.a))],
            horizon=[0, self.duration],
            drift=lambda t, x: x @ self.a.T,
            input=self.b,
            noise=self.sigma,
            state_cost=lambda t, x: np.vecdot(x @ self.q, x) / 2,
            domain=fm.Box(box),
            initial=self.initial,
            target=self.target,
        )


class Exact:
    """Shooting on P(t1) and r(t1) until the density ends on the target."""

    def __init__(self, case: LinearGaussian) -> None:
        self.case, self.n = case, len(case.a)
        self.upper = np.triu_indices(self.n)
        fit = least_squares(self._miss, np.r_[np.eye(self.n)[self.upper], np.zeros(self.n)], xtol=1e-12)
        self.miss = abs(self._miss(fit.x)).max()

    def control(self, t: float, x: np.ndarray) -> np.ndarray:
        p, r = self._split(self._value(t))
        return (r - x @ p) @ self.case.b

    def moments(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance."""
        return self._split(self._density(t))[::-1]

    def _split(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return y[: self.n**2].reshape(self.n, self.n), y[self.n**2 : self.n**2 + self.n]

    def _backward(self, t: float, y: np.ndarray) -> np.ndarray:
        (p, r), a, g = self._split(y), self.case.a, self.case.b @ self.case.b.T
        return -np.r_[(a.T @ p + p @ a - p @ g @ p + self.case.q).ravel(), (a - g @ p).T @ r]

    def _forward(self, t: float, y: np.ndarray) -> np.ndarray:
        case, (c, m), (p, r) = self.case, self._split(y), self._split(self._value(t))
        g = case.b @ case.b.T
        loop, pull = case.a - g @ p, r - p @ m
        cost = (np.trace((case.q + p @ g @ p) @ c) + m @ case.q @ m + pull @ g @ pull) / 2
        return np.r_[(loop @ c + c @ loop.T + case.sigma @ case.sigma.T).ravel(), loop @ m + g @ r, cost]

    def _miss(self, guess: np.ndarray) -> np.ndarray:
        case, p = self.case, np.zeros((self.n, self.n))
        p[self.upper] = p.T[self.upper] = guess[: -self.n]
        exactly = {"rtol": 1e-9, "atol": 1e-11, "dense_output": True, "method": "DOP853"}
        self._value = solve_ivp(self._backward, [case.duration, 0], np.r_[p.ravel(), guess[-self.n :]], **exactly).sol
        start = np.r_[np.ravel(case.initial.covariance), case.initial.mean, 0]
        self._density = solve_ivp(self._forward, [0, case.duration], start, **exactly).sol
        self.cost = self._density(case.duration)[-1]
        mean, covariance = self.moments(case.duration)
        return np.r_[(covariance - case.target.covariance)[self.upper], mean - case.target.mean]


# A damped mass: one input, and noise on both states.
DAMPED_MASS = LinearGaussian(
    a=np.array([[0, 1], [0, -1.0]]),
    b=np.array([[0], [1.0]]),
    sigma=np.diag([0.3, 1]),
    q=np.diag([1.0, 2]),
    initial=fm.Gaussian([0.25, -0.25], 0.05 * np.eye(2)),
    target=fm.Gaussian([-0.325, 0.075], np.diag([0.043, 0.143])),
)
BOX = [[-1.3, 1.3], [-3.1, 2]]


def main(coarse: bool = False) -> tuple[float, float]:
    """The relative errors of the cost, and of the control at mid-horizon."""
    settings = fm.Settings(cost_tolerance=0.02) if coarse else fm.Settings(tolerance=0.001)
    solution, exact = fm.solve(DAMPED_MASS.problem(BOX), settings), Exact(DAMPED_MASS)
    x = np.random.default_rng(0).multivariate_normal(*exact.moments(0.5), 2000)
    law = exact.control(0.5, x)
    errors = abs(solution.cost / exact.cost - 1), np.linalg.norm(solution.control(0.5, x) - law) / np.linalg.norm(law)
    print(f"cost {solution.cost:.4f}, exact {exact.cost:.4f} ({errors[0]:.2%} off); control {errors[1]:.2%} off")
    return errors


if __name__ == "__main__":
    main("--coarse" in sys.argv)
