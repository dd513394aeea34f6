"""Finding sharp features of the state cost, such as obstacles, near the path."""

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.frames.clouds import normal_points
from fem_memhorn.frames.linearisation import Gaussians
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem

TIMES, POINTS, WIDTH = 24, 200, 2.0  # where to look, in standard deviations of the path
SEGMENT = 3.0  # standard deviations
SHARP = 0.2  # a cost that makes this share of its rise within a sixth of the segment, beyond its neighbours' trend
COSTLY = 20  # small moves; over the whole horizon a lower feature barely bends S
JUMP_HALVINGS = 10


def cost_features(problem: Problem, space: Space, paths: list[Gaussians], unit: float) -> tuple[Flags, bool]:
    """The states along which the cost is sharp and high, and whether it jumps anywhere."""
    n = len(problem.states)
    bends, jump, rise = np.zeros(n), 0.0, 0.0
    for path in paths if problem.state_cost.symbols - {"t"} else []:
        for j in np.linspace(0, len(path.times) - 1, TIMES).astype(int):
            x = path.means[j] + WIDTH * normal_points(POINTS, n) @ np.linalg.cholesky(path.covariances[j]).T
            for k in range(n):
                side = np.eye(n)[k] * SEGMENT * np.sqrt(path.covariances[j, k, k])
                values = np.array(
                    [_cost(problem, space, path.times[j], x + s * side) for s in np.linspace(-0.5, 0.5, 7)]
                )
                third, rises = abs(np.diff(values, 3, axis=0)).max(0), np.ptp(values, axis=0)
                is_sharp = (third > SHARP * rises) & (rises > 1e-9 * abs(values).max())
                is_sharp &= space.contains(x - side / 2) & space.contains(x + side / 2)
                if is_sharp.any():
                    bends[k], rise = max(bends[k], third[is_sharp].max()), max(rise, rises[is_sharp].max())
                    jump = max(jump, _jump(problem, space, path.times[j], x[is_sharp] - side / 2, side))
    return bends * np.ptp(problem.horizon) > COSTLY * unit, jump > 0.1 * rise


def _cost(problem: Problem, space: Space, t: float, x: Floats) -> Floats:
    return np.broadcast_to(problem.state_cost(t, space.fold(x)), len(x))


def _jump(problem: Problem, space: Space, t: float, starts: Floats, side: Floats) -> float:
    """Halve each segment again and again, keeping the half over which the cost changes more."""
    first, last = _cost(problem, space, t, starts), _cost(problem, space, t, starts + side)
    for _ in range(JUMP_HALVINGS):
        side = side / 2
        middle = _cost(problem, space, t, starts + side)
        is_late = abs(last - middle) > abs(middle - first)
        starts = starts + is_late[:, None] * side
        first, last = np.where(is_late, middle, first), np.where(is_late, last, middle)
    return float(abs(last - first).max())
