"""Both densities known only through samples: two clusters become a crescent.

    dx = u dt + diag(0.5, 0.3) dw          cost  E ∫ ½ |u|² dt  over 0 ≤ t ≤ 1

`Samples` also takes the name of a CSV or .npy file.
"""

import sys
from pathlib import Path

import numpy as np

import fem_memhorn as fm

rng = np.random.default_rng(0)
clusters = rng.normal(0, 0.15, (2000, 2)) + rng.choice([-0.6, 0.6], 2000)[:, None] * [1, 0] - [0, 0.5]
angles = rng.normal(np.pi / 2, 0.6, 2000)
crescent = 0.8 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(0, 0.12, (2000, 2))

problem = fm.Problem(
    states=["x", "y"],
    horizon=[0, 1],
    drift=[0, 0],
    input=np.eye(2),
    noise=np.diag([0.5, 0.3]),
    domain=fm.Box([[-1.8, 1.8], [-1.4, 1.6]]),
    initial=fm.Samples(clusters),
    target=fm.Samples(crescent),
)


def main(coarse: bool = False, output: Path = Path("results/from_samples")) -> fm.Solution:
    solution = fm.solve(problem, fm.Settings(cost_tolerance=0.03 if coarse else None), output=output, resume=True)
    ends = solution.simulate(2000).states[-1]
    print(f"flown mean {ends.mean(0).round(2)}, the samples' mean {crescent.mean(0).round(2)}")
    print(f"{solution.message} For pictures: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
