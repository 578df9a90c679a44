"""The `[risk]` section of a study: how many scenarios, and what is uncertain in them."""

from collections.abc import Collection, Mapping
from typing import Literal, Self

import pandas as pd
from pydantic import StrictInt, model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.files import Source, read_table
from msmodel.files.bands import age_bands
from msmodel.model.basis import Interest
from msmodel.model.description import Description
from msmodel.model.fields import Names, Number, Period
from msmodel.risk import (
    Academy,
    BetaRates,
    Economy,
    FactorTable,
    Inflation,
    Lognormal,
    UncertainAmounts,
    Uncertainty,
    tail_curves,
)
from msmodel.risk.economy import RATES, Portfolio
from msmodel.risk.factors import Factors
from msmodel.risk.monitor import MONITORED
from msmodel.risk.sampling import check_most
from msmodel.risk.uncertainty import check_run
from msmodel.study.context import Context, FileSource

_USUAL_LIVES, _FEWEST_SIMULATIONS = 4e7, 40  # lives over all scenarios

# The key that chooses each kind of uncertainty, and the others that it takes.
_KINDS = {
    "sd": ("correlation", "by", "bands"),
    "strength": ("by", "bands"),
    "file": tuple(Source.model_fields),
    "tail": (),
}


class TailSection(Description):
    ages: tuple[Number, ...]
    """The ages of the points through which the logistic curves pass."""
    rates: tuple[Number, ...]
    """The best estimate of the rate at each of those ages."""
    last_sd: Number
    """The standard deviation of the last of those rates."""
    start: Number
    """The age from which the factors apply."""
    curves: StrictInt = 19
    """How many equally likely curves there are."""


class RatesSection(Source):
    """Random factors on `moves`: lognormal (`sd`), Beta (`strength`), scenarios (`file`) or curves (`tail`)."""

    moves: Names
    """The moves whose intensities the factor multiplies."""
    sd: Number | tuple[Number, ...] | None = None
    """The standard deviation of a lognormal factor's logarithm. A list has one for each band, or each of `moves`."""
    correlation: Number | tuple[tuple[Number, ...], ...] = 0
    """The correlation of those logarithms: one number for every pair, or a matrix."""
    strength: Number | None = None
    """Makes each annual probability Beta, as if observed on this many lives."""
    by: Literal["age", "time", "sojourn"] | None = None
    """What the bands divide. For joint lives, the age is that of the life that moves."""
    bands: tuple[Period, ...] | None = None
    """Where each band starts. Below the first the factor is 1."""
    file: str | None = None
    """Equally likely scenarios, in the columns scenario, factor and at most one of age, time and sojourn."""
    tail: TailSection | None = None
    """Logistic curves for a rate that is extrapolated to old ages."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        kinds = [kind for kind in _KINDS if getattr(self, kind) is not None]
        if len(kinds) != 1:
            raise InputError(f"it needs exactly one of {', '.join(_KINDS)}. Give each source of doubt its own name.")
        for key in sorted(self.model_fields_set - {"moves", *kinds, *_KINDS[kinds[0]]}):
            raise InputError(f"{key} does not go with {kinds[0]}. Remove it.")
        if self.sd is not None or self.strength is not None:
            self._stated()
        return self

    def _stated(self) -> Factors:
        if self.sd is not None:
            return Lognormal(self.moves, self.sd, self.correlation, self.by, self.bands)
        return BetaRates(self.moves, self.strength or 0, self.by, self.bands)

    def build(self, context: Context) -> Factors:
        if self.tail is not None:
            return FactorTable(self.moves, tail_curves(**dict(self.tail)))
        if self.file is None:
            return self._stated()
        path = context.path(self.file)
        numbers, text = ["factor", "time", "sojourn"], ["scenario", "age"]
        rows = read_table(path, required=["scenario", "factor"], numbers=numbers, text=text, **self.settings)
        if "age" in rows:
            rows["age"] = age_bands(path, rows["age"], open_ended=True)[0]
        with located(path.name):
            return FactorTable(self.moves, rows)


class AmountsSection(Description):
    """Random factors, with a mean of 1, on what some benefits pay."""

    benefits: Names
    """The benefits that share each scenario's factor."""
    sd: Number = 0
    """Makes that factor lognormal, with this standard deviation of its logarithm."""
    utilisation: Number | None = None
    """Makes it Beta instead: the share of the most that can be claimed which the stated amounts assume."""
    strength: Number | None = None
    """The utilisation is as uncertain as if seen on this many claims."""
    claim_sd: Number = 0
    """Gives each stay in claim, or each lump sum, a lognormal factor of its own, with this sd of its logarithm."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build()
        return self

    def build(self) -> UncertainAmounts:
        return UncertainAmounts(**dict(self))


class InterestSection(Source):
    """Scenarios from a `file`, or else from the Academy's generator."""

    file: str | None = None
    """Annual rates, in the columns scenario, month and short, and optionally bond and inflation."""
    curve: Interest | None = None
    """Today's yields by term, for the generator. By default they are the basis's interest."""
    long_term: Number | None = None
    """The level to which the generator's 20-year yield reverts. By default it is today's."""
    portfolio: Portfolio = Portfolio()
    """The bonds whose yield the assets earn."""
    inflation: Inflation = Inflation()
    """How inflation follows the short rate."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in sorted(self.model_fields_set & set(Academy.model_fields if self.file else Source.model_fields)):
            raise InputError(f"{key} is for {'the generator, not a file' if self.file else 'a file'}. Remove it.")
        Academy(curve=self.curve, long_term=self.long_term)
        return self

    def build(self, context: Context) -> Economy:
        if self.file is None:
            return Economy(Academy(curve=self.curve, long_term=self.long_term), self.portfolio, self.inflation)
        path, required = context.path(self.file), ["scenario", "month", "short"]
        rows = read_table(path, required=required, numbers=["month", *RATES], text=["scenario"], **self.settings)
        if "inflation" in rows and "inflation" in self.model_fields_set:
            raise InputError(
                f"{path.name} has a column of inflation, so risk.interest.inflation is not used. Drop one."
            )
        return Economy(rows, self.portfolio, self.inflation, path.name)


class ActualSection(FileSource):
    """Actual results for the monitor, one row for each `period` from today."""

    period: Literal["month", "quarter", "half-year", "year"] = "year"
    """The length of the file's periods."""

    def build(self, context: Context) -> pd.DataFrame:
        return read_table(context.path(self.file), required=["period"], numbers=["period", *MONITORED], **self.settings)


class RiskSection(Description):
    simulations: StrictInt = 200
    """The number of scenarios."""
    seed: StrictInt = 1
    """The same seed gives the same results."""
    confidence: Number = 0.95
    """The level of quantiles, margins and intervals."""
    most_simulated: Literal["all"] | StrictInt | None = None
    """The number of kinds of life above which a sample stands for the book, or "all". By default it is 200 to 2,000."""
    fits: bool = True
    """Whether each scenario draws the parameters of the fitted rates."""
    rates: Mapping[str, RatesSection] = {}
    """Named random factors on the intensities of moves."""
    amounts: Mapping[str, AmountsSection] = {}
    """Named random factors on what benefits pay."""
    interest: InterestSection | None = None
    """Scenarios of interest and inflation. Without them the assets earn the basis's interest."""
    actual: ActualSection | None = None
    """Actual results, to set beside the simulated ones."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_run(self.simulations, self.seed, self.confidence)
        check_most(self.most_simulated)
        return self

    @property
    def files(self) -> list[str]:
        sections: list[RatesSection | InterestSection | ActualSection | None]
        sections = [*self.rates.values(), self.interest, self.actual]
        return [each.file for each in sections if each is not None and each.file is not None]

    def simulations_for(self, lives: float) -> int:
        """As stated. The default is lowered for a very large portfolio, so that a run stays short."""
        if "simulations" in self.model_fields_set:
            return self.simulations
        return min(self.simulations, max(int(_USUAL_LIVES / lives), _FEWEST_SIMULATIONS))

    def uncertainty(self, context: Context) -> Uncertainty:
        factors = {}
        for name, section in self.rates.items():
            with located(f"risk.rates.{name}"):
                factors[name] = section.build(context)
        return Uncertainty(factors, self.fits, {name: section.build() for name, section in self.amounts.items()})

    def check_benefits(self, known: Collection[str]) -> None:
        for source, section in self.amounts.items():
            for name in (name for name in section.benefits if name not in known):
                raise InputError(f'risk.amounts.{source}: "{name}" names no benefit. {suggest(name, known)}')

    def describe(self) -> str:
        doubts = [
            *(["the fits"] if self.fits else []),
            *self.rates,
            *self.amounts,
            *(["interest"] if self.interest else []),
        ]
        return f"{self.simulations:,} scenarios from seed {self.seed}, drawing {', '.join(['lives', *doubts])}"
