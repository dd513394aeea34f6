"""The terms and the stencils of every stage, worked out once for all the sweeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.operator.differences import Axis, Mixed
from fem_memhorn.frame.operator.kernels import Stencil, laid_out
from fem_memhorn.frame.operator.open_ends import sides
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.frame.operator.stencils import Bands, stretched, unit_bands
from fem_memhorn.frame.operator.terms import Dynamics, Terms, with_field
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Flags, Floats
from fem_memhorn.runtime.parallel import together
from fem_memhorn.storage.history import History


class Coefficients(NamedTuple):
    """All that K is made of at one stage, on this rank's nodes."""

    terms: Terms
    limits: Floats
    axes: Sequence[Axis]
    mixed: Sequence[Mixed]
    spacings: Floats  # by axis and node


@dataclass(frozen=True)
class Layout:
    """A frame as one rank sees it, and the times of its stages."""

    comm: MPI.Comm
    frame: Frame
    slab: Slab
    times: Floats
    is_monotone: bool
    scratch: Path


class _Coupling(NamedTuple):
    """A later axis, with which the noise along an earlier one is correlated."""

    axis: int
    is_inner: Flags  # on neither axis's open ends
    has_walls: bool


class Tables:
    """For one mismatch. Making them is collective."""

    def __init__(self, layout: Layout, dynamics: Dynamics, mismatch: float) -> None:
        frame = layout.frame
        self._slab = layout.slab
        self._is_steady = frame.is_still and dynamics.is_autonomous
        times = layout.times[:1] if self._is_steady else layout.times
        motion = Motion(frame)
        self._unshears: list[Floats] = []
        spacings: list[list[Floats]] = []
        is_correlated = np.zeros((len(frame.counts),) * 2, bool)
        with together(layout.comm):
            for row, t in enumerate(times):
                lattice, reference = motion.at(t)
                terms = dynamics.terms(t, (lattice, reference), motion.rates(t), layout.slab.layers, mismatch)
                if row == 0:
                    self._terms = _TermsHistory(terms, len(times), frame.has_reference, layout.scratch)
                    self._limits = dynamics.limits(len(terms.push))
                self._terms[row] = terms
                self._unshears.append(lattice.unshear)
                spacings.append(lattice.spacings)
                is_correlated |= _correlated_axes(terms.noise)
        self._axes = _axes_by_time(layout, dynamics, spacings)
        self._couplings = _couplings(layout, dynamics, np.any(layout.comm.allgather(is_correlated), axis=0))
        self._steady = self._read(0) if self._is_steady else None

    def at(self, row: int, field: Floats | None) -> Coefficients:
        found = self._steady or self._read(row)
        if field is None:
            return found
        unshear = self._unshears[0 if self._is_steady else row]
        return found._replace(terms=with_field(found.terms, field[:, self._slab.nodes], unshear))

    def check(self) -> None:
        self._terms.check()

    def _read(self, row: int) -> Coefficients:
        terms = self._terms[row]
        axes = self._axes[row]
        spacings = np.empty((len(axes), self._slab.size))
        for axis, stride, at_nodes in zip(axes, self._slab.strides, spacings, strict=True):
            at_nodes.reshape(-1, len(axis.spacings), stride)[:] = axis.spacings[:, None]
        mixed = []
        for k, couplings in self._couplings.items():
            mixed += _mixed_terms(axes, k, couplings, terms.noise)
        return Coefficients(terms, self._limits, axes, mixed, spacings)


class _TermsHistory:
    """`Terms` at each time, shaped like the `first`."""

    def __init__(self, first: Terms, rows: int, has_reference: bool, scratch: Path) -> None:
        # With no reference these are zero, and would be half of each row.
        unstored = [] if has_reference else ["push", "reference_slope"]
        shapes = {name: part.shape for name, part in first._asdict().items()}
        self._zeros = {name: np.zeros(shapes.pop(name)) for name in unstored}
        self._places: dict[str, tuple[slice, tuple[int, ...]]] = {}
        width = 0
        for name, shape in shapes.items():
            self._places[name] = slice(width, width + math.prod(shape)), shape
            width += math.prod(shape)
        self._history = History(rows, width, scratch)

    def __setitem__(self, row: int, terms: Terms) -> None:
        self._history[row] = np.concatenate([getattr(terms, name).ravel() for name in self._places])

    def __getitem__(self, row: int) -> Terms:
        numbers = self._history[row]
        stored = {name: numbers[place].reshape(shape) for name, (place, shape) in self._places.items()}
        return Terms(**stored, **self._zeros)

    def check(self) -> None:
        self._history.check()


def _axes_by_time(layout: Layout, dynamics: Dynamics, spacings: list[list[Floats]]) -> list[tuple[Axis, ...]]:
    """From the spacings by time and axis."""
    space = dynamics.space
    by_axis = []
    for k, along in enumerate(zip(*spacings, strict=True)):
        low_wall, high_wall = space.walls[k].tolist()
        unit = unit_bands(
            int(layout.frame.counts[k]), bool(space.periodic[k]), (low_wall, high_wall), layout.is_monotone
        )
        by_axis.append(_axis_at_each_time(layout.slab, k, unit, np.array(along)))
    return list(zip(*by_axis, strict=True))


def _axis_at_each_time(slab: Slab, k: int, unit: Bands, spacings: Floats) -> list[Axis]:
    """From a row of spacings for each time."""
    bands = stretched(unit, spacings[:, None])
    stacked = np.stack([bands.first, bands.damping, bands.second, bands.outer, bands.mean], axis=1)
    own = slab.layers if k == 0 else slice(None)
    tables, run, offsets = laid_out(stacked[..., own], bands.offsets, slab.shape, k)
    axes = []
    for table, own_spacings in zip(tables, spacings[:, own], strict=True):
        local, first, outer, mean = (Stencil(part, run, offsets) for part in (table[:3], table[0], table[3], table[4]))
        axes.append(Axis(local, first, outer, mean, own_spacings))
    return axes


def _correlated_axes(noise: Floats) -> Flags:
    sizes = abs(noise).max(2)
    variances = sizes.diagonal()
    is_correlated: Flags = sizes > SINGLE_ROUND_OFF * np.sqrt(np.outer(variances, variances))
    return is_correlated


def _couplings(layout: Layout, dynamics: Dynamics, is_correlated: Flags) -> dict[int, list[_Coupling]]:
    """For each axis that has any."""
    space = dynamics.space
    is_inner = sides(space.open_ends, layout.frame.counts)[:, layout.slab.nodes] == 0
    found: dict[int, list[_Coupling]] = {}
    for k, j in np.argwhere(np.triu(is_correlated, 1)).tolist():
        coupling = _Coupling(j, is_inner[k] & is_inner[j], bool(space.walls[[k, j]].any()))
        found.setdefault(k, []).append(coupling)
    return found


def _mixed_terms(axes: Sequence[Axis], k: int, couplings: list[_Coupling], noise: Floats) -> list[Mixed]:
    """Σ_kj ∂k ∂j S for j > k. Each half has its own form at a wall, which makes the reflection conormal."""
    after_outer = Mixed(axes[k].outer, [])
    after_first = Mixed(axes[k].first, [])
    for coupling in couplings:
        later = axes[coupling.axis]
        weight = noise[k, coupling.axis] * coupling.is_inner
        if coupling.has_walls:
            after_outer.then.append((weight / 2, later.first))
            after_first.then.append((weight / 2, later.outer))
        else:
            after_outer.then.append((weight, later.outer))
    return [term for term in (after_outer, after_first) if term.then]
