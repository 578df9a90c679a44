"""Improvement scales: q(x, y) = q(x, B) * product over z = B + 1 ... y of (1 - f(x, z)), from a base year B."""

from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model.fractional import Derived, Held, UniformExits, table_beneath
from msmodel.model.lattice import CLOSING_INTENSITY, constant_force
from msmodel.model.probability import probability_period
from msmodel.model.rates import CLOCKS, Constant, Floats, Points, Rate, describe_point
from msmodel.model.select import NOISE, YEARS, SelectTable
from msmodel.model.table import AGE_SHIFT, RateTable

_FIRST_YEAR, _LAST_YEAR = 1800, 2400
_MOST_IMPROVEMENT = 0.25


class Improved(Derived):
    """A rate whose probabilities fall each calendar year, along one age's row of a scale.

    The scale's rate for year z takes the probability from year z - 1 to year z. After its last year that year's
    rates repeat, and above its last age that age's. A probability of 1 stays 1. A table that has one rate for each
    policy year is improved to the year of that anniversary.

    Args:
        rate: The rate in the base year. An intensity is improved through the annual probability that it gives.
        scale: The yearly falls, such as 0.01: a number, or a table of values by age, year and any covariates.
        base_year: The calendar year that `rate` is for. 2016.5 is the year from 1 July 2016.
        part_years: Whether a part of a year earns that power of its factor. Otherwise rates change each 1 January.

    >>> from msmodel.model import Probability
    >>> force = Improved(Probability(0.02), 0.01, base_year=2020)(age=60, year=2022.5)
    >>> float(1 - np.exp(-force).round(6))  # 0.02 * 0.99 ** 2
    0.01960...
    """

    def __init__(self, rate: Rate, scale: Rate | float, base_year: float, part_years: bool = False) -> None:
        self.arguments = {"rate": rate, "scale": scale, "base_year": base_year, "part_years": part_years}
        self.rate, self.base_year = rate, base_year
        self.scale = scale if isinstance(scale, Rate) else Constant(scale)
        if "year" in rate.variables:
            raise InputError("the rate already changes by calendar year, so it cannot take an improvement scale too.")
        if not _FIRST_YEAR < base_year < _LAST_YEAR:
            raise InputError(f"base_year should be a calendar year, such as 2012, not {base_year:g}.")
        if isinstance(rate, UniformExits):
            raise InputError("improve the probabilities first, and then make their exits uniform.")
        table = table_beneath(rate)
        if table is not None and table.holds == "value":
            raise InputError('improvement acts on probabilities, so it does not go with holds = "value".')
        yearly = "time" in rate.variables and "age" not in rate.variables and _steps_on_anniversaries(rate)
        shift = AGE_SHIFT[table.age_basis] if table is not None else 0.0
        # The force at a moment belongs to the year of probability that began half a year before it.
        factor = _Factor(self.scale, base_year, shift, (0.0 if yearly else 0.5) if part_years else None)
        self.factor: Rate = Held(factor) if yearly else factor
        self.variables = rate.variables | self.factor.variables
        self._period = probability_period(rate) or 1.0

    def evaluate(self, at: Points) -> Floats:
        force = self.rate.evaluate(at)
        probability = np.minimum(-np.expm1(-force * self._period) * self.factor.evaluate(at), 1)
        return np.where(force >= CLOSING_INTENSITY, force, constant_force(probability, self._period))

    def breaks(self, clock: str) -> Floats:
        return np.union1d(self.rate.breaks(clock), self.factor.breaks(clock))

    def guards(self) -> list[Rate]:
        return [*self.rate.guards(), *self.factor.guards()]

    def level(self, variable: str) -> bool:
        return self.rate.level(variable) and self.factor.level(variable)

    def describe(self) -> str:
        scale = self.scale.name if isinstance(self.scale, RateTable) else f"{self.scale.describe()} a year"
        parts = ", with part years" if self.arguments["part_years"] else ""
        return f"{self.rate.describe()}, improved from {self.base_year:g} by {scale}{parts}"


def _steps_on_anniversaries(rate: Rate) -> bool:
    table = table_beneath(rate)
    held = isinstance(inner := getattr(rate, "probability", None), Held) and inner.period == 1
    return held or isinstance(table, SelectTable) or (table is not None and "issue_age" in table.keys)


class _Factor(Rate):
    """q(x, y) / q(x, B). With a `lag` it is read at the exact year less that, and otherwise at the whole year."""

    def __init__(self, scale: Rate, base_year: float, shift: float, lag: float | None) -> None:
        if wrong := sorted(scale.variables & {"time", "sojourn", "issue_age"}):
            raise InputError(f"an improvement scale runs by age and calendar year, not by {wrong[0]}.")
        self.scale, self.base_year, self.shift, self.lag = scale, base_year, shift, lag
        self.variables = scale.variables | {"year"}
        self._covariates = sorted(scale.variables - set(CLOCKS))
        self._sums: dict[tuple[Any, ...], Floats] = {}
        self._years = np.arange(_FIRST_YEAR, _LAST_YEAR + 1.0)

    def _log_products(self, life: tuple[Any, ...]) -> Floats:
        """[age, year]: the log of the factor, with NaN where the scale starts too late or at too high an age."""
        if life not in self._sums:
            at = {"age": YEARS[:, None], "year": self._years, **dict(zip(self._covariates, life, strict=True))}
            if isinstance(self.scale, RateTable):
                ends = {key: high - 1e-6 for key, (_, high) in self.scale.ranges().items() if key in CLOCKS}
                falls = self.scale.evaluate(at | {key: np.minimum(at[key], ends[key]) for key in ends}, lenient=True)
            else:
                falls = self.scale.evaluate(at)
            falls = np.broadcast_to(falls, (len(YEARS), len(self._years)))
            if (np.abs(falls) > _MOST_IMPROVEMENT).any():
                worst = falls.flat[np.nanargmax(np.abs(falls))]
                raise InputError(
                    f"{worst:g} is no yearly fall. If it is a percentage, write 1.5% as 0.015 or add per = 100. If it "
                    'is a whole factor, look it up with holds = "value" and multiply by it in a formula.'
                )
            base, part = int(self.base_year) - _FIRST_YEAR, self.base_year % 1
            logs, sums = np.log1p(-falls), np.zeros(falls.shape)
            sums[:, base + 1 :] = np.cumsum(logs[:, base + 1 :], axis=1)
            sums[:, :base] = -np.cumsum(logs[:, base:0:-1], axis=1)[:, ::-1]
            self._sums[life] = sums - part * logs[:, [base + 1]] if part else sums
        return self._sums[life]

    def evaluate(self, at: Points) -> Floats:
        year = np.floor(at["year"] + NOISE) if self.lag is None else at["year"] - self.lag
        age = np.floor(at["age"] - self.shift + NOISE) if "age" in self.variables else 0.0
        age, year, *lives = np.broadcast_arrays(age, year, *(at[name] for name in self._covariates))
        if ((year < _FIRST_YEAR) | (year >= _LAST_YEAR)).any():
            raise InputError(f"improvement needs calendar years from {_FIRST_YEAR} to {_LAST_YEAR}. Check the year.")
        row, column, part = age.clip(0, YEARS[-1]).astype(int), year.astype(int) - _FIRST_YEAR, year % 1
        codes, kinds = np.zeros(year.shape, int), [()]
        if lives:
            found, distinct = pd.MultiIndex.from_arrays([each.ravel() for each in lives]).factorize()
            codes, kinds = found.reshape(year.shape), list(distinct)
        sums = np.array([self._log_products(kind) for kind in kinds])
        low, high = sums[codes, row, column], sums[codes, row, column + 1]
        logs = np.where(part > 0, low + part * (high - low), low)
        if (missing := np.isnan(logs)).any():
            raise InputError(
                f"the improvement scale cannot take {self.base_year:g} to the rate"
                f"{describe_point(at, self.variables, missing)}: it lacks that age, or a year between. Add its rows."
            )
        return np.exp(logs)

    def breaks(self, clock: str) -> Floats:
        if clock == "year":
            return self._years + (self.lag or 0)
        return YEARS + self.shift if clock == "age" and clock in self.variables else np.empty(0)

    def level(self, variable: str) -> bool:
        return self.lag is None if variable == "year" else variable == "age" or variable not in self.variables

    def describe(self) -> str:
        return f"the improvement since {self.base_year:g}"
