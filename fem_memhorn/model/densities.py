"""The start and target densities. None needs to be normalised."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks, symbolic
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.distributions import is_distribution, read_distribution
from fem_memhorn.model.expressions import NO_CONSTANTS, Constants
from fem_memhorn.model.functions import timeless
from fem_memhorn.model.limits import with_limits
from fem_memhorn.model.mixtures import MIN_SAMPLES, Component, effective_count, fit_mixture, log_gaussian
from fem_memhorn.model.samples.reading import Samples as Samples
from fem_memhorn.model.samples.reading import SampleSet, check_spread, read_samples
from fem_memhorn.runtime.arrays import Floats


@dataclass(frozen=True)
class Gaussian:
    """A normal density; a list of them is a mixture. A scalar covariance is that multiple of I."""

    mean: ArrayLike
    covariance: ArrayLike
    weight: float | str = 1.0


class Density:
    """Any of the ways to give a density, as one function of the points."""

    def __init__(
        self, key: str, value: Any, states: Sequence[str], t: float, constants: Constants = NO_CONSTANTS
    ) -> None:
        self.key = key
        self._states = list(states)
        self._t = t
        self._constants = dict(constants)
        self._formula: Coefficient | None = None
        self._samples: Samples | None = None
        self._given: list[Component] = []
        if is_distribution(value):
            value = _gaussians_or_function(key, value, states)
        if isinstance(value, Gaussian | list | tuple):
            self._given = self._checked_gaussians([value] if isinstance(value, Gaussian) else value)
        elif isinstance(value, Samples):
            self._samples = value
        elif symbolic.is_python_function(value):
            self._formula = Coefficient(key, timeless(value), states, ())
            self._formula.symbols -= {"t"}
        elif isinstance(value, np.ndarray | os.PathLike) or hasattr(value, "columns"):
            raise InputError(f"{key}: wrap an array, a table or a file of points as Samples(points)")
        else:
            self._formula = Coefficient(f"{key}.expression", value, states, (), constants)

    def __call__(self, x: Floats) -> Floats:
        if self._formula is None:
            return self._mixture(x)
        values = self._formula.checked(self._t, x, with_limits(self.unchecked, x))
        if len(x) and values.min() < -1e-12 * values.max():
            where = self._formula.place(self._t, x[values.argmin()])
            raise InputError(f"{self._formula.key}: the density is negative ({values.min():.3g}) at {where}")
        return np.maximum(values, 0)

    def where_known(self, x: Floats) -> Floats:
        """Zero where the formula has no value, which it need not have where the solver never looks."""
        try:
            return np.nan_to_num(self.unchecked(x), nan=0, posinf=0, neginf=0).clip(0)
        except InputError:
            return np.zeros(len(x))

    def unchecked(self, x: Floats) -> Floats:
        """The values as they come, which for a formula may be negative or not finite."""
        if self._formula is None:
            return self._mixture(x)
        return np.broadcast_to(self._formula.unchecked(self._t, x), len(x))

    @property
    def formula(self) -> Coefficient | None:
        """The expression or function, if the density is not a mixture."""
        return self._formula

    @functools.cached_property
    def components(self) -> list[Component]:
        """The Gaussians, given or fitted to the samples. Empty for a formula."""
        return self._given if self._samples is None else fit_mixture(self.points, self.weights)

    @property
    def points(self) -> Floats:
        """The samples, read and checked; none if the density is given otherwise."""
        return self._sample_set.points

    @property
    def weights(self) -> Floats | None:
        """One for each of the points, or None if they count equally."""
        return self._sample_set.weights

    @property
    def notes(self) -> list[str]:
        """Lines for the progress display, which say what was read."""
        return [] if self._samples is None else [f"{self._source}: {self._sample_set.account}"]

    @property
    def warnings(self) -> list[str]:
        """Guesses made in reading the samples, and doubts about them."""
        found = list(self._sample_set.warnings)
        count = math.inf if self.weights is None else effective_count(self.weights)
        if count < MIN_SAMPLES:
            found.append(f"the weights are so uneven that the points are worth only {count:.2g} samples")
        return [f"{self._source}: {text}" for text in found]

    @property
    def _file_name(self) -> str | None:
        if self._samples is None or not isinstance(self._samples.points, str | os.PathLike):
            return None
        return os.fspath(self._samples.points)

    @property
    def _source(self) -> str:
        """The samples, as a message names them."""
        key = f"{self.key}.samples"
        return key if self._file_name is None else f"{key}: {self._file_name}"

    @functools.cached_property
    def _sample_set(self) -> SampleSet:
        if self._samples is None:
            return SampleSet(np.empty((0, len(self._states))), None, "", [])
        try:
            found = read_samples(self._samples, self._states, self._constants)
            check_spread(found)
        except InputError as error:
            cause = str(error)
            if self._file_name is not None:
                cause = cause.removeprefix(f"{Path(self._file_name)}: ")
            raise InputError(f"{self._source}: {cause}") from None
        return found

    def _checked_gaussians(self, parts: Sequence[Gaussian]) -> list[Component]:
        components = [self._component(f"{self.key}.gaussians[{i}]", part) for i, part in enumerate(parts)]
        if not any(weight > 0 for weight, _, _ in components):
            raise InputError(f"{self.key}.gaussians: needs at least one Gaussian of positive weight")
        return components

    def _component(self, key: str, part: Gaussian) -> Component:
        if not isinstance(part, Gaussian):
            raise InputError(f"{key}: expected Gaussian(mean, covariance), got {checks.brief(part)}")
        n = len(self._states)
        weight = float(checks.array(f"{key}.weight", part.weight, (), self._constants))
        if weight < 0:
            raise InputError(f"{key}.weight: a negative weight makes a negative density")
        covariance = checks.positive_definite(f"{key}.covariance", part.covariance, n, self._constants)
        mean = checks.array(f"{key}.mean", part.mean, (n,), self._constants)
        return weight, mean, covariance

    def _mixture(self, x: Floats) -> Floats:
        values = np.zeros(len(x))
        for weight, mean, covariance in self.components:
            values += weight * np.exp(log_gaussian(x, mean, covariance))
        return values / sum(weight for weight, _, _ in self.components)


def _gaussians_or_function(key: str, model: Any, states: Sequence[str]) -> list[Gaussian] | Callable[[Floats], Floats]:
    reading = read_distribution(key, model, states)
    if callable(reading):
        return reading
    return [Gaussian(mean, covariance, weight) for weight, mean, covariance in reading]


type Distribution = Any  # one of SciPy's or scikit-learn's, which share no base class
type DensityLike = Gaussian | Sequence[Gaussian] | Samples | str | Callable[[Floats], ArrayLike] | Distribution
