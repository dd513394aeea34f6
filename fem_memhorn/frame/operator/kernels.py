"""Stencils, as compiled loops over the nodes of a lattice, flattened in C order.

A `table` holds the bands of a stencil along one axis. Its columns repeat over the nodes, each
serving a `run` of neighbours in memory. A `padded` vector has this rank's nodes from `origin` on.

Each loop is written out for long runs and for runs of one, so that it reads its table at a fixed stride.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_memhorn.geometry import FIRST_DERIVATIVE
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

EVEN_BANDS = len(FIRST_DERIVATIVE)  # these are evenly spaced, and are summed in one pass; any others wrap round
SHORT_RUN = 32  # a shorter loop does not vectorise well


class Stencil(NamedTuple):
    """The first three arguments of the loops. Band b of a node weighs the one `offsets[b]` further on in memory."""

    table: Floats
    run: int
    offsets: Ints


def laid_out(bands: Floats, offsets: Ints, shape: tuple[int, ...], axis: int) -> Stencil:
    """From bands whose last index runs along that axis, and offsets that count its nodes."""
    stride = math.prod(shape[axis + 1 :])
    if stride >= SHORT_RUN:
        return Stencil(np.ascontiguousarray(bands), stride, offsets * stride)
    table = bands.repeat(stride, axis=-1)
    if axis and table.shape[-1] < 2 * SHORT_RUN:  # a loop that reads a weight for each node must be longer still
        table = np.tile(table, shape[axis - 1])
    return Stencil(table, 1, offsets * stride)


@vectorised
def weigh(values: Floats, weights: Floats, out: Floats, adds: bool) -> None:
    """out = weights values, or that is added to it."""
    for i in range(len(out)):
        out[i] = weights[i] * values[i] + (out[i] if adds else 0.0)


@vectorised
def apply(table: Floats, run: int, offsets: Ints, padded: Floats, origin: int, out: Floats, transposed: bool) -> None:
    """out = T padded; or, if transposed, padded += Tᵀ out."""
    columns = table.shape[1]
    stride = unsigned(offsets[1] - offsets[0])
    length = run if run > 1 else columns
    for line in range(len(out) // length):
        first = unsigned(line * length)
        column = unsigned(line % columns)
        low = unsigned(origin + line * length + offsets[0])
        if not transposed and run > 1:
            for i in range(unsigned(length)):
                total = 0.0
                for band in range(unsigned(EVEN_BANDS)):
                    total += table[band, column] * padded[low + band * stride + i]
                out[first + i] = total
        elif not transposed:
            for i in range(unsigned(length)):
                total = 0.0
                for band in range(unsigned(EVEN_BANDS)):
                    total += table[band, i] * padded[low + band * stride + i]
                out[first + i] = total
        # What is left goes one band at a time.
        for rest in range(0 if transposed else EVEN_BANDS, len(offsets)):
            other = unsigned(origin + line * length + offsets[rest])
            tap = table[rest, column]
            if run > 1 and tap == 0:
                continue
            for i in range(unsigned(length)):
                weight = tap if run > 1 else table[rest, i]
                if transposed:
                    padded[other + i] += weight * out[first + i]
                else:
                    out[first + i] += weight * padded[other + i]


@vectorised
def apply_each(tables: Floats, run: int, offsets: Ints, padded: Floats, origin: int, out: Floats) -> None:
    """A row of `out` for each table. On a small lattice a call from Python takes as long as the work."""
    transposed = np.bool_(False)  # for a literal, Numba would compile `apply` once more
    for j in range(len(tables)):
        apply(tables[j], run, offsets, padded, origin, out[j], transposed)


@vectorised
def multiply(
    tables: Floats, run: int, offsets: Ints, weights: Floats, padded: Floats, origin: int, own: Floats, transposed: bool
) -> None:
    """own += B padded, for B = Σ diag(weights[j]) tables[j] over three tables; or padded += Bᵀ own.

    B is not stored, since reading its bands would take longer than making them.
    """
    columns = tables.shape[2]
    stride = unsigned(offsets[1] - offsets[0])
    length = run if run > 1 else columns
    for line in range(len(own) // length):
        first = unsigned(line * length)
        column = unsigned(line % columns)
        low = unsigned(origin + line * length + offsets[0])
        if not transposed and run > 1:
            for i in range(unsigned(length)):
                a = b = c = 0.0
                for band in range(unsigned(EVEN_BANDS)):
                    x = padded[low + band * stride + i]
                    a += tables[0, band, column] * x
                    b += tables[1, band, column] * x
                    c += tables[2, band, column] * x
                own[first + i] += a * weights[0, first + i] + b * weights[1, first + i] + c * weights[2, first + i]
        elif not transposed:
            for i in range(unsigned(length)):
                a = b = c = 0.0
                for band in range(unsigned(EVEN_BANDS)):
                    x = padded[low + band * stride + i]
                    a += tables[0, band, i] * x
                    b += tables[1, band, i] * x
                    c += tables[2, band, i] * x
                own[first + i] += a * weights[0, first + i] + b * weights[1, first + i] + c * weights[2, first + i]
        # What is left goes one band at a time.
        for rest in range(0 if transposed else EVEN_BANDS, len(offsets)):
            other = unsigned(origin + line * length + offsets[rest])
            a = tables[0, rest, column]
            b = tables[1, rest, column]
            c = tables[2, rest, column]
            if run > 1 and a == b == c == 0:
                continue
            for i in range(unsigned(length)):
                p = a if run > 1 else tables[0, rest, i]
                q = b if run > 1 else tables[1, rest, i]
                r = c if run > 1 else tables[2, rest, i]
                weight = p * weights[0, first + i] + q * weights[1, first + i] + r * weights[2, first + i]
                if transposed:
                    padded[other + i] += weight * own[first + i]
                else:
                    own[first + i] += weight * padded[other + i]
