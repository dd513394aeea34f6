"""Writing tables as C."""

import re
import textwrap
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.export.tables import Tables
from fem_memhorn.geometry import break_steps
from fem_memhorn.model import brief
from fem_memhorn.runtime.arrays import Floats

FAR = 1e6  # times the lattice's reach: a wilder reading is taken to be there
HUGE = 1e30  # in place of no limit
PERIOD = """/* The longest time between calls that keeps the cost within 2% and the target met. */
#define {name}_PERIOD {value}"""
NO_PERIOD = "/* No sampling period was measured for this policy. Try some with simulate(period=). */"


def check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"name: {brief(name)} is not a C identifier; use a letter, and then letters, digits and _")


def files_of(
    tables: Tables, name: str, states: list[str], error: float, is_double: bool, hold: float | None
) -> dict[str, str]:
    """The text of each, by its suffix. `hold` is the longest sampling period, if the solve measured it."""
    kind: Any = np.float64 if is_double else np.float32
    counts = np.array([axis.shape[1] for axis in tables.axes])
    start, origin = kind(tables.times[0]), tables.centres.mean(0).astype(kind)
    times = tables.times.astype(kind) - start  # as the caller's own times will be rounded
    times[break_steps(tables.times)] = times[break_steps(tables.times) + 1]
    reach = FAR * (abs(tables.centres - origin).max(0) + [abs(axis).max() for axis in tables.axes])
    lowest, highest = np.where(np.isfinite(tables.space.box.T), tables.space.box.T - origin, [-reach, reach])
    least, most = _inward(tables.limits.clip(-HUGE, HUGE), kind).T
    fixed = {"origin": origin, "lowest": lowest, "highest": highest, "periods": tables.space.periods}
    whole = {"counts": counts, "firsts": counts.cumsum() - counts, "strides": counts.prod() // counts.cumprod()}
    rows = {"times": times, "centres": tables.centres - origin, "axes": np.hstack(tables.axes)}
    rows |= {key: getattr(tables, key) for key in ("unshears", "gains", "offsets", "scales")}

    def real(value: float) -> str:
        is_tiny = abs(value) < np.finfo(kind).tiny  # a compiler warns of those
        return np.format_float_scientific(kind(0 if is_tiny else value), trim="0") + "f" * (not is_double)

    def arrays(ctype: str, named: dict[str, np.ndarray]) -> list[str]:
        words = {key: map(real if ctype == "real" else str, own.ravel().tolist()) for key, own in named.items()}
        return [f"static const IN_FLASH {ctype} {key}[] = {{\n{_wrapped(list(own))}\n}};" for key, own in words.items()]

    constants = [f"static const real start_time = {real(float(start))};", *arrays("long", whole)]
    entries = {
        "name": name,
        "real": "double" if is_double else "float",
        "states": len(counts),
        "inputs": len(least),
        "times": len(times),
        "nodes": counts.prod(),
        "places": counts.sum(),
        "constants": "\n".join(constants + arrays("real", fixed | {"least": least, "most": most})),
        "tables": "\n".join(arrays("real", rows) + arrays("int16_t", {"values": tables.values})),
        "names": textwrap.shorten(", ".join(map(_as_comment, states)), 1000),
        "horizon": f"{tables.times[0]:.9g} to {tables.times[-1]:.9g}",
        "error": f"{error:.2%}",
        "period": NO_PERIOD if hold is None else PERIOD.format(name=name, value=real(float(hold))),
    }
    folder = resources.files(__package__)
    return {end: Template((folder / f"law{end}.in").read_text()).substitute(entries) for end in (".c", ".h")}


def _inward(limits: Floats, kind: type[np.floating]) -> Floats:
    """Rounded so that they lie within the true ones."""
    rounded = limits.astype(kind)
    is_outside = (rounded - limits) * [-1, 1] > 0
    return np.where(is_outside, np.nextafter(rounded, rounded[:, ::-1]), rounded)


def _wrapped(words: list[str]) -> str:
    count = 110 // (max(map(len, words)) + 2)
    return ",\n".join("    " + ", ".join(words[k : k + count]) for k in range(0, len(words), count))


def _as_comment(text: str) -> str:
    return re.sub("[^A-Za-z0-9_]", lambda found: f"<U+{ord(found[0]):04X}>", str(text))
