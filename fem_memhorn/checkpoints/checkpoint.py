"""The checkpoint: the iteration's state and the φ history, in the whole mesh's numbering."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.checkpoints.fingerprint import Fingerprint
from fem_memhorn.checkpoints.migration import MIGRATIONS
from fem_memhorn.checkpoints.readings import Reading
from fem_memhorn.errors import StorageError
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.recursion.iteration import Iterate, Iteration, Secants
from fem_memhorn.registry import SCHEMES
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.archive import Archive, write_archive
from fem_memhorn.storage.versions import header_of, scheme_of
from fem_memhorn.supervision.state import Phase, SoundResult, State, Tally


@dataclasses.dataclass
class Identity:
    """Which run of which problem a checkpoint belongs to."""

    run: str
    fingerprint: Fingerprint


def save(path: Path, scheme: str, identity: Identity, state: State, history: Iterator[Floats]) -> None:
    arrays: list[Any] = []
    first = next(history, None)
    # The records are long and hold no arrays. A resumed solve makes its own findings.
    fields = {name: value for name, value in vars(state).items() if name not in ("records", "findings")}
    header: dict[str, Any] = header_of("checkpoint", scheme) | {
        "has_history": first is not None,
        "identity": _flatten(identity, arrays),
        "state": _flatten(fields, arrays) | {"records": state.records},
    }

    def members() -> Iterator[tuple[str, Any]]:
        yield from ((f"array/{index}", values) for index, values in enumerate(arrays))
        if first is not None:
            yield "history/0", first
            yield from ((f"history/{k}", values) for k, values in enumerate(history, 1))

    write_archive(path, header, members())


class Checkpoint:
    """A checkpoint, read and checked in full before anything relies on it."""

    def __init__(self, path: Path) -> None:
        archive = Archive(path, "checkpoint")
        self._archive = archive
        with archive.reading():
            self.identity = _identity(self._unflatten(archive.header["identity"]))
            data = self._unflatten(archive.header["state"])
            for migrate in MIGRATIONS[archive.header["format_version"] - 1 :]:
                data = migrate(data)
            self.state = _state(data, scheme_of(archive.header))
            self.has_history: bool = archive.header["has_history"]
        if self.has_history:
            for k in range(len(self.state.grid.times)):
                self.history(k)  # raises if it is damaged

    def history(self, k: int) -> Floats:
        values: Floats = self._archive[f"history/{k}"]
        return values

    def _unflatten(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._unflatten(item) for item in value]
        if isinstance(value, dict):
            if set(value) == {"array"}:
                return self._archive[f"array/{value['array']}"]
            return {key: self._unflatten(item) for key, item in value.items()}
        return value


def _identity(data: dict[str, Any]) -> Identity:
    if "fingerprint" not in data:  # before version 6
        return Identity(data["run"], Fingerprint(data["probes"], data["marks"]))
    stored = data["fingerprint"]
    stored["readings"] = [Reading(**reading) for reading in stored["readings"]]
    return Identity(data["run"], Fingerprint(**stored))


def _state(data: dict[str, Any], scheme: str) -> State:
    iteration = data["iteration"]
    if iteration["best"] is not None:
        iteration["best"] = Iterate(**iteration["best"])
    iteration["secants"] = Secants(**iteration["secants"])
    data["iteration"] = Iteration(**iteration)
    data["tally"] = Tally(**data["tally"])
    if data["last_sound"] is not None:
        data["last_sound"] = SoundResult(**_with_grid_and_phases(data["last_sound"], scheme))
    return State(**_with_grid_and_phases(data, scheme))


def _with_grid_and_phases(data: dict[str, Any], scheme: str) -> dict[str, Any]:
    grid = SCHEMES[scheme].read_grid(data["grid"])
    phases = [Phase(**phase) for phase in data["phases"]]
    return data | {"grid": grid, "phases": phases}


def _flatten(value: Any, arrays: list[Any]) -> Any:
    """The value as JSON, with its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, Mesh):
        value = {"points": value.points, "cells": value.cells}
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [_flatten(item, arrays) for item in value]
    return value


def stored_scheme(path: Path) -> str | None:
    """None if there is no readable checkpoint, which is for whoever opens it to report."""
    try:
        return scheme_of(Archive(path, "checkpoint").header)
    except StorageError:
        return None
