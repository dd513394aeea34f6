"""The time series of a moving frame: its fields, and a moving mesh for ParaView."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.stored import frame_arrays
from fem_memhorn.geometry import Lattice, Space
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.storage.xdmf import BOXES, series_file

KEPT_WHOLE = ("rho", "log_phi", "control", "reaction_rate")  # of four states' fields


def write_frame_series(
    folder: Path,
    frame: Frame,
    space: Space,
    shown: list[int],
    fields: Iterable[dict[str, Floats]],
    extras: dict[str, Floats],
) -> None:
    """ParaView sees the states `shown`, at most three. If the mesh is not the lattice itself, it gets copies."""
    is_marginal = len(shown) < len(frame.counts)
    is_copy = is_marginal or bool(space.periodic.any())
    is_still = frame.is_still
    closed_shape = [count + bool(frame.periods[k]) for k, count in enumerate(frame.counts) if k in shown]
    arrays = frame_arrays(frame, space) | {"shown": np.array(shown), "cells": _cells(closed_shape)} | extras
    with series_file(folder, arrays, BOXES) as series:
        for k, (row, whole) in enumerate(zip(frame.rows, fields, strict=True)):
            lattice = frame.lattice(row)
            points, nodes = _closed(lattice.of(shown))
            if k > 0 and is_still:
                series.data[f"points/{k}"] = series.data["points/0"]  # a link, so they are stored once
            else:
                series.data[f"points/{k}"] = np.pad(points, ((0, 0), (0, 3 - len(shown))))

            on_shown_states = _marginals(lattice, shown, whole) if is_marginal else whole
            on_points = {name: values[nodes] for name, values in on_shown_states.items()}
            series.add_time(k, frame.times[k], f"points/{k}", on_points, "view/" if is_copy else "")
            for name, values in whole.items():
                if is_copy and (name in KEPT_WHOLE or not is_marginal):
                    series.data[f"{name}/{k}"] = values.reshape(len(values), -1)


def _cells(shape: list[int]) -> Ints:
    """In VTK's order: round the bottom face, and then round the top."""
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    cube = np.array([(x, y, z) for z in (0, 1) for x, y in square])
    corners = cube[: 2 ** len(shape), : len(shape)]
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    first_corners = np.arange(math.prod(shape)).reshape(shape)[(slice(-1),) * len(shape)]
    cells: Ints = first_corners.reshape(-1, 1) + corners @ strides
    return cells


def _closed(lattice: Lattice) -> tuple[Floats, Ints]:
    """The points with each ring's first layer repeated at its end, and the node that each one stands for."""
    nodes = np.arange(math.prod(lattice.shape)).reshape(lattice.shape)
    axes = lattice.closed_axes
    nodes = np.pad(nodes, [(0, int(period > 0)) for period in lattice.periods], "wrap")
    return Lattice(lattice.centre, lattice.shear, axes, lattice.periods).points, nodes.ravel()


def _marginals(lattice: Lattice, shown: list[int], fields: dict[str, Floats]) -> dict[str, Floats]:
    """The marginal of ρ, and the other fields' means under ρ given the states shown."""
    (hidden,) = set(range(len(lattice.axes))) - set(shown)

    def integral(values: Floats) -> Floats:
        summed = np.tensordot(values.reshape(*lattice.shape, -1), lattice.lengths[hidden], (hidden, 0))
        return summed.reshape(-1, summed.shape[-1])

    rho = fields["rho"]
    weights = (np.maximum(rho, 0) + 1e-9 * rho.max())[:, None]
    fields = fields | {"velocity": fields["velocity"][:, shown]}
    means = {name: integral(weights * part.reshape(len(rho), -1)) / integral(weights) for name, part in fields.items()}
    return means | {"rho": integral(rho)}
