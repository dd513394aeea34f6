"""Names for the array types used throughout."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Flags = NDArray[np.bool_]

IN_MEMORY_BYTES = 2**25  # of a field over all times; a larger one is kept in a file, and read as it is needed
