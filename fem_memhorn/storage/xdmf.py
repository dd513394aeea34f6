"""The time series for ParaView: `solution.xdmf`, with its numbers in `solution.h5`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.storage.archive import replacing

DATA = "solution.h5"


def write_series(folder: Path, grid: Grid, frames: Iterable[dict[str, Floats]], extras: dict[str, Floats]) -> None:
    """One grid a time holds all the fields; otherwise they hide each other in ParaView."""
    import h5py

    root = xml.Element("Xdmf", Version="3.0")
    series = xml.SubElement(
        xml.SubElement(root, "Domain"), "Grid", Name="solution", GridType="Collection", CollectionType="Temporal"
    )
    mesh = grid.mesh
    with replacing(folder / DATA) as file, h5py.File(file, "w") as data:
        data.update({"points": _spatial(mesh.points), "cells": mesh.oriented_cells(), "times": grid.times, **extras})
        for k, (t, fields) in enumerate(zip(grid.times, frames, strict=True)):
            step = xml.SubElement(series, "Grid", Name="solution", GridType="Uniform")
            xml.SubElement(step, "Time", Value=repr(float(t)))
            kind = "Triangle" if mesh.dim == 2 else "Tetrahedron"
            cells = xml.SubElement(step, "Topology", TopologyType=kind, NumberOfElements=str(len(mesh.cells)))
            _refer(cells, data["cells"])
            _refer(xml.SubElement(step, "Geometry", GeometryType="XYZ"), data["points"])
            for name, values in fields.items():
                _add_field(step, data, name, k, values.reshape(len(mesh.points), -1))
    xml.indent(root)
    with replacing(folder / "solution.xdmf") as file:
        xml.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _add_field(step: xml.Element, data: Any, name: str, k: int, values: Floats) -> None:
    stored = data.create_dataset(f"{name}/{k}", data=_spatial(values))
    if stored.shape[1] <= 3:
        kind = "Scalar" if stored.shape[1] == 1 else "Vector"
        _refer(xml.SubElement(step, "Attribute", Name=name, AttributeType=kind, Center="Node"), stored)
        return
    # XDMF has no longer vectors, and its readers differ on slices of a dataset.
    for number, column in enumerate(values.T, 1):
        _add_field(step, data, f"{name}_{number}", k, column[:, None])


def _spatial(values: Floats) -> Floats:
    """Glyphs need three components."""
    return np.pad(values, ((0, 0), (0, 1))) if values.shape[1] == 2 else values


def _refer(parent: xml.Element, stored: Any) -> None:
    number = "Int" if stored.dtype.kind == "i" else "Float"
    shape = " ".join(map(str, stored.shape))
    item = xml.SubElement(parent, "DataItem", Dimensions=shape, NumberType=number, Precision="8", Format="HDF")
    item.text = f"{DATA}:{stored.name}"
