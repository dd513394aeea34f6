"""The paper's example: a cubic spring with damping, pushed through its velocity alone.

    dx1 = x2 dt + s dw1
    dx2 = (−x1³ − x2 + u) dt + dw2          cost  E ∫ (½ x1² + x2² + ½ u²) dt  over 0 ≤ t ≤ 1

Both of the paper's pairs of densities are solved on [−1, 1]² with reflecting walls: as published,
with position noise s = 1, and "quiet", with s = 0.2.
"""

import argparse
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import fem_memhorn as fm
from fem_memhorn import Gaussian

GEOMETRY = Path(__file__).resolve().parent.parent / "meshes" / "spring.geo"
PAIRS = {
    "a": (
        [Gaussian([0.25, -0.25], 1 / 20)],
        [Gaussian([-0.4, 0.4], 1 / 40), Gaussian([-0.25, -0.25], 1 / 20)],
    ),
    "b": (
        [Gaussian([x1, x2], 1 / 80) for x1 in (-0.25, 0.25) for x2 in (-0.25, 0.25)],
        [Gaussian(mean, 1 / 40) for mean in ([0, 0.4], [-0.3, -0.3], [0.3, -0.3])],
    ),
}
NOISES = {"published": 1.0, "quiet": 0.2}
EXPECTED = {"published": "target_not_reached", "quiet": "converged"}
WHY = (
    "The input moves x1 only through the velocity, and inside the walls the velocity is at most 1.\n"
    "That is too slow to gather x1 against noise of size 1, so every control leaves it wider than the target."
)


def spring(pair: str, noise: float, penalty: float | None = None) -> fm.Problem:
    initial, target = PAIRS[pair]
    return fm.Problem(
        states=["x1", "x2"],
        horizon=[0, 1],
        drift=["x2", "-x1^3 - x2"],
        input=[[0], [1]],
        noise=[[noise, 0], [0, 1]],
        state_cost="0.5*x1^2 + x2^2",
        domain=fm.MeshFile(GEOMETRY),
        initial=initial,
        target=target,
        penalty=penalty,
    )


def noise_choice(text: str) -> tuple[str, float]:
    return (text, NOISES[text]) if text in NOISES else (f"noise_{float(text):g}", float(text))


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pair", choices=PAIRS, help="solve one pair only")
    parser.add_argument("--noise", type=noise_choice, help="'published', 'quiet', or a position noise s")
    parser.add_argument("--mesh-size", type=float, help="cell size (default: chosen from the data)")
    parser.add_argument("--steps", type=int, help="time steps (default: chosen from the data)")
    parser.add_argument("--output", type=Path, default=Path("results/spring_mass"), help="default: %(default)s")
    parser.add_argument("--overwrite", action="store_true", help="solve again where the output holds results")
    return parser.parse_args()


def table(solutions: dict[str, fm.Solution]) -> str:
    lines = [f"{'case':14}{'status':20}{'cost':>8}{'flown cost':>18}{'error':>8}{'binned':>8}{'flown, binned':>17}"]
    for name, solution in solutions.items():
        line = f"{name:14}{solution.status:20}{solution.cost:8.4f}"
        if flown := solution.summary["flown"]:
            line += f"{flown['cost']:9.4f} +/-{flown['cost_sampling_error']:5.3f}{solution.terminal_error:8.4f}"
            line += f"{flown['solver_terminal_error_binned']:8.3f}{flown['terminal_error']:8.3f}"
            line += f" +/-{flown['terminal_error_sampling_error']:5.3f}"
        lines.append(line)
    return "\n".join(lines)


def main() -> int:
    options, comm = arguments(), MPI.COMM_WORLD
    say = print if comm.rank == 0 else lambda *_, **__: None
    warnings.filterwarnings("ignore", ".*outer walls")  # here the walls are part of the problem
    settings = fm.Settings(mesh_size=options.mesh_size, steps=options.steps)
    solutions, as_documented = {}, True
    for pair in [options.pair] if options.pair else PAIRS:
        for label, noise in [options.noise] if options.noise else NOISES.items():
            name, again = f"{pair}_{label}", {"overwrite": options.overwrite, "resume": not options.overwrite}
            say(f"\n{name}", flush=True)
            solution = fm.solve(spring(pair, noise), settings, output=options.output / name, check=False, **again)
            solutions[name] = solution
            as_documented &= solution.status in ([EXPECTED[label]] if label in EXPECTED else EXPECTED.values())
            if solution.status == "interrupted":
                say(solution.message)
                return 3
    say(
        f"\n{table(solutions)}\n\nWhy the published targets cannot be met inside reflecting walls:\n{WHY}\n", flush=True
    )
    if comm.rank == 0:
        for solution in solutions.values():
            print(*fm.plot(solution, only=["density", "control"]), sep="\n", flush=True)
    return 0 if as_documented else 3


if __name__ == "__main__":
    try:
        sys.exit(main())
    except fm.MemhornError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
