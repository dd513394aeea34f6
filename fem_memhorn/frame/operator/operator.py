"""The backward equation on a moving lattice, as −∂t S′ = K(t, S′) along the nodes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Damping
from fem_memhorn.frame.operator.differences import Differencer, Jacobian, Mixed
from fem_memhorn.frame.operator.hamiltonian import Boundary, Upwinding, add_hamiltonian
from fem_memhorn.frame.operator.limiter import first_order_shares
from fem_memhorn.frame.operator.open_ends import OpenEnds, sides
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.frame.operator.system import ShellSystem
from fem_memhorn.frame.operator.tables import Coefficients, Layout, Tables
from fem_memhorn.frame.operator.terms import Dynamics
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.stepping.memo import LastResult
from fem_memhorn.stepping.operator import Stage

CALM = 1 / 12  # of the frame's width over the horizon: the least speed that the damping assumes


class Equation(NamedTuple):
    """A `stepping.Equation`. Its closure is the slopes beyond the open ends, and where the limiter acts."""

    differencer: Differencer
    open_ends: OpenEnds
    boundary: Boundary
    coefficients: Coefficients
    upwinding: Upwinding
    slopes_beyond: Floats

    @property
    def closure(self) -> Floats:
        return np.concatenate([self.slopes_beyond, self.upwinding.first_order.ravel()])

    def evaluate(self, value: Floats) -> tuple[Floats, Jacobian]:
        return self._evaluate(value, self.coefficients.mixed)

    def jacobian(self, value: Floats) -> Jacobian:
        _, jacobian = self._evaluate(value, mixed=())  # those terms are linear, so K′ needs no value of them
        return jacobian

    def _evaluate(self, value: Floats, mixed: Sequence[Mixed]) -> tuple[Floats, Jacobian]:
        own = self.coefficients
        rate = own.terms.source.copy()
        differences = self.differencer.differences_adding_mixed(value, own.axes, mixed, rate)
        rim_slopes = self.open_ends.complete(differences, self.slopes_beyond, own.spacings)
        weights = add_hamiltonian(rate, differences, own.terms, own.limits, own.spacings, self.upwinding, self.boundary)
        return rate, Jacobian(own.axes, weights, own.mixed, own.spacings, rim_slopes)


class Operator:
    """A `stepping.Operator`."""

    def __init__(
        self,
        comm: MPI.Comm,
        dynamics: Dynamics,
        frame: Frame,
        times: Floats,
        scratch: Path,
        damping: int = Damping.LIGHT,
    ) -> None:
        space = dynamics.space
        slab = Slab(comm, tuple(frame.counts.tolist()), bool(space.periodic[0]))
        self.comm = comm
        self.size = slab.size
        self.whole_size = slab.whole_size
        self.nodes = slab.nodes
        self._dynamics = dynamics
        self._layout = Layout(comm, frame, slab, times, damping == Damping.MONOTONE, scratch)
        self._differencer = Differencer(slab)
        self._open_ends = OpenEnds(sides(space.open_ends, frame.counts)[:, slab.nodes])
        outward = sides(space.open_ends | space.walls, frame.counts)[:, slab.nodes]
        is_unlimited = dynamics.problem.input_limits is None
        self._boundary = Boundary(np.ascontiguousarray(outward, np.int8), space.walls, is_unlimited)
        self._calm = CALM * frame.counts / np.ptp(frame.times)
        self._has_limiter = damping == Damping.LIMITED
        # With no limiter, a single column of zeros stands for its shares at all the nodes.
        self.closure_size = self._open_ends.faces + len(frame.counts) * (slab.size if self._has_limiter else 1)
        self._tables = LastResult[float, Tables]()
        self._tables.get(1.0, self._tabulate)  # a fault in a coefficient shows now, and not in a sweep

    def equation_near(self, stage: Stage, guess: Floats, before: Jacobian | None) -> Equation:
        own = self._coefficients(stage)
        if before is None:
            differences = self._differencer.differences(guess, own.axes)
            rim_slopes = self._open_ends.complete(differences, np.zeros(self._open_ends.faces), own.spacings)
        else:
            rim_slopes = before.rim_slopes
        beyond = self._open_ends.slopes_beyond(rim_slopes, own.terms, own.limits)
        first_order = np.zeros((len(own.axes), 1))
        if self._has_limiter:
            differences = self._differencer.differences(guess, own.axes)
            self._open_ends.complete(differences, beyond, own.spacings)
            first_order = first_order_shares(self._differencer, own, differences)
        return self._equation(stage, own, beyond, first_order)

    def equation(self, stage: Stage, closure: Floats) -> Equation:
        own = self._coefficients(stage)
        beyond = closure[: self._open_ends.faces]
        first_order = closure[self._open_ends.faces :].reshape(len(own.axes), -1)
        return self._equation(stage, own, beyond, first_order)

    def system(self, transposed: bool) -> ShellSystem:
        return ShellSystem(self.comm, self._layout.slab, transposed)

    def whole(self, part: Floats) -> Floats:
        return self._layout.slab.whole(part)

    def check(self) -> None:
        if self._tables.value is not None:
            self._tables.value.check()

    def _equation(self, stage: Stage, coefficients: Coefficients, beyond: Floats, first_order: Floats) -> Equation:
        upwinding = Upwinding(
            calm=self._calm,
            damps_shocks=not self._layout.is_monotone,
            is_steady=bool(self._dynamics.is_bang_bang and stage.mismatch == 1),
            first_order=first_order,
        )
        return Equation(self._differencer, self._open_ends, self._boundary, coefficients, upwinding, beyond)

    def _coefficients(self, stage: Stage) -> Coefficients:
        return self._tables.get(stage.mismatch, self._tabulate).at(stage.row, stage.field)

    def _tabulate(self, mismatch: float) -> Tables:
        return Tables(self._layout, self._dynamics, mismatch)
