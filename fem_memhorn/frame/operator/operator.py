"""The backward equation on a moving lattice, as −∂t S′ = K(t, S′) along the nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Damping
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.operator import kernels
from fem_memhorn.frame.operator.hamiltonian import hamiltonian
from fem_memhorn.frame.operator.limiter import beyond_noise, beyond_reference, roughness
from fem_memhorn.frame.operator.open_ends import OpenEnds
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.frame.operator.stencils import stretched, unit_stencils
from fem_memhorn.frame.operator.system import Jacobian, Mixed, ShellSystem
from fem_memhorn.frame.operator.terms import Dynamics, Terms
from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.storage.history import History

CALM = 1 / 12  # of the frame's width over the horizon: the least speed that the damping assumes
SHOCK = 1.0  # times the jump in velocity over a cell; with less, a ridge in S leaves a spike behind
UNCOUPLED = 1e-6  # a correlation of the noise along two axes that is only round-off


def sides(marked: Flags, counts: Ints) -> Floats:
    """For each axis and node: −1 on its low end and 1 on its high end, if these are `marked`."""
    found = np.zeros((len(counts), *counts))
    for k, ends in enumerate(marked):
        np.moveaxis(found[k], k, -1)[..., [0, -1]] = ends * [-1, 1]
    return found.reshape(len(counts), -1)


@dataclass
class AxisTables:
    """One axis at one time, as the kernels take it."""

    offsets: Ints
    run: int
    local: Floats  # the first derivative, the damping and the second derivative
    outer: Floats
    mean: Floats
    spacings: Floats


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
        self.comm, self._dynamics = comm, dynamics
        self._times, self._scratch, is_monotone = times, scratch, damping == Damping.MONOTONE
        self._motion, space = Motion(frame), dynamics.space
        self.slab = slab = Slab(comm, tuple(map(int, frame.counts)), bool(space.periodic[0]))
        self.size, self.whole_size, self.nodes = slab.size, slab.whole_size, slab.nodes
        ends = zip(frame.counts.tolist(), space.periodic.tolist(), map(tuple, space.walls.tolist()), strict=True)
        self._units = [unit_stencils(*end, is_monotone) for end in ends]
        self._calm = CALM * frame.counts / np.ptp(frame.times)
        n = len(frame.counts)
        outward = np.ascontiguousarray(sides(space.open_ends | space.walls, frame.counts)[:, slab.nodes], np.int8)
        open_sides = sides(space.open_ends, frame.counts)[:, slab.nodes]
        self._is_inner, self._open_ends = open_sides == 0, OpenEnds(open_sides, len(times), scratch)
        self._edges = outward, space.walls, dynamics.problem.input_limits is None
        self._shock = 0.0 if is_monotone else SHOCK
        self._padded = slab.padded()
        self._spacings, self._rate = np.empty((n, slab.size)), np.empty(slab.size)
        self._linearised_at: Floats | None = None
        self._selected: tuple[int, float] | None = None
        is_limited = damping == Damping.LIMITED
        self._roughnesses = History(len(times), n * slab.size, scratch) if is_limited else None
        self._rough, self._is_judged = np.zeros((n, slab.size if is_limited else 1)), False
        self._field: Callable[[int], Floats] | None = None
        self._has_one_row = frame.is_still and dynamics.is_autonomous
        self._unstored = [] if frame.has_reference else ["push", "reference_slope"]  # half the table, and all zero
        self._tabulate(1.0)

    def feel(self, field: Callable[[int], Floats]) -> None:
        self._field, self._selected = field, None

    def select(self, stage: int, mismatch: float = 1.0) -> None:
        self._is_judged = False
        if self._selected == (stage, mismatch):
            return
        if mismatch != self._mismatch:
            self._tabulate(mismatch)
        index = 0 if self._has_one_row else stage
        row, first, parts = self._table[index], 0, {}
        for name, shape in self._shapes.items():
            last = first + math.prod(shape)
            parts[name] = row[first:last].reshape(shape)
            first = last
        self._terms, self._axes = Terms(**parts, **self._zeros), self._tables[index]
        if self._field is not None:
            self._terms.add_field(self._field(stage)[:, self.nodes], self._unshears[index])
        self._spacings = np.empty_like(self._spacings)
        for k, axis in enumerate(self._axes):
            self._spacings[k].reshape(-1, len(axis.spacings), self.slab.strides[k])[:] = axis.spacings[:, None]
        if self._roughnesses is not None:
            self._rough = self._roughnesses[stage].reshape(self._rough.shape)
        self._mixed = [term for k in self._coupled for term in self._mixed_terms(k)]
        self._selected, self._linearised_at = (stage, mismatch), None

    def rate(self, value: Floats) -> Floats:
        self._linearise(value, may_judge=True)
        rate = self._rate.copy()
        for term in self._mixed:
            term.add(self.slab, self._padded, rate)
        return rate

    def jacobian(self, value: Floats) -> Jacobian:
        is_known = self._linearised_at is not None and bool((value == self._linearised_at).all())
        if not (is_known if self.comm.size == 1 else self.comm.allreduce(is_known, MPI.LAND)):
            self._linearise(value)
        stencils = [(axis.local, axis.run, axis.offsets) for axis in self._axes]
        return Jacobian(stencils, self._weights, self._spacings, self._mixed)

    def system(self, transposed: bool) -> ShellSystem:
        return ShellSystem(self.comm, self.slab, self.jacobian, transposed)

    def whole(self, part: Floats) -> Floats:
        return self.slab.whole(part)

    def check(self) -> None:
        self._table.check()
        self._open_ends.slopes.check()
        if self._roughnesses is not None:
            self._roughnesses.check()

    def _linearise(self, value: Floats, may_judge: bool = False) -> None:
        slab, terms = self.slab, self._terms
        assert self._selected is not None
        stage, must_judge = self._selected[0], may_judge and not self._is_judged
        slab.spread(value, self._padded)
        # One array serves as both, since large frames outgrow the cache. It is new, as a matrix may hold the last.
        self._differences = self._weights = np.empty((len(self._axes), 3, slab.size))
        for axis, differences in zip(self._axes, self._differences, strict=True):
            for table, out in zip(axis.local, differences, strict=True):
                kernels.apply(table, axis.run, axis.offsets, self._padded, slab.origin, out, False)
        if must_judge:  # once for each stage. Newton and the forward sweep then take the findings as given
            self._open_ends.find(stage, self._differences, terms, self._limits)
        self._open_ends.complete(stage, self._differences, self._spacings)
        if must_judge and self._roughnesses is not None:
            self._roughnesses[stage] = self._find_roughness().ravel()
        self._is_judged |= may_judge
        fields = (terms.drift, terms.push, terms.source, terms.inputs, self._limits, terms.noise)
        damping = (self._spacings, self._calm, self._shock, self._is_steady, self._rough)
        hamiltonian(self._differences, *fields, *damping, *self._edges, self._rate)
        self._linearised_at = self._padded[slab.own]

    def _find_roughness(self) -> Floats:
        for k, (axis, differences) in enumerate(zip(self._axes, self._differences, strict=True)):
            self._rough[k] = roughness(self.slab, differences, axis.mean, axis.run, axis.offsets)
        self._rough *= beyond_noise(self._terms, self._limits, self._differences, self._spacings)
        self._rough *= beyond_reference(self._terms, self._differences)
        return self._rough

    def _mixed_terms(self, k: int) -> list[Mixed]:
        """Σ_kj ∂k ∂j S for j > k. Each half has its own form at a wall, which makes the reflection conormal."""
        a = self._axes[k]
        outer, local = (Mixed((table, a.run, a.offsets), []) for table in (a.outer, a.local[0]))
        for j in self._coupled[k]:
            b, weight = self._axes[j], self._terms.noise[k, j] * (self._is_inner[k] & self._is_inner[j])
            if self._dynamics.space.walls[[k, j]].any():
                outer.then.append((weight / 2, (b.local[0], b.run, b.offsets)))
                local.then.append((weight / 2, (b.outer, b.run, b.offsets)))
            else:
                outer.then.append((weight, (b.outer, b.run, b.offsets)))
        return [term for term in (outer, local) if term.then]

    def _axis_tables(self, k: int, spacings: Floats) -> list[AxisTables]:
        """At all the times, from a row of spacings for each."""
        stencils = stretched(self._units[k], spacings[:, None])
        bands = np.stack([stencils.first, stencils.damping, stencils.second, stencils.outer, stencils.mean], 1)
        tables, run = self.slab.table(bands, k)
        offsets, own = stencils.offsets * self.slab.strides[k], spacings[:, self.slab.layers] if k == 0 else spacings
        return [
            AxisTables(offsets, run, table[:3], table[3], table[4], row) for table, row in zip(tables, own, strict=True)
        ]

    def _tabulate(self, mismatch: float) -> None:
        n = len(self._units)
        is_coupled, spacings = np.zeros((n, n), bool), []
        times = self._times[:1] if self._has_one_row else self._times
        self._unshears: list[Floats] = []
        with together(self.comm):
            for stage, t in enumerate(times):
                placed = self._motion.at(t)
                spacings.append(placed[0].spacings)
                self._unshears.append(placed[0].unshear)
                terms = self._dynamics.terms(t, placed, self._motion.rates(t), self.slab.layers, mismatch)
                parts = dict(vars(terms))
                self._zeros = {name: parts.pop(name) for name in self._unstored}
                row = np.concatenate([part.ravel() for part in parts.values()])
                if stage == 0:
                    self._shapes = {name: part.shape for name, part in parts.items()}
                    self._table = History(len(times), len(row), self._scratch)
                self._table[stage] = row
                sizes = abs(terms.noise).max(2)
                is_coupled |= sizes > UNCOUPLED * np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal()))
            self._limits = self._dynamics.limits(len(terms.push))
            self._is_steady = self._dynamics.is_bang_bang and mismatch == 1
        by_axis = [self._axis_tables(k, np.array(along)) for k, along in enumerate(zip(*spacings, strict=True))]
        self._tables = list(zip(*by_axis, strict=True))
        is_coupled = np.triu(np.any(self.comm.allgather(is_coupled), axis=0), 1)
        self._coupled = {k: np.flatnonzero(row).tolist() for k, row in enumerate(is_coupled) if row.any()}
        self._mismatch = mismatch
