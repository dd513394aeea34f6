"""A pendulum swung up by a noisy motor.

    d angle = rate dt
    d rate  = (u − sin(angle) − 0.1 rate) dt + s dw

The angle is measured from hanging straight down. The noise is on the torque alone, and there are no walls.

By default s = 0.5, and the pendulum must stand upright at t = 3, with a given spread:

    minimise  E ∫ ½ u² dt          such that  (angle, rate) ~ N((3.14, 0), 0.08 I)  at the end

With --weak-motor, s = 0.2 and |u| ≤ 0.5. That torque cannot hold the pendulum level, so it must swing
back first. The angle wraps round, so either side will do, and a price takes the target's place:

    minimise  E [ ∫ ½ u² dt + 5 (1 + cos(angle)) + rate² ]          with the last two at t = 7
"""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_memhorn as fm

PENDULUM = {
    "states": ["angle", "rate"],
    "drift": ["rate", "-sin(angle) - damping*rate"],
    "input": [[0], [1]],
    "constants": {"damping": 0.1},
    "initial": fm.Gaussian([0, 0], 0.05),
}

swing_up = fm.Problem(**PENDULUM, horizon=[0, 3], noise=[[0], [0.5]], target=fm.Gaussian([3.14, 0], 0.08))

with_weak_motor = fm.Problem(
    **PENDULUM,
    horizon=[0, 7],
    noise=[[0], [0.2]],
    input_limits=[[-0.5, 0.5]],
    terminal_cost="5*(1 + cos(angle)) + rate^2",
    domain=fm.Box([["-pi", "pi"], [-math.inf, math.inf]], periodic=["angle"]),
)


def phase_portrait(solution: fm.Solution, moments: int = 6, paths: int = 14) -> Figure:
    """The density at a few times, over some flown paths and the free pendulum's orbits."""
    flown = solution.simulate(400).states
    low, high = flown.min((0, 1)) - 0.1, flown.max((0, 1)) + 0.1
    angle, rate = np.meshgrid(*np.linspace(low, high, 300).T)
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.contour(
        angle,
        rate,
        rate**2 / 2 - np.cos(angle),
        np.arange(-0.75, 3, 0.35),
        colors="0.88",
        linestyles="-",
        linewidths=0.7,
        zorder=0,
    )
    shown = flown[:, :paths].copy()
    shown[1:][abs(np.diff(shown[..., 0], axis=0)) > np.pi] = np.nan  # where the angle wraps round
    axes.plot(shown[..., 0], shown[..., 1], color="0.25", linewidth=0.5, alpha=0.6)
    times = np.linspace(solution.times[0], solution.times[-1], moments)
    for t, colour in zip(times, colormaps["plasma"](np.linspace(0, 0.85, moments)), strict=True):
        rho = solution.density(t, np.c_[angle.ravel(), rate.ravel()]).reshape(angle.shape)
        shades = [(*colour[:3], alpha) for alpha in (0.15, 0.35, 0.6, 0.85)]
        axes.contourf(angle, rate, rho / rho.max(), [0.1, 0.3, 0.55, 0.8, 1], colors=shades, zorder=1)
        axes.plot([], [], "o", color=colour, label=f"t = {t:.2g}")
    axes.set(xlabel="angle, from hanging (0) to upright (π)", ylabel="rate")
    figure.legend(loc="outside upper center", ncols=moments, frameon=False, handletextpad=0)
    return figure


def main(weak_motor: bool = False, coarse: bool = False, output: Path | None = None) -> fm.Solution:
    output = output or Path("results/pendulum" + "_weak_motor" * weak_motor + "_coarse" * coarse)
    settings = fm.Settings(tolerance=0.02, cost_tolerance=0.03, particles=4000) if coarse else fm.Settings()
    solution = fm.solve(with_weak_motor if weak_motor else swing_up, settings, output=output, resume=True)
    if MPI.COMM_WORLD.rank == 0:
        phase_portrait(solution).savefig(output / "phase_plane.png", dpi=110)
        print(f"{solution.message}\nDrew {output / 'phase_plane.png'}. For more: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--weak-motor", action="store_true", help="limit the torque")
    parser.add_argument("--coarse", action="store_true", help="solve roughly and quickly")
    main(**vars(parser.parse_args()))
