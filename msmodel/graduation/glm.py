"""Poisson regression with a log link. GM(0,s) is the case whose terms are powers of age."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.cells import Levels, centres, level_key, level_name, span
from msmodel.graduation.curves import Curve, Form, normal_quantile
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

    def band(self, curve: Curve, at: Points, confidence: float) -> tuple[Floats, Floats]:
        design = self.design(at)
        centre = design @ curve.estimate
        reach = normal_quantile(confidence) * np.linalg.norm(design @ curve.root, axis=-1)
        with np.errstate(over="ignore"):
            return np.exp(centre - reach), np.exp(centre + reach)

    def breaks(self, clock: str) -> Floats:
        return np.concatenate([np.empty(0), *(factor.breaks(clock) for factor in self.factors)])


def _numeric(part: Part, at: Points) -> Floats:
    values = numeric(part.variable, at)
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


def _build_form(cells: pd.DataFrame, terms: Sequence[Term]) -> LogLinear:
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
        parts = tuple(part for part in term if not is_factor(part))
        for levels in product(*choices):
            labels = [f"{variable}[{level_name(factors[variable].values[i])}]" for variable, i in levels]
            columns.append(Column(":".join([*map(str, parts), *labels]) or "intercept", parts, levels))
    return LogLinear(tuple(columns), tuple(factors.values()))


def fit_glm(cells: pd.DataFrame, terms: Sequence[Term]) -> Curve:
    """Maximise the Poisson likelihood of the events, with the logarithm of exposure as an offset."""
    form = _build_form(cells, terms)
    design = np.broadcast_to(form.design(centres(cells)), (len(cells), len(form.columns)))
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    # Powers of age are nearly collinear, so the fit runs on orthonormal columns and is mapped back.
    basis, to_parameters = _orthonormal(design, form.names)
    _require_maximum(basis, events, cells)
    weights = _maximise(basis, events, exposure)
    expected = exposure * np.exp(basis @ weights)
    information_root = np.linalg.qr(basis * np.sqrt(expected)[:, None], mode="r")
    spans = {part.variable: span(cells, part.variable) for column in form.columns for part in column.parts}
    return Curve(form, to_parameters @ weights, to_parameters @ np.linalg.inv(information_root), spans)


def _orthonormal(design: Floats, names: Sequence[str]) -> tuple[Floats, Floats]:
    if len(design) < len(names):
        raise InputError(
            f"there are {len(names)} parameters to fit, but only {len(design)} cells of data have exposure. "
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


def _require_maximum(basis: Floats, events: Floats, cells: pd.DataFrame) -> None:
    """No maximum exists if the terms can lower cells without events for ever, while leaving the others alone."""
    seen, unseen = basis[events > 0], basis[events == 0]
    if np.linalg.matrix_rank(seen, tol=1e-9) == basis.shape[1]:
        return
    from scipy.optimize import linprog

    limits = {"A_ub": unseen, "b_ub": np.zeros(len(unseen)), "A_eq": seen, "b_eq": np.zeros(len(seen))}
    descent = linprog(unseen.sum(axis=0), bounds=(-1, 1), **limits)
    if descent.success and descent.fun < -1e-6:
        sinking = cells[events == 0][unseen @ descent.x < -1e-8].drop(columns=["width", "events", "exposure"])
        shared = [f"{name} is {level_name(each.iloc[0])}" for name, each in sinking.items() if each.nunique() == 1]
        where = f"where {' and '.join(shared)}" if shared else f"in {len(sinking)} of the {len(cells)} cells"
        raise InputError(
            f"there are no events {where}, so the fitted rate would fall towards zero there without end. "
            'Use fewer parameters (fit = "constant" has one), or merge groups.'
        )


def _maximise(basis: Floats, events: Floats, exposure: Floats) -> Floats:
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    # Counts are scaled to average 1 so that the fit behaves alike for any size of study; the estimate is unchanged.
    size = events.mean()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # statsmodels warns of an exact fit; the score below is the real check
        try:
            model = GLM(events / size, basis, family=Poisson(), offset=np.log(exposure / size))
            weights = model.fit(maxiter=200, tol_criterion="params", atol=1e-10, rtol=1e-11).params
        except (ValueError, np.linalg.LinAlgError):
            weights = np.full(basis.shape[1], np.nan)
        score = basis.T @ (events - exposure * np.exp(basis @ weights))
    if not np.linalg.norm(score) <= 1e-8 * np.linalg.norm(events):
        raise InputError("the fit does not converge: the events are too sparse for it. Use fewer parameters.")
    return np.asarray(weights)
