"""Assembling the edge forms, by the loops in `edge_loops.c` around FFCx's kernels.

An edge's kernel is so short that DOLFINx's general assembler spends most of its time on calling it, gathering
geometry and searching the matrix. These forms need no geometry, and each entry's place is known.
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
from fem_memhorn.mesh.operator.forms import EdgeForms
from fem_memhorn.runtime.arrays import Floats, Ints

_LOOPS = Path(__file__).with_name("edge_loops.c")
_INLINE = "#define INLINE inline __attribute__((always_inline))\n"


class EdgeAssembler:
    """`weights` has a column for each edge, and `ends` a row of two 32-bit node numbers."""

    def __init__(self, aligned: bool, weights: Floats, ends: Ints) -> None:
        module = _module(aligned)
        self._loops, self._doubles = module.lib, functools.partial(module.ffi.from_buffer, "double[]")
        self._edges = len(ends), self._doubles(weights), module.ffi.from_buffer("uint32_t[]", ends)

    def vector(self, value: Floats, sums: Floats) -> None:
        sums[:] = 0
        self._loops.assemble_vector(*self._edges, self._doubles(value), self._doubles(sums))

    def matrix(self, value: Floats, scales: Floats) -> Floats:
        """The diagonal, and then each edge's entries (i, j) and (j, i), with each row times its scale."""
        entries = np.empty(len(value) + 2 * self._edges[0])
        entries[: len(value)] = 0
        self._loops.assemble_matrix(*self._edges, *map(self._doubles, (value, scales, entries, entries[len(value) :])))
        return entries


@functools.cache
def _module(aligned: bool) -> Any:
    forms = EdgeForms(aligned)
    kernels = {"HAMILTONIAN": forms.hamiltonian, "GENERATOR": forms.generator}
    recipe = [_LOOPS.read_text(), *(form.signature() for form in kernels.values())]
    name = "edges_" + hashlib.sha256(repr(recipe).encode()).hexdigest()

    def load(folder: Path) -> Any:
        file = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
        if not file.exists():
            _build(name, kernels, file)
        spec: Any = importlib.util.spec_from_file_location(name, file)
        return importlib.util.module_from_spec(spec)

    return from_cache(load)


def _build(name: str, kernels: dict[str, Any], file: Path) -> None:
    source, loops = _INLINE, _LOOPS.read_text()
    for macro, form in kernels.items():
        (_, code), _ = ffcx.compiler.compile_ufl_objects([form], dict(OPTIONS), namespace=macro)
        (kernel,) = re.findall(r"^void (tabulate_tensor\w+)", code, re.MULTILINE)
        source += code.replace(f"void {kernel}", f"static INLINE void {kernel}") + f"\n#define {macro} {kernel}\n"
    builder = cffi.FFI()
    builder.cdef("".join(f"{head};" for head in re.findall(r"^void assemble[^)]*\)", loops, re.MULTILINE)))
    headers = [ffcx.codegeneration.get_include_path()]
    builder.set_source(name, source + loops, include_dirs=headers, extra_compile_args=["-std=c17", *FLAGS])
    file.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        Path(builder.compile(scratch)).replace(file)
