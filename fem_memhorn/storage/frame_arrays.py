"""A frame and its box, as the named arrays that policies and results store."""

from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.frame import Frame
from fem_memhorn.geometry.space import Space


def frame_arrays(frame: Frame, space: Space) -> dict[str, Any]:
    box = np.c_[space.low, space.high]
    return {"times": frame.times, "frame": frame.rows, "counts": frame.counts, "box": box, "periodic": space.periodic}


def read_frame(stored: Any) -> tuple[Frame, Space]:
    box: Floats = stored["box"]
    space = Space(box[:, 0], box[:, 1], stored["periodic"])
    return Frame(stored["times"], stored["frame"], stored["counts"], space.periods), space
