"""A swarm through a maze that is read from a Gmsh file.

    dx = u dt + 0.5 dw          cost  E ∫ ½ |u|² dt  over 0 ≤ t ≤ 2

The channels match, so the solver starts with the classical Sinkhorn recursion.
"""

import sys
from pathlib import Path

import fem_memhorn as fm

problem = fm.Problem(
    states=["x", "y"],
    horizon=[0, 2],
    drift=[0, 0],
    input=[[1, 0], [0, 1]],
    noise=[[0.5, 0], [0, 0.5]],
    domain=fm.MeshFile(Path(__file__).resolve().parent.parent / "meshes" / "maze.geo"),
    initial=fm.Gaussian([0.45, 0.5], 0.03),
    target=fm.Gaussian([2.55, 1.5], 0.03),
)


def main(coarse: bool = False, output: Path = Path("results/maze")) -> fm.Solution:
    solution = fm.solve(problem, fm.Settings(cost_tolerance=0.03 if coarse else None), output=output, resume=True)
    print(f"{solution.message} For pictures: fem-memhorn plot {output}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
