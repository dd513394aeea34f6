"""A crowd passes between two pillars, once with a dislike of congestion and once without.

    dx = u dt + 0.5 dw          cost  E ∫ (½ |u|² + c ρ) dt  over 0 ≤ t ≤ 1.5

With c > 0 the crowd spreads out on its way, and more of it goes round the pillars.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mpi4py import MPI

import fem_memhorn as fm

PILLARS = [fm.Hole([0, side * 0.6], 0.4) for side in (-1, 1)]
CROWDS = {"no congestion": None, "congestion": fm.Crowd(cost="2*rho")}
MOMENTS = (0.3, 0.75, 1.2)


def problem(crowd: fm.Crowd | None) -> fm.Problem:
    return fm.Problem(
        states=["x", "y"],
        horizon=[0, 1.5],
        drift=[0, 0],
        input=1,
        noise=0.5,
        domain=fm.Box([[-2, 2], [-1.6, 1.6]], PILLARS),
        initial=fm.Gaussian([-1.2, 0], 0.06),
        target=fm.Gaussian([1.2, 0], 0.06),
        crowd=crowd,
    )


def side_by_side(solutions: dict[str, fm.Solution]) -> Figure:
    x, y = np.meshgrid(np.linspace(-2, 2, 200), np.linspace(-1.6, 1.6, 160))
    points = np.c_[x.ravel(), y.ravel()]
    rho = np.array([[solution.density(t, points) for t in MOMENTS] for solution in solutions.values()])
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    for name, row, densities in zip(solutions, figure.subplots(2, 3, sharex=True, sharey=True), rho, strict=True):
        for t, axes, density in zip(MOMENTS, row, densities, strict=True):
            image = axes.pcolormesh(x, y, density.reshape(x.shape), vmin=0, vmax=rho.max(), cmap="magma_r")
            for pillar in PILLARS:
                axes.add_patch(Circle(pillar.center, pillar.radius, color="0.6"))
            axes.set(title=f"{name}, t = {t:g}", aspect="equal")
    figure.colorbar(image, ax=figure.axes, label="density", shrink=0.8)
    return figure


def main(coarse: bool = False, output: Path | None = None) -> dict[str, fm.Solution]:
    output = output or Path("results/doorway" + "_coarse" * coarse)
    settings = fm.Settings(tolerance=0.02, cost_tolerance=0.02, particles=4000) if coarse else fm.Settings()
    solutions = {
        name: fm.solve(problem(crowd), settings, output=output / name.replace(" ", "_"), resume=True)
        for name, crowd in CROWDS.items()
    }
    if MPI.COMM_WORLD.rank == 0:
        side_by_side(solutions).savefig(output / "crowds.png", dpi=100)
        print(
            *(f"{name}: {found.message}" for name, found in solutions.items()),
            f"Drew {output / 'crowds.png'}",
            sep="\n",
        )
    return solutions


if __name__ == "__main__":
    main("--coarse" in sys.argv)
