"""Fitting a Gaussian mixture to samples, with its size chosen by the Bayesian information criterion.

A kernel estimate would widen the density, and its sampling bumps would be costly to steer into.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from fem_memhorn.runtime.arrays import Floats

type Component = tuple[float, Floats, Floats]  # weight, mean, covariance
type Fit = tuple[float, list[Component]]  # the criterion, and the mixture

FITTED_SAMPLES = 50_000
SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
POINTS_PER_COMPONENT = 30
TOLERANCE = 3e-4  # on the gain in mean log-likelihood
# A density tabulated on a grid has no sampling noise; it is fitted as closely as this many samples would be.
TABULATED_SAMPLES = 5_000
NARROWEST_IN_CELLS = 0.6  # narrower components would sit on the grid's points


def fit_mixture(points: Floats, weights: Floats | None) -> list[Component]:
    order = np.lexsort(points.T)  # so that the order of the rows does not matter
    if weights is None:
        return _fit_unweighted(points[order])
    return _fit_weighted(points[order], weights[order])


def effective_count(weights: Floats) -> float:
    """Kish's number of unweighted samples that would tell as much."""
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def log_gaussian(x: Floats, mean: Floats, covariance: Floats) -> Floats:
    factor = np.linalg.cholesky(covariance)
    z = (x - mean) @ np.linalg.inv(factor).T
    return -0.5 * (np.einsum("ki,ki->k", z, z) + len(mean) * math.log(2 * math.pi)) - np.log(factor.diagonal()).sum()


def _best(fit: Callable[[int], Fit], largest: float, centre: Floats, scale: Floats) -> list[Component]:
    """Grow the mixture until three more sizes have not helped, and give it in the points' own units."""
    fits: list[Fit] = []
    for size in SIZES:
        if size > max(1, largest):
            break
        with warnings.catch_warnings(action="ignore"):
            fits.append(fit(size))
        if np.argmin([score for score, _ in fits]) < len(fits) - 3:
            break
    _, best = min(fits, key=lambda pair: pair[0])
    return [(weight, centre + scale * mean, np.outer(scale, scale) * covariance) for weight, mean, covariance in best]


def _fit_unweighted(points: Floats) -> list[Component]:
    from sklearn.mixture import GaussianMixture

    points = np.random.default_rng(0).permutation(points)[:FITTED_SAMPLES]
    centre, scale = points.mean(0), points.std(0)
    unit = (points - centre) / scale

    def fit(size: int) -> Fit:
        # The floor on the variance keeps a component from collapsing onto a few points.
        model = GaussianMixture(size, reg_covar=0.1 / len(points), tol=TOLERANCE, random_state=0).fit(unit)
        return model.bic(unit), list(zip(model.weights_, model.means_, model.covariances_, strict=True))

    return _best(fit, len(points) // POINTS_PER_COMPONENT, centre, scale)


def _fit_weighted(points: Floats, weights: Floats) -> list[Component]:
    cell, count = _grid_cell(points), effective_count(weights)
    are_counts = (weights == weights.round()).all() and weights.max() > 1
    points, shares = _thinned(points, weights / weights.max())
    centre = shares @ points
    if cell is None:
        scale = np.sqrt(shares @ (points - centre) ** 2)
        count = min(count, FITTED_SAMPLES)
        floor, largest = 0.1 / count, count // POINTS_PER_COMPONENT
    else:
        scale, floor, largest = cell, NARROWEST_IN_CELLS**2, len(points) // 4
        count = min(weights.sum(), TABULATED_SAMPLES) if are_counts else TABULATED_SAMPLES
    unit = (points - centre) / scale
    return _best(lambda size: _weighted_em(unit, shares, size, floor, count), largest, centre, scale)


def _grid_cell(points: Floats) -> Floats | None:
    """The spacing along each axis, if the points fill much of an even grid."""
    lines = [np.unique(column) for column in points.T]
    gaps = [np.diff(line) for line in lines]
    cell = np.array([np.median(gap) for gap in gaps])
    is_even = all(np.mean(abs(gap / size - 1) < 0.1) > 0.8 for gap, size in zip(gaps, cell, strict=True))
    return cell if is_even and math.prod(map(len, lines)) <= 10 * len(points) else None


def _thinned(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """At most FITTED_SAMPLES points that matter, with shares that sum to one."""
    if np.count_nonzero(weights) > FITTED_SAMPLES:
        marks = (np.arange(FITTED_SAMPLES) + 0.5) / FITTED_SAMPLES * weights.sum()
        weights = np.bincount(np.searchsorted(weights.cumsum(), marks), minlength=len(weights)).astype(float)
    return points[weights > 0], weights[weights > 0] / weights.sum()


def _weighted_em(x: Floats, shares: Floats, size: int, floor: float, count: float) -> Fit:
    """Expectation-maximisation, since scikit-learn's takes no weights. No variance falls below `floor`."""
    from scipy.special import logsumexp
    from sklearn.cluster import KMeans

    labels = KMeans(size, n_init=1, random_state=0).fit(x, sample_weight=shares).labels_
    memberships, likelihood = np.eye(size)[:, labels], -math.inf
    for _ in range(200):
        mixture = [_moments(x, masses, floor) for masses in memberships * shares if masses.sum() > 1e-12]
        logs = np.array([math.log(weight) + log_gaussian(x, mean, covariance) for weight, mean, covariance in mixture])
        totals = logsumexp(logs, axis=0)
        memberships = np.exp(logs - totals)
        previous, likelihood = likelihood, float(shares @ totals)
        if likelihood - previous < TOLERANCE:
            break
    parameters = len(mixture) * math.comb(x.shape[1] + 2, 2) - 1
    return parameters * math.log(count) - 2 * count * likelihood, mixture


def _moments(x: Floats, masses: Floats, floor: float) -> Component:
    weight = float(masses.sum())
    mean = masses @ x / weight
    variances, axes = np.linalg.eigh((masses * (x - mean).T) @ (x - mean) / weight)
    return weight, mean, (axes * np.maximum(variances, floor)) @ axes.T
