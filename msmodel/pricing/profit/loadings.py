"""Underwriting loadings: a life rated as older, or with extra risk added or in proportion."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from msmodel.errors import InputError, located
from msmodel.model import Model, Rate
from msmodel.model.description import Description
from msmodel.model.expenses import NOTHING, is_nothing
from msmodel.model.fields import Amount, Period, period_name
from msmodel.model.moves import select_moves
from msmodel.model.rates import MOVING, Floats, Points, all_breaks

MOST_RATED_YEARS = 50


class Loading(Description):
    """For `term` years from issue, the intensity is that `age` years older, plus `percent` of it, plus `addition`."""

    age: Amount = NOTHING
    """The whole years added to the age."""
    percent: Amount = NOTHING
    """The extra intensity, in per cent."""
    addition: Amount = NOTHING
    """The extra intensity a year."""
    term: Period | None = None
    """How long from issue the loading lasts; by default throughout."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set - {"term"}:
            raise InputError("a loading needs one of age, percent and addition.")
        if not self.age.variables.isdisjoint(MOVING):
            raise InputError("age is the number of years added, so it can depend only on the policy's columns.")
        return self

    def describe(self) -> str:
        units = ((self.age, "years of age"), (self.percent, "per cent"), (self.addition, "a year"))
        parts = [f"plus {amount.describe()} {unit}" for amount, unit in units if not is_nothing(amount)]
        return ", ".join(parts or ["nothing"]) + ("" if self.term is None else f", for {period_name(self.term)}")


def loaded(model: Model, loadings: Mapping[str, Loading]) -> Model:
    rates, names = dict(model.rates), list(model.rates)
    for pattern, loading in loadings.items():
        with located("loadings"):
            for move in select_moves([pattern], model.states, model.moves):
                rates[names[move]] = _Loaded(rates[names[move]], loading)
    return Model(rates, model.states) if loadings else model


class _Loaded(Rate):
    def __init__(self, rate: Rate, loading: Loading) -> None:
        self.rate, self.loading = rate, loading
        self._all = (rate, loading.age, loading.percent, loading.addition)
        self.variables = frozenset({"time"}).union(*(each.variables for each in self._all))

    def evaluate(self, at: Points) -> Floats:
        applies = 1 if self.loading.term is None else np.asarray(at["time"]) < self.loading.term
        years, percent, addition = (each.evaluate(at) * applies for each in self._all[1:])
        if (wrong := np.asarray((years != np.round(years)) | (np.abs(years) > MOST_RATED_YEARS))).any():
            raise InputError(
                f"a loading adds {np.asarray(years)[wrong][0]:g} to the age. It should add whole years, and at most "
                f"{MOST_RATED_YEARS}."
            )
        older = {name: at[name] + years for name in self.rate.variables & {"age", "issue_age"}}
        return self.rate.evaluate({**at, **older}) * (1 + percent / 100) + addition

    def breaks(self, clock: str) -> Floats:
        found = all_breaks(self._all, clock)
        if clock == "time" and self.loading.term is not None:
            return np.union1d(found, [self.loading.term])
        if clock != "age":
            return found
        added = self.loading.age
        years = np.arange(-MOST_RATED_YEARS, MOST_RATED_YEARS + 1) if added.variables else added()
        return np.union1d(found, np.subtract.outer(self.rate.breaks(clock), years).round(10))

    def level(self, variable: str) -> bool:
        return all(each.level(variable) for each in self._all)

    def guards(self) -> list[Rate]:
        return [guard for each in self._all for guard in each.guards()]

    def describe(self) -> str:
        return f"{self.rate.describe()}, {self.loading.describe()}"
