"""`eight_blobs` by POT's Sinkhorn, which needs the kernel in closed form and gives the coupling of the ends alone."""

import json
import time

import numpy as np
import ot

SPACING, FAINT = 0.4, 1e-6  # of the lattice; and the share of a density's peak below which its nodes are left out


def on_lattice(means: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    axis = np.arange(-13, 13, SPACING)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    masses = np.exp(-ot.dist(points, means) / (2 * variance)).sum(1)
    kept = masses > FAINT * masses.max()
    return points[kept], masses[kept] / masses[kept].sum()


def solve() -> float:
    """The control's cost, which is the coupling's relative entropy from Brownian motion."""
    angles = np.arange(8) * np.pi / 4
    starts, initial = on_lattice(np.zeros((1, 2)), 0.4)
    ends, target = on_lattice(10 * np.c_[np.cos(angles), np.sin(angles)], 0.2)
    _, found = ot.sinkhorn(initial, target, ot.dist(starts, ends) / 2, reg=1, stopThr=1e-6, log=True)
    scalings = initial @ np.log(found["u"] / initial) + target @ np.log(found["v"])
    return float(scalings + np.log(2 * np.pi / SPACING**2))


if __name__ == "__main__":
    began = time.perf_counter()
    print(json.dumps({"cost": solve(), "solve": time.perf_counter() - began}))
