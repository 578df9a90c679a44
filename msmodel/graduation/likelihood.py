"""The likelihood that every law maximises, from the GM likelihood to that of a GLM, and Newton's method for it.

With A events and a central exposure E in each cell, and the law's intensity mu at the cell's centre:

    Poisson counts       l = sum A log(mu) - E mu
    negative binomial    the same mean m = E mu, with the variance m + alpha m^2
    rates r, weights w   l = -sum w (r - mu)^2 / 2
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model.rates import Floats


@dataclass(frozen=True, eq=False)
class CellLikelihood:
    """Crude intensities and their weights, which for counts are exposures.

    `absolute` says that the weights give the variances themselves, and not just their ratios. Counts are negative
    binomial if `alpha` is above 0.
    """

    crude: Floats
    weight: Floats
    counted: bool
    absolute: bool
    alpha: float = 0.0

    @classmethod
    def of(cls, cells: pd.DataFrame, alpha: float | None = None) -> "CellLikelihood":
        if "events" in cells:
            exposure = cells["exposure"].to_numpy(dtype=float)
            return cls(cells["events"].to_numpy(dtype=float) / exposure, exposure, True, True, alpha or 0.0)
        return cls(cells["rate"].to_numpy(dtype=float), cells["weight"].to_numpy(float), False, "std_error" in cells)

    @property
    def mean(self) -> float:
        return float(self.weight @ self.crude / self.weight.sum())

    @property
    def size(self) -> float:
        """The scale of the deviance, against which a change in it counts as small."""
        return float(self.weight @ (self.crude if self.counted else self.crude**2))

    def variance(self, fitted: Floats) -> Floats:
        return (fitted * self.inflation(fitted) if self.counted else 1) / self.weight

    def inflation(self, fitted: Floats) -> Any:
        """The variance of each count over its mean."""
        return 1 + self.alpha * self.weight * fitted if self.alpha else 1.0

    def deviations(self, fitted: Floats) -> Floats:
        error = np.sqrt(self.variance(fitted))
        return np.divide(self.crude - fitted, error, out=np.zeros(len(error)), where=error > 0)

    def deviances(self, fitted: Floats) -> Floats:
        """Twice the log-likelihood that each cell loses against a perfect fit: for rates, its weighted square."""
        if not self.counted:
            return self.weight * (self.crude - fitted) ** 2
        with np.errstate(all="ignore"):
            if self.alpha:
                events, expected = self.weight * self.crude, self.weight * fitted
                own = np.where(events > 0, events * np.log(events / expected), 0)
                spread = np.log1p(self.alpha * events) - np.log1p(self.alpha * expected)
                return 2 * (own - (events + 1 / self.alpha) * spread)
            excess = fitted / self.crude - 1
            lost = self.crude * (excess - np.log1p(excess))  # keeps its precision near a perfect fit
        return 2 * self.weight * np.where(self.crude > 0, lost, fitted)

    def deviance(self, fitted: Floats) -> float:
        total = self.deviances(fitted).sum()
        return float(total) if np.isfinite(total) else np.inf

    def log_likelihood(self, fitted: Floats) -> float:
        """Less the terms that no law changes. Rates are taken as normal, with the best scale if none is known."""
        if self.counted:
            with np.errstate(divide="ignore"):
                logs = np.log(fitted, out=np.zeros(len(fitted)), where=self.crude > 0)
            if not self.alpha:
                return float(self.weight @ (self.crude * logs - fitted))
            from scipy.special import gammaln

            events, shape = self.weight * self.crude, 1 / self.alpha
            mixing = gammaln(events + shape) - gammaln(shape) - events * np.log(shape)
            return float((events * logs + mixing - (events + shape) * np.log(self.inflation(fitted))).sum())
        if self.absolute:
            return -self.deviance(fitted) / 2
        squares = self.deviance(fitted) + 1e-20 * self.size  # fits that are exact but for rounding are equally good
        return float(-len(fitted) / 2 * np.log(squares / len(fitted)))

    def on_log_scale(self, fitted: Floats) -> tuple[Floats, Floats]:
        """Each cell's score and information for the logarithm of its intensity."""
        weight = self.weight / self.inflation(fitted) if self.counted else self.weight * fitted
        return weight * (self.crude - fitted), weight * fitted


def minimise(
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
            decrement = score @ step  # Newton's: twice the gain that the step should bring
            if decrement <= 1e-18 * size:
                return point + step if cost(point + step) <= current + 1e-12 * size else point
            for halvings in range(60):
                if (trial := cost(point + step / 2**halvings)) < current:
                    point, current = point + step / 2**halvings, trial
                    break
            else:
                if decrement <= 1e-9 * size:  # what is left to gain is lost in rounding
                    return point + step if cost(point + step) <= current + 1e-12 * size else point
                break
    raise InputError("the fit does not converge: the data is too sparse for it. Use fewer parameters.")
