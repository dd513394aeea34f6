"""How a problem is solved. Every setting has a default chosen from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks

PETSC_PREFIXES = ("backward_", "forward_")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The `[solver]` table of a problem file; `docs/reference.md` describes each entry."""

    tolerance: float = 0.005
    cost_tolerance: float | None = None
    max_epochs: int | None = None
    max_seconds: float | None = None
    mesh_size: float | Sequence[float] | None = None
    steps: int | None = None
    max_unknowns: int | None = None
    lambda_: float | None = None
    acceleration: Literal["anderson", "none"] = "anderson"
    hilbert_tolerance: float | None = None
    mismatch_continuation: bool = False
    particles: int = 20_000
    seed: int = 0
    unknowns_per_rank: int = 2_500
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("tolerance", "cost_tolerance"):
            self._convert(name, checks.positive, 1)
        for name in ("lambda_", "hilbert_tolerance", "max_seconds"):
            self._convert(name, checks.positive)
        self._convert("max_epochs", checks.count, 1, 10**6)
        self._convert("steps", checks.count, 2, checks.MAX_STEPS)
        self._convert("max_unknowns", checks.count, 100, checks.MAX_NODES)
        self._convert("particles", checks.count, 1000, 10**7)
        self._convert("seed", checks.count, 0, 2**32)
        self._convert("unknowns_per_rank", checks.count, 1, checks.MAX_NODES)
        self._convert("mesh_size", _sizes)
        if self.acceleration not in ("anderson", "none"):
            raise InputError(f"solver.acceleration: expected 'anderson' or 'none', got {self.acceleration!r}")
        if not isinstance(self.mismatch_continuation, bool):
            raise InputError("solver.mismatch_continuation: expected true or false")
        _check_petsc_options(self.petsc_options)

    @property
    def plain(self) -> bool:
        """Whether this is the paper's Algorithm 1 as printed, with nothing added."""
        return self.acceleration == "none" and self.hilbert_tolerance is not None

    @property
    def epoch_limit(self) -> int:
        default = 200 if self.plain else 1500
        return self.max_epochs or default

    def _convert(self, name: str, check: Any, *limits: float) -> None:
        """Replace the entry by its checked value. It may be None only if its default is."""
        value = getattr(self, name)
        if value is None and getattr(Settings, name) is None:
            return
        key = f"solver.{name.rstrip('_')}"
        object.__setattr__(self, name, check(key, value, *limits))


def _check_petsc_options(options: Any) -> None:
    if not isinstance(options, Mapping):
        raise InputError("solver.petsc_options: expected a table of options")
    for name, value in options.items():
        if not str(name).startswith(PETSC_PREFIXES):
            raise InputError(f"solver.petsc_options: '{name}' must start with {' or '.join(PETSC_PREFIXES)}")
        if not isinstance(value, str | int | float | None):
            raise InputError(f"solver.petsc_options.{name}: expected a number, a word, or true or false")


def _sizes(key: str, value: Any) -> float | list[float]:
    sizes = checks.array(key, value)
    if sizes.ndim > 1:
        raise InputError(f"{key}: expected one size, or one for each state")
    if sizes.ndim == 0:
        return checks.positive(key, float(sizes))
    return [checks.positive(key, size) for size in sizes]
