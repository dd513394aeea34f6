"""Stencils, as compiled loops over the nodes of a lattice, flattened in C order.

A `table` holds the bands of a stencil along one axis. Its columns repeat over the nodes, each
serving a `run` of neighbours in memory. A `padded` vector has this rank's nodes from `origin` on.
"""

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

PLAIN = 7  # the bands that are evenly spaced, and are summed in one pass; any others wrap round


@vectorised
def weigh(values: Floats, weights: Floats, out: Floats, adds: bool) -> None:
    """out = weights values, or that is added to it."""
    for i in range(len(out)):
        out[i] = weights[i] * values[i] + (out[i] if adds else 0.0)


@vectorised
def apply(table: Floats, run: int, offsets: Ints, padded: Floats, origin: int, out: Floats, transposed: bool) -> None:
    """out = T padded; or, if transposed, padded += Tᵀ out."""
    columns, stride = table.shape[1], unsigned(offsets[1] - offsets[0])
    length = run if run > 1 else columns
    for line in range(len(out) // length):
        first, column = unsigned(line * length), unsigned(line % columns)
        low = unsigned(origin + line * length + offsets[0])
        if not transposed and run > 1:
            for i in range(unsigned(length)):
                total = 0.0
                for band in range(unsigned(PLAIN)):
                    total += table[band, column] * padded[low + band * stride + i]
                out[first + i] = total
        elif not transposed:
            for i in range(unsigned(length)):
                total = 0.0
                for band in range(unsigned(PLAIN)):
                    total += table[band, i] * padded[low + band * stride + i]
                out[first + i] = total
        for far in range(0 if transposed else PLAIN, len(offsets)):
            other, tap = unsigned(origin + line * length + offsets[far]), table[far, column]
            if run > 1 and tap == 0:
                continue
            for i in range(unsigned(length)):
                weight = tap if run > 1 else table[far, i]
                if transposed:
                    padded[other + i] += weight * out[first + i]
                else:
                    out[first + i] += weight * padded[other + i]


@vectorised
def multiply(
    tables: Floats, run: int, offsets: Ints, weights: Floats, padded: Floats, origin: int, own: Floats, transposed: bool
) -> None:
    """own += B padded, for B = Σ diag(weights[j]) tables[j] over three tables; or padded += Bᵀ own.

    B is not stored, since reading its bands would take longer than making them.
    """
    columns, stride = tables.shape[2], unsigned(offsets[1] - offsets[0])
    length = run if run > 1 else columns
    for line in range(len(own) // length):
        first, column = unsigned(line * length), unsigned(line % columns)
        low = unsigned(origin + line * length + offsets[0])
        if not transposed and run > 1:  # apart from the next loop, so that each reads its tables at a fixed stride
            for i in range(unsigned(length)):
                a = b = c = 0.0
                for band in range(unsigned(PLAIN)):
                    x = padded[low + band * stride + i]
                    a += tables[0, band, column] * x
                    b += tables[1, band, column] * x
                    c += tables[2, band, column] * x
                own[first + i] += a * weights[0, first + i] + b * weights[1, first + i] + c * weights[2, first + i]
        elif not transposed:
            for i in range(unsigned(length)):
                a = b = c = 0.0
                for band in range(unsigned(PLAIN)):
                    x = padded[low + band * stride + i]
                    a += tables[0, band, i] * x
                    b += tables[1, band, i] * x
                    c += tables[2, band, i] * x
                own[first + i] += a * weights[0, first + i] + b * weights[1, first + i] + c * weights[2, first + i]
        for far in range(0 if transposed else PLAIN, len(offsets)):
            other = unsigned(origin + line * length + offsets[far])
            a, b, c = tables[0, far, column], tables[1, far, column], tables[2, far, column]
            if run > 1 and a == b == c == 0:
                continue
            for i in range(unsigned(length)):
                p, q, r = (a, b, c) if run > 1 else (tables[0, far, i], tables[1, far, i], tables[2, far, i])
                weight = p * weights[0, first + i] + q * weights[1, first + i] + r * weights[2, first + i]
                if transposed:
                    padded[other + i] += weight * own[first + i]
                else:
                    own[first + i] += weight * padded[other + i]
