"""A vehicle that cannot move sideways parks one unit to its side.

    dx        = speed cos(heading) dt + 0.1 dw1
    dy        = speed sin(heading) dt + 0.1 dw2
    d heading = turn dt + 0.2 dw3          cost  E ∫ ½ (speed² + turn²) dt  over 0 ≤ t ≤ 3

It may begin forward or in reverse, at the same cost. The search finds both routes, and the density splits between them.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_memhorn as fm

problem = fm.Problem(
    states=["x", "y", "heading"],
    horizon=[0, 3],
    drift=[0, 0, 0],
    input=[["cos(heading)", 0], ["sin(heading)", 0], [0, 1]],
    noise=np.diag([0.1, 0.1, 0.2]),
    initial=fm.Gaussian([0, 1, 0], 0.02),
    target=fm.Gaussian([0, 0, 0], 0.02),
)


def from_above(solution: fm.Solution, moments: int = 5, vehicles: int = 120) -> Figure:
    """Flown vehicles as arrows, coloured by the way that they turn."""
    flight = solution.simulate(vehicles)
    colours = np.where(flight.states[:, :, 2].mean(0) > 0, "C0", "C1")
    figure = Figure(figsize=(10, 2.5), layout="constrained")
    times = np.linspace(flight.times[0], flight.times[-1], moments)
    for t, axes in zip(times, figure.subplots(1, moments, sharex=True, sharey=True), strict=True):
        x, y, heading = flight.states[abs(flight.times - t).argmin()].T
        axes.quiver(x, y, np.cos(heading), np.sin(heading), color=colours, pivot="middle", scale=12, width=0.008)
        axes.set(title=f"t = {t:g}", xlabel="x", aspect="equal")
    figure.axes[0].set(ylabel="y")
    return figure


def main(coarse: bool = False, output: Path | None = None) -> fm.Solution:
    output = output or Path("results/parking" + "_coarse" * coarse)
    rough = fm.Settings(tolerance=0.04, cost_tolerance=0.03, max_unknowns=70_000, particles=4000)
    solution = fm.solve(problem, rough if coarse else fm.Settings(tolerance=0.02), output=output, resume=True)
    if MPI.COMM_WORLD.rank == 0:
        from_above(solution).savefig(output / "vehicles.png", dpi=100)
        print(f"{solution.message}\nDrew {output / 'vehicles.png'}. For more: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
