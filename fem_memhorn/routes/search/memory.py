"""All that the search learns during a solve. Everything else in it follows from the problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from fem_memhorn.routes.search.routes import Routes
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import Floats


@dataclass(frozen=True)
class Reach:
    """How far the search has gone."""

    low: Floats
    high: Floats
    effort: float = 0.0
    paths: int = 0
    optimised: int = 0


@dataclass(frozen=True)
class Memory:
    """It is replaced and never changed, so one that has been handed out stays as it was."""

    known: Routes  # every locally cheapest route so far
    reach: Reach
    least_cost: float = np.inf  # the lowest state and terminal cost that any route could pay
    held: list[Tube] = field(default_factory=list)  # the routes that a grid must hold
    rivals: list[Tube] = field(default_factory=list)  # those that the last challenge found, and that are not yet held

    def arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, for storing. A field that is renamed here, in `Routes` or in `Tube` changes the format."""
        arrays = _arrays("known", self.known) | _arrays("reach", self.reach)
        arrays["least_cost"] = np.array(self.least_cost)
        for name, tubes in (("held", self.held), ("rivals", self.rivals)):
            arrays[f"{name}_count"] = np.array(len(tubes))
            for k, tube in enumerate(tubes):
                arrays |= _arrays(f"{name}_{k}", tube)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Memory":
        def tubes(name: str) -> list[Tube]:
            return [_record(Tube, f"{name}_{k}", arrays) for k in range(int(arrays[f"{name}_count"]))]

        return cls(
            known=_record(Routes, "known", arrays),
            reach=_record(Reach, "reach", arrays),
            least_cost=float(arrays["least_cost"]),
            held=tubes("held"),
            rivals=tubes("rivals"),
        )


def _arrays(prefix: str, record: Routes | Reach | Tube) -> dict[str, np.ndarray]:
    return {f"{prefix}_{name}": np.asarray(value) for name, value in vars(record).items()}


def _record[T: (Routes, Reach, Tube)](kind: type[T], prefix: str, arrays: Mapping[str, np.ndarray]) -> T:
    values: dict[str, Any] = {}
    for part in fields(kind):
        array = np.asarray(arrays[f"{prefix}_{part.name}"])
        values[part.name] = array if array.ndim else array.item()
    return kind(**values)
