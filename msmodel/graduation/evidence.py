"""What cells say about an intensity: Poisson counts, or rates with weights. Every law is fitted through this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model.rates import Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """Crude intensities and their weights, which for counts are exposures.

    `absolute` says that the weights give the variances themselves, and not just their ratios.
    """

    crude: Floats
    weight: Floats
    counted: bool
    absolute: bool

    @classmethod
    def of(cls, cells: pd.DataFrame) -> "Evidence":
        if "events" in cells:
            exposure = cells["exposure"].to_numpy(dtype=float)
            return cls(cells["events"].to_numpy(dtype=float) / exposure, exposure, True, True)
        return cls(cells["rate"].to_numpy(dtype=float), cells["weight"].to_numpy(float), False, "std_error" in cells)

    @property
    def mean(self) -> float:
        return float(self.weight @ self.crude / self.weight.sum())

    @property
    def size(self) -> float:
        """The scale of the deviance, against which a change in it counts as small."""
        return float(self.weight @ (self.crude if self.counted else self.crude**2))

    def variance(self, fitted: Floats) -> Floats:
        return (fitted if self.counted else 1) / self.weight

    def deviations(self, fitted: Floats) -> Floats:
        error = np.sqrt(self.variance(fitted))
        return np.divide(self.crude - fitted, error, out=np.zeros(len(error)), where=error > 0)

    def deviance(self, fitted: Floats) -> float:
        """Twice the log-likelihood lost against a perfect fit: for rates, the weighted sum of squares."""
        total: Any
        if not self.counted:
            total = self.weight @ (self.crude - fitted) ** 2
        else:
            with np.errstate(all="ignore"):
                excess = fitted / self.crude - 1
                lost = self.crude * (excess - np.log1p(excess))  # keeps its precision near a perfect fit
            total = 2 * self.weight @ np.where(self.crude > 0, lost, fitted)
        return float(total) if np.isfinite(total) else np.inf

    def log_likelihood(self, fitted: Floats) -> float:
        """Less the terms that no law changes. Rates are taken as normal, with the best scale if none is known."""
        if self.counted:
            with np.errstate(divide="ignore"):
                logs = np.log(fitted, out=np.zeros(len(fitted)), where=self.crude > 0)
            return float(self.weight @ (self.crude * logs - fitted))
        if self.absolute:
            return -self.deviance(fitted) / 2
        squares = self.deviance(fitted) + 1e-20 * self.size  # fits that are exact but for rounding are equally good
        return float(-len(fitted) / 2 * np.log(squares / len(fitted)))

    def on_log_scale(self, fitted: Floats) -> tuple[Floats, Floats]:
        """Each cell's score and information for the logarithm of its intensity."""
        weight = self.weight if self.counted else self.weight * fitted
        return weight * (self.crude - fitted), weight * fitted


def descend(
    cost: Callable[[Floats], float], newton: Callable[[Floats], tuple[Floats, Floats]], start: Floats, size: float
) -> Floats:
    """Minimise `cost`, halving any step that overshoots. `newton` gives the score at a point, and the step from it."""
    point, current = start, cost(start)
    with np.errstate(all="ignore"):
        for _ in range(1000):
            try:
                score, step = newton(point)
            except np.linalg.LinAlgError:
                break
            promise = score @ step
            if promise <= 1e-18 * size:
                return point + step if cost(point + step) <= current + 1e-12 * size else point
            for halvings in range(60):
                if (trial := cost(point + step / 2**halvings)) < current:
                    point, current = point + step / 2**halvings, trial
                    break
            else:
                if promise <= 1e-9 * size:  # what is left to gain is lost in rounding
                    return point + step if cost(point + step) <= current + 1e-12 * size else point
                break
    raise InputError("the fit does not converge: the data is too sparse for it. Use fewer parameters.")
