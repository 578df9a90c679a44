"""The `[risk]` section of a study: how many scenarios, and what is uncertain in them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, Self

import pandas as pd
from pydantic import StrictInt, model_validator

from msmodel.errors import InputError, located
from msmodel.files import Source, read_table
from msmodel.files.bands import age_bands
from msmodel.model.basis import Interest
from msmodel.model.description import Description
from msmodel.model.fields import Names, Number, Period
from msmodel.model.policies import as_frame, read_book
from msmodel.risk import Academy, BetaRates, Economy, FactorTable, Inflation, Lognormal, Uncertainty, tail_curves
from msmodel.risk.economy import RATES, Portfolio
from msmodel.risk.factors import Factors
from msmodel.risk.monitor import MONITORED, check_actual
from msmodel.risk.results import periods_in
from msmodel.risk.uncertainty import check_run
from msmodel.study.context import Context, FileSource

if TYPE_CHECKING:
    from msmodel.study.study import Study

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
    rates: tuple[Number, ...]
    last_sd: Number
    start: Number
    curves: StrictInt = 19


class RatesSection(Source):
    """Random factors on `moves`: lognormal (`sd`), Beta (`strength`), scenarios (`file`) or curves (`tail`)."""

    moves: Names
    sd: Number | tuple[Number, ...] | None = None
    correlation: Number | tuple[tuple[Number, ...], ...] = 0
    strength: Number | None = None
    by: Literal["age", "time", "sojourn"] | None = None
    bands: tuple[Period, ...] | None = None
    file: str | None = None
    tail: TailSection | None = None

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


class InterestSection(Source):
    """Scenarios from a `file`, or else from the Academy's generator."""

    file: str | None = None
    curve: Interest | None = None
    long_term: Number | None = None
    portfolio: Portfolio = Portfolio()
    inflation: Inflation = Inflation()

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

    def build(self, context: Context) -> pd.DataFrame:
        return read_table(context.path(self.file), required=["period"], numbers=["period", *MONITORED], **self.settings)


class RiskSection(Description):
    simulations: StrictInt = 200
    seed: StrictInt = 1
    confidence: Number = 0.95
    fits: bool = True
    rates: Mapping[str, RatesSection] = {}
    interest: InterestSection | None = None
    actual: ActualSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_run(self.simulations, self.seed, self.confidence)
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
        return Uncertainty(factors, self.fits)

    def describe(self) -> str:
        doubts = [*(["the fits"] if self.fits else []), *self.rates, *(["interest"] if self.interest else [])]
        return f"{self.simulations:,} scenarios from seed {self.seed}, drawing {', '.join(['lives', *doubts])}"


def check_risk(study: "Study") -> None:
    """Raise whatever error the section would in a run, without simulating a life."""
    _, economy, actual, risk = study.uncertainty, study.economy, study.actual_results, study.risk
    if (economy is None and actual is None) or study.policies is None or study.contract is None or study.basis is None:
        return
    book = read_book(as_frame(study.policies), study.states, (), study.contract)
    years = float((book.end - book.start).max())
    if economy is not None:
        with located(f"{study.path.name}: risk.interest"):
            economy.check(risk.simulations, years)
            economy.paths(study.basis, years, 1, risk.seed)
    if actual is not None and risk.actual is not None:
        with located(risk.actual.file):
            check_actual(actual, risk.actual.period, periods_in(book, study.basis, risk.actual.period))
