"""The reference cases and the spring demo beside release 0.1, which needs a box, and one case beside POT.

Each case's timing is `seconds.solve` of a fresh process. Start it without mpirun, in a git clone, on an idle
machine. All the parts together take 20 to 40 minutes.
"""

import argparse
import functools
import io
import json
import os
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

from benchmark import timed

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"
RELEASE, BEFORE_THE_SEARCH = "d0c4ae2", "3e90af7"
# The file, and a box if it has none.
WITHOUT_WALLS = {
    ROOT / "tests" / "problems" / "whisper.toml": None,
    ROOT / "tests" / "problems" / "double_integrator.toml": None,
    CASES / "gauss_3d_actuator_lag.toml": None,
    CASES / "whole_space" / "faint_noise.toml": [[-1.5, 2.5], [-1.5, 1.5]],
    CASES / "whole_space" / "eight_blobs.toml": [[-12.5, 12.5]] * 2,
    CASES / "whole_space" / "rigid_body.toml": [[-3.5, 5.5]] * 3,
}


def solved(text: str, folder: Path, package: Path = ROOT, ranks: int = 1) -> dict:
    (folder / "problem.toml").write_text(text)
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "fem_memhorn", "solve", "problem.toml", "-o", "out", "--overwrite"]
    run = timed(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(package)})
    summary = json.loads((folder / "out" / "summary.json").read_text())
    return run | summary | {"solve": summary["seconds"]["solve"]}


def warm(folder: Path, package: Path) -> None:
    for name in ("spring_a_quiet", "obstacle"):
        solved((CASES / f"{name}.toml").read_text(), folder, package)


def without_table(text: str, name: str) -> str:
    return re.sub(rf"\[{name}\]\n(.+\n)+", "", text)


def for_the_release(text: str, box: list | None) -> str:
    """It knows no constants."""
    constants = tomllib.loads(text).get("constants", {})
    text = without_table(text, "constants")
    for name, value in constants.items():
        text = re.sub(rf"\b{name}\b", str(value), text)
    return text + (f"\n[domain]\nbox = {box}\n" if box else "")


@functools.cache
def release(folder: Path, commit: str = RELEASE) -> Path:
    """Unpacked, and with its compile caches warm."""
    command = ["git", "archive", commit, "fem_memhorn", "demos", "meshes"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / commit, filter="data")
    warm(folder, folder / commit)
    return folder / commit


def compare(folder: Path, texts: dict[str, tuple[str, str]], wanted: str) -> None:
    """Each name has a problem file for the release, and one for this version."""
    ratios = []
    for name, (then, now) in texts.items():
        old, new = solved(then, folder, release(folder)), solved(now, folder)
        ratios.append(old["solve"] / new["solve"])
        costs = f"costs {old['cost']:.5g} and {new['cost']:.5g}"
        print(f"{name:24}{old['solve']:7.1f} s {new['solve']:6.1f} s {ratios[-1]:6.1f} times  {costs}", flush=True)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f} times faster ({wanted})")


def with_walls(folder: Path) -> None:
    compare(folder, {path.stem: (path.read_text(),) * 2 for path in sorted(CASES.glob("*.toml"))}, "at least 2")


def without_walls(folder: Path) -> None:
    texts = {
        path.stem: (for_the_release(path.read_text(), box), without_table(path.read_text(), "domain"))
        for path, box in WITHOUT_WALLS.items()
    }
    compare(folder, texts, "at least 15")


def spring_demo(folder: Path) -> None:
    def seconds(package: Path, name: str) -> float:
        command = ["mpirun", "-n", 8, sys.executable, package / "demos" / "spring_mass.py", "--output", folder / name]
        return timed(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(package)})["wall"]

    old, new = seconds(release(folder), "then"), seconds(ROOT, "now")
    print(f"the demo on 8 ranks: {old:.0f} s and {new:.0f} s, {old / new:.2f} times faster (at least 2)")


def beside_pot(folder: Path) -> None:
    theirs = json.loads(timed([sys.executable, ROOT / "demos" / "static_coupling.py"])["output"].splitlines()[-1])
    ours = solved((CASES / "whole_space" / "eight_blobs.toml").read_text(), folder)
    for name, run in (("POT, the coupling alone", theirs), ("fem-memhorn, the policy and the path", ours)):
        print(f"eight_blobs by {name}: {run['solve']:.2f} s, cost {run['cost']:.5g}")


def each_case(folder: Path, group: str = "whole_space") -> None:
    for path in sorted((CASES / group).glob("*.toml")):
        run = solved(path.read_text(), folder)
        seconds = f"{run['solve']:7.1f} s of {run['wall']:5.1f} s"
        print(f"{path.stem:24}{seconds} {run['megabytes']:6.0f} MB  {run['status']}", flush=True)


def price_of_the_search(folder: Path) -> None:
    """The whole command, beside the last release that had no search."""
    before, ratios = release(folder, BEFORE_THE_SEARCH), []
    solved((CASES / "whole_space" / "inertial.toml").read_text(), folder, before)
    for path in (
        path for group in ("", "whole_space", "objectives") for path in sorted((CASES / group).glob("*.toml"))
    ):
        old, new = (solved(path.read_text(), folder, package)["wall"] for package in (before, ROOT))
        ratios.append(new / old)
        print(f"{path.stem:24}{old:7.1f} s {new:6.1f} s", flush=True)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f} times as long (at most 1.3)")


def two_ranks(folder: Path) -> None:
    text = (CASES / "whole_space" / "planar_vehicle.toml").read_text()
    one, two = (solved(text, folder, ranks=ranks) for ranks in (1, 2))
    print(
        f"planar_vehicle: {one['solve']:.1f} s and {one['megabytes']:.0f} MB on one rank, {two['solve']:.1f} s on two"
    )
    print(f"two ranks against one: {one['solve'] / two['solve']:.2f} (at least 1.5)")


PARTS = {
    "walls": with_walls,
    "no-walls": without_walls,
    "cases": each_case,
    "textbook": functools.partial(each_case, group="textbook"),
    "search": price_of_the_search,
    "ranks": two_ranks,
    "demo": spring_demo,
    "pot": beside_pot,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        solved((CASES / "whole_space" / "inertial.toml").read_text(), Path(scratch))
        warm(Path(scratch), ROOT)
        for name in options.only:
            PARTS[name](Path(scratch))


if __name__ == "__main__":
    main()
