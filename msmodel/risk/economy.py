"""Scenarios of interest and inflation, month by month."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from msmodel.errors import InputError, located
from msmodel.model import Basis
from msmodel.model.basis import Interest
from msmodel.model.description import Description
from msmodel.model.fields import Number, Period
from msmodel.model.rates import Floats
from msmodel.risk.uncertainty import random_numbers

RATES = ("short", "bond", "inflation")

# The monthly constants of the American Academy of Actuaries' generator, from its report of December 2008.
_BETA1, _BETA2, _BETA3, _TAU2, _TAU3 = 0.00509, 0.02685, 0.04001, 0.01, 0.0287
_SIGMA2, _SIGMA3, _PSI, _PHI, _RHO = 0.04148, 0.11489, 0.25164, 0.0002, -0.19197
_LONG_BOUNDS, _CURVATURE, _LEAST_YIELD = (0.0115, 0.18), 0.4, 0.0001


def _check_rates(description: Description, *keys: str) -> None:
    for key in keys:
        if not -0.5 <= (getattr(description, key) or 0) < 1:
            raise InputError(f"{key} is {getattr(description, key):g}, which is no annual rate. Write 3% as 0.03.")


class Academy(Description):
    """The American Academy of Actuaries' generator of 2008.

    `curve` gives today's yields by term, and is the basis's interest unless given. The 20-year yield reverts to
    `long_term`, which is today's unless given.
    """

    curve: Interest | None = None
    """Today's yields by term."""
    long_term: Number | None = None
    """The level to which the 20-year yield reverts."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.long_term is not None and not 0 < self.long_term < 1:
            raise InputError(f"long_term is {self.long_term:g}, and must be an annual rate above 0. Write 3% as 0.03.")
        return self

    def yields(self, terms: list[float], normal: Floats, basis: Basis) -> Floats:
        """[term, scenario, month from 0], for independent standard normal numbers `normal[scenario, month, 3]`."""
        curve = basis.interest if self.curve is None else self.curve
        curve = curve if isinstance(curve, Mapping) else {1.0: curve}
        short, long, *opening = np.interp([1, 20, *terms], list(curve), list(curve.values()))
        if long <= 0:
            raise InputError(f"the generator needs a 20-year yield above 0 today, not {long:g}. Give it a curve.")
        level, months = self.long_term or long, normal.shape[1] + 1
        longs, slopes = np.full((len(normal), months), long), np.full((len(normal), months), long - short)
        volatility = np.full(len(normal), _TAU3)
        for month, (first, second, third) in enumerate(normal.transpose(1, 2, 0)):
            last, slope = longs[:, month], slopes[:, month]
            drift = _BETA1 * np.log(level / last) + _PSI * (_TAU2 - slope)
            longs[:, month + 1] = np.clip(last * np.exp(drift), *_LONG_BOUNDS) * np.exp(volatility * first)
            shock = _SIGMA2 * last * (_RHO * first + np.sqrt(1 - _RHO**2) * second)
            slopes[:, month + 1] = slope + _BETA2 * (_TAU2 - slope) + _PHI * np.log(last / level) + shock
            volatility = volatility * np.exp(_BETA3 * np.log(_TAU3 / volatility) + _SIGMA3 * third)
        decay = _CURVATURE * np.array([1, 20, *terms])
        at_one, at_twenty, *loadings = -np.expm1(-decay) / decay
        fitted = longs + slopes * ((np.array(loadings) - at_twenty) / (at_twenty - at_one))[:, None, None]
        gap = np.array(opening)[:, None, None] - fitted[:, :, :1]
        return np.maximum(fitted + gap * np.maximum(1 - np.arange(months) / 12, 0), _LEAST_YIELD)


class Inflation(Description):
    """Annual inflation is `intercept` plus `slope` times the short rate, which counts up to `cap`.

    The defaults are the fit of Loomis and others (2014) to United States prices from 1980 to 2013.
    """

    intercept: Number = 0.0145
    """Annual inflation at a short rate of 0."""
    slope: Number = 0.345
    """The rise in inflation for each unit of the short rate."""
    cap: Number = 0.12
    """The highest short rate that counts."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_rates(self, "intercept", "cap")
        return self


@dataclass(frozen=True)
class Paths:
    """Annual effective rates by scenario and month from today."""

    short: Floats
    earned: Floats
    inflation: Floats

    def take(self, scenarios: range, delay: float = 0) -> "Paths":
        """Some scenarios, from the month that holds `delay`."""
        rows = slice(scenarios.start, scenarios.stop), slice(int(12 * delay + 1e-9), None)
        return Paths(self.short[rows], self.earned[rows], self.inflation[rows])


def growth(rates: Floats, years: Floats) -> Floats:
    """[scenario, ...]: what 1 today grows to in `years`."""
    forces = np.log1p(rates) / 12
    month = (years * 12).astype(np.int64).clip(0, rates.shape[1] - 1)
    return np.exp(np.cumsum(forces, axis=1)[:, month] + forces[:, month] * (years * 12 - month - 1))


class Portfolio(Description):
    """The assets earn the mean yield over the last `rolling` years of bonds of `bond_term`, plus a `spread`.

    Bonds bought before today yield `opening_yield`, which is today's yield unless given.
    """

    bond_term: Period = 10
    """The term of the bonds that are bought."""
    rolling: Period | None = None
    """The years over which their yield is averaged. By default it is the bond's term."""
    spread: Number = 0
    """Added to the mean yield."""
    opening_yield: Number | None = None
    """The yield on bonds bought before today. By default it is today's."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_rates(self, "spread", "opening_yield")
        if self.bond_term == 0:
            raise InputError("bond_term should be above 0.")
        return self

    @property
    def months(self) -> int:
        return max(round(12 * (self.bond_term if self.rolling is None else self.rolling)), 1)

    def earned(self, bond: Floats) -> Floats:
        past = bond[:, :1] if self.opening_yield is None else np.full((len(bond), 1), self.opening_yield)
        sums = np.cumsum(np.column_stack([np.repeat(past, self.months, axis=1), bond]), axis=1)
        return (sums[:, self.months :] - sums[:, : -self.months]) / self.months + self.spread


class Economy:
    """Interest from a generator, or from a table with the columns scenario, month and short.

    The table may add `bond`, the yield on new bonds (else the short rate), and `inflation` (else it follows the short
    rate). Its first month is the one that starts today, and simulation n takes its nth scenario.
    """

    def __init__(
        self,
        scenarios: Academy | pd.DataFrame | None = None,
        portfolio: Mapping[str, object] | Portfolio | None = None,
        inflation: Inflation | None = None,
        name: str = "the table of scenarios",
    ) -> None:
        self.portfolio = portfolio if isinstance(portfolio, Portfolio) else Portfolio(**(portfolio or {}))
        self.inflation, self.name = inflation or Inflation(), name
        with located(name):
            self._source = _by_scenario(scenarios) if isinstance(scenarios, pd.DataFrame) else scenarios or Academy()

    def check(self, simulations: int, years: float) -> None:
        """Refuse a table that is too short for the run."""
        if isinstance(self._source, Academy):
            return
        count, months = self._source["short"].shape
        if months < (needed := _months(years)):
            raise InputError(
                f"{self.name} is too short: its scenarios have {months:,} months, and the longest policy runs for "
                f"{needed:,}. Add months, or shorten the term."
            )
        if count < simulations:
            raise InputError(
                f"{self.name} is too short: it has {count:,} scenarios for {simulations:,} simulations. "
                f"Add scenarios, or set simulations = {count}."
            )

    def paths(self, basis: Basis, years: float, simulations: int, seed: int) -> Paths:
        self.check(simulations, years)
        months = _months(years)
        if isinstance(self._source, Academy):
            # A scenario's numbers are its own, so a longer term or more simulations leave its start as it was.
            normal = [
                random_numbers(seed, f"interest {each}").standard_normal((months - 1, 3)) for each in range(simulations)
            ]
            short, bond = self._source.yields([1, self.portfolio.bond_term], np.array(normal), basis)
            found = {"short": short, "bond": bond}
        else:
            found = {name: table[:simulations, :months] for name, table in self._source.items()}
        short, link = found["short"], self.inflation
        inflation = found.get("inflation", link.intercept + link.slope * np.minimum(short, link.cap))
        return Paths(short, self.portfolio.earned(found.get("bond", short)), inflation)

    def describe(self) -> str:
        source = "the Academy's generator" if isinstance(self._source, Academy) else self.name
        spread = f", plus {self.portfolio.spread:.2%}" if self.portfolio.spread else ""
        return (
            f"interest from {source}, with assets earning a {self.portfolio.months}-month mean of bond yields{spread}"
        )


def _months(years: float) -> int:
    return max(int(np.ceil(12 * years - 1e-7)), 1)


def _by_scenario(table: pd.DataFrame) -> dict[str, Floats]:
    """Each column of rates by scenario, in order of appearance, and month."""
    if table.empty or not {"scenario", "month", "short"} <= set(table.columns):
        raise InputError("it needs rows, and the columns scenario, month and short.")
    rates = [name for name in RATES if name in table]
    problems = [
        ("a cell is empty", table[["scenario", "month", *rates]].isna().any(axis=1) | table["scenario"].eq("")),
        ("its month is not a whole number", table["month"] % 1 != 0),
        ("its scenario and month repeat an earlier row", table.duplicated(["scenario", "month"])),
        *((f"{name} is no annual rate. Write 4% as 0.04", ~table[name].between(-0.5, 1, "left")) for name in rates),
    ]
    for problem, wrong in problems:
        if wrong.any():
            raise InputError(f"row {wrong.idxmax()}: {problem}.")
    (scenario, names), first = pd.factorize(table["scenario"]), table["month"].min()
    month = (table["month"] - first).to_numpy(np.int64)
    for short in np.flatnonzero(np.bincount(scenario) <= month.max()):
        present = np.sort(month[scenario == short])
        missing = first + (present == np.arange(len(present))).sum()
        raise InputError(f"scenario {names[short]} is too short: it has no row for month {missing:g}.")
    order = np.lexsort([month, scenario])
    return {name: table[name].to_numpy(float)[order].reshape(len(names), -1) for name in rates}


def beyond_escalation(paths: Paths, escalation: float, times: Floats, today: float) -> Floats:
    """[scenario, time]: the price index at the last anniversary, over what the price assumed."""
    years = np.maximum(np.floor(times) - today, 0)
    return growth(paths.inflation, years) / (1 + escalation) ** years
