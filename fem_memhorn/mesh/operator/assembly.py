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
from typing import Any, NamedTuple

import cffi
import ffcx.codegeneration
import ffcx.compiler
import numpy as np

from fem_memhorn.mesh.operator.compiler import FLAGS, OPTIONS, from_cache
from fem_memhorn.mesh.operator.forms import EdgeForms, GalerkinForms
from fem_memhorn.runtime.arrays import Floats, Ints

_LOOPS = Path(__file__).with_name("loops.c")
# A kernel vectorises only if all its own loops are unrolled, and on tetrahedra they outgrow GCC's usual limit.
_FLAGS = ["-std=c17", *FLAGS, "--param=max-completely-peeled-insns=4000"]
_PRELUDE = "#include <ufcx.h>\n#define INLINE inline __attribute__((always_inline))\n"
_KERNEL_NAME = re.compile(r"^void (tabulate_tensor\w+)\(", re.MULTILINE)
_LOOP_HEAD = re.compile(r"^void assemble[^)]*\)", re.MULTILINE)


class FormData(NamedTuple):
    weights: Floats  # in C order, with a column for each element
    constants: Floats = np.zeros(1)  # C has no empty arrays


class Assembler:
    """For elements whose `nodes` are rows of 32-bit numbers. Cells need their `edges_of`. Vectors include ghosts."""

    def __init__(
        self, forms: EdgeForms | GalerkinForms, nodes: np.ndarray, edges: tuple[Ints, Ints] | None = None
    ) -> None:
        module = _module(forms, nodes.shape[1])
        self._loops = module.lib
        self._doubles = functools.partial(module.ffi.from_buffer, "double[]")
        self._elements = len(nodes)
        self._nodes = module.ffi.from_buffer("uint32_t[]", nodes)
        self._is_on_cells = edges is not None
        if edges is None:
            self._edges = len(nodes)
            self._places = module.ffi.NULL
        else:
            distinct, places = edges
            self._edges = len(distinct)
            self._places = module.ffi.from_buffer("uint32_t[]", np.ascontiguousarray(places, np.uint32))

    def vector(self, data: FormData, value: Floats) -> Floats:
        sums = np.zeros(len(value))
        self._loops.assemble_vector(*self._arguments(data), self._doubles(value), self._doubles(sums))
        return sums

    def matrix(self, data: FormData, value: Floats, scales: Floats) -> Floats:
        """The diagonal, and then each edge's entries (i, j) and (j, i), with each row times its scale."""
        entries = np.empty(len(value) + 2 * self._edges)
        diagonal = entries[: len(value)]
        pairs = entries[len(value) :]
        diagonal[:] = 0
        if self._is_on_cells:  # several add to each pair, where an edge just writes its own
            pairs[:] = 0
        arrays = map(self._doubles, (value, scales, diagonal, pairs))
        self._loops.assemble_matrix(*self._arguments(data), self._places, *arrays)
        return entries

    def _arguments(self, data: FormData) -> tuple[Any, ...]:
        return self._elements, self._doubles(data.weights), self._nodes, self._doubles(data.constants)


@functools.cache
def _module(forms: EdgeForms | GalerkinForms, nodes: int) -> Any:
    kernels = {"HAMILTONIAN": forms.hamiltonian, "GENERATOR": forms.generator}
    sizes = {"NODES": nodes, "WEIGHTS": forms.weights.ufl_shape[0], "CONSTANTS": max(forms.constants, 1)}
    loops = "".join(f"#define {name} {size}\n" for name, size in sizes.items()) + _LOOPS.read_text()
    recipe = [_FLAGS, _PRELUDE, _KERNEL_NAME.pattern, loops, *(form.signature() for form in kernels.values())]
    name = "loops_" + hashlib.sha256(repr(recipe).encode()).hexdigest()

    def load(folder: Path) -> Any:
        file = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
        if not file.exists():
            _build(name, kernels, loops, file)
        spec: Any = importlib.util.spec_from_file_location(name, file)
        return importlib.util.module_from_spec(spec)

    return from_cache(load)


def _build(name: str, kernels: dict[str, Any], loops: str, file: Path) -> None:
    source = _PRELUDE + "".join(_kernel_source(macro, form) for macro, form in kernels.items()) + loops
    builder = cffi.FFI()
    builder.cdef("".join(f"{head};" for head in _LOOP_HEAD.findall(loops)))
    headers = [ffcx.codegeneration.get_include_path()]
    builder.set_source(name, source, include_dirs=headers, extra_compile_args=_FLAGS)
    file.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        Path(builder.compile(scratch)).replace(file)


def _kernel_source(macro: str, form: Any) -> str:
    """FFCx's code as it comes, with a macro for its kernel.

    Declared inline beforehand, the kernel is vectorised with the loop around it, which makes assembly three times as
    fast. UFCx does not promise the kernel's name, so if it is not found the call goes through UFCx's pointer.
    """
    (_, code), _ = ffcx.compiler.compile_ufl_objects([form], dict(OPTIONS), {id(form): "only"}, namespace=macro)
    names = _KERNEL_NAME.findall(code)
    if len(names) != 1:
        return f"{code}\n#define {macro} form_{macro}_only->form_integrals[0]->tabulate_tensor_float64\n"
    return f"static INLINE ufcx_tabulate_tensor_float64 {names[0]};\n{code}\n#define {macro} {names[0]}\n"
