"""Assembling the edge forms: compiled loops over the kernels that FFCx makes of them.

An edge's kernel is so short that DOLFINx's general assembler spends most of its time on gathering
geometry and searching the matrix. These forms need no geometry, and each entry's place is known.

`table` has a row of coefficients for each edge, of which the first two are filled here with S at its `ends`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.compiled import compiled

UNIT_INTERVAL = np.array([[0.0, 0, 0], [1, 0, 0]])


def _kernel_call(_context: Any, kernel: Any, result: Any, coefficients: Any, corners: Any) -> Any:
    """Call a UFCx kernel. All four are addresses; a cell integral with no constants reads no others."""

    def generate(_target: Any, builder: Any, _signature: Any, addresses: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        function = builder.inttoptr(addresses[0], ir.FunctionType(ir.VoidType(), [pointer] * 7).as_pointer())
        tensor, packed, geometry = (builder.inttoptr(address, pointer) for address in addresses[1:])
        builder.call(function, [tensor, packed, pointer(None), geometry, *[pointer(None)] * 3])

    return types.void(*[types.uintp] * 4), generate


_tabulate: Any = intrinsic(_kernel_call)


@compiled
def assemble_vector(kernel: int, corners: Floats, table: Floats, ends: Ints, value: Floats, sums: Floats) -> None:
    local = np.empty(2)
    sums[:] = 0
    for edge in range(len(ends)):
        i, j = ends[edge, 0], ends[edge, 1]
        table[edge, 0], table[edge, 1] = value[i], value[j]
        local[0] = local[1] = 0
        _tabulate(kernel, local.ctypes.data, _row(table, edge), corners.ctypes.data)
        sums[i] += local[0]
        sums[j] += local[1]


@compiled
def assemble_matrix(kernel: int, corners: Floats, table: Floats, ends: Ints, value: Floats, scales: Floats) -> Floats:
    """The diagonal, and then each edge's entries (i, j) and (j, i), with each row times its scale."""
    count, local = len(value), np.empty(4)
    entries = np.empty(count + 2 * len(ends))
    entries[:count] = 0
    for edge in range(len(ends)):
        i, j = ends[edge, 0], ends[edge, 1]
        table[edge, 0], table[edge, 1] = value[i], value[j]
        local[0] = local[1] = local[2] = local[3] = 0
        _tabulate(kernel, local.ctypes.data, _row(table, edge), corners.ctypes.data)
        entries[i] += scales[i] * local[0]
        entries[count + 2 * edge] = scales[i] * local[1]
        entries[count + 2 * edge + 1] = scales[j] * local[2]
        entries[j] += scales[j] * local[3]
    return entries


@compiled
def _row(table: Floats, edge: int) -> Any:
    return table.ctypes.data + np.uintp(edge * table.strides[0])
