"""The exported policy on an emulated microcontroller, with no C library, no heap and no initialised memory."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import fem_memhorn as fm

TOOLS = ["arm-none-eabi-gcc", "qemu-system-arm"]
TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-ffreestanding", "-nostdlib"]
MACHINE = ["-M", "mps2-an386", "-display", "none", "-nic", "none", "-monitor", "none", "-serial", "none"]
PRINTING = ["-chardev", "file,id=out,path=out.txt", "-semihosting-config", "enable=on,chardev=out"]
LAYOUT = """SECTIONS { .text 0 : { *(.vectors) *(.text*) *(.rodata*) } .data : { *(.data*) *(.bss*) } }
ASSERT(SIZEOF(.data) == 0, "the policy has state")"""

pytestmark = pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"needs {' and '.join(TOOLS)}")


def on_board(folder, readings):
    """Each row of the readings is a time and a state."""
    rows = ",\n".join("{" + ", ".join(map(hex, row)) + "}" for row in readings.astype(np.float32).view(np.uint32))
    (folder / "readings.h").write_text(f"static const uint32_t readings[][{readings.shape[1]}] = {{{rows}}};\n")
    (folder / "board.ld").write_text(LAYOUT)
    sources = [Path(__file__).with_name("board.c"), "policy.c"]
    build = [TOOLS[0], *TARGET, "-std=c99", "-O2", "-Wall", "-Werror", "-I.", "-Tboard.ld", *sources, "-o", "board.elf"]
    subprocess.run(build, cwd=folder, check=True)
    subprocess.run([TOOLS[1], *MACHINE, *PRINTING, "-kernel", "board.elf"], cwd=folder, check=True, timeout=60)
    bits = np.array([int(word, 16) for word in (folder / "out.txt").read_text().split()], np.uint32)
    return bits.view(np.float32).reshape(len(readings), -1)


@pytest.mark.parametrize("version", ["v1", "v2", "v4"])
def test_the_board_gives_pythons_controls(tmp_path, version):
    policy, rng = fm.load_policy(ROOT / "tests" / "stored" / version / "result"), np.random.default_rng(0)
    export = policy.export(tmp_path)
    t, x = rng.uniform(*policy.horizon, 300), rng.normal(0.1, 0.2, (300, 2))
    wild = [[0.5, np.nan, 0], [np.nan, 0, 0], [0.5, np.inf, -1e30]]
    found, exact = on_board(tmp_path, np.vstack([np.c_[t, x], wild])), policy(t, x)
    assert np.linalg.norm(found[: len(x)] - exact) < 0.02 * np.linalg.norm(exact)
    assert np.isfinite(found).all()
    size = subprocess.run(["arm-none-eabi-size", "board.elf"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert int(size.stdout.splitlines()[1].split()[0]) - 12 * len(found) < export.size
