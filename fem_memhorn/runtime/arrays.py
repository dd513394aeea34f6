"""Names for the array types used throughout, and the limits of their arithmetic."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Flags = NDArray[np.bool_]

TINY = 1e-300  # added to a divisor that may be zero
ROUND_OFF = 1e-9  # relative: a lesser difference is what a long calculation leaves
SINGLE_ROUND_OFF = 1e-6  # likewise in single precision, which a user's table or network may have
IN_MEMORY_BYTES = 2**25  # of a field over all times; a larger one is kept in a file, and read as it is needed
