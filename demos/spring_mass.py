"""The paper's example: a cubic spring with damping, pushed through its velocity alone.

    dx1 = x2 dt + s dw1
    dx2 = (−x1³ − x2 + u) dt + dw2          cost  E ∫ (½ x1² + x2² + ½ u²) dt  over 0 ≤ t ≤ 1

Both of the paper's pairs of densities are solved on [−1, 1]² with reflecting walls: as published,
with position noise s = 1, and "quiet", with s = 0.2. Groups of ranks solve the four at once.
"""

import argparse
import itertools
import math
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from groups import Board, Groups, is_crowded
from mpi4py import MPI
from PIL import Image

import fem_memhorn as fm
from fem_memhorn import Gaussian
from fem_memhorn.runtime.parallel import together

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
PICTURES = ["density", "control"]
PAPER_PICTURES = [*PICTURES, "end_densities", "hilbert", "reaction_rate"]
PAPER_SPACING, PAPER_PENALTY = 0.02, 1

type Summary = dict[str, Any]


class Case(NamedTuple):
    problem: fm.Problem
    expected: list[str]  # statuses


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
    parser.add_argument("--paper", action="store_true", help="the paper's plain algorithm, spacing and five figures")
    parser.add_argument("--mesh-size", type=float, help="cell size (default: chosen from the data)")
    parser.add_argument("--steps", type=int, help="time steps (default: chosen from the data)")
    parser.add_argument("--output", type=Path, default=Path("results/spring_mass"), help="default: %(default)s")
    parser.add_argument("--overwrite", action="store_true", help="solve again where the output holds results")
    return parser.parse_args()


def chosen_cases(options: argparse.Namespace) -> dict[str, Case]:
    noises = [options.noise] if options.noise else [*NOISES.items()][: 1 if options.paper else None]
    cases = {}
    for pair in [options.pair] if options.pair else PAIRS:
        for label, noise in noises:
            if options.paper:
                cases[f"{pair}_{label}_plain"] = Case(spring(pair, noise, PAPER_PENALTY), ["converged"])
            else:
                expected = [EXPECTED[label]] if label in EXPECTED else [*EXPECTED.values()]
                cases[f"{pair}_{label}"] = Case(spring(pair, noise), expected)
    return cases


def chosen_settings(options: argparse.Namespace, crowded: bool) -> fm.Settings:
    if not options.paper:
        # Ranks that share a sweep wait for each other actively, which is ruinous unless each has a core.
        alone = {"unknowns_per_rank": 1_000_000} if crowded else {}
        return fm.Settings(mesh_size=options.mesh_size, steps=options.steps, **alone)
    plain = {"acceleration": "none", "lambda_": 1, "hilbert_tolerance": 0.01, "unknowns_per_rank": 1}
    return fm.Settings(mesh_size=options.mesh_size or PAPER_SPACING, steps=options.steps, **plain)


def results_table(summaries: dict[str, Summary]) -> str:
    lines = [f"{'case':19}{'status':20}{'cost':>8}{'flown cost':>18}{'error':>8}{'binned':>8}{'flown, binned':>17}"]
    for name, summary in summaries.items():
        line = f"{name:19}{summary['status']:20}{summary['cost']:8.4f}"
        if flown := summary["flown"]:
            line += f"{flown['cost']:9.4f} +/-{flown['cost_sampling_error']:5.3f}{summary['terminal_error']:8.4f}"
            line += f"{flown['solver_terminal_error_binned']:8.3f}{flown['terminal_error']:8.3f}"
            line += f" +/-{flown['terminal_error_sampling_error']:5.3f}"
        lines.append(line)
    return "\n".join(lines)


def ranks_table(summaries: dict[str, Summary], groups: Groups, painters: int) -> str:
    """The sweeps take as many of a group's ranks as the grid is worth."""
    lines = [f"{'case':19}{'ranks':8}{'sweeping':>9}{'flying':>8}{'drawing':>9}{'unknowns':>10}{'epochs':>8}"]
    for name, summary in summaries.items():
        ranks, sweeping = groups.ranks(name), max(level["ranks"] for level in summary["levels"])
        span = f"{ranks[0]}" + f"-{ranks[-1]}" * (len(ranks) > 1)
        line = f"{name:19}{span:8}{sweeping:9}{summary['ranks']:8}{min(painters, len(ranks)):9}"
        lines.append(line + f"{summary['unknowns']:10,}{summary['epochs']:8}")
    return "\n".join(lines)


def paper_figures(output: Path, names: list[str]) -> list[Path]:
    """The counterparts of the paper's five figures, joined from each case's pictures."""
    a, b = ([name for name in names if name.startswith(pair)] for pair in PAIRS)
    parts = {
        "1_end_densities": (names, ["end_densities"]),
        "2_hilbert_distances": (names, ["hilbert"]),
        "3_density_and_control_a": (a, ["density", "control"]),
        "4_density_and_control_b": (b, ["density", "control"]),
        "5_reaction_rate_a": (a, ["reaction_rate"]),
    }
    files = []
    for title, (cases, pictures) in parts.items():
        if images := [Image.open(output / case / "figures" / f"{name}.png") for case in cases for name in pictures]:
            tops = [0, *itertools.accumulate(image.height for image in images)]
            sheet = Image.new("RGB", (max(image.width for image in images), tops[-1]), "white")
            for image, top in zip(images, tops, strict=False):
                sheet.paste(image, (0, top))
            files.append(output / f"figure_{title}.png")
            sheet.save(files[-1])
    return files


def main() -> int:
    options, world = arguments(), MPI.COMM_WORLD
    say = print if world.rank == 0 else lambda *_, **__: None
    warnings.filterwarnings("ignore", ".*outer walls")  # here the walls are part of the problem
    crowded = is_crowded(world)
    cases, settings = chosen_cases(options), chosen_settings(options, crowded)
    pictures = PAPER_PICTURES if options.paper else PICTURES
    painters = 1 if crowded else len(pictures)  # each must load VTK, which only a core of its own makes up for

    def work(name: str, group: MPI.Comm, board: Board) -> Summary:
        def report(record: Summary) -> None:
            board.post(name, f"{record['epoch']}: error {record.get('terminal_error', math.nan):.4f}")

        again = {"overwrite": options.overwrite, "resume": not options.overwrite}
        where = {"output": options.output / name, "comm": group}
        solution = fm.solve(cases[name].problem, settings, progress=report, check=False, **where, **again)
        if group.rank == 0:
            board.post(name, solution.status)
        with together(group):
            if solution.status != "interrupted" and group.rank < painters:
                fm.plot(solution, only=pictures[group.rank :: min(group.size, painters)])
        return solution.summary

    if options.paper:
        say(f"The paper's plain Algorithm 1, at spacing {settings.mesh_size:g} and on all ranks.")
        say(f"The target is soft, with penalty {PAPER_PENALTY}: with a hard one the Hilbert test is not met.")
    say("Each column gives the epoch and the terminal error.\n", flush=True)
    groups = Groups(world, list(cases), most=1 if options.paper else len(cases))
    summaries = groups.run(work)
    if len(summaries) < len(cases) or any(summary["status"] == "interrupted" for summary in summaries.values()):
        say("Stopped on request. Run it again to go on.")
        return 3
    say(f"\n{results_table(summaries)}\n\n{ranks_table(summaries, groups, painters)}")
    say(f"\nWhy the published targets cannot be met inside reflecting walls:\n{WHY}\n")
    if options.paper and world.rank == 0:
        print(*paper_figures(options.output, list(cases)), sep="\n")
    elif not options.paper:
        say(*(options.output / case / "figures" / f"{name}.png" for case in cases for name in pictures), sep="\n")
    return 0 if all(summaries[name]["status"] in case.expected for name, case in cases.items()) else 3


if __name__ == "__main__":
    try:
        sys.exit(main())
    except fm.MemhornError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
