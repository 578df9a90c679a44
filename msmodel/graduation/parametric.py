"""The Gompertz-Makeham family and Perks's law, fitted with no start values from the user.

The GM likelihood is the Poisson log-likelihood of `likelihood.py`, at the intensity of GM(r,s):

    l = sum_x A_x log(mu_x) - E_x mu_x,    mu_x = a_0 + ... + a_(r-1) x^(r-1) + exp(b_0 + ... + b_(s-1) x^(s-1))

`search.py` finds its maximum.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval

from msmodel.errors import InputError
from msmodel.graduation.cells import centres
from msmodel.graduation.curves import Curve, Floored
from msmodel.graduation.glm import regress
from msmodel.graduation.likelihood import CellLikelihood, minimise
from msmodel.graduation.search import Family, Optimum, find_optimum
from msmodel.model.rates import Floats

# Shapes are tried on ages scaled to run from -1 to 1, so a slope of 3 multiplies the rate by 400 across the data.
_SLOPES = (0.3, 0.7, 1.2, 2, 3, 4.5, 7, 11, 18)


@dataclass(frozen=True)
class Makeham(Floored):
    """GM(r,s): a polynomial of r terms plus the exponential of one of s terms. LGM(r,s) is GM / (1 + GM)."""

    r: int
    s: int
    logistic: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (*(f"a{power}" for power in range(self.r)), *(f"b{power}" for power in range(self.s)))

    def formula(self, parameters: Any, age: Floats) -> Any:
        value = polyval(age, parameters[: self.r]) if self.r else 0
        if self.s:
            exponent = polyval(age, parameters[self.r :])
            value = value + np.exp(np.where(exponent.real > 300, 300, exponent) if self.logistic else exponent)
        # Below -1 the ratio would turn positive again.
        return np.where(value.real > -0.5, value / (1 + value), 2 * value) if self.logistic else value


@dataclass(frozen=True)
class Perks(Floored):
    """(A + B c^x) / (1 + D c^x + K c^-x) + H. K is fitted if `k` is None, and H if `h` is true.

    Above the age `blend` a polynomial of `degree` takes over, with the same value and slope there.
    """

    k: float | None = 0.0
    h: bool = False
    blend: float | None = None
    degree: int = 5

    @property
    def powers(self) -> range:
        return range(2, 2 if self.blend is None else self.degree + 1)

    @property
    def names(self) -> tuple[str, ...]:
        optional = ["K"] * (self.k is None) + ["H"] * self.h
        return ("A", "B", "c", "D", *optional, *(f"(age - {self.blend:g})^{power}" for power in self.powers))

    def breaks(self, clock: str) -> Floats:
        return np.array([self.blend] if clock == "age" and self.blend is not None else [])

    def columns(self, age: Floats, c: Any, d: Any, k: Any = None) -> Any:
        """What multiplies A, B, H and each coefficient of the polynomial."""
        k = self.k if k is None else k
        beyond = np.maximum(age - (np.inf if self.blend is None else self.blend), 0)
        growth = np.exp(np.log(c) * (age - beyond))
        below = 1 + d * growth + k / growth
        decline = np.log(c) * (d * growth - k / growth) / below
        first, second = (1 - beyond * decline) / below, (1 + beyond * (np.log(c) - decline)) * (growth / below)
        others = [np.ones_like(age)] * self.h + [beyond**power for power in self.powers]
        return np.stack([first, second, *others], axis=-1)

    def formula(self, parameters: Any, age: Floats) -> Any:
        end = 4 + (self.k is None)
        return self.columns(age, *parameters[2:end]) @ np.concatenate([parameters[:2], parameters[end:]])


def require_ages(law: str, needed: int, cells: pd.DataFrame) -> None:
    if (ages := len(np.unique(centres(cells)["age"]))) < needed:
        raise InputError(
            f"{law} needs {'exposure' if 'exposure' in cells else 'rates'} at {needed} ages or more, and the data has "
            f"{ages}. Use {'constant' if ages == 1 else f'GM(0,{min(ages, 4)})'}, or narrower age bands."
        )


def _scaled(ages: Floats) -> tuple[Floats, float, float]:
    middle, half = (ages.max() + ages.min()) / 2, (ages.max() - ages.min()) / 2 or 1.0
    return (ages - middle) / half, middle, half


def _pilot(likelihood: CellLikelihood, scaled: Floats) -> Floats:
    """A rough, positive fit, from which to judge the variance of each cell."""
    with suppress(InputError):
        design = np.vander(scaled, min(3, len(scaled)), increasing=True)
        return np.maximum(np.exp(design @ regress(design, likelihood)), 1e-3 * likelihood.mean)
    return np.full(len(scaled), likelihood.mean)


def fit_makeham(form: Makeham, name: str, cells: pd.DataFrame) -> Curve:
    require_ages(name, form.r + form.s, cells)
    likelihood = CellLikelihood.of(cells)
    if form.logistic and likelihood.mean >= 1:
        raise InputError(f"{name} stays below 1 a year, and the data averages {likelihood.mean:.3g}. Use {name[1:]}.")
    scaled, middle, half = _scaled(centres(cells)["age"])
    powers, pilot = np.vander(scaled, max(form.r, form.s), increasing=True), _pilot(likelihood, scaled)

    @cache
    def optimum(r: int, s: int) -> Optimum:
        def columns(shape: Any) -> Any:
            return np.column_stack([powers[:, :r], np.exp(powers[:, 1:s] @ shape)]) if s else powers[:, :r]

        # Starting from the laws that this one contains means that it never fits worse than they do.
        known, shapes = [], _makeham_shapes(s)
        if s and r:
            inner = optimum(r - 1, s)
            known.append(Optimum(inner.shape, np.insert(inner.weights, r - 1, 0)))
            shapes += [factor * inner.shape for factor in (0.5, 1.3, 1.7, 2.5)]
        if s > 2:
            inner = optimum(r, s - 1)
            known.append(Optimum(np.append(inner.shape, 0), inner.weights))
        return find_optimum(Family(columns, form.logistic, s > 0), likelihood, shapes, pilot, known, 4 if r else 1)

    def in_ages(coefficients: Floats) -> Floats:
        converted = Polynomial(coefficients, domain=[middle - half, middle + half]).convert().coef
        return np.pad(converted, (0, len(coefficients) - len(converted)))

    best = optimum(form.r, form.s)
    parts = [best.weights[: form.r], np.r_[np.log(best.weights[-1]), best.shape] if form.s else np.empty(0)]
    return _curve(form, name, np.concatenate([in_ages(part) for part in parts if len(part)]), best, cells)


def _makeham_shapes(s: int) -> list[Any]:
    if s < 2:
        return [()]
    shapes = [(sign * slope, 0.0) for slope in _SLOPES for sign in (1, -1)]
    if s > 2:  # humps and troughs, centred inside the data and beyond it
        shapes += [(-2 * bend * top, bend) for bend in (-8, -3, -1, 1, 3) for top in (-1.5, -0.8, -0.3, 0.3, 0.8, 1.5)]
    return [np.pad(shape, (0, s))[: s - 1] for shape in shapes]


def fit_perks(form: Perks, name: str, stages: int, cells: pd.DataFrame) -> Curve:
    """In two `stages`, the ages up to the blend alone settle Perks's curve, and those above it the polynomial."""
    require_ages(name, len(form.names), cells)
    ages = centres(cells)["age"]
    own = ages if form.blend is None else ages[ages <= form.blend]
    below, above = len(np.unique(own)), len(np.unique(ages)) - len(np.unique(own))
    if below < (needed := len(form.names) - len(form.powers)) or above < len(form.powers):
        raise InputError(
            f"a blend at {form.blend:g} needs data at {needed} ages up to it and {len(form.powers)} above it, and the "
            f"data has {below} and {above}. Move the blend, or lower its degree."
        )
    _, middle, half = _scaled(own)

    def natural(shape: Any) -> list[Any]:
        """c, D and K, from the slope and the logarithms of D c^x and K c^-x in the middle of the data."""
        slope = shape[0] / half
        return [np.exp(slope), np.exp(shape[1] - slope * middle), *np.exp(shape[2:] + slope * middle)]

    places = [(-2, -1.2, -0.7, -0.2, 0.4, 1), *([(-2, -1, -0.3, 0.5, 1.2)] if form.k is None else [])]
    shapes = [slope * np.array([1, *place]) for slope in _SLOPES[1:] for place in product(*places)]
    young = np.isin(ages, own) if stages == 2 else np.full(len(ages), True)
    first, data = replace(form, blend=None) if stages == 2 else form, CellLikelihood.of(cells[young])
    if not data.crude.any():
        raise InputError(f"there are no events up to the blend at {form.blend:g}. Move the blend.")
    family = Family(lambda shape: first.columns(ages[young], *natural(shape)))
    best = find_optimum(family, data, shapes, _pilot(data, _scaled(ages[young])[0]), starts_tried=10, by_slope=True)
    curve = _curve(first, name, np.r_[best.weights[:2], natural(best.shape), best.weights[2:]], best, cells[young])
    return curve if stages == 1 else _second_stage(form, curve, cells[~young])


def _second_stage(form: Perks, first: Curve, old: pd.DataFrame) -> Curve:
    """The `first` stage continued by its polynomial. Errors in the first pass on to the second, and none pass back."""
    if not form.powers:
        return replace(first, form=form)
    split, ages = len(first.estimate), centres(old)["age"]
    estimate, root = (np.pad(each, (0, len(form.powers))) for each in (first.estimate, first.root))
    estimate[split:] = _polynomial(form.formula(estimate, ages), ages - form.blend, form.powers, CellLikelihood.of(old))
    weighted = _weighted_jacobian(form, estimate, old, form.intensity(estimate, {"age": ages}))
    lengths = np.linalg.norm(weighted[:, split:], axis=0)
    response = np.linalg.pinv(weighted[:, split:] / lengths) / lengths[:, None]
    root[split:] = np.hstack([-response @ weighted[:, :split] @ first.root, _triangular(response)])
    return replace(first, form=form, estimate=estimate, root=root)


def _polynomial(tangent: Floats, beyond: Floats, powers: range, likelihood: CellLikelihood) -> Floats:
    """The coefficients of the powers of the years `beyond` the blend, which bend the `tangent` towards the data."""
    scale = beyond.max() ** np.array(powers)
    columns = beyond[:, None] ** np.array(powers) / scale

    def cost(weights: Floats) -> float:
        fitted = tangent + columns @ weights
        return np.inf if likelihood.counted and fitted.min() <= 0 else likelihood.deviance(fitted)

    def newton(weights: Floats) -> tuple[Floats, Floats]:
        fitted = tangent + columns @ weights
        rows = likelihood.variance(fitted) ** -0.5
        weighted, errors = columns * rows[:, None], (likelihood.crude - fitted) * rows
        return errors @ weighted, np.linalg.lstsq(weighted, errors)[0]

    start = np.zeros(len(scale))
    start[0] = 2 * max(0, (-tangent / columns[:, 0]).max())  # which keeps every rate above 0
    return minimise(cost, newton, start, likelihood.size) / scale


def _weighted_jacobian(form: Floored, estimate: Floats, cells: pd.DataFrame, fitted: Floats) -> Floats:
    at = centres(cells)
    jacobian = np.column_stack([form.change(estimate, unit, at) for unit in np.eye(len(estimate))])
    with np.errstate(all="ignore"):
        return jacobian / np.sqrt(CellLikelihood.of(cells).variance(fitted))[:, None]


def _triangular(root: Floats) -> Floats:
    """A singular vector has either sign, and a seed must give the same draw on every machine."""
    triangle = np.linalg.qr(root.T).R
    return triangle.T * np.sign(np.diag(triangle))


def _curve(form: Floored, name: str, estimate: Floats, optimum: Optimum, cells: pd.DataFrame) -> Curve:
    likelihood, at = CellLikelihood.of(cells), centres(cells)
    fitted, warnings = form.intensity(estimate, at), []
    if not optimum.proper:
        warnings.append(
            f"the data does not settle all the parameters of {name}: its best fit lies at the edge of the law. The "
            "curve holds within the data, but do not rely on the parameters or extend it. A simpler law may do as well."
        )
    if likelihood.counted and (pinned := (fitted < 1e-6 * likelihood.mean) & (likelihood.crude == 0)).any():
        warnings.append(f"{name} falls to 0 at age {at['age'][pinned][0]:g}, where there are no events. Try GM(0,s).")
        fitted = np.where(pinned, fitted[~pinned].min(), fitted)  # or the band would claim certainty there
    weighted = _weighted_jacobian(form, estimate, cells, fitted)
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(weighted, axis=0)
    if not (np.isfinite(lengths).all() and lengths.all() and np.isfinite(estimate).all()):
        raise InputError(f"the data cannot settle the parameters of {name}. Use a simpler law, such as GM(0,2).")
    _, sizes, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
    root = directions.T / np.maximum(sizes, 1e-13) / lengths[:, None]
    return Curve(form, estimate, _triangular(root), {}, warnings=tuple(warnings))
