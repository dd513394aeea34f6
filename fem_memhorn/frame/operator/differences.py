"""Differences of S on one rank's slab, and products with K′."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_memhorn.frame.operator import kernels
from fem_memhorn.frame.operator.kernels import Stencil
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.runtime.arrays import Floats


class Axis(NamedTuple):
    """The stencils along one axis at one time."""

    local: Stencil  # three tables: the first derivative, the damping and the second derivative
    first: Stencil
    outer: Stencil
    mean: Stencil
    spacings: Floats


class Mixed(NamedTuple):
    """Σ weight ∂j ∂k, over some j > k. Only the first derivative can need other ranks' nodes."""

    first: Stencil
    then: list[tuple[Floats, Stencil]]  # each with its weight


class Jacobian(NamedTuple):
    """K′: along each axis three stencils with a weight at each node, and the mixed derivatives."""

    axes: Sequence[Axis]
    weights: Floats
    mixed: Sequence[Mixed]
    spacings: Floats  # by axis and node, for the preconditioner
    rim_slopes: Floats  # of the S that it was taken at, for the next stage's open ends


class Differencer:
    """Its arrays are only room to work in: no result refers to them, and no call reads what another left.

    Stencils do read the margins, with a weight of zero, and a transposed product may spoil them. So an object that
    makes those is used for nothing else. Every method is collective.
    """

    def __init__(self, slab: Slab) -> None:
        self._slab = slab
        self._padded = slab.padded()
        self._inner = slab.padded()  # the first of two derivatives
        self._term = np.empty(slab.size)

    def apply(self, stencil: Stencil, values: Floats) -> Floats:
        slab = self._slab
        result = np.empty(slab.size)
        slab.spread(values, self._padded)
        kernels.apply(*stencil, self._padded, slab.origin, result, False)
        return result

    def differences(self, value: Floats, axes: Sequence[Axis]) -> Floats:
        """The three along each axis, as (axes, 3, nodes)."""
        slab = self._slab
        slab.spread(value, self._padded)
        found = np.empty((len(axes), 3, slab.size))
        for k, axis in enumerate(axes):
            kernels.apply_each(*axis.local, self._padded, slab.origin, found[k])
        return found

    def differences_adding_mixed(
        self, value: Floats, axes: Sequence[Axis], mixed: Sequence[Mixed], out: Floats
    ) -> Floats:
        """Also add the mixed terms to `out`, for which the neighbours' layers then need be fetched only once."""
        found = self.differences(value, axes)
        self._add_mixed(mixed, self._padded, out)
        return found

    def multiply(self, jacobian: Jacobian, step: float, values: Floats, out: Floats) -> None:
        """out = (I − step K′) values."""
        slab = self._slab
        padded = self._padded
        np.multiply(values, -step, out=out)
        slab.spread(out, padded)
        out[:] = values
        for k, axis in enumerate(jacobian.axes):
            kernels.multiply(*axis.local, jacobian.weights[k], padded, slab.origin, out, False)
        self._add_mixed(jacobian.mixed, padded, out)

    def multiply_transposed(self, jacobian: Jacobian, step: float, values: Floats, out: Floats) -> None:
        """out = (I − step K′)ᵀ values."""
        slab = self._slab
        sums = self._padded
        slab.begin_sums(values, sums)
        np.multiply(values, -step, out=out)
        for k, axis in enumerate(jacobian.axes):
            kernels.multiply(*axis.local, jacobian.weights[k], sums, slab.origin, out, True)
        self._add_mixed_transposed(jacobian.mixed, out, sums)
        slab.collect(sums)
        out[:] = sums[slab.own]

    def _add_mixed(self, mixed: Sequence[Mixed], padded: Floats, out: Floats) -> None:
        slab = self._slab
        for first, then in mixed:
            kernels.apply(*first, padded, slab.origin, self._inner[slab.own], False)
            for weight, second in then:
                kernels.apply(*second, self._inner, slab.origin, self._term, False)
                kernels.weigh(self._term, weight, out, True)

    def _add_mixed_transposed(self, mixed: Sequence[Mixed], values: Floats, sums: Floats) -> None:
        slab = self._slab
        for first, then in mixed:
            self._inner[slab.own] = 0
            for weight, second in then:
                kernels.weigh(values, weight, self._term, False)
                kernels.apply(*second, self._inner, slab.origin, self._term, True)
            kernels.apply(*first, sums, slab.origin, self._inner[slab.own], True)
