"""Fitting a Gaussian mixture to samples, with its size chosen by the Bayesian information criterion.

A kernel estimate would widen the density, and its sampling bumps would be costly to steer into.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_memhorn.runtime.arrays import Floats

type Component = tuple[float, Floats, Floats]  # weight, mean, covariance

MIN_SAMPLES = 10  # fewer points say nothing of a density
FITTED_SAMPLES = 50_000  # more would only slow the fit
SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
TOLERANCE = 3e-4  # on the gain in mean log-likelihood
# A density tabulated on a grid has no sampling noise; it is fitted as closely as this many samples would be.
TABULATED_SAMPLES = 5_000
NARROWEST_IN_CELLS = 0.6  # narrower components would sit on the grid's points


class Fit(NamedTuple):
    criterion: float  # the lower, the better
    mixture: list[Component]


def fit_mixture(points: Floats, weights: Floats | None) -> list[Component]:
    order = np.lexsort(points.T)  # so that the order of the rows does not matter
    points = points[order]
    if weights is None:
        return _fit_unweighted(points)
    weights = weights[order]
    cell = _grid_cell(points)
    return _fit_weighted(points, weights) if cell is None else _fit_tabulated(points, weights, cell)


def effective_count(weights: Floats) -> float:
    """Kish's number of unweighted samples that would tell as much."""
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def log_gaussian(x: Floats, mean: Floats, covariance: Floats) -> Floats:
    factor = np.linalg.cholesky(covariance)
    z = (x - mean) @ np.linalg.inv(factor).T
    squared_distances = np.einsum("ki,ki->k", z, z)
    log_width = np.log(factor.diagonal()).sum()
    return -0.5 * (squared_distances + len(mean) * math.log(2 * math.pi)) - log_width


def _best(fit: Callable[[int], Fit], largest: float, centre: Floats, scale: Floats) -> list[Component]:
    """Grow the mixture until three more sizes have not helped, and give it in the points' own units."""
    fits: list[Fit] = []
    for size in SIZES:
        if size > max(1, largest):
            break
        with warnings.catch_warnings(action="ignore"):
            fits.append(fit(size))
        best = int(np.argmin([found.criterion for found in fits]))
        if len(fits[best + 1 :]) >= 3:
            break
    mixture = fits[best].mixture
    return [
        (weight, centre + scale * mean, np.outer(scale, scale) * covariance) for weight, mean, covariance in mixture
    ]


def _fit_unweighted(points: Floats) -> list[Component]:
    from sklearn.mixture import GaussianMixture

    points = np.random.default_rng(0).permutation(points)[:FITTED_SAMPLES]
    centre = points.mean(0)
    scale = points.std(0)
    unit = (points - centre) / scale

    def fit(size: int) -> Fit:
        model = GaussianMixture(size, reg_covar=_least_variance(len(points)), tol=TOLERANCE, random_state=0).fit(unit)
        mixture = list(zip(model.weights_, model.means_, model.covariances_, strict=True))
        return Fit(model.bic(unit), mixture)

    return _best(fit, _most_components(*points.shape), centre, scale)


def _parameters_of_a_component(states: int) -> int:
    """A weight, a mean and a covariance."""
    return math.comb(states + 2, 2)


def _most_components(count: float, states: int) -> float:
    """Each needs as many points as a density does, beyond one for each parameter, or its covariance is mostly noise."""
    return count // (MIN_SAMPLES + _parameters_of_a_component(states))


def _least_variance(count: float) -> float:
    """Of the points' own. It keeps a component from collapsing onto a few of them."""
    return 0.1 / count


def _fit_weighted(points: Floats, weights: Floats) -> list[Component]:
    count = min(effective_count(weights), FITTED_SAMPLES)
    points, shares = _thinned(points, weights / weights.max())
    centre = shares @ points
    scale = np.sqrt(shares @ (points - centre) ** 2)
    unit = (points - centre) / scale
    fit = functools.partial(_weighted_em, unit, shares, floor=_least_variance(count), count=count)
    return _best(fit, _most_components(count, len(centre)), centre, scale)


def _fit_tabulated(points: Floats, weights: Floats, cell: Floats) -> list[Component]:
    """To a density's values, or a histogram's counts, on a grid with cells of that size."""
    are_counts = (weights == weights.round()).all() and weights.max() > 1
    count = min(weights.sum(), TABULATED_SAMPLES) if are_counts else TABULATED_SAMPLES
    points, shares = _thinned(points, weights / weights.max())
    centre = shares @ points
    in_cells = (points - centre) / cell
    fit = functools.partial(_weighted_em, in_cells, shares, floor=NARROWEST_IN_CELLS**2, count=count)
    return _best(fit, len(points) // 4, centre, cell)


def _grid_cell(points: Floats) -> Floats | None:
    """The spacing along each axis, if the points fill much of an even grid."""
    lines = [np.unique(column) for column in points.T]
    gaps = [np.diff(line) for line in lines]
    cell = np.array([np.median(gap) for gap in gaps])
    is_even = all(np.mean(abs(gap / size - 1) < 0.1) > 0.8 for gap, size in zip(gaps, cell, strict=True))
    grid_nodes = math.prod(map(len, lines))
    fills_a_tenth = grid_nodes <= 10 * len(points)
    return cell if is_even and fills_a_tenth else None


def _thinned(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """At most FITTED_SAMPLES points that matter, with shares that sum to one."""
    if np.count_nonzero(weights) > FITTED_SAMPLES:
        # Systematic resampling.
        marks = (np.arange(FITTED_SAMPLES) + 0.5) / FITTED_SAMPLES * weights.sum()
        drawn = np.searchsorted(weights.cumsum(), marks)
        weights = np.bincount(drawn, minlength=len(weights)).astype(float)
    return points[weights > 0], weights[weights > 0] / weights.sum()


def _weighted_em(x: Floats, shares: Floats, size: int, floor: float, count: float) -> Fit:
    """Expectation-maximisation, since scikit-learn's takes no weights. No variance falls below `floor`."""
    from scipy.special import logsumexp
    from sklearn.cluster import KMeans

    labels = KMeans(size, n_init=1, random_state=0).fit(x, sample_weight=shares).labels_
    memberships = np.eye(size)[:, labels]
    likelihood = -math.inf
    for _ in range(200):
        mixture = [_moments(x, masses, floor) for masses in memberships * shares if masses.sum() > 1e-12]
        logs = np.array([math.log(weight) + log_gaussian(x, mean, covariance) for weight, mean, covariance in mixture])
        totals = logsumexp(logs, axis=0)
        memberships = np.exp(logs - totals)
        previous = likelihood
        likelihood = float(shares @ totals)
        if likelihood - previous < TOLERANCE:
            break
    parameters = len(mixture) * _parameters_of_a_component(x.shape[1]) - 1  # the weights sum to one
    return Fit(parameters * math.log(count) - 2 * count * likelihood, mixture)


def _moments(x: Floats, masses: Floats, floor: float) -> Component:
    weight = float(masses.sum())
    mean = masses @ x / weight
    covariance = (masses * (x - mean).T) @ (x - mean) / weight
    variances, axes = np.linalg.eigh(covariance)
    return weight, mean, (axes * np.maximum(variances, floor)) @ axes.T
