"""A fitted curve: the form of a law, the estimates of its parameters, and their uncertainty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from msmodel.experience.crude import poisson_interval
from msmodel.graduation.cells import Levels
from msmodel.model.rates import Floats, Points


class Form(ABC):
    """An intensity as a function of parameters. It holds no estimates, so it serves for any draw of them."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The name of each parameter."""

    @abstractmethod
    def intensity(self, parameters: Floats, at: Points) -> Floats: ...

    @abstractmethod
    def band(self, curve: "Curve", at: Points, confidence: float) -> tuple[Floats, Floats]:
        """The lower and upper confidence limits of the intensity at each point."""

    def breaks(self, clock: str) -> Floats:
        return np.empty(0)


@dataclass(frozen=True, eq=False)
class Curve:
    """One law fitted to one group of lives.

    The covariance of `estimate` is `root @ root.T`. The root keeps its precision where powers of age make the
    covariance nearly singular. `spans` gives the stretches of each numeric variable that the data supports.
    """

    form: Form
    estimate: Floats
    root: Floats
    spans: dict[str, Floats]

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    def intensity(self, at: Points) -> Floats:
        return self.form.intensity(self.estimate, at)


@dataclass(frozen=True, eq=False)
class Steps(Form):
    """One intensity for each age band, with the exposure that it rests on. A constant is a single step."""

    bands: Levels
    labels: tuple[str, ...]
    exposure: Floats

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        return np.asarray(parameters[self.bands.positions(at) if len(parameters) > 1 else 0])

    def band(self, curve: Curve, at: Points, confidence: float) -> tuple[Floats, Floats]:
        lower, upper = poisson_interval(curve.estimate * self.exposure, self.exposure, confidence)
        return self.intensity(lower, at), self.intensity(upper, at)

    def breaks(self, clock: str) -> Floats:
        return self.bands.breaks(clock)


def normal_quantile(confidence: float) -> float:
    """How many standard errors a two-sided interval reaches either way."""
    return NormalDist().inv_cdf((1 + confidence) / 2)
