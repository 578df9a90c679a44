"""The `[expected]` of a study: tables or other rates to hold its experience against."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from msmodel.errors import InputError, located
from msmodel.experience import actual_expected
from msmodel.experience.calendar import FIRST_YEAR, LAST_YEAR
from msmodel.experience.cells import SCALES, band_edges
from msmodel.experience.comparison import FULL_CREDIBILITY, Credibility, expected_events
from msmodel.files.bands import MAX_AGE
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Names, Number
from msmodel.model.moves import move_name, select_moves
from msmodel.model.table import width_column
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.transitions import Entry

# Rates and exposure both fall fast early in a stay, so a whole year is too wide to average over.
_EARLY_SOJOURNS = np.r_[np.arange(48) / 48, np.arange(12, 36) / 12]
_USUAL_STEPS = {"age": 10, "issue_age": 10, "time": 1, "sojourn": 1, "year": 1}


def _fits(counts: pd.DataFrame, scale: str, step: float) -> bool:
    """Whether each of the data's bands lies within one step."""
    return scale in counts and bool((counts[scale] % step + counts.get(width_column(scale), 0) <= step + 1e-9).all())


class ExpectedSection(Description):
    """Each item of `by` is one grouping: a column, or a list of them. Without a `rate`, it is the study's own."""

    move: str
    """The move whose events are compared."""
    rate: Entry | None = None
    """Any kind of rate, such as a standard table. By default, the study's own."""
    by: tuple[Names, ...] = (("age",),)
    """The groupings: each a column, or a list of them."""
    bands: Mapping[str, Any] = {}
    """For a numeric column, a step or a list of edges. Ages go in tens by default."""
    amounts: bool = False
    """Weight each life by the amount that its [[data]] names, with limits and credibility that allow for it."""
    confidence: Number = 0.95
    """Of the limits on each ratio."""
    credibility: Credibility = "limited"
    """The square-root rule, which weighs the ratio against 1, or Bühlmann-Straub, against the other groups."""
    full_credibility: Number = FULL_CREDIBILITY
    """The events at which the square-root rule gives a weight of 1."""

    @model_validator(mode="before")
    @classmethod
    def _one_grouping(cls, fields: Any) -> Any:
        single = isinstance(fields, Mapping) and isinstance(fields.get("by"), str)
        return {**fields, "by": [fields["by"]]} if single else fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, bands in self.bands.items():
            with located(f"bands.{name}"):
                band_edges(bands, 0, 1, periods=name in SCALES)
            if not any(name in grouping for grouping in self.by):
                raise InputError(f'bands has "{name}", but by does not group by it.')
        return self

    def compare(self, context: Context, data: Data) -> dict[tuple[str, ...], pd.DataFrame]:
        """A table for all the data, under the key (), and one for each grouping."""
        move, *others = (context.moves[each] for each in select_moves([self.move], context.states, context.moves))
        if others:
            raise InputError("move names one move. Give each its own section.")
        assert context.build is not None
        rate = context.build(move, context.entries[move] if self.rate is None else self.rate)
        if not ((data.experience["from"] == move[0]) & (data.experience["to"] == move[1])).any():
            raise InputError(f'there are no events and exposure for "{move_name(*move)}" to compare.')
        grouped = {name for grouping in self.by for name in grouping}
        counts = data.of_move(move, self._split(rate, grouped))
        bands = {scale: step for scale, step in _USUAL_STEPS.items() if _fits(counts, scale, step)} | dict(self.bands)
        options = self.model_dump(include={"confidence", "credibility", "full_credibility", "amounts"})
        counts = counts.assign(expected=expected_events(counts, rate))
        return {by: actual_expected(counts, by=by, bands=bands, **options) for by in ((), *self.by)}

    def _split(self, rate: Rate, grouped: set[str]) -> dict[str, Any]:
        """Individual records are cut wherever the rate jumps or a group ends, so that no cell straddles either."""
        split = {}
        for scale in (rate.variables | grouped).intersection(SCALES):
            low, high = (FIRST_YEAR, LAST_YEAR + 1) if scale == "year" else (0, MAX_AGE + 1)
            edges = [np.arange(low, high), rate.breaks(scale)]
            if scale == "sojourn":
                edges.append(_EARLY_SOJOURNS)
            if scale in self.bands:
                edges.append(band_edges(self.bands[scale], low, high))
            cuts = np.unique(np.concatenate(edges).round(12))
            split[scale] = cuts[(cuts >= low) & (cuts <= high)].tolist()
        return split
