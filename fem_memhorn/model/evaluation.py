"""Evaluating formulas together. Models repeat their parts, such as sin(x) or a mass matrix's determinant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_memhorn.model.notation import Operation

type Program = list[float | str | tuple[Operation, int]]  # numbers, names, and operations with their arity; postfix


class Evaluation:
    """Each distinct part has a slot, and is worked out once."""

    def __init__(self, programs: Sequence[Program]) -> None:
        slots: dict[Any, int] = {}
        self._numbers: list[Any] = []
        self._results: list[int] = []
        steps: list[tuple[int, Operation, tuple[int, ...]]] = []
        for program in programs:
            stack: list[int] = []
            for step in program:
                key: Any = step if isinstance(step, str) else (repr(step),)  # 0.0 is not −0.0
                if isinstance(step, tuple):
                    key, stack = (step[0], tuple(stack[-step[1] :])), stack[: -step[1]]
                if key not in slots:
                    slots[key] = len(slots)
                    self._numbers.append(None if isinstance(step, str | tuple) else step)
                    if isinstance(step, tuple):
                        steps.append((slots[key], step[0], key[1]))
                stack.append(slots[key])
            self._results.append(stack[0])
        self._names = {key: slot for key, slot in slots.items() if isinstance(key, str)}
        # An array is dropped after its last use, so that a long formula takes little memory.
        last_use = {operand: slot for slot, _, operands in steps for operand in operands}
        self._steps = [
            (slot, operation, operands, [k for k in operands if last_use[k] == slot and k not in self._results])
            for slot, operation, operands in steps
        ]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        found = self._numbers.copy()
        for name, slot in self._names.items():
            found[slot] = values[name]
        with np.errstate(all="ignore"):
            for slot, operation, operands, spent in self._steps:
                found[slot] = operation(*[found[k] for k in operands])
                for k in spent:
                    found[k] = None
        return [found[slot] for slot in self._results]
