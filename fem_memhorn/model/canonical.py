"""A digest of a formula, the same for any spacing, names of constants, and order of the terms in a sum.

Checkpoints hold these digests, so a change here needs a new format version.
"""

import ast
import hashlib
from collections.abc import Callable

from fem_memhorn.model.notation import MODULE_NUMBERS

type Sum = list[tuple[int, str]]  # the sign and the digest of each term


def formula_digest(tree: ast.expr, meaning: Callable[[str], float | str]) -> str:
    """Of a formula that has been checked. `meaning` gives a constant's value, or a variable's name."""
    nodes = [tree]
    for node in nodes:  # a long formula is too deep for recursion
        nodes.extend(_operands(node))
    sums: dict[ast.expr, Sum] = {}
    for node in reversed(nodes):
        operands = [sums.pop(operand) for operand in _operands(node)]
        sums[node] = _as_sum(node, operands, meaning)
    return _digest(sorted(sums[tree]))


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    if isinstance(node, ast.Attribute):
        return []
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _as_sum(node: ast.expr, operands: list[Sum], meaning: Callable[[str], float | str]) -> Sum:
    match node:
        case ast.BinOp(op=ast.Add()) | ast.UnaryOp(op=ast.UAdd()):
            return [term for operand in operands for term in operand]
        case ast.BinOp(op=ast.Sub()):
            return operands[0] + _negated(operands[1])
        case ast.UnaryOp(op=ast.USub()):
            return _negated(operands[0])
    return [(1, _digest([_label(node, meaning), *map(sorted, operands)]))]


def _label(node: ast.expr, meaning: Callable[[str], float | str]) -> str:
    """What the node is, apart from its operands."""
    match node:
        case ast.Constant(int(value) | float(value)):
            return float(value).hex()
        case ast.Attribute(attr=name):
            return MODULE_NUMBERS[name].hex()
        case ast.Name(name):
            meant = meaning(name)
            return meant if isinstance(meant, str) else float(meant).hex()
        case ast.BinOp(op=operator):
            return type(operator).__name__
        case ast.Compare(ops=operators):
            return " ".join(type(operator).__name__ for operator in operators)
        case ast.Call(func=ast.Name(name) | ast.Attribute(attr=name)):
            return name
    raise AssertionError(f"a checked formula holds no {type(node).__name__}")


def _negated(terms: Sum) -> Sum:
    return [(-sign, digest) for sign, digest in terms]


def _digest(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
