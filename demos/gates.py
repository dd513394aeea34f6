"""A vehicle runs at a steady speed through three gates, each at a set time. Only its sideways motion is steered.

    dy = v dt          dv = u dt + 0.4 dw          cost  E ∫ ½ u² dt  over 0 ≤ t ≤ 4

Each gate asks for a density of y alone, so the vehicle may pass it at any angle. The second gate has two openings.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import fem_memhorn as fm

problem = fm.Problem(
    states=["y", "v"],
    horizon=[0, 4],
    drift=["v", 0],
    input=[[0], [1]],
    noise=[[0], [0.4]],
    initial=fm.Gaussian([0, 0], 0.02),
    waypoints=[
        fm.Waypoint(1, fm.Gaussian([0.4], 0.02), states="y"),
        fm.Waypoint(2, [fm.Gaussian([0.45], 0.02), fm.Gaussian([-0.15], 0.02)], states="y"),
        fm.Waypoint(3, fm.Gaussian([-0.4], 0.02), states="y"),
    ],
    target=fm.Gaussian([0, 0], [[0.02, 0], [0, 0.05]]),
)


def main(coarse: bool = False, output: Path | None = None) -> fm.Solution:
    output = output or Path("results/gates" + "_coarse" * coarse)
    settings = fm.Settings(tolerance=0.02, cost_tolerance=0.02, particles=4000) if coarse else fm.Settings()
    solution = fm.solve(problem, settings, output=output, resume=True)
    if MPI.COMM_WORLD.rank == 0:
        (picture,) = fm.plot(solution, output, only="waypoints")
        print(f"{solution.message}\nDrew {picture}. For more: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
