"""The form of a regression with a log link: its terms as columns, with factors, splines and a standard table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.graduation.cells import (
    OFFSET,
    Levels,
    band_centres,
    cell_weights,
    centres,
    level_key,
    level_name,
    numeric,
    widths,
)
from msmodel.graduation.curves import Curve, Form
from msmodel.graduation.terms import MAX_PARAMETERS, Component, Term
from msmodel.model.rates import Floats, Points, Rate

STRAY_GAP, STRAY_SHARE = 0.1, 0.01
"""Values are strays if a gap of this share of the usual range cuts them off, and they hold this share of the data."""

Combination = tuple[tuple[str, int], ...]
"""Factors, each with the position of one of its levels."""


@dataclass(frozen=True)
class Column:
    """A column of the design: a product of numeric parts, for lives at given levels of some factors."""

    name: str
    parts: tuple[Component, ...]
    levels: Combination


@dataclass(frozen=True)
class LogLinear(Form):
    """The logarithm of the intensity is a weighted sum of the columns."""

    columns: tuple[Column, ...]
    factors: tuple[Levels, ...]
    absent: tuple[Combination, ...] = ()
    """Levels that no life in the data has together, so that their interaction is unknown."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    def _values(self, at: Points) -> Iterator[Floats]:
        positions = {factor.variable: factor.positions(at) for factor in self.factors}
        for combination in self.absent:
            if np.any(prod(positions[variable] == position for variable, position in combination)):
                values = {factor.variable: factor.values for factor in self.factors}
                lives = ", ".join(f"{name} {level_name(values[name][place])}" for name, place in combination)
                raise InputError(f"the data has no lives with {lives}, so the fit has no rate for them.")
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


@dataclass(frozen=True)
class Relative(Form):
    """A `standard` rate times a `ratio`: a regression whose offset is the logarithm of the standard."""

    ratio: LogLinear
    standard: Rate

    @property
    def names(self) -> tuple[str, ...]:
        return self.ratio.names

    def _standard(self, at: Points) -> Floats:
        return at[OFFSET] if OFFSET in at else self.standard.evaluate(at)

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        return np.asarray(self._standard(at) * self.ratio.intensity(parameters, at))

    def spread(self, curve: Curve, at: Points) -> Floats:
        return np.asarray(curve.intensity(at))[..., None] * (self.ratio.design(at) @ curve.root)

    def breaks(self, clock: str) -> Floats:
        return np.concatenate([self.ratio.breaks(clock), self.standard.breaks(clock)])


def regression_of(form: Form) -> LogLinear | None:
    return form.ratio if isinstance(form, Relative) else form if isinstance(form, LogLinear) else None


@lru_cache(maxsize=256)
def _spline(knots: tuple[float, ...], number: int) -> Any:
    """The natural cubic spline that is 1 at one knot and 0 at the rest. It is straight beyond the end knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[number], bc_type="natural")
    first, last, rise, fall = spline(knots[0]), spline(knots[-1]), spline(knots[0], 1), spline(knots[-1], 1)
    spline.extend(np.array([[0], [0], [fall], [last]]), np.array([knots[-1] + 1]))
    spline.extend(np.array([[0], [0], [rise], [first - rise]]), np.array([knots[0] - 1]))
    return spline


def strays(cells: pd.DataFrame, variable: str) -> Any:
    """Which cells lie far off on their own, as a claimant aged 1 or 148 does."""
    starts, weight = numeric(variable, {variable: cells[variable].to_numpy()}), cell_weights(cells)
    values, place = np.unique(starts, return_inverse=True)
    if len(values) < 3:
        return np.zeros(len(cells), dtype=bool)
    ends = np.maximum.accumulate(pd.Series(starts + widths(cells, variable)).groupby(place).max().to_numpy())
    share = np.cumsum(np.bincount(place, weight)) / weight.sum()
    low, high = np.searchsorted(share, [STRAY_SHARE, 1 - STRAY_SHARE])
    gaps = values[1:] - ends[:-1]
    stretch = np.r_[0, np.cumsum(gaps > max(STRAY_GAP * (ends[high] - values[low]), 2 * np.median(gaps)))]
    return ((stretch < stretch[low]) | (stretch > stretch[high]))[place]


def _with_knots(part: Component, cells: pd.DataFrame) -> Component:
    if part.function != "spline":
        return part
    points = band_centres(cells, part.variable)
    if len(values := np.unique(points[~strays(cells, part.variable)])) <= part.size:
        values = np.unique(points)
    if len(values) <= part.size:
        raise InputError(
            f"spline({part.variable}, {part.size}) needs {part.size + 1} values of {part.variable} or more, and the "
            f"data has {len(values)}. Use a smaller spline, or narrower bands."
        )
    return replace(part, knots=tuple(np.quantile(values, np.linspace(0, 1, part.size + 1)).tolist()))


def _numeric(part: Component, at: Points) -> Floats:
    values = numeric(part.variable, at)
    if part.knots:
        return _spline(part.knots, part.power)(values)
    if not part.function:
        return prod([values] * (part.power - 1), start=values)  # far quicker than pow
    if (invalid := values <= 0 if part.function == "log" else values < 0).any():
        raise InputError(f"{part} has no value where {part.variable} is {values[invalid].flat[0]:g}.")
    return np.log(values) if part.function == "log" else np.sqrt(values)


def build_form(cells: pd.DataFrame, terms: Sequence[Term], base: Mapping[str, Any] | None = None) -> LogLinear:
    """`base` gives the level of a factor against which its others are measured. By default that is the first."""

    def is_factor(part: Component) -> bool:
        holds_text = not pd.api.types.is_numeric_dtype(cells[part.variable])
        return part.function == "factor" or (holds_text and part == Component(part.variable))

    factors = {part.variable: Levels.of(cells, part.variable) for term in terms for part in term if is_factor(part)}
    baseline = dict.fromkeys(factors, 0) | {name: _base(factors, name, level) for name, level in (base or {}).items()}
    knotted = {part: _with_knots(part, cells) for part in dict.fromkeys(part for term in terms for part in term)}
    present = {frozenset(term) for term in terms}
    blocks: list[list[Column]] = []
    for term in terms:
        # The base level has no column wherever the term without that factor already stands for it.
        choices = [
            [
                (part.variable, level)
                for level in range(len(factors[part.variable].values))
                if level != baseline[part.variable] or frozenset(term) - {part} not in present
            ]
            for part in term
            if is_factor(part)
        ]
        if sum(map(len, blocks)) + prod(map(len, choices)) > MAX_PARAMETERS:
            raise InputError(f"the terms need more than {MAX_PARAMETERS} parameters, the limit. Merge some levels.")
        parts = tuple(knotted[part] for part in term if not is_factor(part))
        blocks.append([])
        for levels in product(*choices):
            labels = [f"{variable}[{level_name(factors[variable].values[i])}]" for variable, i in levels]
            blocks[-1].append(Column(":".join([*map(str, parts), *labels]) or "intercept", parts, levels))
    form = LogLinear(tuple(column for block in blocks for column in block), tuple(factors.values()))
    if max(map(len, terms)) < 2:
        return form

    def from_base(column: Column) -> int:
        return sum(level != baseline[variable] for variable, level in column.levels)

    # Of the columns of one interaction, those nearest the base give way.
    order = tuple(column for block in blocks for column in sorted(block, key=from_base, reverse=True))
    repeated = _redundant(replace(form, columns=order), _any_lives(form, cells))
    form = replace(form, columns=tuple(column for column in form.columns if column not in repeated))
    return _without_absent(form, cells)


def _base(factors: Mapping[str, Levels], variable: str, level: Any) -> int:
    if variable not in factors:
        hint = suggest(variable, factors)
        raise InputError(f'base: "{variable}" is no factor of the terms. {hint} A number needs factor({variable}).')
    keys = [level_key(value) for value in factors[variable].values]
    if level_key(level) not in keys:
        hint = suggest(level, map(level_name, factors[variable].values))
        raise InputError(f'base: the data has no lives with {variable} "{level_name(level)}". {hint}')
    return keys.index(level_key(level))


def _any_lives(form: LogLinear, cells: pd.DataFrame) -> Points:
    """Lives of every kind, whether or not the data has them. Columns that repeat others here do so in any data."""
    random, count = np.random.default_rng(0), 200 + 20 * len(form.columns)
    at: dict[str, Any] = {
        each.variable: np.array(each.values)[random.integers(len(each.values), size=count)] for each in form.factors
    }
    for variable in dict.fromkeys(part.variable for column in form.columns for part in column.parts):
        values = band_centres(cells, variable)
        at[variable] = random.uniform(values.min(), values.max() + (np.ptp(values) == 0), count)
    return at


def _redundant(form: LogLinear, at: Points) -> set[Column]:
    """The columns of interactions that add nothing to those before them, by Gram and Schmidt's method."""
    design = form.design(at)
    basis, rank, found = np.empty(design.shape[::-1]), 0, set()
    for column, values in zip(form.columns, design.T, strict=True):
        left = values / (np.linalg.norm(values) or 1)
        for _ in range(2):
            left = left - (basis[:rank] @ left) @ basis[:rank]
        if (length := np.linalg.norm(left)) > 1e-12:
            basis[rank], rank = left / length, rank + 1
        elif len(column.parts) + len(column.levels) > 1:
            found.add(column)
    return found


def _without_absent(form: LogLinear, cells: pd.DataFrame) -> LogLinear:
    """Levels that the data never has together get no parameter, and no rate."""
    at = centres(cells)
    factors = {each.variable: each for each in form.factors}
    absent: dict[Combination, None] = {}
    dropped: set[Column] = set()
    crossed = [tuple(variable for variable, _ in column.levels) for column in form.columns]
    for names in dict.fromkeys(each for each in crossed if len(each) > 1):
        seen = set(zip(*(factors[name].positions(at).tolist() for name in names), strict=True))
        every = product(*(range(len(factors[name].values)) for name in names))
        if missing := [tuple(zip(names, levels, strict=True)) for levels in every if levels not in seen]:
            own = {column for column, each in zip(form.columns, crossed, strict=True) if each == names}
            if unknown := own & _redundant(form, at):
                dropped |= unknown
                absent |= dict.fromkeys(missing)
    return LogLinear(tuple(each for each in form.columns if each not in dropped), form.factors, tuple(absent))
