"""Draws the nodes of a frame as it follows a pendulum's density up to the top, for the manual."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pendulum
from matplotlib.figure import Figure

SHARES = (0, 0.35, 0.7, 1)  # of the horizon


def main(output: Path = Path("results/moving_frame")) -> Path:
    solution = pendulum.main(coarse=True, output=output)
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    with h5py.File(solution.folder / "solution.h5") as data:
        for number, share in enumerate(SHARES):
            k = abs(solution.times - share * solution.times[-1]).argmin()
            x, y, _ = data[f"points/{k}"][()].T.reshape(3, *data["counts"][()])
            rho = data[f"rho/{k}"][()].reshape(x.shape)
            for lines in ((x, y), (x.T, y.T)):
                axes.plot(*lines, color=f"C{number}", linewidth=0.35, alpha=0.6)
            axes.contourf(
                x, y, rho, rho.max() * np.array([0.05, 0.3, 0.65, 1]), colors=f"C{number}", alpha=[0.3, 0.6, 0.9]
            )
            axes.plot([], [], "s", color=f"C{number}", label=f"t = {solution.times[k]:.1f}")
    axes.set(xlabel="angle", ylabel="rate")
    axes.legend()
    figure.savefig(output / "frame.png", dpi=100)
    return output / "frame.png"


if __name__ == "__main__":
    print(main(*map(Path, sys.argv[1:2])))
