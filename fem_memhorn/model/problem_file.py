"""The TOML problem file."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fem_memhorn.errors import InputError
from fem_memhorn.model.checks import array
from fem_memhorn.model.conditions import Waypoint
from fem_memhorn.model.constants import evaluate_constants
from fem_memhorn.model.crowd import Crowd
from fem_memhorn.model.densities import Gaussian
from fem_memhorn.model.domain import Box, Hole, MeshFile
from fem_memhorn.model.expressions import Constants
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.samples.reading import Samples
from fem_memhorn.model.settings import Settings
from fem_memhorn.model.text import decode, find_file, plain_signs_outside, read_bytes
from fem_memhorn.model.wording import brief, suggest
from fem_memhorn.runtime.stages import guarding

MAX_BYTES = 2**24

_REQUIRED = ("states", "horizon", "drift", "input", "noise", "initial")
_OPTIONAL = (
    "domain",
    "target",
    "state_cost",
    "terminal_cost",
    "control_weight",
    "input_limits",
    "constants",
    "solver",
    "waypoints",
    "crowd",
)
_DENSITIES = ("gaussians", "expression", "samples")
_OF_SAMPLES = ("columns", "weights", "where")
_OF_A_DENSITY = _DENSITIES + _OF_SAMPLES
_SOFT = ("penalty", "floor")
_SOLVER = {field.name.rstrip("_"): field.name for field in dataclasses.fields(Settings)}
_NOT_NUMBERS = ("acceleration", "mismatch_continuation", "petsc_options")
# PETSc loads the module or library that such an option names. Viewers are listed as type:file:format, with commas.
_OPTION_WITH_CODE = re.compile(r"python|dll_", re.IGNORECASE)
_TYPE_WITH_CODE = re.compile(r"(^|,)[^:,]*(python|pyvista)", re.IGNORECASE)
# TOML's four kinds of string, and comments, in which a quote opens none.
_STRINGS = re.compile(r'''"""(?:\\[\s\S]|[^\\])*?"{3,5}|'{3}[\s\S]*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*''')


@guarding("reading the problem")
def load_problem(path: str | os.PathLike[str]) -> tuple[Problem, Settings]:
    """Read a problem file. Paths inside it are relative to it."""
    path = Path(path)
    text = decode(read_bytes(path, MAX_BYTES), path)
    text = plain_signs_outside(text, _STRINGS)
    try:
        return _build(_parse(text), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is nested too deeply") from None
    except ValueError as error:
        line = _line_of(error, text)
        quoted = f" in {brief(line)}" if line else ""
        raise InputError(f"is not valid TOML: {error}{quoted}{_cure(line)}") from None


def _line_of(error: ValueError, text: str) -> str:
    number = re.search(r"line (\d+)", str(error))
    if number is None:
        return ""
    lines = text.split("\n")
    return lines[int(number[1]) - 1].strip()


def _cure(line: str) -> str:
    has_curly_quotes = re.search("[\u2018-\u201e]", line)
    if has_curly_quotes:
        return "; use straight quotes"
    if "\\" in line:
        return "; write paths with / in place of \\"
    bare_values = _STRINGS.sub("", line).partition("=")[2]
    has_operator = re.search("[*/^(π]", bare_values)
    has_name = re.search(r"\b(?!inf\b|true\b|false\b)[^\W\d]\w*\b(?!\s*=)", bare_values)
    if has_operator or has_name:
        return '; put an expression or a name in quotes, as in "2*pi"'
    return ""


def _build(data: dict[str, Any], folder: Path) -> tuple[Problem, Settings]:
    """The file's keys are a Problem's, once its tables have been made into objects."""
    _refuse_swallowed_keys(data)
    arguments = dict(_table("", data, _REQUIRED, _OPTIONAL))
    solver = _table("solver", arguments.pop("solver", {}), (), list(_SOLVER))
    if "target" in data:
        target = _table("target", data["target"], (), (*_OF_A_DENSITY, *_SOFT, "states"))
        arguments |= {key: target[key] for key in _SOFT if key in target}
        arguments["target_states"] = target.get("states")
        arguments["target"] = _density("target", target, folder)
    initial = _table("initial", data["initial"], (), _OF_A_DENSITY)
    arguments["initial"] = _density("initial", initial, folder)
    if "waypoints" in data:
        arguments["waypoints"] = _waypoints(data["waypoints"], folder)
    if "crowd" in data:
        crowd = _table("crowd", data["crowd"], (), ("cost", "pair_cost", "pair_drift"))
        arguments["crowd"] = Crowd(**crowd)
    if "domain" in data:
        arguments["domain"] = _domain(data["domain"], folder)
    constants = evaluate_constants(data.get("constants"))
    arguments["constants"] = constants
    return Problem(**arguments), _settings(solver, constants)


def _refuse_swallowed_keys(data: dict[str, Any]) -> None:
    """A key below `[constants]` joins that table, where a `state_cost` would be lost unseen."""
    constants = data.get("constants")
    if not isinstance(constants, dict):
        return
    for name in constants:
        # Released files may have constants with the names of the later keys.
        if name in _REQUIRED + _OPTIONAL and name not in data and name not in ("waypoints", "crowd"):
            raise InputError(f"constants.{name}: this key belongs above the first table; a constant needs another name")


def _settings(table: dict[str, Any], constants: Constants) -> Settings:
    values = {}
    for key, value in table.items():
        if key not in _NOT_NUMBERS and isinstance(value, str | list):
            value = array(f"solver.{key}", value, constants=constants).tolist()
        values[_SOLVER[key]] = value
    settings = Settings(**values)
    _refuse_code(settings)
    return settings


def _refuse_code(settings: Settings) -> None:
    """A problem file may come from anyone. A program's own settings may name any code."""
    for name, value in settings.petsc_options.items():
        if _OPTION_WITH_CODE.search(name) or _TYPE_WITH_CODE.search(str(value)):
            raise InputError(
                f"solver.petsc_options.{name}: this would make PETSc load code, which a problem file may not do; "
                "give it in Settings or in PETSC_OPTIONS"
            )


def _table(key: str, value: Any, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{key}: expected a table, got {brief(value)}")
    prefix = f"{key}." if key else ""
    known = [*required, *optional]
    for name in value:
        if name not in known:
            raise InputError(f"{prefix}{name}: unknown key; {_hint_for_key(name, known)}")
    for name in required:
        if name not in value:
            raise InputError(f"{prefix}{name}: this key is missing")
    return value


def _hint_for_key(name: str, known: list[str]) -> str:
    homes = {"above the first table": _REQUIRED + _OPTIONAL, "in [target]": _SOFT, "in [solver]": _SOLVER}
    for home, names in homes.items():
        if name in names:
            return f"it belongs {home}"
    return suggest(name, known)


def _tables(key: str, value: Any, required: Sequence[str], optional: Sequence[str] = ()) -> list[dict[str, Any]]:
    if not isinstance(value, list):
        raise InputError(f"{key}: expected a list of tables, [{{ {required[0]} = ... }}], got {brief(value)}")
    return [_table(f"{key}[{index}]", entry, required, optional) for index, entry in enumerate(value)]


def _one_of(key: str, table: dict[str, Any], choices: Sequence[str]) -> str:
    given = [choice for choice in choices if choice in table]
    if len(given) != 1:
        raise InputError(f"{key}: give exactly one of {', '.join(choices)}; got {' and '.join(given) or 'none'}")
    return given[0]


def _path(key: str, value: Any, folder: Path) -> Path:
    if not isinstance(value, str):
        raise InputError(f"{key}: expected a file name, got {brief(value)}")
    return find_file(folder, value)


def _density(key: str, table: dict[str, Any], folder: Path) -> Any:
    kind = _one_of(key, table, _DENSITIES)
    options = {name: table[name] for name in _OF_SAMPLES if name in table}
    if options and kind != "samples":
        raise InputError(f"{key}.{next(iter(options))}: can be used only with samples")
    key = f"{key}.{kind}"
    value = table[kind]
    if kind == "gaussians":
        return [Gaussian(**part) for part in _tables(key, value, ("mean", "covariance"), ("weight",))]
    if kind == "samples":
        return Samples(_path(key, value, folder), **options)
    if isinstance(value, list):
        raise InputError(f"{key}: expected one expression, got a list")
    return value


def _waypoints(value: Any, folder: Path) -> list[Waypoint]:
    if isinstance(value, dict):
        raise InputError("waypoints: is a list, so each one is headed [[waypoints]], with two brackets")
    tables = _tables("waypoints", value, ("time",), (*_OF_A_DENSITY, "states", "penalty", "cost"))
    return [_waypoint(f"waypoints[{k}]", table, folder) for k, table in enumerate(tables)]


def _waypoint(key: str, table: dict[str, Any], folder: Path) -> Waypoint:
    has_density = any(name in table for name in _OF_A_DENSITY)
    target = _density(key, table, folder) if has_density else None
    return Waypoint(table["time"], target, table.get("states"), table.get("penalty"), table.get("cost"))


def _domain(value: Any, folder: Path) -> Box | MeshFile:
    table = _table("domain", value, (), ("box", "holes", "periodic", "file", "remesh"))
    kind = _one_of("domain", table, ("box", "file"))
    of_the_other_kind = ["remesh"] if kind == "box" else ["holes", "periodic"]
    for stray in of_the_other_kind:
        if stray in table:
            raise InputError(f"domain.{stray}: cannot be used with domain.{kind}")
    if kind == "file":
        return MeshFile(_path("domain.file", table["file"], folder), table.get("remesh", True))
    holes = _tables("domain.holes", table.get("holes", []), ("center", "radius"))
    return Box(table["box"], [Hole(**hole) for hole in holes], table.get("periodic", ()))
