"""What flown agents feel of each other. It comes from the particles alone, and nothing of it from the solver."""

import functools
import math

import numpy as np
from scipy.spatial import KDTree

from fem_memhorn.errors import InputError
from fem_memhorn.geometry.pairs import Kernel, PairSums
from fem_memhorn.model import CrowdTerms
from fem_memhorn.runtime.arrays import Floats

FEWEST_AGENTS = 10  # for their neighbours to tell a density
NEIGHBOURS = 12  # other agents that stand for the rest: the nearest for a density, and random ones for a pair's term
ASKED = 400  # agents whose own density is found at each step, in turn; the others are charged their mean
PAIR_TOLERANCE = 1e-3  # of a sum over pairs, which is well below a flight's sampling error


class Interaction:
    """For one flight."""

    def __init__(self, terms: CrowdTerms, agents: int) -> None:
        fewest = 2 if terms.cost is None else FEWEST_AGENTS
        if agents < fewest:
            raise InputError(f"particles: this crowd needs at least {fewest} agents")
        self._terms = terms
        self._next_asked = 0
        self._has_low_rank = True
        self._rng = np.random.default_rng(0)

    def drift(self, t: float, x: Floats) -> Floats | float:
        pair_drift = self._terms.pair_drift
        if pair_drift is None:
            return 0.0
        return np.transpose([self._mean_over_others(pair_drift.entry(k, t), x) for k in range(x.shape[1])])

    def cost(self, t: float, x: Floats) -> Floats:
        costs = np.zeros(len(x)) if self._terms.cost is None else self._local_cost(t, x)
        if self._terms.pair_cost is not None:
            costs += self._mean_over_others(functools.partial(self._terms.pair_cost, t), x)
        return costs

    def _local_cost(self, t: float, x: Floats) -> Floats:
        """A density from k neighbours biases a cost by about 1/k, so two values of k are extrapolated."""
        agents = len(x)
        asked = (self._next_asked + np.arange(min(ASKED, agents))) % agents
        self._next_asked += ASKED
        neighbours = min(NEIGHBOURS, (agents - 1) // 4)
        densities = _densities(x, asked, np.array([neighbours, 2 * neighbours]))
        from_few, from_many = (self._terms.local_cost(t, x[asked], rho) for rho in densities.T)
        extrapolated = 2 * from_many - from_few
        costs = np.full(agents, extrapolated.mean())
        costs[asked] = extrapolated
        return costs

    def _mean_over_others(self, kernel: Kernel, x: Floats) -> Floats:
        """A kernel that is narrow or has edges has no low rank, and is sampled on a few others, new at each call."""
        if self._has_low_rank:
            masses = np.full(len(x), 1 / (len(x) - 1))
            sums = PairSums(kernel, x, masses, PAIR_TOLERANCE, tries=1)
            if sums.meets_tolerance:
                with_itself = masses * kernel(np.hstack([x, x]))
                return sums.over_second(masses) - with_itself
            self._has_low_rank = False
        total = np.zeros(len(x))
        for shift in self._rng.integers(1, len(x), NEIGHBOURS):
            total += kernel(np.hstack([x, np.roll(x, shift, 0)]))
        return total / NEIGHBOURS


def _densities(x: Floats, asked: np.ndarray, neighbours: np.ndarray) -> Floats:
    """At the agents asked, from the ellipsoid that holds each number of their neighbours."""
    agents, n = x.shape
    covariance = np.atleast_2d(np.cov(x.T))
    if not np.isfinite(covariance).all():
        raise InputError("crowd: the agents have flown to infinity")
    jitter = 1e-12  # agents may coincide, or lie on a line
    factor = np.linalg.cholesky(covariance + jitter * (np.diag(covariance.diagonal()) + jitter * np.eye(n)))
    white = x @ np.linalg.inv(factor).T
    tree = KDTree(white, balanced_tree=False, compact_nodes=False)
    radii = tree.query(white[asked], neighbours + 1)[0] + jitter  # the nearest is the agent itself
    unit_ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1)
    volumes: Floats = unit_ball * factor.diagonal().prod() * radii**n
    return (neighbours - 0.5) / (agents - 1) / volumes
