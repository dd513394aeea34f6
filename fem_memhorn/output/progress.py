"""The progress display: one line that rewrites itself on a terminal, plain lines elsewhere."""

import os
import shutil
import sys

from fem_memhorn.recursion.iteration import Epoch


def _is_terminal() -> bool:
    """Open MPI gives each rank a terminal, even when its own output goes to a file."""
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


class Progress:
    def __init__(self, shown: bool, has_target: bool = True) -> None:
        self._shown, self._open, self._has_target = shown, False, has_target

    def say(self, text: str) -> None:
        if self._shown:
            self.close()
            print(text, flush=True)

    def epoch(self, record: Epoch) -> None:
        if not self._shown:
            return
        text = f"  epoch {record['epoch']:4d}  "
        if "failure" in record:
            text += record["failure"]
        elif not self._has_target:
            text += f"cost {record['cost']:.5g}"
        else:
            text += "cost {cost:<9.5g}  error {terminal_error:.4f}  Hilbert {hilbert_phi:<8.2g}".format(**record)
            text += f"  penalty {record['penalty'] or float('inf'):.3g}" + "  (rejected)" * (not record["accepted"])
        if _is_terminal():
            self._open = True
            print(f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", flush=True)
        else:
            print(text, flush=True)

    def close(self) -> None:
        if self._open:
            self._open = False
            print(flush=True)
