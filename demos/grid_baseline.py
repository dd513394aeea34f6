"""What one would write without this library: explicit finite volumes on a square grid, compiled.

It solves the benchmark's problem, the quiet spring with pair a and a soft target, with the exact
adjoint as its forward step and Anderson acceleration. Stability ties its time step to h², so its
work grows as h⁻⁴.
"""

import numba
import numpy as np

POSITION_VARIANCE, PENALTY, FLOOR = 0.2**2, 100.0, 1e-4
INITIAL = [(0.25, -0.25, 1 / 20)]
TARGET = [(-0.4, 0.4, 1 / 40), (-0.25, -0.25, 1 / 20)]


@numba.njit(fastmath=True)
def epoch(history, rho, f1, f2, q, h):
    """Fill the history of S backward from its last entry, then carry rho forward. Arrays have a ghost layer."""
    steps, n = history.shape[0] - 1, history.shape[1] - 2
    dt, c, d1, d2 = 1 / steps, 0.5 / h, 0.5 * POSITION_VARIANCE / h**2, 0.5 / h**2
    for k in range(steps, 0, -1):
        s, new = history[k], history[k - 1]
        s[0], s[n + 1] = s[1], s[n]
        s[:, 0], s[:, n + 1] = s[:, 1], s[:, n]
        for i in range(1, n + 1):
            for j in range(1, n + 1):
                a, b = (s[i + 1, j] - s[i - 1, j]) * c, (s[i, j + 1] - s[i, j - 1]) * c
                rate = d1 * (s[i + 1, j] + s[i - 1, j] - 2 * s[i, j]) + d2 * (s[i, j + 1] + s[i, j - 1] - 2 * s[i, j])
                new[i, j] = s[i, j] + dt * (a * f1[i, j] + b * (f2[i, j] + 0.5 * b) + rate - q[i, j])
    p, v1, v2, new = rho.copy(), np.zeros_like(rho), np.zeros_like(rho), np.zeros_like(rho)
    for k in range(1, steps + 1):
        s = history[k]
        for i in range(1, n + 1):
            for j in range(1, n + 1):
                v1[i, j] = p[i, j] * f1[i, j]
                v2[i, j] = p[i, j] * (f2[i, j] + (s[i, j + 1] - s[i, j - 1]) * c)
        p[0], p[n + 1], v1[0], v1[n + 1] = p[1], p[n], -v1[1], -v1[n]
        p[:, 0], p[:, n + 1], v2[:, 0], v2[:, n + 1] = p[:, 1], p[:, n], -v2[:, 1], -v2[:, n]
        for i in range(1, n + 1):
            for j in range(1, n + 1):
                rate = d1 * (p[i + 1, j] + p[i - 1, j] - 2 * p[i, j]) + d2 * (p[i, j + 1] + p[i, j - 1] - 2 * p[i, j])
                new[i, j] = p[i, j] + dt * (rate - c * (v1[i + 1, j] - v1[i - 1, j] + v2[i, j + 1] - v2[i, j - 1]))
        p, new = new, p
    return p[1:-1, 1:-1]


def solve(cells: int, tolerance: float = 3e-3, depth: int = 20) -> float:
    """The cost, on cells x cells."""
    h, floor = 2 / cells, FLOOR / cells**2
    x1, x2 = np.meshgrid(*[-1 + h * (np.arange(cells + 2) - 0.5)] * 2, indexing="ij")
    initial, target = (
        sum(np.exp(-((x1 - a) ** 2 + (x2 - b) ** 2) / (2 * v)) / v for a, b, v in parts)[1:-1, 1:-1]
        for parts in (INITIAL, TARGET)
    )
    initial, target = initial / initial.sum(), target / target.sum()
    history, terminal = np.empty((int(5 / h**2) + 1, cells + 2, cells + 2)), np.zeros((cells, cells))
    relax, iterates, updates = PENALTY / (PENALTY + 1), [], []
    for _ in range(300):
        history[-1, 1:-1, 1:-1] = terminal
        reached = epoch(history, np.pad(initial, 1), x2.copy(), -(x1**3) - x2, 0.5 * x1**2 + x2**2, h)
        weights = np.maximum(reached, 0) + floor
        update = relax * (terminal + np.log((target + floor) / weights)) - terminal
        update -= np.average(update, weights=weights)
        residual = np.sqrt((update**2 * weights).sum()) / relax
        if residual <= tolerance:
            return float((reached * terminal).sum() - (initial * history[0, 1:-1, 1:-1]).sum())
        iterates, updates = [*iterates[-depth:], terminal.ravel()], [*updates[-depth:], update.ravel()]
        if len(iterates) > 1 and residual < 0.5:
            moves, changes, root = np.diff(iterates, axis=0).T, np.diff(updates, axis=0).T, np.sqrt(weights).ravel()
            mix = np.linalg.lstsq(changes * root[:, None], update.ravel() * root, rcond=1e-7)[0]
            update = update - ((moves + changes) @ mix).reshape(cells, cells)
        terminal = terminal + update
    raise RuntimeError(f"the baseline did not converge on {cells} cells")
