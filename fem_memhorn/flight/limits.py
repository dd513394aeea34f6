"""When an input counts as at a limit, in the summary and in the pictures."""

import numpy as np

from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Flags, Floats


def at_limits(u: Floats, limits: Floats) -> Flags:
    """As (points, inputs, 2): whether each input is at its low limit, and at its high one."""
    low, high = limits.T
    # Interpolating between equal values rounds.
    margins = SINGLE_ROUND_OFF * np.where(np.isfinite(limits), abs(limits), 0).max(1)
    return np.stack([u <= low + margins, u >= high - margins], axis=2)
