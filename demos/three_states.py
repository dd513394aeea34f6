"""A cart whose force lags behind its command.

    d position = velocity dt + 0.5 dw1
    d velocity = (force − velocity) dt + 0.6 dw2
    d force    = 2 (u − force) dt + dw3          cost  E ∫ ½ u² dt  over 0 ≤ t ≤ 1.5

One input has to steer three noisy states.
"""

import sys
from pathlib import Path

import numpy as np

import fem_memhorn as fm

problem = fm.Problem(
    states=["position", "velocity", "force"],
    horizon=[0, 1.5],
    drift=["velocity", "force - velocity", "-2*force"],
    input=[[0], [0], [2]],
    noise=np.diag([0.5, 0.6, 1]),
    domain=fm.Box([[-3.6, 3.6], [-2.5, 2.3], [-3, 3]]),
    initial=fm.Gaussian([0.2, 0, 0], 0.2),
    target=fm.Gaussian([0, 0, 0], [[0.86, 0.17, 0.03], [0.17, 0.23, 0.06], [0.03, 0.06, 0.2]]),
)


def main(coarse: bool = False, output: Path = Path("results/three_states")) -> fm.Solution:
    settings = (
        fm.Settings(tolerance=0.02, cost_tolerance=0.05, max_unknowns=12_000, particles=4000)
        if coarse
        else fm.Settings()
    )
    solution = fm.solve(problem, settings, output=output, resume=True)
    print(f"{solution.message} For pictures: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
