"""What the time steps ask of a discretisation in space, −∂t S = K(t, S).

An `Operator` gives the `Equation` of any stage, an equation gives a Jacobian `J` at any S, and a `System` makes a
matrix of that. Each result depends only on the arguments, and stays valid for as long as it is kept.
Every method is collective. Vectors hold this rank's own nodes, unless they are called whole.
"""

from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

from fem_memhorn.runtime.arrays import Floats, Ints

type PetscOptions = dict[str, str | float]


class Stage(NamedTuple):
    """Which equation is meant."""

    row: int  # among the operator's times
    mismatch: float = 1.0  # under 1, G is moved only that far from Σ/λ toward its true value
    field: Floats | None = None  # a further state cost in its first row, and a drift in any others, on all nodes


class Equation[J](Protocol):
    """K at one stage."""

    @property
    def closure(self) -> Floats:
        """Data that K takes as given, though they were chosen by looking at S: a frame's slopes beyond its rim, say."""

    def evaluate(self, value: Floats) -> tuple[Floats, J]:
        """K(S) and K′(S), which may refer to `value`."""

    def jacobian(self, value: Floats) -> J:
        """K′(S) alone."""


class System[J](Protocol):
    """I − step K′(S), or its transpose, as a PETSc matrix."""

    matrix: Any
    approximation: Any  # what the preconditioner is made from, which may lag behind

    def load(self, jacobian: J, step: float) -> None: ...

    def options(self, exact: bool) -> PetscOptions:
        """For the usual solver, or for the one that must not fail."""

    def attach(self, ksp: Any) -> None:
        """Meet the solver, and give it any preconditioner that options cannot name."""


class Operator[J](Protocol):
    comm: MPI.Comm
    size: int
    whole_size: int
    nodes: Ints  # this rank's own, in the whole grid's numbering
    closure_size: int

    def equation_near(self, stage: Stage, guess: Floats, before: J | None) -> Equation[J]:
        """With a closure that suits this guess. `before` is from the solution of the sweep's last stage, if any."""

    def equation(self, stage: Stage, closure: Floats) -> Equation[J]:
        """The same equation again, from its closure."""

    def system(self, transposed: bool) -> System[J]: ...

    def whole(self, part: Floats) -> Floats:
        """The vector on all the nodes, on every rank."""

    def check(self) -> None:
        """Raise any disk error that was held back."""
