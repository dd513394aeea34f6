"""Named numbers, which may be given in terms of each other."""

import graphlib
import math
from collections.abc import Mapping
from typing import Any

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks, symbolic
from fem_memhorn.model.expressions import Expression
from fem_memhorn.model.notation import new_name


def evaluate_constants(given: Mapping[Any, Any] | None) -> dict[str, float]:
    """The value of each constant. Their order does not matter."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"constants: expected a table of names and numbers, got {checks.brief(given)}")
    definitions: dict[str, Any] = {}
    for label, definition in (given or {}).items():
        name = new_name("constants", symbolic.name_of(label))
        if name in definitions:
            raise InputError(f"constants: '{name}' appears twice")
        definitions[name] = definition
    needs = {name: _names_used(name, definitions) for name in definitions}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"constants: they are defined in a circle: {' → '.join(error.args[1])}") from None
    values: dict[str, float] = {}
    for name in order:
        values[name] = checks.number(f"constants.{name}", definitions[name], values)
    return values


def _names_used(name: str, definitions: dict[str, Any]) -> set[str]:
    definition = definitions[name]
    if symbolic.is_symbolic(definition):
        return set(symbolic.as_function(definition)[0]) & set(definitions)
    if isinstance(definition, str) and math.isnan(checks.literal(definition)):
        return Expression(f"constants.{name}", definition, list(definitions)).symbols
    return set()
