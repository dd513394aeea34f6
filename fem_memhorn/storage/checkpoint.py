"""The checkpoint: the iteration's state and the φ history, in the whole mesh's numbering."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import StorageError
from fem_memhorn.geometry.frame import Frame, FrameGrid
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.recursion.search import Iterate, Search, Secants
from fem_memhorn.storage.archive import Archive, write_archive
from fem_memhorn.storage.migration import from_version_1, from_version_2
from fem_memhorn.supervision.state import Stage, State

FORMAT_VERSION = 3


@dataclasses.dataclass
class Identity:
    """Which run of which problem a checkpoint belongs to."""

    run: str
    probes: Floats
    marks: dict[str, Any]


def save(path: Path, identity: Identity, state: State, history: Iterator[Floats]) -> None:
    arrays: list[Any] = []
    first = next(history, None)
    header: dict[str, Any] = {
        "format": "fem-memhorn checkpoint",
        "format_version": FORMAT_VERSION,
        "has_history": first is not None,
        "identity": _flatten(identity, arrays),
        "state": _flatten(dataclasses.replace(state, records=[]), arrays) | {"records": state.records},
    }
    header["state"]["grid"]["type"] = type(state.grid).__name__

    def members() -> Iterator[tuple[str, Any]]:
        yield from ((f"array/{index}", values) for index, values in enumerate(arrays))
        if first is not None:
            yield "history/0", first
            yield from ((f"history/{k}", values) for k, values in enumerate(history, 1))

    write_archive(path, header, members())


class Checkpoint:
    """A checkpoint, read and checked in full before anything relies on it."""

    def __init__(self, path: Path) -> None:
        self._archive = archive = Archive(path, "checkpoint", FORMAT_VERSION)
        with archive.reading():
            self.identity = Identity(**self._unflatten(archive.header["identity"]))
            data = self._unflatten(archive.header["state"])
            for migrate in (from_version_1, from_version_2)[archive.header["format_version"] - 1 :]:
                data = migrate(data)
            self.state = _state(data)
            self.has_history: bool = archive.header["has_history"]
        for k in range(len(self.state.grid.times) if self.has_history else 0):
            self.history(k)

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


def _state(data: dict[str, Any]) -> State:
    search = data["search"]
    search["best"] = search["best"] and Iterate(**search["best"])
    search["secants"] = Secants(**search["secants"])
    data["search"] = Search(**search)
    data["stages"] = [Stage(**stage) for stage in data["stages"]]
    data["grid"] = _grid(data["grid"])
    return State(**data)


def _grid(data: dict[str, Any]) -> Any:
    if data.pop("type") == FrameGrid.__name__:
        data["frame"] = Frame(**data["frame"])
        return FrameGrid(**data)
    data["mesh"] = Mesh(**data["mesh"])
    return Grid(**data)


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
    return [_flatten(item, arrays) for item in value] if isinstance(value, list) else value


def holds_a_mesh(path: Path) -> bool:
    """False also if there is no readable checkpoint, which is for whoever opens it to report."""
    try:
        archive = Archive(path, "checkpoint", FORMAT_VERSION)
        with archive.reading():
            return "mesh" in archive.header["state"]["grid"]
    except StorageError:
        return False
