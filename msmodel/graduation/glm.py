"""Regression with a log link. GM(0,s) is the case whose terms are powers of age."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.cells import NOT_VARIABLES, Levels, centres, level_key, level_name, span
from msmodel.graduation.curves import Curve, Form
from msmodel.graduation.evidence import Evidence, descend
from msmodel.graduation.terms import MAX_PARAMETERS, Part, Term
from msmodel.model.rates import Floats, Points


@dataclass(frozen=True)
class Column:
    """A column of the design: a product of numeric parts, for lives at given levels of some factors."""

    name: str
    parts: tuple[Part, ...]
    levels: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class LogLinear(Form):
    """The logarithm of the intensity is a weighted sum of the columns."""

    columns: tuple[Column, ...]
    factors: tuple[Levels, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    def _values(self, at: Points) -> Iterator[Floats]:
        positions = {factor.variable: factor.positions(at) for factor in self.factors}
        for column in self.columns:
            pieces = [_numeric(part, at) for part in column.parts]
            pieces += [positions[variable] == position for variable, position in column.levels]
            yield np.asarray(prod(pieces[1:], start=pieces[0]) if pieces else 1.0, dtype=float)

    def design(self, at: Points) -> Floats:
        return np.stack(np.broadcast_arrays(*self._values(at)), axis=-1)

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        with np.errstate(over="ignore"):  # the model reports an infinite rate, with its move and age
            return np.exp(sum(weight * value for weight, value in zip(parameters, self._values(at), strict=True)))

    def spread(self, curve: Curve, at: Points) -> Floats:
        return np.asarray(curve.intensity(at))[..., None] * (self.design(at) @ curve.root)

    def band(self, curve: Curve, at: Points, confidence: float) -> tuple[Floats, Floats]:
        design = self.design(at)
        centre = design @ curve.estimate
        reach = curve.quantile(confidence) * np.linalg.norm(design @ curve.root, axis=-1)
        with np.errstate(over="ignore"):
            return np.exp(centre - reach), np.exp(centre + reach)

    def breaks(self, clock: str) -> Floats:
        knots = {part.knots for column in self.columns for part in column.parts if part.variable == clock}
        return np.concatenate([np.empty(0), *knots, *(factor.breaks(clock) for factor in self.factors)])


@lru_cache(maxsize=256)
def _spline(knots: tuple[float, ...], number: int) -> Any:
    """The natural cubic spline that is 1 at one knot and 0 at the rest. It is straight beyond the end knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[number], bc_type="natural")
    first, last, rise, fall = spline(knots[0]), spline(knots[-1]), spline(knots[0], 1), spline(knots[-1], 1)
    spline.extend(np.array([[0], [0], [fall], [last]]), np.array([knots[-1] + 1]))
    spline.extend(np.array([[0], [0], [rise], [first - rise]]), np.array([knots[0] - 1]))
    return spline


def _with_knots(part: Part, cells: pd.DataFrame) -> Part:
    if part.function != "spline":
        return part
    values = np.unique(numeric(part.variable, centres(cells)))
    if len(values) <= part.size:
        raise InputError(
            f"spline({part.variable}, {part.size}) needs {part.size + 1} values of {part.variable} or more, and the "
            f"data has {len(values)}. Use a smaller spline, or narrower bands."
        )
    return replace(part, knots=tuple(np.quantile(values, np.linspace(0, 1, part.size + 1)).tolist()))


def _numeric(part: Part, at: Points) -> Floats:
    values = numeric(part.variable, at)
    if part.knots:
        return _spline(part.knots, part.power)(values)
    if not part.function:
        return prod([values] * (part.power - 1), start=values)  # far quicker than pow
    if (invalid := values <= 0 if part.function == "log" else values < 0).any():
        raise InputError(f"{part} has no value where {part.variable} is {values[invalid].flat[0]:g}.")
    return np.log(values) if part.function == "log" else np.sqrt(values)


def numeric(variable: str, at: Points) -> Floats:
    try:
        return np.asarray(at[variable], dtype=float)
    except (TypeError, ValueError):
        text = next((each for each in np.ravel(at[variable]) if isinstance(level_key(each), str)), "")
        raise InputError(f'{variable} must be a number here, but one value is "{text}".') from None


def build_form(cells: pd.DataFrame, terms: Sequence[Term]) -> LogLinear:
    def is_factor(part: Part) -> bool:
        holds_text = not pd.api.types.is_numeric_dtype(cells[part.variable])
        return part.function == "factor" or (holds_text and part == Part(part.variable))

    factors = {part.variable: Levels.of(cells, part.variable) for term in terms for part in term if is_factor(part)}
    present = {frozenset(term) for term in terms}
    columns: list[Column] = []
    for term in terms:
        # The first level is the baseline wherever the term without that factor already stands for it.
        choices = [
            [(part.variable, i) for i in range(frozenset(term) - {part} in present, len(factors[part.variable].values))]
            for part in term
            if is_factor(part)
        ]
        if len(columns) + prod(map(len, choices)) > MAX_PARAMETERS:
            raise InputError(f"the terms need more than {MAX_PARAMETERS} parameters, the limit. Merge some levels.")
        parts = tuple(_with_knots(part, cells) for part in term if not is_factor(part))
        for levels in product(*choices):
            labels = [f"{variable}[{level_name(factors[variable].values[i])}]" for variable, i in levels]
            columns.append(Column(":".join([*map(str, parts), *labels]) or "intercept", parts, levels))
    return LogLinear(tuple(columns), tuple(factors.values()))


def fit_glm(cells: pd.DataFrame, terms: Sequence[Term]) -> Curve:
    """Maximise the Poisson likelihood of counts, or minimise the weighted squared errors of rates."""
    form, evidence = build_form(cells, terms), Evidence.of(cells)
    design = np.broadcast_to(form.design(centres(cells)), (len(cells), len(form.columns)))
    # Powers of age are nearly collinear, so the fit runs on orthonormal columns and is mapped back.
    basis, to_parameters = _orthonormal(design, form.names)
    require_maximum(basis, cells)
    weights = regress(basis, evidence)
    fitted = np.exp(basis @ weights)
    root = to_parameters @ np.linalg.inv(_information_root(basis, evidence.on_log_scale(fitted)[1]))
    spans = {part.variable: span(cells, part.variable) for column in form.columns for part in column.parts}
    doubts = []
    if (vanished := (fitted < 1e-8 * evidence.mean) & (evidence.crude == 0)).any():
        doubts.append(
            f"the fit falls to almost 0 in {vanished.sum()} of the {len(cells)} cells, which have no events. There "
            f"are too few events for {len(weights)} parameters: use fewer."
        )
    return Curve(form, to_parameters @ weights, root, spans, doubts=tuple(doubts))


def _information_root(design: Floats, information: Floats) -> Floats:
    triangle = np.linalg.qr(design * np.sqrt(information)[:, None], mode="r")
    return triangle * np.sign(np.diag(triangle))[:, None]


def regress(design: Floats, evidence: Evidence) -> Floats:
    """The weights of the columns, which must be well scaled and span a constant.

    Plain reweighted least squares overshoots on sparse counts and never returns, so steps are halved as needed.
    """

    def cost(weights: Floats) -> float:
        with np.errstate(over="ignore"):
            return evidence.deviance(np.exp(design @ weights))

    def newton(weights: Floats) -> tuple[Floats, Floats]:
        by_cell, information = evidence.on_log_scale(np.exp(design @ weights))
        score, inverse = design.T @ by_cell, np.linalg.inv(_information_root(design, information))
        return score, inverse @ (inverse.T @ score)

    rough = np.maximum(evidence.crude, 1e-3 * evidence.mean)
    rows = np.sqrt(evidence.on_log_scale(rough)[1])
    targets = np.column_stack([np.full(len(rough), np.log(evidence.mean)), np.log(rough)])
    starts = np.linalg.lstsq(design * rows[:, None], targets * rows[:, None])[0]
    return descend(cost, newton, min(starts.T, key=cost), evidence.size)


def _orthonormal(design: Floats, names: Sequence[str]) -> tuple[Floats, Floats]:
    if len(design) < len(names):
        raise InputError(
            f"there are {len(names)} parameters to fit, but only {len(design)} cells of data. "
            "Use fewer terms, or narrower age bands."
        )
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    basis, triangle = np.linalg.qr(design / lengths)
    if len(redundant := np.flatnonzero(np.abs(np.diag(triangle)) < 1e-10)):
        raise InputError(
            f'the data cannot tell "{names[redundant[0]]}" from the terms before it: it takes too few values, '
            "or moves in step with them. Leave that term out."
        )
    return basis, np.linalg.inv(triangle) / lengths[:, None]


def require_maximum(basis: Floats, cells: pd.DataFrame) -> None:
    """No maximum exists if the terms can lower cells without events for ever, while leaving the others alone."""
    events = Evidence.of(cells).crude
    seen, unseen = basis[events > 0], basis[events == 0]
    if np.linalg.matrix_rank(seen, tol=1e-9) == basis.shape[1]:
        return
    from scipy.optimize import linprog

    limits = {"A_ub": unseen, "b_ub": np.zeros(len(unseen)), "A_eq": seen, "b_eq": np.zeros(len(seen))}
    descent = linprog(unseen.sum(axis=0), bounds=(-1, 1), **limits)
    if descent.success and descent.fun < -1e-6:
        sinking = cells[events == 0][unseen @ descent.x < -1e-8].drop(columns=list(NOT_VARIABLES), errors="ignore")
        shared = [f"{name} is {level_name(each.iloc[0])}" for name, each in sinking.items() if each.nunique() == 1]
        where = f"where {' and '.join(shared)}" if shared else f"in {len(sinking)} of the {len(cells)} cells"
        raise InputError(
            f"there are no events {where}, so the fitted rate would fall towards zero there without end. "
            'Use fewer parameters (fit = "constant" has one), or merge groups.'
        )
