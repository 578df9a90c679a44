"""Rates that are given as probabilities."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

import numpy as np

from msmodel.errors import InputError, suggest
from msmodel.model.fields import as_years, period_name
from msmodel.model.formula import as_rate
from msmodel.model.fractional import Held, UniformExits
from msmodel.model.lattice import constant_force
from msmodel.model.rates import Floats, Points, Rate, describe_point
from msmodel.model.select import SelectTable
from msmodel.model.table import RateTable

ReadAt = Literal["moment", "start"]


class Probability(Rate):
    """The intensity that gives a probability over one period.

    Args:
        probability: A number, a formula or a function.
        period: The time that it is for, in years or as text such as "1 month".
        parameters: The values of names in either.
        read_at: "moment" reads a formula at each exact age and time. "start" reads it as each period since issue
            begins and holds it through that period, as a textbook reads q at age x.

    >>> float(Probability(0.1)().round(6))
    0.105361
    >>> Probability("0.01 * (1 + time)", read_at="start")(time=[0, 0.9, 1]).round(4)
    array([0.0101, 0.0101, 0.0202])
    """

    def __init__(
        self,
        probability: Any,
        period: float | str = 1,
        parameters: Mapping[str, Any] | None = None,
        *,
        read_at: ReadAt = "moment",
    ) -> None:
        self.probability, self.period = as_rate(probability, parameters), as_years(period, parameters)
        if self.period == 0:
            raise InputError("the period of a probability should be above 0.")
        if read_at not in get_args(ReadAt):
            raise InputError(f'"{read_at}" is not known. {suggest(read_at, get_args(ReadAt))}')
        if read_at == "start" and self.probability.variables:
            self.probability = Held(self.probability, self.period)
        self.variables = self.probability.variables
        self.arguments = {"probability": self.probability, "period": self.period}

    def evaluate(self, at: Points) -> Floats:
        values = np.asarray(self.probability.evaluate(at))
        if (wrong := ~((values >= 0) & (values <= 1))).any():
            raise InputError(
                f"the probability is {values[wrong][0]:.6g}{describe_point(at, self.variables, wrong)}, and a "
                "probability lies between 0 and 1. Write 5% as 0.05, or cap a formula with min(1, ...)."
            )
        return constant_force(values, self.period)

    def describe(self) -> str:
        held = ", read as each begins" if isinstance(self.probability, Held) else ""
        return f"a probability of {self.probability.describe()} over {period_name(self.period)}{held}"

    def breaks(self, clock: str) -> Floats:
        return self.probability.breaks(clock)

    def guards(self) -> list[Rate]:
        return self.probability.guards()

    def level(self, variable: str) -> bool:
        return self.probability.level(variable)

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
        table = rate.ultimate if isinstance(rate, SelectTable) else rate
        return table.period if table.holds == "probability" else None
    if isinstance(rate, UniformExits):
        return None
    inner = getattr(rate, "rate", None)
    return probability_period(inner) if isinstance(inner, Rate) else None
