"""What a column's name says: which state it holds, or that it holds weights, times or row numbers."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from fem_memhorn.errors import InputError

# A unit in brackets, after a comma or a line break, or as R (x..m.) and MATLAB (x_m_) mangle it.
_UNIT = re.compile(r"\s*(?:[(\[](?!\d+[)\]])|[,\n]|\s/|\sin\s|\.\.).*|(?<=[^\W_])[._][^\W_]\w*[._]$", re.DOTALL)
_INDEX = re.compile(r"|unnamed\d+|index|idx|id|row|rowid|rownames?|no|nr|level\d+|sample|particle")
_WEIGHTS = re.compile(r"(sample|particle|importance|norm|normali[sz]ed)?(weights?|wts?|wgt)|gewicht|poids|peso")
_LOG_WEIGHTS = re.compile(r"(log|ln)(w|wt|weights?)")
_LIKELY_WEIGHTS = re.compile(r"w|probs?|probabilit(y|ies)|counts?|freq|frequency|multiplicity")
# Matched against the words of a name, joined by spaces.
_TIME = re.compile(
    r"(\w+ )?(t|time|times|timestamp|timestep|datetime)( (s|ms|us|ns|sec|seconds|min|h|stamp|step|point|index))?"
    r"|(frame|step|snapshot|tick|iteration) ?(id|idx|index|no|nr|num|number)?"
    r"|date|(hour|day|week|month|year)s?|zeit|temps|tiempo"
)


def without_unit(name: str) -> str:
    return _UNIT.sub("", unicodedata.normalize("NFKC", name).strip(" \n#$'\"")).strip("$")


def _squeezed(name: str) -> str:
    """With no case or punctuation, so that X_1 is x1."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", without_unit(name).casefold())


def _before_slash(name: str) -> str:
    """As in `x/mm`. A slash has other uses, so this spelling is tried last."""
    return without_unit(name).partition("/")[0]


# From the strictest to the loosest. A name with a prime is not squeezed, since x' is not x.
_SPELLINGS: list[Callable[[str], str]] = [
    str.strip,
    without_unit,
    lambda name: without_unit(name).casefold(),
    lambda name: _squeezed(without_unit(name)) if "'" not in name else name,
    _before_slash,
    lambda name: _squeezed(_before_slash(name)) if "'" not in name else name,
]


def columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns with that name, in the strictest spelling that finds any."""
    for spell in _SPELLINGS:
        found = [k for k, name in enumerate(names) if name and spell(name) == spell(wanted)]
        if found:
            return found
    return []


def column_named(wanted: str, names: Sequence[str]) -> int | None:
    found = columns_named(wanted, names)
    if len(found) > 1:
        raise InputError(f"the name '{wanted}' heads more than one column; say which to use with `columns`")
    return found[0] if found else None


def mentions(name: str, state: str) -> bool:
    """As in `position x` and `x_m`."""
    return state.casefold() in words(name)


def resembles(name: str, state: str) -> bool:
    """As `velocity` does v, and `pos` position."""
    name = _squeezed(without_unit(name))
    state = _squeezed(state)
    return bool(name) and (name.startswith(state) or state.startswith(name))


def are_placeholders(names: Sequence[str]) -> bool:
    """Whether a program made them up: 0 1, V1 V2, Var1 Var2."""
    squeezed = [_squeezed(name) for name in names]
    stem = squeezed[0].rstrip("0123456789")
    return any(squeezed == [f"{stem}{start + k}" for k in range(len(names))] for start in (0, 1))


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(_squeezed(name)) is not None


def is_time(name: str) -> bool:
    return _TIME.fullmatch(" ".join(words(_before_slash(name)))) is not None


def is_weights(name: str) -> bool:
    """A unit stays in the name here, since `weight [kg]` is something else."""
    return _WEIGHTS.fullmatch(_squeezed(name)) is not None or is_log_weights(name)


def is_log_weights(name: str) -> bool:
    return _LOG_WEIGHTS.fullmatch(_squeezed(name)) is not None


def is_likely_weights(name: str) -> bool:
    return _LIKELY_WEIGHTS.fullmatch(_squeezed(name)) is not None
