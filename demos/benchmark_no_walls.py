"""Problems with no domain, beside the first release, which must be given a box.

Each timing is `seconds.solve` of a fresh process. Start it without mpirun, in a git clone, on an idle machine.
The release takes about ten minutes in all.
"""

import argparse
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
RELEASE = "d0c4ae2"
# The file, and a box if it has none.
COMPARED = {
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


def without_table(text: str, name: str) -> str:
    return re.sub(rf"\[{name}\]\n(.+\n)+", "", text)


def for_the_release(text: str, box: list | None) -> str:
    """It knows no constants."""
    constants = tomllib.loads(text).get("constants", {})
    text = without_table(text, "constants")
    for name, value in constants.items():
        text = re.sub(rf"\b{name}\b", str(value), text)
    return text + (f"\n[domain]\nbox = {box}\n" if box else "")


def unpack_release(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE, "fem_memhorn"], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def beside_the_release(folder: Path) -> None:
    release, ratios = unpack_release(folder), []
    solved((ROOT / "tests" / "problems" / "small.toml").read_text(), folder, release)  # warms its compile caches
    for path, box in COMPARED.items():
        text = path.read_text()
        old, new = solved(for_the_release(text, box), folder, release), solved(without_table(text, "domain"), folder)
        ratios.append(old["solve"] / new["solve"])
        costs = f"costs {old['cost']:.5g} and {new['cost']:.5g}"
        print(f"{path.stem:24}{old['solve']:7.1f} s {new['solve']:6.1f} s {ratios[-1]:6.1f} times  {costs}", flush=True)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.1f} times faster (at least 15)")


def each_case(folder: Path) -> None:
    for path in sorted((CASES / "whole_space").glob("*.toml")):
        run = solved(path.read_text(), folder)
        print(f"{path.stem:24}{run['solve']:7.1f} s {run['megabytes']:6.0f} MB  {run['status']}", flush=True)


def two_ranks(folder: Path) -> None:
    text = (CASES / "whole_space" / "planar_vehicle.toml").read_text()
    one, two = (solved(text, folder, ranks=ranks) for ranks in (1, 2))
    print(
        f"planar_vehicle: {one['solve']:.1f} s and {one['megabytes']:.0f} MB on one rank, {two['solve']:.1f} s on two"
    )
    print(f"two ranks against one: {one['solve'] / two['solve']:.2f} (at least 1.5)")


PARTS = {"release": beside_the_release, "cases": each_case, "ranks": two_ranks}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        solved((CASES / "whole_space" / "inertial.toml").read_text(), Path(scratch))  # warms the compile caches
        for name in options.only:
            PARTS[name](Path(scratch))


if __name__ == "__main__":
    main()
