"""From a stored policy to two files of C."""

import contextlib
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_memhorn.errors import InputError, MemhornError
from fem_memhorn.export.files import refuse_to_replace_other_code, write_together
from fem_memhorn.export.resampling import Source
from fem_memhorn.export.source import check_name, files_of
from fem_memhorn.export.thinning import Masses, size_of, thinned
from fem_memhorn.flight.particles import Law
from fem_memhorn.model import checks
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.stages import guarding
from fem_memhorn.storage.fields import Fields
from fem_memhorn.storage.policy_file import PolicyFile

BYTES_FOR_ONE_STATE = 64_000  # by default; each further state gets four times as many
SPOILED = 0.05  # an error in the control that adds about a quarter of a percent to its cost


@dataclass(frozen=True)
class Export:
    """`size` is in bytes once compiled, and `error` is relative to the stored policy's root mean square control."""

    files: list[Path]
    size: int
    error: float


@guarding("exporting the policy")
def export(
    file: PolicyFile, law: Law, result: Path | None, folder: Path, name: str, double: bool, max_bytes: int | None
) -> Export:
    """The density in the `result` folder, if there is one, says where the error matters."""
    check_name(name)
    refuse_to_replace_other_code(folder, name)
    states = file.header["states"]
    most_bytes = _most_bytes(max_bytes, len(states))
    real = np.dtype(np.float64 if double else np.float32)
    source: Source = file.scheme.export_source(file)
    found = thinned(source, law, _masses(result, file), _input_limits(file), most_bytes, real.itemsize)
    if found is None:
        raise InputError(f"max_bytes: {most_bytes} is too few for even the coarsest tables of this policy")
    tables, error = found
    if error > SPOILED:
        warnings.warn(
            f"within {most_bytes} bytes the control is {error:.0%} off, which may spoil the policy; raise max_bytes",
            stacklevel=4,
        )
    by_suffix = files_of(tables, name, states, error, real, file.get("hold"))
    texts = {folder / f"{name}{suffix}": text for suffix, text in by_suffix.items()}
    write_together(folder, texts)
    return Export(list(texts), size_of(tables, real.itemsize), error)


def _most_bytes(asked: int | None, states: int) -> int:
    if asked is not None:
        return checks.count("max_bytes", asked, 1, 10**9)
    default: int = BYTES_FOR_ONE_STATE * 4 ** (states - 1)
    return round(default, -6) or default  # whole megabytes, once it is that large


def _masses(result: Path | None, file: PolicyFile) -> Masses:
    """A policy that was copied from its folder has none, nor has one whose folder now holds another result."""
    if result is not None:
        with contextlib.suppress(MemhornError):
            fields: Fields = file.scheme.fields(result)
            if np.array_equal(fields.times, file["times"]):
                return fields.masses
    return lambda _: None


def _input_limits(file: PolicyFile) -> Floats:
    limits: Floats | None = file.get("limits")
    if limits is not None:
        return limits
    inputs = file["control/0"].shape[1]
    return np.tile([-np.inf, np.inf], (inputs, 1))
