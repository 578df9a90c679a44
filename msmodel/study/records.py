"""The `[[data]]` sections that hold individual records: histories, and claims with their exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from msmodel.errors import InputError, located, warn
from msmodel.experience import Histories, SettlementPattern, backcast, develop, in_force, read_histories
from msmodel.experience.cells import as_split
from msmodel.experience.claims import episodes, first_incidence, read_exposure, read_payments, with_incidents
from msmodel.experience.quality import Quality, check_exclude
from msmodel.experience.timing import AgeBasis, window_day
from msmodel.files.dates import DateOrder, as_date
from msmodel.model.fields import Names, Number, Period
from msmodel.model.moves import move_name
from msmodel.study.context import Context, FileSource

_LARGE_FACTOR = 10


def _exclude(value: Any) -> bool | tuple[str, ...]:
    if not isinstance(value, bool | str | list | tuple):
        raise InputError('should be true, or a list of kinds of fault such as ["repeated"].')
    kinds = value if isinstance(value, bool) else (value,) if isinstance(value, str) else tuple(map(str, value))
    check_exclude(kinds)
    return kinds


def _split(value: Any) -> dict[str, Any]:
    if not isinstance(value, str | list | tuple | Mapping):
        raise InputError('should be a list such as ["year"], or steps such as { age = 5, sojourn = "1 month" }.')
    return as_split(value if isinstance(value, str | Mapping) else [*map(str, value)])


def _window(value: Any) -> tuple[Any, Any]:
    if not isinstance(value, list | tuple) or len(value) != 2 or not window_day(value[0]) < window_day(value[1]):
        raise InputError("should be a start and a later end, as in [2015-01-01, 2020-01-01].")
    return value[0], value[1]


Exclusion = Annotated[Any, PlainValidator(_exclude), WithJsonSchema({"type": ["boolean", "array", "string"]})]
Splitting = Annotated[Any, PlainValidator(_split), WithJsonSchema({"type": ["array", "object", "string"]})]
Window = Annotated[Any, PlainValidator(_window), WithJsonSchema({"type": "array"})]
Date = Annotated[Any, PlainValidator(as_date), WithJsonSchema({"type": "string"})]


class RecordsFile(FileSource):
    """A file with dates in it, and rows that may be faulty."""

    date_order: DateOrder | None = None
    """How to read 03/04/2020, where no date in the file settles it."""
    last_year: int | None = None
    """The latest year that two digits can mean. By default 2049, with a warning."""
    exclude: Exclusion = False
    """The kinds of fault whose rows are left out and listed, or true for all. Any other fault stops the run."""

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"date_order": self.date_order, "last_year": self.last_year, "exclude": self.exclude}


class StaysFile(RecordsFile):
    labels: Mapping[str, str] | None = None
    """The state for each of the file's codes, as in { D = "dead" }. The state "" means censored."""
    covariates: Names | None = None
    """The other columns to keep. By default, all."""
    events: Mapping[str, Names] | None = None
    """For each state, the column or columns of the dates of entering it, as in { dead = "Date of death" }."""
    age_basis: AgeBasis | None = None
    """How an age that stands in for birth_date was rounded. By default it is taken as exact."""
    amount: str | None = None
    """A column such as the sum assured, to give events and exposure by amounts as well as lives."""
    anniversaries: bool = True
    """False makes a year of age or policy time 365.25 days."""

    def read(self, context: Context, window: Any) -> Histories:
        """The stays, with those still running closed at the end of `window`, but not yet cut to it."""
        options = {name: getattr(self, name) for name in StaysFile.model_fields if name != "file"}
        path = context.path(self.file)
        return context.remember(
            (self.file, options, window and window[1]),
            lambda: read_histories(path, context.states, context.moves, until=window and window[1], **options),
        )


class HistoriesSection(StaysFile):
    kind: Literal["histories"]
    """A row for each stay, policy or claim."""
    split: Splitting = Field(default_factory=dict)
    """For each of age, time, sojourn, year and issue_age, a step or a list of edges. By default, whole ages."""
    window: Window | None = None
    """The two dates or years between which lives are observed. Stays with no end run to the second."""
    ages: tuple[Number, Number] | None = None
    """The two ages between which lives are observed."""

    def histories(self, context: Context) -> Histories:
        return context.remember((self, "stays"), lambda: self.read(context, self.window).within(self.window, self.ages))

    def quality(self, context: Context) -> list[Quality]:
        return [self.histories(context).quality]

    def counts(self, context: Context, split: Mapping[str, Any] | None = None) -> pd.DataFrame:
        histories = self.histories(context)
        with located(histories.quality.file):
            return histories.counts({**self.split, **(split or {})})


class ExposureFile(FileSource):
    """Exposure in force by age and year. With `joiners` and `lapses`, it is cast back to their years."""

    joiners: Mapping[int, Number] = {}
    """The policies that began in each calendar year."""
    lapses: tuple[Number, ...] = ()
    """The probability of lapse in each policy year. The last carries on."""
    share: Number | None = None
    """The years of exposure for each policy in force. By default, as in the years that have both."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.joiners or self.lapses or self.share is not None:
            in_force(self.joiners, self.lapses)
        if self.share is not None and self.share <= 0:
            raise InputError("share must be above 0.")
        return self

    def read(self, context: Context) -> pd.DataFrame:
        known = read_exposure(context.path(self.file), **self.settings)
        if not self.joiners:
            return known.assign(estimated=False)
        with located(context.path(self.file).name):
            return backcast(known, in_force(self.joiners, self.lapses), self.share)


@dataclass(frozen=True)
class Claims:
    """What a section of claims gives: its episodes, and either histories or exposure to count them against."""

    episodes: pd.DataFrame
    quality: list[Quality]
    histories: Histories | None = None
    exposure: pd.DataFrame | None = None


class ClaimsSection(RecordsFile):
    """Payments. A life starts in the first of `states`, and each incident takes it to the next."""

    kind: Literal["claims"]
    """A row for each payment or treatment."""
    states: Names
    """Where a life starts, then where each incident takes it."""
    gap: Period = 180 / 365.25
    """The break in a life's payments for one cause that ends an episode."""
    other_gap: Period = 0
    """How long after an incident has ended an episode of another cause must start, to be an incident too."""
    threshold: Number | None = None
    """The total that an episode must exceed to be an incident."""
    causes: Names = ()
    """The causes whose episodes are incidents. By default, all."""
    settled: Mapping[str, Number] | None = None
    """The cumulative share of claims settled by each delay, with which recent incidents are grossed up."""
    valuation_date: Date | None = None
    """The day on which the payments were extracted."""
    lives: StaysFile | None = None
    """Dated histories of the lives covered, which give the exposure."""
    exposure: ExposureFile | None = None
    """Or else the exposure in force by age and year, which serves for first incidents only."""
    split: Splitting = Field(default_factory=dict)
    """For each of age, time, sojourn, year and issue_age, a step or a list of edges. By default, whole ages."""
    window: Window | None = None
    """The two dates or years between which lives are observed. Stays with no end run to the second."""
    ages: tuple[Number, Number] | None = None
    """The two ages between which lives are observed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.states)) < max(len(self.states), 2):
            raise InputError('states lists where a life starts and where each incident takes it: ["healthy", "first"].')
        if (self.lives is None) == (self.exposure is None):
            raise InputError(
                "claims need one of lives = { file = ... } and exposure = { file = ... }, for their rates."
            )
        if self.exposure and (len(self.states) > 2 or self.model_fields_set & {"split", "window", "ages"}):
            raise InputError("later incidents, split, window and ages need lives. Exposure gives first incidents only.")
        if (self.settled is None) != (self.valuation_date is None):
            raise InputError("settled and valuation_date develop the counts together. Give both, or neither.")
        if self.settled is not None:
            with located("settled"):
                SettlementPattern(self.settled)
        return self

    @property
    def files(self) -> list[str]:
        return [each.file for each in (self, self.lives, self.exposure) if each is not None]

    def claims(self, context: Context) -> Claims:
        return context.remember((self, "claims"), lambda: self._read(context))

    def _read(self, context: Context) -> Claims:
        path = context.path(self.file)
        for move in pairwise(self.states):
            if move not in context.moves:
                raise InputError(
                    f'{path.name}: its states need the move "{move_name(*move)}". Add it to [transitions].'
                )
        lives = None if self.lives is None else self.lives.read(context, self.window)
        payments, quality = read_payments(path, lives=lives, **self.settings)
        with located(path.name):
            found = episodes(payments, self.gap, self.threshold, self.causes, other_gap=self.other_gap)
            if self.settled is not None:
                found = develop(found, SettlementPattern(self.settled), self.valuation_date)
            if lives is None:
                return Claims(found, [quality], exposure=self.exposure and self.exposure.read(context))
        histories = with_incidents(lives, found, self.states).within(self.window, self.ages)
        return Claims(found, [quality, histories.quality], histories)

    def histories(self, context: Context) -> Histories | None:
        return self.claims(context).histories

    def quality(self, context: Context) -> list[Quality]:
        return self.claims(context).quality

    def counts(self, context: Context, split: Mapping[str, Any] | None = None) -> pd.DataFrame:
        claims = self.claims(context)
        with located(name := context.path(self.file).name):
            if claims.histories is None:
                counts = first_incidence(claims.episodes, claims.exposure, (self.states[0], self.states[1]))
                factors = claims.episodes.query("incident == 1").get("events")
            else:
                counts = claims.histories.counts({**self.split, **(split or {})})
                factors = claims.histories.records.query("to != ''")["events"]
            if not np.isfinite(counts["events"]).all():
                raise InputError(
                    "an incident is so recent that none of its like would be settled, so it cannot be developed. End "
                    "the window sooner, or give each claim a healthy_date."
                )
        if factors is not None and (large := (factors > _LARGE_FACTOR).sum()):
            warn(f"{name}: {large:,} recent incidents each stand for over {_LARGE_FACTOR}, so they add much noise.")
        return counts
