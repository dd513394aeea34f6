"""Evaluating formulas together. Models repeat their parts, such as sin(x) or a mass matrix's determinant."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_memhorn.model.notation import Operation

type Program = list[float | str | tuple[Operation, int]]  # numbers, names, and operations with their arity; postfix


class _Parts:
    """The distinct parts of some programs. Each has a slot, which comes after those of its operands."""

    def __init__(self) -> None:
        self.numbers: list[Any] = []  # what each slot holds at first: its number, or None
        self.names: dict[str, int] = {}
        self.operations: list[tuple[int, Operation, tuple[int, ...]]] = []
        self._slots: dict[Hashable, int] = {}

    def add_program(self, program: Program) -> int:
        """Gives the slot of its result."""
        stack: list[int] = []
        for step in program:
            if isinstance(step, tuple):
                operation, arity = step
                slot = self._add_operation(operation, tuple(stack[-arity:]))
                del stack[-arity:]
            elif isinstance(step, str):
                slot = self._slot(("name", step))
                self.names[step] = slot
            else:
                slot = self._slot(("number", repr(step)))  # 0.0 is not −0.0
                self.numbers[slot] = step
            stack.append(slot)
        return stack[0]

    def _add_operation(self, operation: Operation, operands: tuple[int, ...]) -> int:
        is_new = (operation, operands) not in self._slots
        slot = self._slot((operation, operands))
        if is_new:
            self.operations.append((slot, operation, operands))
        return slot

    def _slot(self, part: Hashable) -> int:
        if part not in self._slots:
            self._slots[part] = len(self.numbers)
            self.numbers.append(None)
        return self._slots[part]


class Evaluation:
    """Each distinct part is worked out once."""

    def __init__(self, programs: Sequence[Program]) -> None:
        parts = _Parts()
        self._results = [parts.add_program(program) for program in programs]
        self._numbers = parts.numbers
        self._names = parts.names
        # An array is dropped after its last use, so that a long formula takes little memory.
        last_use = {operand: slot for slot, _, operands in parts.operations for operand in operands}
        self._steps = []
        for slot, operation, operands in parts.operations:
            spent = [k for k in operands if last_use[k] == slot and k not in self._results]
            self._steps.append((slot, operation, operands, spent))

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
