"""Stays to events and central exposure, by age, policy time, sojourn, calendar year and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.experience import calendar
from msmodel.model.fields import DAYS_IN_YEAR, as_number, as_years
from msmodel.model.moves import Move
from msmodel.model.rates import CLOCKS, Floats, Integers
from msmodel.model.table import width_column

SCALES = (*CLOCKS, "issue_age")
MAX_BANDS = 20_000
MAX_CELLS = 20_000_000

Split = Mapping[str, Any] | Sequence[str]
"""For each scale, a step or a list of edges. A list of scales splits each into whole years."""

_CHUNK = 250_000


def band_edges(bands: Any, low: float, high: float, *, periods: bool = True) -> Floats:
    """Edges that cover `low` to `high`: multiples of a step, or a list, with a band added at either end if needed."""

    def number(value: Any) -> float:
        return as_years(value) if periods and isinstance(value, str) else as_number(value)

    if isinstance(bands, str) or np.ndim(bands) == 0:
        if (step := number(bands)) <= 0 or (high - low) / step > MAX_BANDS:
            raise InputError(f"a step must be above 0 and give at most {MAX_BANDS:,} bands, unlike {bands}.")
        return step * np.arange(np.floor(low / step), np.floor(high / step) + 2)
    edges = np.array([number(edge) for edge in bands], dtype=float)
    if not 0 < len(edges) <= MAX_BANDS or (np.diff(edges) <= 0).any() or (periods and edges[0] < 0):
        raise InputError(f"the edges of bands must rise from 0 or more, as in [0, 0.5, 1, 2], unlike {bands!r:.60}.")
    return np.r_[[np.floor(low)] * bool(low < edges[0]), edges, [np.floor(high) + 1] * bool(high >= edges[-1])]


def as_split(split: Split) -> dict[str, Any]:
    """The bands of each scale, age first."""
    bands = (
        dict(split) if isinstance(split, Mapping) else dict.fromkeys([split] if isinstance(split, str) else split, 1)
    )
    for scale, each in bands.items():
        if scale not in SCALES:
            raise InputError(
                f'"{scale}" is no time scale; covariates are split without asking. {suggest(scale, SCALES)}'
            )
        with located(scale):
            band_edges(each, 0, 1)
    return {scale: bands.get(scale, 1) for scale in SCALES if scale in bands or scale == "age"}


@dataclass(frozen=True)
class Scale:
    """A time scale that reads `offset` at `origin`, on the axis of the stays: days if dated, and else ages."""

    origin: Floats
    unit: float
    by_calendar: bool = False
    offset: float = 0.0

    def at(self, moment: Floats) -> Floats:
        passed = calendar.years_between(self.origin, moment) if self.by_calendar else (moment - self.origin) / self.unit
        return self.offset + passed

    def reaches(self, value: float) -> Floats:
        years = value - self.offset
        return calendar.anniversary(self.origin, years) if self.by_calendar else self.origin + years * self.unit


class Axis:
    """When each stay starts and ends, and the scales that run alongside."""

    def __init__(self, stays: pd.DataFrame, anniversaries: bool = True) -> None:
        self._stays, self._anniversaries = stays, anniversaries
        self.dated = "start_date" in stays
        self.unit = DAYS_IN_YEAR if self.dated else 1.0
        self.start, self.end = map(self._column, ("start_date", "end_date") if self.dated else ("start_age", "end_age"))

    def _column(self, name: str) -> Floats:
        if name not in self._stays:
            raise InputError(f'the stays have no column "{name}", which that time scale needs. Add it.')
        return calendar.day_numbers(self._stays[name]) if self.dated else self._stays[name].to_numpy(dtype=float)

    def scale(self, name: str) -> Scale:
        if not self.dated:
            return Scale(np.zeros_like(self.start) if name == "age" else self.start - self._column(f"start_{name}"), 1)
        if name == "year":
            return Scale(np.full_like(self.start, calendar.months()[0][0]), self.unit, True, calendar.FIRST_YEAR)
        # Sojourn counts days, as a deferred period does.
        origin = self._column({"age": "birth_date", "time": "issue_date", "sojourn": "entered_date"}[name])
        return Scale(origin, self.unit, self._anniversaries and name != "sojourn")

    def issue_ages(self) -> Floats:
        return self.scale("age").at(self.scale("time").origin)

    def extent(self, name: str) -> tuple[float, float]:
        """Bounds on the values that a scale takes."""
        if name == "issue_age":
            for checked in ("age", "time"):
                self.extent(checked)
            ages = self.issue_ages()
            return max(ages.min(), 0), ages.max() + 1e-6
        scale = self.scale(name)
        if not ((self.start >= scale.origin - 1e-9) & (self.end >= self.start)).all():
            raise InputError(f"a stay ends before it starts, or its {name} is missing or negative. See read_histories.")
        if self.dated and not calendar.within_years(scale.origin.min(), self.end.max()):
            raise InputError(f"dates must lie in {calendar.FIRST_YEAR} to {calendar.LAST_YEAR}. See read_histories.")
        slack = 0.02 if scale.by_calendar else 1e-6
        low, high = (self.start - scale.origin).min() / self.unit, (self.end - scale.origin).max() / self.unit
        return scale.offset + max(low - slack, 0), scale.offset + high + slack


def split_exposure(
    stays: pd.DataFrame,
    moves: Sequence[Move],
    split: Split = (),
    covariates: Sequence[str] = (),
    *,
    anniversaries: bool = True,
) -> pd.DataFrame:
    """Events and exposure for each move, in each cell that any stay in its first state touches.

    `stays` are clean, as `read_histories` leaves them. A stay covers (start, end], so its event counts in the cell
    that holds the last of its exposure. A column `events` weights the events.

    >>> stays = pd.DataFrame({"from": ["well"], "to": ["dead"], "start_age": [40.5], "end_age": [42.0]})
    >>> split_exposure(stays, [("well", "dead")])
       from    to  age  width  events  exposure
    0  well  dead   40      1       0       0.5
    1  well  dead   41      1       1       1.0
    """
    bands = as_split(split)
    names = ["from", "to", "age", "width", "events", "exposure"]
    names += [name for scale in list(bands)[1:] for name in (scale, width_column(scale))] + list(covariates)
    if stays.empty:
        return pd.DataFrame(columns=names)
    # In chunks, so that memory beyond the stays themselves does not grow with their number.
    chunks = [stays.iloc[first : first + _CHUNK] for first in range(0, len(stays), _CHUNK)]
    edges = _edges(chunks, bands, anniversaries)
    group, labels = _groups(stays, ["from", *covariates])
    if len(labels) * prod(map(len, edges.values())) >= 2**63:
        raise _too_many_cells()
    lived, ended = _Tally(), {target: _Tally() for _, target in moves}
    for number, chunk in enumerate(chunks):
        own = group[number * _CHUNK :][: len(chunk)].astype(np.int64)
        last_cell = _walk(Axis(chunk, anniversaries), own, edges, lived)
        weight = chunk["events"].to_numpy(dtype=float) if "events" in chunk else np.ones(len(chunk))
        outcome, targets = pd.factorize(chunk["to"])
        for code, target in enumerate(targets):
            if target in ended:
                ended[target].add(last_cell[outcome == code], weight[outcome == code])
    exposure = lived.totals()
    cells = _describe_cells(exposure.index.to_numpy(), edges, labels).set_axis(exposure.index).assign(exposure=exposure)
    cells = cells.sort_values([*covariates, *list(edges)[1:], "age"])
    parts = []
    for source, target in moves:
        rows = cells[cells["from"] == source]
        parts.append(rows.assign(to=target, events=ended[target].totals().reindex(rows.index, fill_value=0)))
    table = pd.concat(parts, ignore_index=True)[names]
    return table.assign(events=whole_if_possible(table["events"]))


def whole_if_possible(values: pd.Series) -> pd.Series:
    return values.astype(int) if (values % 1 == 0).all() else values


def _too_many_cells() -> InputError:
    return InputError(
        f"the data falls into more than {MAX_CELLS:,} cells. Widen the bands, or list only the covariates that rates "
        'depend on, as in covariates = ["sex"].'
    )


def _edges(chunks: list[pd.DataFrame], bands: Mapping[str, Any], anniversaries: bool) -> dict[str, Floats]:
    extents = np.array([[*map(Axis(chunk, anniversaries).extent, bands)] for chunk in chunks])
    lows, highs = extents[..., 0].min(axis=0), extents[..., 1].max(axis=0)
    return {scale: band_edges(bands[scale], low, high) for scale, low, high in zip(bands, lows, highs, strict=True)}


def _groups(stays: pd.DataFrame, names: list[str]) -> tuple[Integers, pd.DataFrame]:
    """A number for each combination of values in these columns, and the values that each number stands for."""
    group, count = np.zeros(len(stays), np.int64), 1
    for name in names:
        codes, distinct = pd.factorize(stays[name], use_na_sentinel=False)
        if count > 1:
            codes, distinct = pd.factorize(group * len(distinct) + codes)
        group, count = codes, len(distinct)
    example = np.empty(count, np.int64)
    example[group] = np.arange(len(stays))
    labels = stays[names].iloc[example].reset_index(drop=True)
    return group, labels.astype({"from": str})


class _Tally:
    """Sums by cell, gathered in parts."""

    def __init__(self) -> None:
        self._parts = [pd.Series([], pd.Index([], dtype=np.int64), dtype=float)]

    def add(self, cells: Integers, amounts: Floats) -> None:
        self._parts.append(pd.Series(amounts, cells))
        if sum(map(len, self._parts[1:])) > max(_CHUNK, len(self._parts[0])) and len(self.totals()) > MAX_CELLS:
            raise _too_many_cells()

    def totals(self) -> pd.Series:
        if len(self._parts) > 1:
            self._parts = [pd.concat(self._parts).groupby(level=0, sort=False).sum()]
        return self._parts[0]


def _walk(axis: Axis, group: Integers, edges: Mapping[str, Floats], lived: _Tally) -> Integers:
    from msmodel.experience.lexis import SLOT_BITS, walk

    if "issue_age" in edges:
        band = np.searchsorted(edges["issue_age"][1:-1], axis.issue_ages() + 1e-9, side="right")
        group = group * (len(edges["issue_age"]) - 1) + band
    scales = {name: axis.scale(name) for name in edges if name != "issue_age"}
    bands = np.array([len(edges[name]) - 1 for name in scales])
    padded = np.zeros((len(scales), bands.max() + 1))
    for row, (name, scale) in zip(padded, scales.items(), strict=True):
        row[: len(edges[name])] = (edges[name] - scale.offset).clip(0, 500 if scale.by_calendar else None)
    origins = np.stack([scale.origin for scale in scales.values()])
    by_calendar = np.array([scale.by_calendar for scale in scales.values()])
    stays = (np.array(axis.start), np.array(axis.end), group, origins)
    done, last_cell = 0, np.empty(len(group), np.int64)
    while done < len(group):
        cells, lengths = np.full(2**SLOT_BITS, -1), np.zeros(2**SLOT_BITS)
        done = walk(done, *stays, by_calendar, padded, bands, axis.unit, *calendar.months(), cells, lengths, last_cell)
        used = np.flatnonzero(cells >= 0)
        lived.add(cells[used], lengths[used] / axis.unit)
    return last_cell


def _describe_cells(cell: Integers, edges: Mapping[str, Floats], labels: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for scale, each in edges.items():
        cell, band = np.divmod(cell, len(each) - 1)
        columns[scale] = whole_if_possible(pd.Series(each[band]))
        columns[width_column(scale)] = whole_if_possible(pd.Series(np.diff(each).round(12)[band]))
    return labels.iloc[cell].reset_index(drop=True).assign(**columns)
