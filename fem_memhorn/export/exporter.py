"""From a stored policy to two files of C."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_memhorn.errors import InputError, MemhornError
from fem_memhorn.export.files import refuse_to_replace_other_code, write_together
from fem_memhorn.export.source import check_name, files_of
from fem_memhorn.export.tables import Source
from fem_memhorn.export.thinning import size_of, thinned
from fem_memhorn.flight.particles import Law
from fem_memhorn.model import checks
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.fields import Fields
from fem_memhorn.storage.policy_file import PolicyFile

MOST_BYTES = {1: 64_000, 2: 256_000, 3: 1_000_000, 4: 4_000_000}  # by the number of states
SPOILED = 0.05  # an error in the control that adds about a quarter of a percent to its cost


@dataclass(frozen=True)
class Export:
    """`size` is in bytes once compiled, and `error` is relative to the stored policy's root mean square control."""

    files: list[Path]
    size: int
    error: float


def export(
    file: PolicyFile, law: Law, result: Path | None, folder: Path, name: str, double: bool, max_bytes: int | None
) -> Export:
    """The density in the `result` folder, if there is one, says where the error matters."""
    check_name(name)
    refuse_to_replace_other_code(folder, name)
    states = file.header["states"]
    width = 8 if double else 4
    most = MOST_BYTES[len(states)] if max_bytes is None else checks.count("max_bytes", max_bytes, 1, 10**9)
    source: Source = file.scheme.export_source(file)
    limits = file.get("limits")
    limits = np.tile([-np.inf, np.inf], (file["control/0"].shape[1], 1)) if limits is None else limits
    if (found := thinned(source, law, limits, _masses(result, file), most, width)) is None:
        raise InputError(f"max_bytes: {most} is too few for even the coarsest tables of this policy")
    tables, error = found
    if error > SPOILED:
        text = f"within {most} bytes the control is {error:.0%} off, which may spoil the policy; raise max_bytes"
        warnings.warn(text, stacklevel=3)
    written = files_of(tables, name, states, error, double, file.get("hold"))
    texts = {folder / f"{name}{end}": text for end, text in written.items()}
    write_together(folder, texts)
    return Export(list(texts), size_of(tables, width), error)


def _masses(result: Path | None, file: PolicyFile) -> Callable[[int], Floats | None]:
    """At each time's nodes. A policy that was copied from its folder has none."""
    if result is not None:
        with contextlib.suppress(MemhornError):
            fields: Fields = file.scheme.fields(result)
            if np.array_equal(fields.times, file["times"]):
                return fields.masses
    return lambda _: None
