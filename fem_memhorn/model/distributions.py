"""SciPy's and scikit-learn's models as densities. They are told by their members, so neither is imported for it."""

import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.functions import guarded
from fem_memhorn.model.mixtures import Component
from fem_memhorn.model.samples.names import column_named
from fem_memhorn.runtime.arrays import Floats

BLOCK = 2**16  # pairs of a point and a kernel, so that they stay in the cache
LIBRARIES = ("scipy", "sklearn")
# The methods, public and private, through which those libraries evaluate a density.
_EVALUATES = re.compile("pdf|evaluate|__call__|score_samples|log_prob|log_weights")

type Reading = list[Component] | Callable[[Floats], Floats]


def is_distribution(value: Any) -> bool:
    return any(hasattr(value, name) for name in ("logpdf", "logpmf", "score_samples"))


def read_distribution(key: str, model: Any, states: Sequence[str]) -> Reading:
    """Its Gaussians where it has a few, since they wrap round a ring and need no search; or else a function of x."""
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if isinstance(model, type) or "multi_rv_generic" in kinds:
        raise InputError(f"{key}: is a family of distributions; call it with its parameters")
    if hasattr(model, "score_samples"):
        return _from_scikit_learn(key, model, states)
    if "DiscreteDistribution" in kinds or not hasattr(model, "pdf"):
        raise InputError(f"{key}: is a discrete distribution, which has no density")
    if "gaussian_kde" in kinds:
        _check_dimension(key, model.d, states)
        if _overrides(model):
            return functools.partial(_by_columns, _density_method(model))
        return functools.partial(_kernel_sum, model.dataset.T, model.weights, model.covariance)
    if hasattr(model, "median"):
        return _from_univariate(key, model, states, kinds)
    _check_dimension(key, getattr(model, "dim", len(states)), states)
    if "multivariate_normal_frozen" in kinds and not _overrides(model):
        return [(1.0, model.mean, model.cov)]
    return _density_method(model)


def _overrides(model: Any) -> set[str]:
    """The user's own methods for the density. A model that has any must be called, and not taken apart."""
    own_classes = [kind for kind in type(model).__mro__ if kind.__module__.partition(".")[0] not in LIBRARIES]
    names = {name for kind in own_classes for name in vars(kind)}
    for name, value in getattr(model, "__dict__", {}).items():
        if callable(value) and name in ("pdf", "logpdf", "evaluate", "score_samples"):
            names.add(name)
    return set(filter(_EVALUATES.search, names))


def _density_method(model: Any) -> Callable[[Floats], Floats]:
    """`pdf`, unless the user has changed only a method that `pdf` does not call."""
    overrides = _overrides(model)
    method: Callable[[Floats], Floats] = model.pdf
    if overrides & {"pdf", "evaluate"}:
        return method
    if "__call__" in overrides and hasattr(model, "evaluate"):
        method = model.__call__
    elif "logpdf" in overrides:
        method = functools.partial(_exponential, model.logpdf)
    return method


def _from_univariate(key: str, model: Any, states: Sequence[str], kinds: set[str]) -> Reading:
    """With a vector of parameters it describes independent states."""
    middles = guarded(key, model.median).ravel()
    if not np.isfinite(middles).all():
        raise InputError(f"{key}: the distribution's parameters are out of range")
    _check_dimension(key, len(middles), states)
    family = getattr(model, "dist", model)
    is_normal = "Normal" in kinds or getattr(family, "name", None) == "norm"
    if is_normal and not (_overrides(model) or _overrides(family)):
        variances = model.variance() if "Normal" in kinds else model.var()
        return [(1.0, middles, np.diag(np.ravel(variances)))]
    return functools.partial(_product, model)


def _from_scikit_learn(key: str, model: Any, states: Sequence[str]) -> Reading:
    is_mixture = hasattr(model, "covariance_type")
    if not (is_mixture or hasattr(model, "bandwidth")):
        raise InputError(f"{key}: {type(model).__name__} is no density; fit a GaussianMixture or a KernelDensity")
    if not hasattr(model, "n_features_in_"):
        raise InputError(f"{key}: the {type(model).__name__} is not fitted; call its fit(points) first")
    _check_dimension(key, model.n_features_in_, states)
    columns = _columns(list(getattr(model, "feature_names_in_", [])), states)
    if not is_mixture or _overrides(model):
        return functools.partial(_from_scores, model, np.argsort(columns))
    means = model.means_[:, columns]
    covariances = _full_covariances(model)[:, columns][:, :, columns]
    return list(zip(model.weights_, means, covariances, strict=True))


def _full_covariances(mixture: Any) -> Floats:
    """A matrix for each component, however the mixture stores them."""
    components, n = mixture.means_.shape
    covariances = mixture.covariances_
    if mixture.covariance_type in ("diag", "spherical"):
        covariances = covariances.reshape(components, -1, 1) * np.eye(n)
    covariances = np.broadcast_to(covariances, (components, n, n))
    return np.asarray((covariances + covariances.mT) / 2)  # a fit in single precision is not quite symmetric


def _columns(names: list[str], states: Sequence[str]) -> list[int]:
    """The feature of each state: by name where the model was fitted to a table, and the rest in order."""
    named = [column_named(state, names) for state in states]
    rest = (k for k in range(len(states)) if k not in named)
    return [next(rest) if column is None else column for column in named]


def _check_dimension(key: str, dimension: int, states: Sequence[str]) -> None:
    if dimension != len(states):
        raise InputError(
            f"{key}: the distribution has {dimension} dimension(s), and must have one for each of {', '.join(states)}"
        )


def _kernel_sum(centres: Floats, weights: Floats, covariance: Floats, x: Floats) -> Floats:
    """What `gaussian_kde` gives, several times sooner: by matrix products, and only where it does not underflow."""
    factor = np.linalg.cholesky(covariance)
    middle = centres.mean(0)
    c = np.linalg.solve(factor, (centres - middle).T).T  # in which each kernel is a standard normal
    z = np.linalg.solve(factor, (x - middle).T).T
    underflows_at = np.sqrt(-2 * np.log(np.finfo(float).smallest_subnormal))
    beyond_the_centres = abs(z - z.clip(c.min(0), c.max(0)))
    near = np.flatnonzero((beyond_the_centres < underflows_at).all(1))
    # −|z − c|²/2 is the product of (z, 1, −|z|²/2) and (c, −|c|²/2, 1).
    of_kernels = np.vstack([c.T, -(c**2).sum(1) / 2, np.ones(len(c))])
    values = np.zeros(len(x))
    for rows in np.array_split(near, 1 + len(near) * len(c) // BLOCK):
        of_points = np.c_[z[rows], np.ones(len(rows)), -(z[rows] ** 2).sum(1) / 2]
        exponents = of_points @ of_kernels
        values[rows] = np.exp(exponents, out=exponents) @ weights
    normaliser = (np.sqrt(2 * np.pi) * factor.diagonal()).prod()
    return np.asarray(values / normaliser)


def _product(model: Any, x: Floats) -> Floats:
    return np.asarray(np.prod(_density_method(model)(x), axis=-1))


def _by_columns(density: Callable[[Floats], Floats], x: Floats) -> Floats:
    """`gaussian_kde` takes a column for each point."""
    return density(x.T)


def _exponential(log_density: Callable[[Floats], Floats], x: Floats) -> Floats:
    return np.exp(log_density(x))


def _from_scores(model: Any, order: Any, x: Floats) -> Floats:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the columns have no names
        return np.asarray(np.exp(model.score_samples(x[:, order])))
