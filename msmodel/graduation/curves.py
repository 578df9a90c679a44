"""A law, and a curve fitted by it: its form, the estimates of its parameters, and their uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from msmodel.graduation.cells import centres
from msmodel.graduation.sample import Sample
from msmodel.model.rates import Floats, Points, Rate

OLDEST = 150.0


class Form(ABC):
    """An intensity as a function of parameters. It holds no estimates, so it serves for any draw of them.

    A form is a dataclass of plain values, and its fields are part of the format of saved fits.
    """

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The name of each parameter."""

    @abstractmethod
    def intensity(self, parameters: Floats, at: Points) -> Floats: ...

    @abstractmethod
    def spread(self, curve: "Curve", at: Points) -> Floats:
        """The change in the intensity for each column of the curve's root, to first order, along a last axis."""

    def drawn(self, parameters: Floats, shift: Floats, at: Points) -> Floats:
        """The intensity when the parameters are out by `shift`. It is never negative."""
        return self.intensity(parameters + shift, at)

    def band(self, curve: "Curve", at: Points, confidence: float) -> tuple[Floats, Floats]:
        """The lower and upper confidence limits of the intensity at each point: by default, on the log scale."""
        centre = self.intensity(curve.estimate, at)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(self.spread(curve, at) / centre[..., None], axis=-1)
            reach = np.exp(curve.quantile(confidence) * np.where(centre > 0, error, 0))
            return centre / reach, centre * reach

    def breaks(self, clock: str) -> Floats:
        return np.empty(0)

    def zeros(self, parameters: Floats) -> Floats:
        """The stretches of age over which the law is negative and 0 stands in for it, one (start, end) a row."""
        return np.empty((0, 2))


class Floored(Form):
    """A formula of age that can be negative, where it is taken as 0.

    Its parameters trade off along curved ridges, so that normal draws of them would leave the data far behind.
    Bands and draws therefore move the curve itself, to first order.
    """

    @abstractmethod
    def formula(self, parameters: Any, age: Floats) -> Any:
        """It must take complex parameters, which is how it is differentiated."""

    def _unfloored(self, parameters: Any, at: Points) -> Any:
        with np.errstate(all="ignore"):  # the model reports an infinite rate, with its move and age
            return np.asarray(self.formula(parameters, np.asarray(at["age"], dtype=float)))

    def change(self, parameters: Floats, shift: Floats, at: Points) -> Floats:
        return self._unfloored(parameters + 1e-40j * shift, at).imag * 1e40

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        return np.asarray(np.maximum(self._unfloored(parameters, at), 0))

    def spread(self, curve: "Curve", at: Points) -> Floats:
        return np.stack([self.change(curve.estimate, column, at) for column in curve.root.T], axis=-1)

    def drawn(self, parameters: Floats, shift: Floats, at: Points) -> Floats:
        return np.asarray(np.maximum(self._unfloored(parameters, at) + self.change(parameters, shift, at), 0))

    def band(self, curve: "Curve", at: Points, confidence: float) -> tuple[Floats, Floats]:
        centre = self._unfloored(curve.estimate, at)
        reach = curve.quantile(confidence) * np.linalg.norm(self.spread(curve, at), axis=-1)
        return np.maximum(centre - reach, 0), np.maximum(centre + reach, 0)

    def zeros(self, parameters: Floats) -> Floats:
        ages = np.linspace(0, OLDEST, 3001)
        negative = self._unfloored(parameters, {"age": ages}) < 0
        changes = np.flatnonzero(np.diff(negative))
        before, after = ages[changes], ages[changes + 1]
        for _ in range(45 if len(changes) else 0):
            middle = (before + after) / 2
            same = (self._unfloored(parameters, {"age": middle}) < 0) == negative[changes]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        return np.concatenate([ages[:1][negative[:1]], after, ages[-1:][negative[-1:]]]).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Curve:
    """One law fitted to one group of lives.

    The covariance of `estimate` is `root @ root.T`. The root keeps its precision where powers of age make the
    covariance nearly singular; it has no columns if the data says nothing of its own accuracy. `spans` gives the
    stretches of each numeric variable that the data supports.
    """

    form: Form
    estimate: Floats
    root: Floats
    spans: dict[str, Floats]
    law: str = ""
    """Given where the data settled it: the best of several laws, or the smoothing."""
    effective: float | None = None
    """The number of parameters that a smoothed fit is worth."""
    dispersion: float = 1.0
    """How many times the variance of the data exceeds what its exposures or weights imply. `root` allows for it."""
    freedom: float | None = None
    """The degrees of freedom behind `dispersion`, if that was estimated."""
    warnings: tuple[str, ...] = ()
    candidates: pd.DataFrame | None = None
    information_root: Floats | None = None
    """The inverse of `root` in LAPACK's upper banded form, where it has one. It is far smaller to save."""
    std_errors: Floats | None = None
    """Given where they are not those of `root`, as for a parameter that the data cannot bound."""
    shift: Floats | None = None
    """In a draw, how far the parameters lie from their estimates."""
    alpha: float | None = None
    """For negative binomial counts: a row that expects m events has the variance m + alpha m^2."""

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    @property
    def size(self) -> float:
        return len(self.estimate) + (self.alpha is not None) if self.effective is None else self.effective

    @cached_property
    def zeros(self) -> Floats:
        return self.form.zeros(self.estimate)

    def intensity(self, at: Points) -> Floats:
        if self.shift is None:
            return self.form.intensity(self.estimate, at)
        return self.form.drawn(self.estimate, self.shift, at)

    def in_cells(self, cells: pd.DataFrame) -> Floats:
        return np.broadcast_to(self.intensity(centres(cells)), len(cells))

    def band(self, at: Points, confidence: float) -> tuple[Floats, Floats]:
        return self.form.band(self, at, confidence) if self.root.size else (np.array(np.nan), np.array(np.nan))

    def quantile(self, confidence: float) -> float:
        """How many standard errors a two-sided interval reaches either way."""
        from scipy.special import stdtrit

        return normal_quantile(confidence) if self.freedom is None else stdtrit(self.freedom, (1 + confidence) / 2)


@dataclass(frozen=True)
class Law:
    """`fit` takes the data of one group. `orders` is the (r, s) of a GM or LGM law. `offset` is a GLM's standard."""

    name: str
    fit: Callable[[Sample], Curve]
    variables: tuple[str, ...] = ("age",)
    terms: str | None = None
    orders: tuple[int, int] | None = None
    detail: str = ""
    offset: Rate | None = None

    def contains(self, other: "Law") -> bool:
        """Whether `other` is a special case of this law, with fewer parameters."""
        if self.orders is None or other.orders is None or sum(self.orders) <= sum(other.orders):
            return False
        alike = self.name.startswith("L") == other.name.startswith("L")
        return sum(other.orders) == 1 or (alike and all(a >= b for a, b in zip(self.orders, other.orders, strict=True)))


def normal_quantile(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)
