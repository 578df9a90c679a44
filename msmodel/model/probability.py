"""Rates that are given as probabilities."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from msmodel.errors import InputError
from msmodel.model.fields import as_years, period_name
from msmodel.model.formula import as_rate
from msmodel.model.rates import Floats, Points, Rate, describe_point
from msmodel.model.select import SelectTable
from msmodel.model.table import CLOSING_INTENSITY, RateTable


class Probability(Rate):
    """The intensity that gives `probability`, a number or a formula, over one `period`.

    >>> float(Probability(0.1)().round(6))
    0.105361
    """

    def __init__(self, probability: Any, period: float | str = 1, parameters: Mapping[str, Any] | None = None) -> None:
        self.probability, self.period = as_rate(probability, parameters), as_years(period, parameters)
        self.variables = self.probability.variables
        if self.period == 0:
            raise InputError("the period of a probability should be above 0.")

    def evaluate(self, at: Points) -> Floats:
        values = np.asarray(self.probability.evaluate(at))
        if (wrong := ~((values >= 0) & (values <= 1))).any():
            raise InputError(
                f"the probability is {values[wrong][0]:.6g}{describe_point(at, self.variables, wrong)}, and a "
                "probability lies between 0 and 1. Write 5% as 0.05, or cap a formula with min(1, ...)."
            )
        with np.errstate(divide="ignore"):
            return np.minimum(-np.log1p(-values) / self.period, CLOSING_INTENSITY)

    def describe(self) -> str:
        return f"a probability of {self.probability.describe()} over {period_name(self.period)}"

    def breaks(self, clock: str) -> Floats:
        return self.probability.breaks(clock)

    def guards(self) -> list[Rate]:
        return self.probability.guards()

    def given(self, covariates: Points) -> Rate:
        return Probability(self.probability.given(covariates), self.period)

    def parts(self) -> dict[str, Rate]:
        return {"": self.probability}

    def mapped(self, change: Callable[[Rate], Rate]) -> Rate:
        return Probability(self.probability.mapped(change), self.period)


def probability_period(rate: Rate) -> float | None:
    """The period over which a rate was given as a probability, beneath any scaling. An intensity has none."""
    if isinstance(rate, Probability):
        return rate.period
    if isinstance(rate, RateTable | SelectTable):
        return 1.0 if rate.holds == "probability" else None
    inner = getattr(rate, "rate", None)
    return probability_period(inner) if isinstance(inner, Rate) else None
