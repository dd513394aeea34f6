"""The progress display: one line that rewrites itself on a terminal, plain lines elsewhere."""

import math
import os
import shutil
import sys

from fem_memhorn.recursion.iteration import Epoch

CLEAR_TO_END = "\x1b[K"


def _is_terminal() -> bool:
    """Open MPI gives each rank a terminal, even when its own output goes to a file."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


class Progress:
    def __init__(self, shown: bool, has_target: bool = True) -> None:
        self._shown = shown
        self._has_target = has_target
        self._open = False  # whether the last line is still to be ended

    def say(self, text: str) -> None:
        if self._shown:
            self.close()
            print(text, flush=True)

    def epoch(self, record: Epoch) -> None:
        if not self._shown:
            return
        text = f"  epoch {record['epoch']:4d}  {self._outcome(record)}"
        if _is_terminal():
            self._open = True
            width = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be rewritten
            print(f"\r{text[:width]}{CLEAR_TO_END}", end="", flush=True)
        else:
            print(text, flush=True)

    def _outcome(self, record: Epoch) -> str:
        if "failure" in record:
            return record["failure"]
        if not self._has_target:
            return f"cost {record['cost']:.5g}"
        penalty = record["penalty"] or math.inf
        parts = [
            f"cost {record['cost']:<9.5g}",
            f"error {record['terminal_error']:.4f}",
            f"Hilbert {record['hilbert_phi']:<8.2g}",
            f"penalty {penalty:.3g}",
        ]
        if not record["accepted"]:
            parts.append("(rejected)")
        return "  ".join(parts)

    def close(self) -> None:
        if self._open:
            self._open = False
            print(flush=True)
