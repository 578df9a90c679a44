"""Laws whose parameters are the rates themselves: a constant, steps, and interpolation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.experience.crude import poisson_interval
from msmodel.graduation.cells import Levels, band_name, centres, span
from msmodel.graduation.curves import Curve, Form
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.model.rates import Floats, Points


@dataclass(frozen=True)
class _Rates(Form):
    labels: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def drawn(self, parameters: Floats, shift: Floats, at: Points) -> Floats:
        """Each rate is drawn on the log scale, as in a GLM, though no further out than one event would put it."""
        relative = np.divide(shift, parameters, out=np.zeros(len(shift)), where=parameters > 0)
        return self.intensity(parameters * np.exp(np.minimum(relative, 5)), at)


@dataclass(frozen=True)
class Steps(_Rates):
    """One intensity for each age band, with the exposure that it rests on, if known. A constant is a single step."""

    bands: Levels
    exposure: tuple[float, ...] = ()

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        return np.asarray(parameters[self.bands.positions(at) if len(parameters) > 1 else 0])

    def spread(self, curve: Curve, at: Points) -> Floats:
        return self.intensity(curve.root, at)

    def band(self, curve: Curve, at: Points, confidence: float) -> tuple[Floats, Floats]:
        if not self.exposure:
            return super().band(curve, at, confidence)
        lower, upper = poisson_interval(curve.estimate * self.exposure, np.array(self.exposure), confidence)
        return self.intensity(lower, at), self.intensity(upper, at)

    def breaks(self, clock: str) -> Floats:
        return self.bands.breaks(clock)


def locate(knots: tuple[float, ...], values: Any) -> tuple[Any, Floats]:
    """The knot before each value and the share of the way to the next, which runs on past the first and last."""
    points, values = np.array(knots), np.asarray(values, dtype=float)
    before = np.searchsorted(points[1:-1], values, side="right")
    return before, (values - points[before]) / (points[before + 1] - points[before])


@dataclass(frozen=True)
class Interpolated(_Rates):
    """Straight lines between the logarithms of the rates at `ages`, continued beyond them.

    Zero has no logarithm, so next to it the line joins the rates themselves, and stays level past the end.
    """

    ages: tuple[float, ...]

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        before, share = locate(self.ages, at["age"])
        left, right = parameters[before], parameters[before + 1]
        with np.errstate(all="ignore"):
            geometric = left * np.exp(share * np.log(right / left))
        if parameters.all():
            return np.asarray(geometric)
        return np.where((left > 0) & (right > 0), geometric, left + np.clip(share, 0, 1) * (right - left))

    def spread(self, curve: Curve, at: Points) -> Floats:
        before, share = locate(self.ages, at["age"])
        left, right, value = curve.estimate[before], curve.estimate[before + 1], curve.intensity(at)
        positive, within = (left > 0) & (right > 0), np.clip(share, 0, 1)
        with np.errstate(all="ignore"):
            first = np.where(positive, value * (1 - share) / left, 1 - within)
            second = np.where(positive, value * share / right, within)
        return first[..., None] * curve.root[before] + second[..., None] * curve.root[before + 1]

    def breaks(self, clock: str) -> Floats:
        return np.array(self.ages if clock == "age" else ())


def _exposure(likelihood: CellLikelihood) -> tuple[float, ...]:
    return tuple(likelihood.weight.tolist()) if likelihood.counted else ()


def _own_rates(form: Form, likelihood: CellLikelihood, spans: dict[str, Floats]) -> Curve:
    return Curve(form, likelihood.crude, np.diag(np.sqrt(likelihood.variance(likelihood.crude))), spans)


def _zero_rates(cells: pd.DataFrame, bands: list[str]) -> tuple[str, ...]:
    empty = [band for band, events in zip(bands, cells.get("events", ()), strict=False) if events == 0]
    listed = ", ".join(empty[:10]) + (f" and {len(empty) - 10} more" if len(empty) > 10 else "")
    warning = f"the crude rate is 0 at ages with no events ({listed}). A law such as GM(0,2) would fill them."
    return (warning,) if empty else ()


def _bands(cells: pd.DataFrame) -> list[str]:
    bands = [band_name(age, width) for age, width in zip(cells["age"], cells["width"], strict=True)]
    starts, ends = cells["age"].to_numpy(), (cells["age"] + cells["width"]).to_numpy()
    if len(overlaps := np.flatnonzero((starts[1:] < ends[:-1] - 1e-9) | (starts[1:] == starts[:-1]))):
        first, second = bands[overlaps[0] : overlaps[0] + 2]
        raise InputError(f"ages {first} and {second} overlap, so they have no one crude rate. Fit a law instead.")
    return bands


def fit_constant(cells: pd.DataFrame) -> Curve:
    each = CellLikelihood.of(cells)
    total = replace(each, crude=np.array([each.mean]), weight=each.weight.sum(keepdims=True))
    return _own_rates(Steps(("rate",), Levels("age", (float(cells["age"].iloc[0]),)), _exposure(total)), total, {})


def fit_crude(cells: pd.DataFrame) -> Curve:
    """A rate given at an exact age lasts until the next."""
    bands, likelihood = _bands(cells), CellLikelihood.of(cells)
    form = Steps(tuple(f"rate at {band}" for band in bands), Levels("age", tuple(cells["age"])), _exposure(likelihood))
    spans = {"age": span(cells, "age", bridge_gaps=not cells["width"].all())}
    return replace(_own_rates(form, likelihood, spans), warnings=_zero_rates(cells, bands))


def fit_loglinear(cells: pd.DataFrame) -> Curve:
    ages = centres(cells)["age"]
    if len(ages) < 2:
        raise InputError('loglinear needs data at 2 ages or more, and the data has 1. Use "constant".')
    # Periods may overlap, as five-year matrices at every age do, so long as their centres keep their order.
    if (np.diff(ages) <= 0).any():
        _bands(cells)
    form = Interpolated(tuple(f"rate at {age:g}" for age in ages), tuple(ages.tolist()))
    bands = [band_name(age, width) for age, width in zip(cells["age"], cells["width"], strict=True)]
    return replace(_own_rates(form, CellLikelihood.of(cells), {}), warnings=_zero_rates(cells, bands))
