"""A cart moves half a metre and keeps its pole up, while noise shakes both.

The cart weighs 1 kg, and the pole is a mass of 0.1 kg at 0.8 m. The input is the force on the cart, and the angle
is measured from upright. Nothing holds the pole but the feedback:

    minimise  E [ ∫ ½ u² + angle² dt + 20 ((x − 0.5)² + angle²) + 2 (v² + rate²) ]      with the last two at t = 2
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import fem_memhorn as fm

LENGTH = 0.8
INERTIA = "(1 + m*sin(angle)^2)"

problem = fm.Problem(
    states=["x", "angle", "v", "rate"],
    horizon=[0, 2],
    constants={"m": 0.1, "length": LENGTH, "gravity": 9.81},
    drift=[
        "v",
        "rate",
        f"m*sin(angle)*(gravity*cos(angle) - length*rate^2)/{INERTIA}",
        f"sin(angle)*((1 + m)*gravity - m*length*rate^2*cos(angle))/(length*{INERTIA})",
    ],
    input=[[0], [0], [f"1/{INERTIA}"], [f"cos(angle)/(length*{INERTIA})"]],
    noise=[[0, 0], [0, 0], [0.1, 0], [0, 0.2]],
    state_cost="angle^2",
    terminal_cost="20*((x - 0.5)^2 + angle^2) + 2*(v^2 + rate^2)",
    initial=fm.Gaussian([0, 0, 0, 0], np.diag([0.01, 0.005, 0.01, 0.01])),
)


def film_strip(solution: fm.Solution, moments: int = 5, carts: int = 25) -> Figure:
    """Some flown carts and their poles, at a few times."""
    flight = solution.simulate(carts)
    figure = Figure(figsize=(10, 2.4), layout="constrained")
    times = np.linspace(flight.times[0], flight.times[-1], moments)
    for t, axes in zip(times, figure.subplots(1, moments, sharex=True, sharey=True), strict=True):
        x, angle = flight.states[abs(flight.times - t).argmin(), :, :2].T
        axes.axvline(0.5, color="0.8", linestyle="--", zorder=0)
        axes.plot([x, x - LENGTH * np.sin(angle)], [0 * x, LENGTH * np.cos(angle)], color="C0", alpha=0.4)
        axes.plot(x, 0 * x, "s", color="0.25", alpha=0.4)
        axes.set(title=f"t = {t:g}", xlabel="x", aspect="equal", yticks=[])
    return figure


def main(coarse: bool = False, output: Path | None = None) -> fm.Solution:
    output = output or Path("results/cart_pole" + "_coarse" * coarse)
    settings = fm.Settings(cost_tolerance=0.03, particles=4000) if coarse else fm.Settings()
    solution = fm.solve(problem, settings, output=output, resume=True)
    if MPI.COMM_WORLD.rank == 0:
        film_strip(solution).savefig(output / "carts.png", dpi=100)
        print(f"{solution.message}\nDrew {output / 'carts.png'}. For more: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
