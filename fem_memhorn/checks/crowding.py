"""Whether a crowd's terms reward crowding, which can leave several optima, or none."""

import numpy as np

from fem_memhorn.model import Coefficient, CrowdTerms, Problem
from fem_memhorn.recursion.answer import Answer, NodalValues
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Floats

LOOKS = 7  # times along the path
POINTS = 120  # of the density at each, among which a pair's cost is tried
COLLAPSE = 8.0  # times the peak of any density that is given
ONE_NODE = 0.4  # of the mass; a density that the nodes resolve has far less on any one
CURE = "there may be no optimum at all; weaken that term, or add one that rises at high densities"


def crowd_warnings(problem: Problem, answer: Answer, status: str) -> list[str]:
    """Judged along the solved path."""
    if problem.crowd is None:
        return []
    path = [answer.nodal(k) for k in np.linspace(0, len(answer.times) - 1, LOOKS, dtype=int)]
    keys = _rewarding_terms(problem.crowd, answer.times, path)
    if not keys:
        return []

    text = f"{' and '.join(keys)} rewards crowding or clumps, so this optimum may be one of several, and not the best"
    densest = max(path, key=lambda at: at.rho.max())
    start_peak = path[0].rho.max()
    given_peak = start_peak if problem.target is None else max(start_peak, path[-1].rho.max())
    heaviest_node = (densest.rho * densest.volumes).max()
    if densest.rho.max() >= COLLAPSE * given_peak or heaviest_node >= ONE_NODE:
        t = answer.times[densest.k]
        growth = densest.rho.max() / start_peak
        text += f". The density collapses near t = {t:.3g}, to {growth:.3g} times the start's peak, and {CURE}"
    elif status in ("stalled", "particles_disagree", "unresolved"):
        text += f". That is the likely cause of the status: the density may collapse, and {CURE}"
    return [text]


def _rewarding_terms(terms: CrowdTerms, times: Floats, path: list[NodalValues]) -> list[str]:
    """Their keys in the problem."""
    keys = []
    if terms.cost is not None and any(_is_concave(terms, times[at.k], at) for at in path):
        keys.append(terms.cost.key)
    if terms.pair_cost is not None and any(_attracts(terms.pair_cost, times[at.k], _drawn(at)) for at in path):
        keys.append(terms.pair_cost.key)
    return keys


def _drawn(at: NodalValues) -> Floats:
    masses = np.maximum(at.rho, 0) * at.volumes
    return at.x[np.random.default_rng(0).choice(len(masses), POINTS, p=masses / masses.sum())]


def _is_concave(terms: CrowdTerms, t: float, at: NodalValues) -> bool:
    """ρ c(ρ), anywhere that there is mass."""
    has_mass = at.rho > 0.01 * at.rho.max()
    x = at.x[has_mass]
    rho = at.rho[has_mass]
    low, middle, high = (share * terms.local_cost(t, x, share * rho) for share in (0.9, 1.0, 1.1))
    return bool((low - 2 * middle + high < -SINGLE_ROUND_OFF * abs(middle)).any())


def _attracts(cost: Coefficient, t: float, x: Floats) -> bool:
    """Unless its mean is convex in the density, or it is convex in the pair: either leaves one optimum."""
    pairs = np.hstack([x.repeat(len(x), 0), np.tile(x, (len(x), 1))])
    values = np.broadcast_to(cost(t, pairs), len(pairs))
    slack = SINGLE_ROUND_OFF * abs(values).max()

    table = values.reshape(len(x), -1)
    centring = np.eye(len(x)) - 1 / len(x)  # changes of a density have no total mass
    least_curvature = np.linalg.eigvalsh(centring @ (table + table.T) @ centring)[0]
    if least_curvature >= -slack * len(x):
        return False

    partners = np.random.default_rng(0).permutation(len(pairs))
    at_midpoints = cost.unchecked(t, (pairs + pairs[partners]) / 2)
    return bool((2 * at_midpoints > values + values[partners] + slack).any())
