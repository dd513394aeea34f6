"""Assembling the nonlinear forms, by the loops in `loops.c` around FFCx's kernels.

A kernel is so short that DOLFINx's general assembler spends most of its time on calling it, gathering geometry and
searching the matrix. These forms need no geometry, and each entry's place is known.
"""

import functools
import hashlib
import importlib.util
import re
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import cffi
import ffcx.codegeneration
import ffcx.compiler
import numpy as np

from fem_memhorn.mesh.operator.compiler import FLAGS, OPTIONS, from_cache
from fem_memhorn.mesh.operator.forms import EdgeForms, GalerkinForms
from fem_memhorn.runtime.arrays import Floats, Ints

_LOOPS = Path(__file__).with_name("loops.c")
_NO_CONSTANTS = np.zeros(1)
_INLINE = "#define INLINE inline __attribute__((always_inline))\n"


class Assembler:
    """`weights` has a column for each element, and `nodes` a row of 32-bit numbers. Cells need their `edges_of`."""

    def __init__(
        self,
        forms: EdgeForms | GalerkinForms,
        weights: Floats,
        nodes: np.ndarray,
        constants: Floats = _NO_CONSTANTS,
        edges: tuple[Ints, Ints] | None = None,
    ) -> None:
        module = _module(forms, nodes.shape[1], len(weights), len(constants))
        self._loops, self._doubles = module.lib, functools.partial(module.ffi.from_buffer, "double[]")
        numbers = functools.partial(module.ffi.from_buffer, "uint32_t[]")
        self._elements = len(nodes), self._doubles(weights), numbers(nodes), self._doubles(constants)
        self._places = numbers(nodes if edges is None else np.ascontiguousarray(edges[1], np.uint32))
        self._pairs, self._adds = 2 * len(nodes if edges is None else edges[0]), edges is not None

    def vector(self, value: Floats, sums: Floats) -> None:
        sums[:] = 0
        self._loops.assemble_vector(*self._elements, self._doubles(value), self._doubles(sums))

    def matrix(self, value: Floats, scales: Floats) -> Floats:
        """The diagonal, and then each edge's entries (i, j) and (j, i), with each row times its scale."""
        entries = np.empty(len(value) + self._pairs)
        entries[: None if self._adds else len(value)] = 0
        arrays = map(self._doubles, (value, scales, entries, entries[len(value) :]))
        self._loops.assemble_matrix(*self._elements, self._places, *arrays)
        return entries


@functools.cache
def _module(forms: EdgeForms | GalerkinForms, nodes: int, weights: int, constants: int) -> Any:
    kernels = {"HAMILTONIAN": forms.hamiltonian, "GENERATOR": forms.generator}
    loops = f"#define NODES {nodes}\n#define WEIGHTS {weights}\n#define CONSTANTS {constants}\n{_LOOPS.read_text()}"
    recipe = [loops, *(form.signature() for form in kernels.values())]
    name = "loops_" + hashlib.sha256(repr(recipe).encode()).hexdigest()

    def load(folder: Path) -> Any:
        file = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
        if not file.exists():
            _build(name, kernels, loops, file)
        spec: Any = importlib.util.spec_from_file_location(name, file)
        return importlib.util.module_from_spec(spec)

    return from_cache(load)


def _build(name: str, kernels: dict[str, Any], loops: str, file: Path) -> None:
    source = _INLINE
    for macro, form in kernels.items():
        (_, code), _ = ffcx.compiler.compile_ufl_objects([form], dict(OPTIONS), namespace=macro)
        (kernel,) = re.findall(r"^void (tabulate_tensor\w+)", code, re.MULTILINE)
        code = re.sub(r"^ *for \(", r"#pragma GCC unroll 16\n\g<0>", code, flags=re.MULTILINE)  # so that it vectorises
        source += code.replace(f"void {kernel}", f"static INLINE void {kernel}") + f"\n#define {macro} {kernel}\n"
    builder = cffi.FFI()
    builder.cdef("".join(f"{head};" for head in re.findall(r"^void assemble[^)]*\)", loops, re.MULTILINE)))
    headers = [ffcx.codegeneration.get_include_path()]
    builder.set_source(name, source + loops, include_dirs=headers, extra_compile_args=["-std=c17", *FLAGS])
    file.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        Path(builder.compile(scratch)).replace(file)
