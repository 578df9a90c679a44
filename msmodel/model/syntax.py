"""The grammar of formulas: a whitelist of Python's expression syntax. Nothing here executes users' text."""

import ast
import re
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from msmodel.errors import InputError, suggest

MAX_LENGTH = 2000
_MAX_DEPTH = 400

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Each function, with its least and greatest number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    "exp": (np.exp, 1, 1),
    "log": (np.log, 1, 1),
    "sqrt": (np.sqrt, 1, 1),
    "floor": (np.floor, 1, 1),
    "min": (lambda *values: reduce(np.minimum, values), 2, MAX_LENGTH),
    "max": (lambda *values: reduce(np.maximum, values), 2, MAX_LENGTH),
    "where": (np.where, 3, 3),
}
_COMMA = "holds a stray comma. Write numbers with a decimal point and no thousands separator."
_ALLOWED = f"A formula holds only numbers, names, arithmetic, comparisons and {', '.join(FUNCTIONS)}."


def parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    quoted = f'the formula "{text if len(text) < 120 else text[:117] + "..."}"'
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("\r", " ").replace("\n", " ").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if re.search(r"\d,\d", text) and "leading zeros" in str(error):
            raise InputError(f"{quoted} {_COMMA}") from None
        raise InputError(f"{quoted} cannot be read: {getattr(error, 'msg', 'too complex')}. {_ALLOWED}") from None
    pending = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if fault := "is nested too deeply. Simplify it." if depth > _MAX_DEPTH else _fault(node):
            raise InputError(f"{quoted} {fault}")
        pending.extend((child, depth + 1) for child in operands(node))
    return tree


def operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    if isinstance(node, ast.BinOp):  # The commonest, and formulas are evaluated often.
        return [node.left, node.right]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def walk(tree: ast.expr) -> list[ast.expr]:
    nodes = [tree]
    for node in nodes:
        nodes.extend(operands(node))
    return nodes


def _fault(node: ast.expr) -> str | None:
    match node:
        case ast.Name() | ast.BoolOp() | ast.Constant(value=str() | float()):
            return None
        case ast.Constant(value=int(value)):
            return None if value < 1e300 else "holds a number that overflows."
        case ast.BinOp(op=ast.BitXor()):
            return "uses ^. Write a power as **."
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not all(map(_is_condition, operands(node))):
            return 'uses & or | between values. Join comparisons with "and" or "or".'
        case ast.BinOp(op=operator) | ast.UnaryOp(op=operator) if type(operator) in OPERATORS:
            return None
        case ast.Compare(ops=operators) if all(type(each) in OPERATORS for each in operators):
            return None
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in FUNCTIONS:
            _, least, most = FUNCTIONS[name]
            count = f"{least}" if least == most else f"at least {least}"
            return None if least <= len(node.args) <= most else f"calls {name} wrongly: it takes {count} values."
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return f'calls "{name}", which is not allowed. {suggest(name, FUNCTIONS)}'
        case ast.IfExp():
            return 'uses "if". Write where(condition, value, otherwise).'
        case ast.Tuple():
            return _COMMA
    return f"holds something that is not allowed. {_ALLOWED}"


def _is_condition(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr)
