"""Writing tables as C."""

import re
import textwrap
from importlib import resources
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.export.barriers import ON_THE_WALL, Barriers
from fem_memhorn.export.tables import Tables
from fem_memhorn.geometry import break_steps
from fem_memhorn.model import brief
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Floats

FAR = 1e6  # times the lattice's reach: a wilder reading is taken to be there
PERIOD = """/* The longest time between calls that keeps the cost within 2% and the target met. */
#define {name}_PERIOD {value}"""
NO_PERIOD = "/* No sampling period was measured for this policy. Try some with simulate(period=). */"


def check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"name: {brief(name)} is not a C identifier; use a letter, and then letters, digits and _")


def files_of(
    tables: Tables, name: str, states: list[str], error: float, real: np.dtype, hold: float | None
) -> dict[str, str]:
    """The text of each, by its suffix. `hold` is the longest sampling period, if the solve measured it."""
    origin = tables.centres.mean(0).astype(real)
    entries = {
        "name": name,
        "real": "double" if real == np.float64 else "float",
        "states": len(tables.axes),
        "inputs": len(tables.limits),
        "times": len(tables.times),
        "nodes": tables.counts.prod(),
        "places": tables.counts.sum(),
        "constants": "\n".join(_constants(tables, origin, real)),
        "tables": "\n".join(_rows(tables, origin, real)),
        "barrier_entries": len(tables.barriers.cells),
        "barriers": "\n".join(_barriers(tables.barriers, real)),
        "names": textwrap.shorten(", ".join(map(_as_comment, states)), 1000),
        "horizon": f"{tables.times[0]:.9g} to {tables.times[-1]:.9g}",
        "error": f"{error:.2%}",
        "period": NO_PERIOD if hold is None else PERIOD.format(name=name, value=_literal(float(hold), real)),
    }
    texts = {}
    for suffix in (".c", ".h"):
        template = resources.files(__package__).joinpath(f"law{suffix}.in").read_text()
        texts[suffix] = Template(template).substitute(entries)
    return texts


def _constants(tables: Tables, origin: Floats, real: np.dtype) -> list[str]:
    """The declarations of all that holds at every time."""
    counts = tables.counts
    lowest, highest = _range_of_readings(tables, origin)
    no_limit = float(np.finfo(np.float32).max)  # even for doubles, which on an AVR are no wider
    least, most = _rounded_inward(tables.limits.clip(-no_limit, no_limit), real).T
    return [
        f"static const real start_time = {_literal(tables.times[0], real)};",
        _integers("long", "counts", counts),
        _integers("long", "firsts", counts.cumsum() - counts),
        _integers("long", "strides", counts.prod() // counts.cumprod()),
        _reals("origin", origin, real),
        _reals("lowest", lowest, real),
        _reals("highest", highest, real),
        _reals("periods", tables.space.periods, real),
        _reals("least", least, real),
        _reals("most", most, real),
    ]


def _rows(tables: Tables, origin: Floats, real: np.dtype) -> list[str]:
    """The declarations of the arrays that have a row for each time."""
    times = tables.times.astype(real)  # as the caller's own times will be rounded
    times -= times[0]
    breaks = break_steps(tables.times)
    times[breaks] = times[breaks + 1]
    return [
        _reals("times", times, real),
        _reals("centres", tables.centres - origin, real),
        _reals("axes", np.hstack(tables.axes), real),
        _reals("unshears", tables.unshears, real),
        _reals("gains", tables.gains, real),
        _reals("offsets", tables.offsets, real),
        _reals("scales", tables.scales, real),
        _integers("int16_t", "values", tables.values),
    ]


def _barriers(barriers: Barriers, real: np.dtype) -> list[str]:
    if not len(barriers.cells):
        return []
    return [
        f"static const real on_the_wall = {_literal(ON_THE_WALL, real)}, faint = {_literal(SINGLE_ROUND_OFF, real)};",
        _integers("int32_t", "barrier_cells", barriers.cells),
        _integers("int32_t", "barrier_facets", barriers.facets),
        _reals("barrier_origins", barriers.origins, real),
        _reals("barrier_frames", barriers.frames, real),
    ]


def _range_of_readings(tables: Tables, origin: Floats) -> Floats:
    """The lowest and the highest of each state, from the origin: at its walls, or else very far."""
    travel = abs(tables.centres - origin).max(0)
    half_widths = [abs(axis).max() for axis in tables.axes]
    far = FAR * (travel + half_widths)
    walls = tables.space.box.T
    return np.where(np.isfinite(walls), walls - origin, [-far, far])


def _rounded_inward(limits: Floats, real: np.dtype) -> Floats:
    """So that they lie within the true ones."""
    rounded = limits.astype(real)
    is_outside = (rounded - limits) * [-1, 1] > 0
    other_ends = rounded[:, ::-1]
    return np.where(is_outside, np.nextafter(rounded, other_ends), rounded)


def _literal(value: float, real: np.dtype) -> str:
    if abs(value) < np.finfo(real).tiny:  # a compiler warns of those
        value = 0.0
    suffix = "" if real == np.float64 else "f"
    return np.format_float_scientific(real.type(value), trim="0") + suffix


def _reals(name: str, values: ArrayLike, real: np.dtype) -> str:
    return _array("real", name, [_literal(value, real) for value in np.ravel(values).tolist()])


def _integers(c_type: str, name: str, values: ArrayLike) -> str:
    return _array(c_type, name, [str(value) for value in np.ravel(values).tolist()])


def _array(c_type: str, name: str, literals: list[str]) -> str:
    widest = max(map(len, literals)) + len(", ")
    in_a_line = 110 // widest
    lines = ["    " + ", ".join(literals[k : k + in_a_line]) for k in range(0, len(literals), in_a_line)]
    body = ",\n".join(lines)
    return f"static const IN_FLASH {c_type} {name}[] = {{\n{body}\n}};"


def _as_comment(text: str) -> str:
    return re.sub("[^A-Za-z0-9_]", lambda found: f"<U+{ord(found[0]):04X}>", str(text))
