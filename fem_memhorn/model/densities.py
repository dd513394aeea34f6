"""The start and target densities. None needs to be normalised."""

import functools
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model import checks
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.expressions import NO_CONSTANTS, Constants
from fem_memhorn.model.samples import read_samples

MIN_SAMPLES = 10
FITTED_SAMPLES = 50_000


@dataclass(frozen=True)
class Gaussian:
    """A normal density; a list of them is a mixture. A scalar covariance is that multiple of I."""

    mean: ArrayLike
    covariance: ArrayLike
    weight: float | str = 1.0


@dataclass(frozen=True)
class Samples:
    """Points drawn from a density: an (N, n) array, or the name of a CSV or `.npy` file."""

    points: ArrayLike | str | os.PathLike[str]


type Component = tuple[float, Floats, Floats]  # weight, mean, covariance


class Density:
    """Any of the ways to give a density, as one function of the points."""

    def __init__(
        self, key: str, value: Any, states: Sequence[str], t: float, constants: Constants = NO_CONSTANTS
    ) -> None:
        self.key, self._states, self._t = key, list(states), t
        self._constants = constants
        self._formula: Coefficient | None = None
        self._samples: Samples | None = None
        self._given: list[Component] = []
        if isinstance(value, Gaussian | list | tuple):
            parts = [value] if isinstance(value, Gaussian) else value
            self._given = [self._component(f"{key}.gaussians[{i}]", part) for i, part in enumerate(parts)]
            if not sum(weight for weight, _, _ in self._given) > 0:
                raise InputError(f"{key}.gaussians: needs at least one Gaussian of positive weight")
        elif isinstance(value, Samples):
            self._samples = value
        elif callable(value) and not hasattr(value, "free_symbols"):
            self._formula = Coefficient(key, lambda t, x: value(x), states, ())
            self._formula.symbols -= {"t"}
        elif isinstance(value, np.ndarray):
            raise InputError(f"{key}: wrap an array of points as Samples(points)")
        else:
            self._formula = Coefficient(f"{key}.expression", value, states, (), constants)

    def __call__(self, x: Floats) -> Floats:
        if self._formula is None:
            return self._mixture(x)
        values = np.broadcast_to(self._formula(self._t, x), len(x))
        if len(x) and values.min() < -1e-12 * values.max():
            where = self._formula.place(self._t, x[values.argmin()])
            raise InputError(f"{self._formula.key}: the density is negative ({values.min():.3g}) at {where}")
        return np.maximum(values, 0)

    @property
    def formula(self) -> Coefficient | None:
        """The expression or function, if the density is not a mixture."""
        return self._formula

    @functools.cached_property
    def components(self) -> list[Component]:
        """The Gaussians, given or fitted to the samples. Empty for a formula."""
        return self._given if self._samples is None else _fit_mixture(self.points)

    @functools.cached_property
    def points(self) -> Floats:
        """The samples, read and checked; none if the density is given otherwise."""
        key, n = f"{self.key}.samples", len(self._states)
        if self._samples is None:
            return np.empty((0, n))
        source = self._samples.points
        try:
            is_file = isinstance(source, str | os.PathLike)
            points = read_samples(Path(str(source)), self._states) if is_file else np.asarray(source, float)
        except (ValueError, TypeError) as error:
            raise InputError(f"{key}: {error}") from None
        key += f": {source!s}" if is_file else ""
        if points.ndim != 2 or points.shape[1] != n:
            raise InputError(f"{key}: expected one row a point and {n} columns, got shape {points.shape}")
        if len(points) < MIN_SAMPLES:
            raise InputError(f"{key}: at least {MIN_SAMPLES} points are needed, got {len(points)}")
        if not np.isfinite(points).all():
            raise InputError(f"{key}: point {np.isfinite(points).all(1).argmin() + 1} is NaN or infinite")
        if (np.ptp(points, axis=0) == 0).any() or np.linalg.eigvalsh(np.corrcoef(points.T))[0] < 1e-10:
            raise InputError(f"{key}: the points lie on a line or plane, so they have no density")
        return points

    def _component(self, key: str, part: Gaussian) -> Component:
        if not isinstance(part, Gaussian):
            raise InputError(f"{key}: expected Gaussian(mean, covariance), got {checks.brief(part)}")
        n, weight = len(self._states), float(checks.array(f"{key}.weight", part.weight, (), self._constants))
        if weight < 0:
            raise InputError(f"{key}.weight: a negative weight makes a negative density")
        covariance = checks.positive_definite(f"{key}.covariance", part.covariance, n, self._constants)
        return weight, checks.array(f"{key}.mean", part.mean, (n,), self._constants), covariance

    def _mixture(self, x: Floats) -> Floats:
        values = np.zeros(len(x))
        for weight, mean, covariance in self.components:
            factor = np.linalg.cholesky(covariance)
            z = (x - mean) @ np.linalg.inv(factor).T
            values += weight * np.exp(-0.5 * np.einsum("ki,ki->k", z, z)) / np.diag(factor).prod()
        return values / (sum(part[0] for part in self.components) * (2 * np.pi) ** (x.shape[1] / 2))


def _fit_mixture(points: Floats) -> list[Component]:
    """The Gaussian mixture with the best Bayesian information criterion.

    A kernel estimate would widen the density, and its sampling bumps would be costly to steer into.
    """
    from sklearn.mixture import GaussianMixture

    # Sorted, so that the order of the rows does not matter.
    points = np.random.default_rng(0).permutation(points[np.lexsort(points.T)])[:FITTED_SAMPLES]
    centre, scale = points.mean(0), points.std(0)
    unit = (points - centre) / scale
    # The floor on the variance keeps a component from collapsing onto a few points.
    floor = 0.1 / len(points)
    fits: list[tuple[float, Any]] = []
    for size in (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32):
        if size > max(1, len(points) // 30):
            break
        with warnings.catch_warnings(action="ignore"):
            fit = GaussianMixture(size, reg_covar=floor, tol=3e-4, random_state=0).fit(unit)
        fits.append((fit.bic(unit), fit))
        if np.argmin([score for score, _ in fits]) < len(fits) - 3:
            break
    _, best = min(fits, key=lambda pair: pair[0])
    return [
        (weight, centre + scale * mean, np.outer(scale, scale) * covariance)
        for weight, mean, covariance in zip(best.weights_, best.means_, best.covariances_, strict=True)
    ]


type DensityLike = Gaussian | Sequence[Gaussian] | Samples | str | Callable[[Floats], ArrayLike]
