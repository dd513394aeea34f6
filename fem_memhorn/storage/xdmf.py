"""The time series for ParaView: `solution.xdmf`, with its numbers in `solution.h5`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.archive import replacing

DATA = "solution.h5"
INDEX = "solution.xdmf"
# XDMF's names for cells, by their number of corners.
SIMPLICES = {3: "Triangle", 4: "Tetrahedron"}
BOXES = {2: "Polyline", 4: "Quadrilateral", 8: "Hexahedron"}


class SeriesFile:
    """One grid a time holds all the fields; otherwise they hide each other in ParaView."""

    def __init__(self, data: Any, cell_names: dict[int, str]) -> None:
        self.data = data
        self._cell_names = cell_names
        self.root = xml.Element("Xdmf", Version="3.0")
        domain = xml.SubElement(self.root, "Domain")
        self._series = xml.SubElement(domain, "Grid", Name="solution", GridType="Collection", CollectionType="Temporal")

    def add_time(self, k: int, t: float, points: str, fields: dict[str, Floats], group: str = "") -> None:
        step = xml.SubElement(self._series, "Grid", Name="solution", GridType="Uniform")
        xml.SubElement(step, "Time", Value=repr(float(t)))
        count, corners = self.data["cells"].shape
        kind = self._cell_names[corners]
        sizes = {"NumberOfElements": str(count), "NodesPerElement": str(corners)}
        _refer(xml.SubElement(step, "Topology", {"TopologyType": kind} | sizes), self.data["cells"])
        _refer(xml.SubElement(step, "Geometry", GeometryType="XYZ"), self.data[points])
        for name, values in fields.items():
            self._add_field(step, group, name, k, values.reshape(len(values), -1))

    def _add_field(self, step: xml.Element, group: str, name: str, k: int, values: Floats) -> None:
        stored = self.data.create_dataset(f"{group}{name}/{k}", data=spatial(values))
        if stored.shape[1] <= 3:
            kind = "Scalar" if stored.shape[1] == 1 else "Vector"
            _refer(xml.SubElement(step, "Attribute", Name=name, AttributeType=kind, Center="Node"), stored)
            return
        # XDMF has no longer vectors, and its readers differ on slices of a dataset.
        for number, column in enumerate(values.T, 1):
            self._add_field(step, group, f"{name}_{number}", k, column[:, None])


@contextlib.contextmanager
def series_file(folder: Path, arrays: dict[str, Any], cell_names: dict[int, str] = SIMPLICES) -> Iterator[SeriesFile]:
    import h5py

    with replacing(folder / DATA) as file, h5py.File(file, "w") as data:
        data.update(arrays)
        series = SeriesFile(data, cell_names)
        yield series
    xml.indent(series.root)
    with replacing(folder / INDEX) as file:
        xml.ElementTree(series.root).write(file, encoding="utf-8", xml_declaration=True)


def spatial(values: Floats) -> Floats:
    """Glyphs need three components."""
    return np.pad(values, ((0, 0), (0, 1))) if values.shape[1] == 2 else values


def _refer(parent: xml.Element, stored: Any) -> None:
    number = "Int" if stored.dtype.kind == "i" else "Float"
    shape = " ".join(map(str, stored.shape))
    item = xml.SubElement(parent, "DataItem", Dimensions=shape, NumberType=number, Precision="8", Format="HDF")
    item.text = f"{DATA}:{stored.name}"
