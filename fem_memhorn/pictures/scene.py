"""A result's fields in the user's states, whichever scheme stored them."""

import abc
import functools
from typing import Any

import numpy as np

from fem_memhorn.flight.limits import at_limits
from fem_memhorn.geometry import Lattice
from fem_memhorn.pictures.views import View, groups_of, integrated
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.solution import Solution
from fem_memhorn.storage.archive import Archive
from fem_memhorn.storage.policy_file import FILE_NAME

FAINTEST = 2e-3  # of the peak density. Below it the grid's ripples rule a conditional mean, which is tapered away.


class Scene(abc.ABC):
    """Fields come at a view's points. `observed` are the target's states."""

    def __init__(self, solution: Solution, fields: Any) -> None:
        self.fields = fields
        self.summary = solution.summary
        self.times = fields.times
        self.names: list[str] = self.summary["states"]
        self.observed: list[int] = fields["seen"].tolist() if "seen" in fields else list(range(len(self.names)))
        self.periods: Floats = np.zeros(len(self.names))
        archive = Archive(solution.folder / FILE_NAME, "policy")
        unlimited = np.tile([-np.inf, np.inf], (self.summary["inputs"], 1))
        self.limits: Floats = archive.get("limits", unlimited)
        self._view = functools.cache(self._lay_view)
        self.density = functools.lru_cache(512)(self._density)

    def views(self, states: list[int] | None = None) -> list[View]:
        """Those that show the given states, or all of them."""
        return [self._view(group) for group in groups_of(states or list(range(len(self.names))))]

    def field(self, view: View, name: str, t: float) -> Floats:
        """Its columns, or their means under ρ given the view's states.

        The control has twice as many: each input, and then whether each is at a limit.
        """
        if not view.is_marginal:
            return self._with_flags(name, self._pointwise(view, name, t))
        rho = np.maximum(self._nodal("rho", t), 0)
        sums = self._integrate(view, t, np.c_[rho, rho * self._with_flags(name, self._nodal(name, t))])
        marginal = np.maximum(sums[:, :1], 0)
        return sums[:, 1:] * marginal**3 / (marginal**4 + (FAINTEST * marginal.max()) ** 4)

    def target(self, view: View) -> Floats:
        shown = [self.observed.index(k) for k in view.states]
        return np.maximum(integrated(self._target_lattice(), self.fields["target"], shown, view.points)[:, 0], 0)

    def _density(self, view: View, t: float) -> Floats:
        return np.maximum(self._integrate(view, t, self._nodal("rho", t))[:, 0], 0)

    def _with_flags(self, name: str, values: Floats) -> Floats:
        if name != "control":
            return values
        values = values[:, : len(self.limits)]  # two inputs are stored as three
        return np.c_[values.clip(*self.limits.T), at_limits(values, self.limits).any(2)]

    @abc.abstractmethod
    def _lay_view(self, states: tuple[int, ...]) -> View: ...

    @abc.abstractmethod
    def _nodal(self, name: str, t: float) -> Floats:
        """On the solver's own nodes, one row each."""

    @abc.abstractmethod
    def _integrate(self, view: View, t: float, values: Floats) -> Floats:
        """Nodal columns, of which the first is a density, integrated over the states that the view hides."""

    @abc.abstractmethod
    def _pointwise(self, view: View, name: str, t: float) -> Floats:
        """In a view of all the states."""

    @abc.abstractmethod
    def _target_lattice(self) -> Lattice: ...
