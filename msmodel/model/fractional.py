"""What a rate does within a year: stay at its value on the anniversary, or spread the year's exits evenly."""

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np

from msmodel.errors import InputError
from msmodel.model.fields import MAX_YEARS
from msmodel.model.formula import Formula
from msmodel.model.lattice import CLOSING_INTENSITY, EDGE, closing_steps, uniform_force
from msmodel.model.rates import Floats, Points, Rate
from msmodel.model.select import NOISE, YEARS, SelectTable
from msmodel.model.table import AGE_SHIFT, HELD, RateTable

WithinYear = Literal["constant force", "uniform"]


class Derived(Rate):
    """A rate made from another, `rate`. `arguments` are those of its constructor, so that it can be made again."""

    rate: Rate
    arguments: dict[str, Any]

    def _of(self, rate: Rate) -> Self:
        return self if rate is self.rate else type(self)(**{**self.arguments, "rate": rate})

    def guards(self) -> list[Rate]:
        return self.rate.guards()

    def given(self, covariates: Points) -> Rate:
        return self._of(self.rate.given(covariates))

    def parts(self) -> dict[str, Rate]:
        return {"": self.rate}

    def mapped(self, change: Callable[[Rate], Rate]) -> Rate:
        return self._of(self.rate.mapped(change))


class Held(Derived):
    """`rate` as it stood when the present `period` since issue began. Sojourn counts its own periods."""

    def __init__(self, rate: Rate, period: float = 1.0) -> None:
        self.arguments = {"rate": rate, "period": period}
        self.rate, self.period = rate, period
        names = set(rate.variables)
        names |= {"time"} if names & {"age", "year"} else set()
        self.variables = frozenset(names - {"age"} | {"issue_age"} if "age" in names else names)

    def evaluate(self, at: Points) -> Floats:
        held = {
            clock: np.floor(at[clock] / self.period + NOISE) * self.period
            for clock in self.variables & {"time", "sojourn"}
        }
        if "time" in held:
            held[HELD] = at["time"] - held["time"] > 1e-6
        if "age" in self.rate.variables:
            held["age"] = at["issue_age"] + held["time"]
        if "year" in self.variables:
            held["year"] = at["year"] - at["time"] + held["time"]
        return self.rate.evaluate({**at, **held})

    def breaks(self, clock: str) -> Floats:
        starts = np.arange(0, MAX_YEARS + EDGE, self.period)
        if clock in ("time", "sojourn"):
            return starts if clock in self.variables else np.empty(0)
        if clock == "issue_age":
            offsets = np.unique((self.rate.breaks("age") % self.period).round(11))
            return np.union1d(self.rate.breaks(clock), np.add.outer(starts, offsets).round(11))
        return np.empty(0) if clock in ("age", "year") else self.rate.breaks(clock)

    def guards(self) -> list[Rate]:
        # The year in which a period began is no function of today's year alone.
        years = [Formula(f"floor(year - {each})") for each in np.unique(self.rate.breaks("year").round(9) % 1)]
        return [Held(guard, self.period) for guard in [*self.rate.guards(), *years]]

    def level(self, variable: str) -> bool:
        if variable in ("time", "year") and "year" in self.variables:
            return False
        if variable == "issue_age":
            return self.rate.level("age") and self.rate.level(variable)
        return variable in ("age", "time", "sojourn") or self.rate.level(variable)

    def describe(self) -> str:
        return self.rate.describe()


class UniformExits(Derived):
    """The annual probability that `rate` gives, spread evenly over its year: mu = q / (1 - t q), t into the year.

    That is the year of age, unless `rate` steps on the anniversaries of a policy or a stay.

    >>> from msmodel.model import Probability
    >>> UniformExits(Probability(0.2))(age=[40, 40.5]).round(4).tolist()
    [0.2, 0.2222]
    """

    def __init__(self, rate: Rate) -> None:
        self.arguments = {"rate": rate}
        self.rate, table = rate, table_beneath(rate)
        stepping = rate.variables & {"age", "time", "sojourn"}
        if isinstance(table, SelectTable):
            stepping = frozenset({table.clock})
        elif table is not None and "entry_age" in table.keys:
            stepping -= {"age"}
        if len(stepping) > 1:
            raise InputError(
                f"uniform exits need one year to spread over, but this rate has both {' and '.join(sorted(stepping))}. "
                "Key it by issue_age or entry_age, in place of age."
            )
        self.clock = next(iter(stepping), "age")
        self.variables = rate.variables | {self.clock}
        self._shift = AGE_SHIFT[table.age_basis] if table is not None and self.clock == "age" else 0.0
        self._closing = self._closing_years(table)

    def _closing_years(self, table: RateTable | SelectTable | None) -> Floats:
        """The starts of the years in which the probability first reaches 1."""
        if isinstance(table, RateTable):
            return table.closing_bands()[0]
        if table is not None or not self.rate.variables <= {self.clock}:
            return np.empty(0)
        for start in YEARS:
            try:
                if self.rate.evaluate({self.clock: np.array(start + 0.5)}) >= CLOSING_INTENSITY:
                    return np.array([start])
            except InputError:
                continue
        return np.empty(0)

    def evaluate(self, at: Points) -> Floats:
        force, clock = self.rate.evaluate(at), at[self.clock]
        start = np.floor(clock - self._shift + NOISE) + self._shift
        # With no breaks to follow its steep force by, a year that everyone leaves is left at once.
        at_once = (force >= CLOSING_INTENSITY) & ~np.isin(start, self._closing)
        return np.where(at_once, force, uniform_force(force, clock - start, 1.0))

    def breaks(self, clock: str) -> Floats:
        own = np.r_[YEARS + self._shift, closing_steps(self._closing, 1.0)] if clock == self.clock else []
        return np.union1d(self.rate.breaks(clock), own)

    def level(self, variable: str) -> bool:
        return variable != self.clock and self.rate.level(variable)

    def describe(self) -> str:
        year = {"age": "year of age", "time": "policy year", "sojourn": "year of the stay"}[self.clock]
        return f"{self.rate.describe()}, uniform over each {year}"


def table_beneath(rate: Rate) -> RateTable | SelectTable | None:
    """The table that a rate is, beneath any scaling, improvement or spreading."""
    if isinstance(rate, RateTable | SelectTable):
        return rate
    inner = getattr(rate, "rate", None)
    return table_beneath(inner) if isinstance(inner, Rate) else None
