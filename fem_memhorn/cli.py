"""The `fem-memhorn` command."""

import argparse
import contextlib
import enum
import io
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import fem_memhorn
from fem_memhorn.errors import InputError, MemhornError, OutOfMemory, SweepFailed, Unforeseen
from fem_memhorn.runtime.deadline import Stopped
from fem_memhorn.runtime.stack import require_stack
from fem_memhorn.runtime.stages import guarding


class Exit(enum.IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130  # as shells give for Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        with guarding("running the command"):
            status: Exit = options.command(options)
    except MemhornError as error:
        _complain(error)
        status = _exit_for(error)
    except KeyboardInterrupt:
        status = Exit.INTERRUPTED
    return int(status)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fem-memhorn", description=fem_memhorn.__doc__)
    parser.add_argument("--version", action="version", version=fem_memhorn.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = commands.add_parser("solve", help="solve a problem file, serially or under mpirun")
    solve.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    solve.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="the result folder")
    again = solve.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR, if there is one")
    again.add_argument("--overwrite", action="store_true", help="replace the results or the checkpoint in DIR")
    solve.add_argument("--quiet", action="store_true", help="show no progress")
    solve.set_defaults(command=_solve)

    plot = commands.add_parser("plot", help="draw the pictures of a result folder")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("-o", "--output", type=Path, metavar="DIR", help="where to put them (default: DIR/figures)")
    plot.set_defaults(command=_plot)

    export = commands.add_parser("export", help="write the policy of a result folder as plain C")
    export.add_argument("folder", type=Path, metavar="DIR")
    export.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to put the files")
    export.add_argument(
        "--name", default="policy", help="of the files, and the prefix of the function (default: policy)"
    )
    export.add_argument("--double", action="store_true", help="use double in place of float")
    export.add_argument("--max-bytes", type=int, metavar="N", help="the most that the code and its tables may take")
    export.set_defaults(command=_export)
    return parser


def _complain(error: object) -> None:
    print(f"fem-memhorn: error: {error}", file=sys.stderr, flush=True)


def _exit_for(error: MemhornError) -> Exit:
    if isinstance(error, SweepFailed | Stopped):
        return Exit.NOT_CONVERGED
    return Exit.FAILED if isinstance(error, Unforeseen | OutOfMemory) else Exit.BAD_INPUT


@contextlib.contextmanager
def _plain_warnings(shown: bool) -> Iterator[None]:
    """Print each warning once, without the place in the code that it came from."""
    seen: set[str] = set()

    def show(message: Warning | str, *_place: object, **_stream: object) -> None:
        if shown and str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield


def _solve(options: argparse.Namespace) -> Exit:
    comm = require_stack()
    from fem_memhorn.runtime.parallel import together

    where = ""
    try:
        with together(comm):
            problem, settings = fem_memhorn.load_problem(options.problem)
        where = f"{options.problem}: "
        with _plain_warnings(shown=comm.rank == 0):
            flags = {"resume": options.resume, "overwrite": options.overwrite, "progress": not options.quiet}
            solution = fem_memhorn.solve(problem, settings, output=options.output, check=False, **flags)
    except MemhornError as error:
        if comm.rank == 0:
            _complain(f"{where}{error}" if isinstance(error, InputError) else error)
        comm.Barrier()  # mpirun may end rank 0 as soon as another rank exits
        return _exit_for(error)
    except Exception:
        if comm.size > 1:  # the other ranks may be waiting for this one
            traceback.print_exc()
            comm.Abort(1)
        raise
    if comm.rank == 0:
        _report(solution)
    comm.Barrier()
    return Exit.DONE if solution.status == "converged" else Exit.NOT_CONVERGED


def _report(solution: fem_memhorn.Solution) -> None:
    if solution.status == "target_not_reached":
        print(f"{'penalty':>10} {'cost':>10} {'error':>8}")
        for row in solution.summary["tradeoff"]:
            print(f"{row['penalty'] or float('inf'):10.4g} {row['cost']:10.5g} {row['terminal_error']:8.4f}")
    hold = solution.summary.get("hold")  # a result of an earlier release has none
    if hold:
        print(f"hold: read the policy at least every {hold['period']:g}")
    stream = sys.stdout if solution.status == "converged" else sys.stderr
    print(f"{solution.status}: {solution.message}", file=stream, flush=True)


def _plot(options: argparse.Namespace) -> Exit:
    for path in fem_memhorn.plot(options.folder, options.output):
        print(path)
    return Exit.DONE


def _export(options: argparse.Namespace) -> Exit:
    policy = fem_memhorn.load_policy(options.folder)
    with _plain_warnings(shown=True):
        found = policy.export(options.output, options.name, options.double, options.max_bytes)
    for path in found.files:
        print(path)
    print(f"about {found.size:,} bytes; the control is {found.error:.2%} off the stored policy's")
    return Exit.DONE
