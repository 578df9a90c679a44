"""The Gompertz-Makeham family and Perks's law, fitted with no start values from the user."""

from contextlib import suppress
from dataclasses import dataclass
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
from msmodel.graduation.evidence import Evidence
from msmodel.graduation.glm import regress
from msmodel.graduation.search import Family, Peak, find_peak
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


def _pilot(evidence: Evidence, scaled: Floats) -> Floats:
    """A rough, positive fit, from which to judge the variance of each cell."""
    with suppress(InputError):
        design = np.vander(scaled, min(3, len(scaled)), increasing=True)
        return np.maximum(np.exp(design @ regress(design, evidence)), 1e-3 * evidence.mean)
    return np.full(len(scaled), evidence.mean)


def fit_makeham(form: Makeham, name: str, cells: pd.DataFrame) -> Curve:
    require_ages(name, form.r + form.s, cells)
    evidence = Evidence.of(cells)
    if form.logistic and evidence.mean >= 1:
        raise InputError(f"{name} stays below 1 a year, and the data averages {evidence.mean:.3g}. Use {name[1:]}.")
    scaled, middle, half = _scaled(centres(cells)["age"])
    powers, pilot = np.vander(scaled, max(form.r, form.s), increasing=True), _pilot(evidence, scaled)

    @cache
    def peak(r: int, s: int) -> Peak:
        def columns(shape: Any) -> Any:
            return np.column_stack([powers[:, :r], np.exp(powers[:, 1:s] @ shape)]) if s else powers[:, :r]

        # Climbing from the laws that this one contains means that it never fits worse than they do.
        known, shapes = [], _makeham_shapes(s)
        if s and r:
            inner = peak(r - 1, s)
            known.append(Peak(inner.shape, np.insert(inner.weights, r - 1, 0)))
            shapes += [factor * inner.shape for factor in (0.5, 1.3, 1.7, 2.5)]
        if s > 2:
            inner = peak(r, s - 1)
            known.append(Peak(np.append(inner.shape, 0), inner.weights))
        return find_peak(Family(columns, form.logistic, s > 0), evidence, shapes, pilot, known, 4 if r else 1)

    def in_ages(coefficients: Floats) -> Floats:
        converted = Polynomial(coefficients, domain=[middle - half, middle + half]).convert().coef
        return np.pad(converted, (0, len(coefficients) - len(converted)))

    best = peak(form.r, form.s)
    parts = [best.weights[: form.r], np.r_[np.log(best.weights[-1]), best.shape] if form.s else np.empty(0)]
    return _curve(form, name, np.concatenate([in_ages(part) for part in parts if len(part)]), best, cells)


def _makeham_shapes(s: int) -> list[Any]:
    if s < 2:
        return [()]
    shapes = [(sign * slope, 0.0) for slope in _SLOPES for sign in (1, -1)]
    if s > 2:  # humps and troughs, centred inside the data and beyond it
        shapes += [(-2 * bend * top, bend) for bend in (-8, -3, -1, 1, 3) for top in (-1.5, -0.8, -0.3, 0.3, 0.8, 1.5)]
    return [np.pad(shape, (0, s))[: s - 1] for shape in shapes]


def fit_perks(form: Perks, name: str, cells: pd.DataFrame) -> Curve:
    require_ages(name, len(form.names), cells)
    evidence, ages = Evidence.of(cells), centres(cells)["age"]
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
    family = Family(lambda shape: form.columns(ages, *natural(shape)))
    best = find_peak(family, evidence, shapes, _pilot(evidence, _scaled(ages)[0]), climbs=10, by_slope=True)
    return _curve(form, name, np.r_[best.weights[:2], natural(best.shape), best.weights[2:]], best, cells)


def _curve(form: Floored, name: str, estimate: Floats, peak: Peak, cells: pd.DataFrame) -> Curve:
    evidence, at = Evidence.of(cells), centres(cells)
    fitted, doubts = form.intensity(estimate, at), []
    if not peak.proper:
        doubts.append(
            f"the data does not settle all the parameters of {name}: its best fit lies at the edge of the law. The "
            "curve holds within the data, but do not rely on the parameters or extend it. A simpler law may do as well."
        )
    if evidence.counted and (pinned := (fitted < 1e-6 * evidence.mean) & (evidence.crude == 0)).any():
        doubts.append(f"{name} falls to 0 at age {at['age'][pinned][0]:g}, where there are no events. Try GM(0,s).")
        fitted = np.where(pinned, fitted[~pinned].min(), fitted)  # or the band would claim certainty there
    jacobian = np.column_stack([form.change(estimate, unit, at) for unit in np.eye(len(estimate))])
    with np.errstate(all="ignore"):
        weighted = jacobian / np.sqrt(evidence.variance(fitted))[:, None]
        lengths = np.linalg.norm(weighted, axis=0)
    if not (np.isfinite(lengths).all() and lengths.all() and np.isfinite(estimate).all()):
        raise InputError(f"the data cannot settle the parameters of {name}. Use a simpler law, such as GM(0,2).")
    _, sizes, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
    root = directions.T / np.maximum(sizes, 1e-13) / lengths[:, None]
    # A singular vector has either sign, and a seed must give the same draw on every machine.
    triangle = np.linalg.qr(root.T).R
    return Curve(form, estimate, triangle.T * np.sign(np.diag(triangle)), {}, doubts=tuple(doubts))
