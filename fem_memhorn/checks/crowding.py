"""Whether a crowd's terms reward crowding, which can leave several optima, or none."""

import numpy as np

from fem_memhorn.model import Coefficient, CrowdTerms, Problem
from fem_memhorn.recursion.answer import Answer, NodalValues
from fem_memhorn.runtime.arrays import Floats

LOOKS, POINTS = 7, 120
ROUND_OFF = 1e-6
COLLAPSE = 8.0  # times the peak of any density that is given
CURE = "there may be no optimum at all; weaken that term, or add one that rises at high densities"
ONE_NODE = 0.4  # of the mass; a density that the nodes resolve has far less on any one


def crowd_warnings(problem: Problem, answer: Answer, status: str) -> list[str]:
    """Judged along the solved path."""
    if (terms := problem.crowd) is None:
        return []
    path = [(answer.times[k], answer.nodal(k)) for k in np.linspace(0, len(answer.times) - 1, LOOKS, dtype=int)]
    keys = []
    if terms.cost is not None and any(_is_concave(terms, t, at) for t, at in path):
        keys.append(terms.cost.key)
    if terms.pair_cost is not None and any(_binds(terms.pair_cost, t, _drawn(at)) for t, at in path):
        keys.append(terms.pair_cost.key)
    if not keys:
        return []
    found = f"{' and '.join(keys)} rewards crowding or clumps, so this optimum may be one of several, and not the best"
    has_failed = status in ("stalled", "particles_disagree", "unresolved")
    (t, densest), given = max(path, key=lambda pair: pair[1].rho.max()), [path[0][1].rho.max()]
    given += [path[-1][1].rho.max()] * (problem.target is not None)
    if densest.rho.max() < COLLAPSE * max(given) and (densest.rho * densest.volumes).max() < ONE_NODE:
        return [found + f". That is the likely cause of the status: the density may collapse, and {CURE}" * has_failed]
    return [
        f"{found}. The density collapses near t = {t:.3g}, to {densest.rho.max() / given[0]:.3g} times the start's "
        f"peak, and {CURE}"
    ]


def _drawn(at: NodalValues) -> Floats:
    masses = np.maximum(at.rho, 0) * at.volumes
    return at.x[np.random.default_rng(0).choice(len(masses), POINTS, p=masses / masses.sum())]


def _is_concave(terms: CrowdTerms, t: float, at: NodalValues) -> bool:
    """ρ c(ρ), anywhere that there is mass."""
    x, rho = (part[at.rho > 0.01 * at.rho.max()] for part in (at.x, at.rho))
    low, middle, high = (share * terms.local_cost(t, x, share * rho) for share in (0.9, 1.0, 1.1))
    return bool((low - 2 * middle + high < -ROUND_OFF * abs(middle)).any())


def _binds(cost: Coefficient, t: float, x: Floats) -> bool:
    """Unless its mean is convex in the density, or it is convex in the pair: either leaves one optimum."""
    pairs = np.hstack([x.repeat(len(x), 0), np.tile(x, (len(x), 1))])
    values = np.broadcast_to(cost(t, pairs), len(pairs))
    table, centring = values.reshape(len(x), -1), np.eye(len(x)) - 1 / len(x)
    slack, order = ROUND_OFF * abs(values).max(), np.random.default_rng(0).permutation(len(pairs))
    if np.linalg.eigvalsh(centring @ (table + table.T) @ centring)[0] >= -slack * len(x):
        return False
    return bool((2 * cost.unchecked(t, (pairs + pairs[order]) / 2) > values + values[order] + slack).any())
