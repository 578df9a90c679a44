"""Rates and amounts written as formulas, and the points at which they jump or turn."""

import ast
from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from itertools import combinations, pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.model.predicted import Predicted
from msmodel.model.rates import (
    CLAIM_TIME,
    FROM_TODAY,
    MOVING,
    Constant,
    Floats,
    Function,
    Points,
    Rate,
    all_breaks,
    select,
)
from msmodel.model.syntax import FUNCTIONS, OPERATORS, operands, parse, walk

# Where a formula's thresholds are looked for, and how finely: under a day apart.
_SCANNED = {"age": (0, 300), "issue_age": (0, 150), "time": (0, 300), "sojourn": (0, 300), "year": (1850, 2350)}
_SCANNED |= {FROM_TODAY: (0, 300), CLAIM_TIME: (0, 300)}
_SCAN_STEP = 1 / 512
# Rounding must not decide which side of a threshold 2.3 - 0.3 or twelve twelfths is on: this close counts as on it.
_TIE = 5e-10
_EXACT = "no ties"  # Among the points, this key asks where a threshold truly lies.
_KNOWN_STEPS: dict[tuple[str, str], Floats] = {}
_MOST_KNOWN = 4096
_TIE_SIDE: dict[type, int] = {ast.Lt: -1, ast.GtE: -1, ast.Gt: 1, ast.LtE: 1}


class Formula(Rate):
    """A rate or amount from `text`. `parameters` names numbers, text or other rates, and any other name is a variable.

    >>> rate = Formula("a + b * age", {"a": 0.001, "b": 0.0001})
    >>> sorted(rate.variables), float(rate(age=40))
    (['age'], 0.005)
    """

    def __init__(self, text: str, parameters: Mapping[str, Any] | None = None, *, _tree: ast.expr | None = None):
        self.text = text
        self._tree = parse(text) if _tree is None else _tree
        names = {node.id for node in walk(self._tree) if isinstance(node, ast.Name)}
        self._bound = {name: parameters[name] for name in sorted(names) if parameters and name in parameters}
        if "age_2" in names:  # The second of joint lives grows older too.
            self._bound.setdefault("age_2", Formula("age + age_gap"))
        for name, value in self._bound.items():
            if isinstance(value, list | tuple):
                raise InputError(f'the formula "{text}" uses "{name}", which is a list.')
        self._rates = list(self.parts().values())
        self.variables = frozenset(names - self._bound.keys()).union(*(rate.variables for rate in self._rates))
        self._breaks: dict[str, Floats] = {}
        self._levels: dict[str, bool] = {}

    def parts(self) -> dict[str, Rate]:
        return {name: value for name, value in self._bound.items() if isinstance(value, Rate)}

    def mapped(self, change: Callable[[Rate], Rate]) -> Rate:
        changed = {name: part.mapped(change) for name, part in self.parts().items()}
        return Formula(self.text, self._bound | changed, _tree=self._tree) if changed else change(self)

    def describe(self) -> str:
        return self.text

    def evaluate(self, at: Points) -> Floats:
        with np.errstate(all="ignore"):  # Callers check the result, and can say where it went wrong.
            return self._numeric(self._value(self._tree, at), self._tree)

    def breaks(self, clock: str) -> Floats:
        if clock not in self._breaks:
            found = [_listed_steps(switch, clock) for switch in self._switches if _scannable(switch) == clock]
            self._breaks[clock] = np.unique(np.concatenate([all_breaks(self._rates, clock), *found]))
        return self._breaks[clock]

    def guards(self) -> list[Rate]:
        own: list[Rate] = [switch for switch in self._switches if _scannable(switch) in (None, FROM_TODAY)]
        return own + [guard for rate in self._rates for guard in rate.guards()]

    def level(self, variable: str) -> bool:
        def level(node: ast.expr) -> bool:
            if isinstance(node, ast.Name):
                bound = self._bound.get(node.id)
                return bound.level(variable) if isinstance(bound, Rate) else node.id != variable or bound is not None
            steps = isinstance(node, ast.Compare) or _calls(node, "floor")
            return (steps and _scannable(self._part(node)) == variable) or all(map(level, operands(node)))

        if variable not in self._levels:
            self._levels[variable] = variable not in self.variables or level(self._tree)
        return self._levels[variable]

    def given(self, covariates: Points) -> Rate:
        if self.variables.isdisjoint(covariates):
            return self
        bound = {name: each.given(covariates) if isinstance(each, Rate) else each for name, each in self._bound.items()}
        return Formula(self.text, {**covariates, **bound}, _tree=self._tree)

    def factors(self) -> tuple[Rate, Rate]:
        fixed: ast.expr = ast.Constant(1.0)
        moving: ast.expr = ast.Constant(1.0)
        pending: list[tuple[ast.expr, bool]] = [(self._tree, False)]
        while pending:
            node, divides = pending.pop()
            operator = ast.Div() if divides else ast.Mult()
            if self._part(node).variables.isdisjoint(MOVING):
                fixed = ast.BinOp(fixed, operator, node)
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
                pending += [(node.left, divides), (node.right, divides != isinstance(node.op, ast.Div))]
            else:
                moving = ast.BinOp(moving, operator, node)
        return self._part(fixed), self._part(moving)

    def _part(self, node: ast.expr) -> "Formula":
        return Formula(self.text, self._bound, _tree=node)

    @cached_property
    def _switches(self) -> list["Formula"]:
        """One step function for each way in which the formula can change branch."""
        steps: list[ast.expr] = []
        for node in walk(self._tree):
            if isinstance(node, ast.Compare):
                sides = operands(node)
                steps += [ast.Compare(sides[k], [op], [sides[k + 1]]) for k, op in enumerate(node.ops)]
            elif _calls(node, "floor"):
                steps.append(node)
            elif _calls(node, "min") or _calls(node, "max"):
                steps += [ast.Compare(left, [ast.Lt()], [right]) for left, right in combinations(operands(node), 2)]
        return [part for part in map(self._part, steps) if not part.variables.isdisjoint(_SCANNED)]

    def _numeric(self, value: Any, node: ast.expr) -> Floats:
        if _is_text(value):
            raise InputError(
                f'in the formula "{self.text}", {ast.unparse(node)} is text, not a number. '
                'Text can only be compared with text, as in where(sex == "female", 1, 2).'
            )
        return np.asarray(value, dtype=float)

    def _value(self, node: ast.expr, at: Points) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name):
            value = self._bound[node.id] if node.id in self._bound else at[node.id]
            if isinstance(value, Rate):
                with located(node.id):
                    return value.evaluate(at)
            return value
        if isinstance(node, ast.Compare):
            return self._compare(node, at)
        if self._rates and _calls(node, "where"):
            return self._choose(node, at)
        values = []
        for operand in operands(node):
            values.append(self._numeric(self._value(operand, at), operand))
        if _calls(node, "floor") and _EXACT not in at:
            values[0] = values[0] + _TIE
        if isinstance(node, ast.Call):
            return FUNCTIONS[ast.unparse(node.func)][0](*values)
        operator = OPERATORS[type(node.op)]  # type: ignore[attr-defined]
        return operator(*values) if len(values) == 1 else reduce(operator, values)

    def _compare(self, node: ast.Compare, at: Points) -> Any:
        sides = operands(node)
        values = [self._value(side, at) for side in sides]
        if all(map(_is_text, values)) and all(isinstance(op, ast.Eq | ast.NotEq) for op in node.ops):
            values = [_folded(value) for value in values]
        else:
            values = [self._numeric(value, side) for value, side in zip(values, sides, strict=True)]
        results = []
        for kind, (left, right) in zip(map(type, node.ops), pairwise(values), strict=True):
            if kind in _TIE_SIDE and _EXACT not in at:
                right = right + _TIE_SIDE[kind] * _TIE * np.minimum(np.abs(right), 1)
            results.append(OPERATORS[kind](left, right))
        return reduce(np.logical_and, results)

    def _choose(self, node: ast.expr, at: Points) -> Floats:
        """`where`, asking each branch only for its own points: a table may not reach the others."""
        condition, *branches = map(self._part, operands(node))
        shape = np.broadcast_shapes(*(np.shape(at[name]) for name in self.variables))
        chosen = np.broadcast_to(condition.evaluate(at) != 0, shape)
        result = np.empty(shape)
        for branch, mask in zip(branches, (chosen, ~chosen), strict=True):
            if mask.any():
                result[mask] = branch.evaluate(select(at, branch.variables, mask))
        return result


def product(*factors: Rate) -> Rate:
    """The factors multiplied, leaving out any that is a plain 1."""
    kept = [each for each in factors if each.variables or float(each.evaluate({})) != 1]
    if len(kept) < 2:
        return kept[0] if kept else Constant(1)
    names = {f"factor_{number}": each for number, each in enumerate(kept)}
    return _Product(" * ".join(names), names)


class _Product(Formula):
    """Its factors have no names that a user would know, so messages leave them out."""

    def evaluate(self, at: Points) -> Floats:
        with np.errstate(all="ignore"):
            return reduce(np.multiply, (each.evaluate(at) for each in self._rates))

    def describe(self) -> str:
        return " times ".join(each.describe() for each in self._rates)


def as_rate(value: Any, parameters: Mapping[str, Any] | None = None) -> Rate:
    """A rate from a number, a formula, a fitted model with `predict` or a Python callable."""
    if isinstance(value, Rate):
        return value
    if isinstance(value, str):
        return Formula(value, parameters)
    if isinstance(value, Real) and not isinstance(value, bool):
        return Constant(float(value))
    if callable(getattr(value, "predict", None)):
        return Predicted(value)
    if callable(value):
        return Function(value)
    raise InputError(f"should be a number or a formula, not {value!r:.60}.")


def _calls(node: ast.expr, function: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == function


def _is_text(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "OUS"


def _folded(text: Any) -> Any:
    codes, distinct = pd.factorize(np.asarray(text, dtype=object).ravel(), use_na_sentinel=False)
    return np.array([str(each).strip().casefold() for each in distinct], dtype=object)[codes].reshape(np.shape(text))


def _scannable(switch: Formula) -> str | None:
    """The one variable of a switch, if its steps can be listed once for all policies."""
    return next(iter(switch.variables)) if len(switch.variables) == 1 and not switch.parts() else None


def _listed_steps(switch: Formula, clock: str) -> Floats:
    """A scan takes milliseconds, and the same few thresholds come back in every plan."""
    key = ast.dump(switch._tree), repr({name: np.asarray(each).tolist() for name, each in switch._bound.items()})
    if (found := _KNOWN_STEPS.get(key)) is None:
        if len(_KNOWN_STEPS) > _MOST_KNOWN:
            _KNOWN_STEPS.clear()
        found = _KNOWN_STEPS[key] = _steps(switch, clock)
    return found


def _steps(switch: Formula, clock: str) -> Floats:
    def level(points: Floats) -> Floats:
        return np.nan_to_num(switch.evaluate({clock: points, _EXACT: True}))

    # The offset keeps round thresholds off the scan, where "==" would count as two steps.
    scan = np.arange(*_SCANNED[clock], _SCAN_STEP) + _SCAN_STEP * 1e-4
    levels = level(scan)
    changes = np.flatnonzero(levels[1:] != levels[:-1])
    low, high = scan[changes], scan[changes + 1]
    for _ in range(42):
        middle = (low + high) / 2
        before = level(middle) == levels[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high.round(11)
