"""What the time steps ask of a discretisation in space, −∂t S = K(t, S)."""

from collections.abc import Callable
from typing import Any, Protocol

from mpi4py import MPI

from fem_memhorn.runtime.arrays import Floats, Ints


class System(Protocol):
    """I − step K′(S), or its transpose, as a PETSc matrix."""

    matrix: Any
    approximation: Any  # what the preconditioner is made from, which may lag behind

    def load(self, value: Floats, step: float) -> None: ...

    def options(self, exact: bool) -> dict[str, Any]:
        """PETSc's options for the usual solver, or for the one that must not fail."""

    def attach(self, ksp: Any) -> None:
        """Meet the solver, and give it any preconditioner that options cannot name."""


class Operator(Protocol):
    """Every method is collective. Vectors hold this rank's own nodes, `nodes`, unless they are called whole."""

    comm: MPI.Comm
    size: int
    whole_size: int
    nodes: Ints

    def select(self, stage: int, mismatch: float = 1.0) -> None:
        """Move to a stage's time. A `mismatch` under 1 moves G that far from Σ/λ toward its true value."""

    def feel(self, field: Callable[[int], Floats]) -> None:
        """From now on add a crowd's field: at each stage, a row for its cost and any for its drift, on all nodes."""

    def rate(self, value: Floats) -> Floats:
        """K(S)."""

    def system(self, transposed: bool) -> System: ...

    def whole(self, part: Floats) -> Floats:
        """The vector on all the nodes, on every rank."""

    def check(self) -> None:
        """Raise any disk error that was held back."""
