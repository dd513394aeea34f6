"""What flown agents feel of each other. It comes from the particles alone, and nothing of it from the solver."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fem_memhorn.errors import InputError
from fem_memhorn.geometry.pairs import PairSums
from fem_memhorn.model import CrowdTerms
from fem_memhorn.runtime.arrays import Floats

FEWEST = 10  # agents, for their neighbours to tell a density
NEIGHBOURS = 12
ASKED = 400  # agents whose own density is found at each step, in turn; the others are charged their mean
TOLERANCE, PARTNERS = 1e-3, 12


class Interaction:
    """For one flight."""

    def __init__(self, terms: CrowdTerms, agents: int) -> None:
        if agents < (FEWEST if terms.cost is not None else 2):
            raise InputError(f"particles: this crowd needs at least {FEWEST if terms.cost is not None else 2} agents")
        self._terms, self._turn, self._has_low_rank, self._rng = terms, 0, True, np.random.default_rng(0)

    def drift(self, t: float, x: Floats) -> Floats | float:
        if (part := self._terms.pair_drift) is None:
            return 0.0
        return np.transpose([self._over_others(part.entry(k, t), x) for k in range(x.shape[1])])

    def cost(self, t: float, x: Floats) -> Floats:
        costs = np.zeros(len(x)) if self._terms.cost is None else self._local_cost(t, x)
        if self._terms.pair_cost is not None:
            costs += self._over_others(functools.partial(self._terms.pair_cost, t), x)
        return costs

    def _local_cost(self, t: float, x: Floats) -> Floats:
        """A density from k neighbours biases a cost by about 1/k, so two values of k are extrapolated."""
        (count, n), spreads = x.shape, np.atleast_2d(np.cov(x.T))
        if not np.isfinite(spreads).all():
            raise InputError("crowd: the agents have flown to infinity")
        factor = np.linalg.cholesky(spreads + 1e-12 * (np.diag(spreads.diagonal()) + 1e-12 * np.eye(n)))
        z, near = x @ np.linalg.inv(factor).T, np.array([1, 2]) * min(NEIGHBOURS, (count - 1) // 4)
        asked = (self._turn + np.arange(min(ASKED, count))) % count
        self._turn += ASKED
        radii = KDTree(z, balanced_tree=False, compact_nodes=False).query(z[asked], near + 1)[0] + 1e-12
        volumes = math.pi ** (n / 2) / math.gamma(n / 2 + 1) * factor.diagonal().prod() * radii**n
        few, many = (self._terms.local_cost(t, x[asked], rho) for rho in ((near - 0.5) / (count - 1) / volumes).T)
        costs = np.full(count, (2 * many - few).mean())
        costs[asked] = 2 * many - few
        return costs

    def _over_others(self, kernel: Callable[[Floats], Floats], x: Floats) -> Floats:
        """A kernel that is narrow or has edges has no low rank, and is sampled on a few others, new at each call."""
        masses = np.full(len(x), 1 / (len(x) - 1))
        if self._has_low_rank and (sums := PairSums(kernel, x, masses, TOLERANCE, tries=1)).meets_tolerance:
            return sums.over_second(masses) - masses * kernel(np.hstack([x, x]))
        self._has_low_rank, shifts = False, self._rng.integers(1, len(x), PARTNERS)
        return sum((kernel(np.hstack([x, np.roll(x, shift, 0)])) for shift in shifts), 0 * masses) / PARTNERS
