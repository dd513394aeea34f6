"""The recursion with no PDE: a walk on a few nodes, whose sweeps are exact. And a third kind of block."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax

from fem_memhorn.blocks.density import DensityBlock
from fem_memhorn.recursion.acceleration import Anderson, Plain
from fem_memhorn.recursion.algorithm import sinkhorn_with_memory
from fem_memhorn.recursion.block import Block, Demand
from fem_memhorn.recursion.dual import Dual
from fem_memhorn.recursion.ends import NodalCondition
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Iterate, Iteration
from fem_memhorn.recursion.objective import Objective

LAM = 0.3
X = np.linspace(-1, 1, 9)
KERNEL = softmax(-((X[:, None] - X) ** 2) / 0.2, axis=1)  # of one step with no control


def bump(centre):
    return softmax(-((X - centre) ** 2) / 0.4)


INITIAL = bump(-0.4)


def density(index, target, penalty=None, **changes):
    return DensityBlock(index, NodalCondition(target, np.zeros(len(target)), penalty, **changes), LAM)


class Walk:
    """One step leads to each condition, and the control pays λ times its relative entropy."""

    def __init__(self, blocks, conditions=1):
        self.dual = Dual(blocks, INITIAL, LAM)
        self._conditions = conditions

    def backward(self, multiplier, residual=0.0):
        self._multiplier = multiplier
        self._kernels = []
        value = 0
        for rise in reversed(self.dual.forcing(multiplier, self._conditions).rises):
            exponents = np.log(KERNEL) + (value + rise) / LAM
            self._kernels.insert(0, softmax(exponents, axis=1))
            value = LAM * logsumexp(exponents, axis=1)
        return value

    def forward(self):
        return self.dual.measure(self._multiplier, self)

    def masses_at(self, condition):
        return list(itertools.accumulate(self._kernels, np.matmul, initial=INITIAL))[1:][condition]

    def judge(self, multiplier, penalty=np.inf):
        return Objective(self.dual, penalty).judge(Iterate(multiplier, self.backward(multiplier), self.forward()))

    def fresh(self):
        return Iteration(self.dual.fitted(np.zeros(0)))

    def epochs(self, iteration, penalty=np.inf, plain=False):
        objective = Objective(self.dual, penalty)
        stepper = Plain() if plain else Anderson(iteration.secants, objective)
        return sinkhorn_with_memory(iteration, self.backward, self.forward, objective, stepper)

    def solve(self, **options):
        """The last figures, and the number of epochs."""
        for count, (_, figures) in enumerate(itertools.islice(self.epochs(self.fresh(), **options), 2000), 1):
            if figures.residual < 1e-9:
                return figures, count
        raise AssertionError(f"the residual is still {figures.residual}")


class MeanAtLeast(Block):
    """A bound on the mean of x at the last condition. Its multiplier is one price, which is never negative."""

    size = measured_size = 1
    demand = Demand.HARD

    def __init__(self, x, bound, variance, lam):
        self._excess = x - bound
        self._variance = variance
        self._lam = lam

    def force(self, multiplier, forcing):
        forcing.rises[-1] += multiplier * self._excess

    def measure(self, multiplier, swept):
        return np.array([swept.masses_at(-1) @ self._excess])

    def update(self, response, multiplier, penalty):
        return -self._lam / self._variance * response

    def projected(self, multiplier):
        return np.maximum(multiplier, 0)

    def judge(self, multiplier, measured, penalty):
        update = self.projected(multiplier + self.update(measured, multiplier, penalty)) - multiplier
        miss = abs(update[0]) * self._variance**0.5 / self._lam
        paid = float(multiplier @ measured)
        weights = np.array([self._variance])
        return Figures(multiplier, update, measured, weights, miss, miss, 0.0, paid, miss, correction=-paid)
