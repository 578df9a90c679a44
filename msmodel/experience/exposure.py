"""Stays to events and central exposure, by age, policy time, sojourn, calendar year and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.experience import calendar
from msmodel.experience.cells import (
    AMOUNTS,
    HALF_A_DAY,
    SCALES,
    Split,
    as_split,
    band_edges,
    centre_column,
    whole_if_possible,
)
from msmodel.experience.states import Moves, as_moves, spelt_as_known
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.rates import Floats, Integers
from msmodel.model.table import width_column

__all__ = ["SCALES", "Axis", "Split", "centre_column", "split_exposure"]

MAX_CELLS = 20_000_000

_CHUNK = 250_000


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

    def line(self, name: str) -> tuple[Floats, float]:
        """A scale through each stay as intercept + slope * moment, which is right to a day or so."""
        if name == "issue_age":
            return self.issue_ages(), 0.0
        return self.scale(name).at(self.start) - self.start / self.unit, 1 / self.unit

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
    moves: Moves,
    split: Split = (),
    covariates: Sequence[str] = (),
    *,
    anniversaries: bool = True,
    amount: str | None = None,
    states: Sequence[str] = (),
) -> pd.DataFrame:
    """Events and exposure for each move, in each cell that any stay in its first state touches.

    A stay covers (start, end], so its event counts in the cell that holds the last of its exposure.

    Args:
        stays: Clean stays, as `read_histories` leaves them: from, to, and start_age and end_age or their dates. An
            empty `to` is censored. A column `events` weights the events.
        moves: Such as "healthy -> sick, dead", or a list of those.
        split: For each of age, time, sojourn, year and issue_age, a step or a list of edges. By default, whole ages.
        covariates: Further columns to split by.
        anniversaries: False makes a year of age or policy time 365.25 days.
        amount: A column such as the sum assured. It adds events_amount, exposure_amount and exposure_amount_squared.
        states: Any states of the stays that no move names. Others draw a warning, or if misspelt an error.

    Returns:
        A row for each move and cell, with the start and width of each band. Wide bands also have the centre of their
        exposure, at which a law is fitted. A cell with events and no exposure has a `least_exposure` for fits to use.

    >>> import pandas as pd
    >>> stays = pd.DataFrame({"from": ["well"], "to": ["dead"], "start_age": [40.5], "end_age": [42.0]})
    >>> split_exposure(stays, "well -> dead")
       from    to  age  width  events  exposure
    0  well  dead   40      1       0       0.5
    1  well  dead   41      1       1       1.0
    """
    bands, moves = as_split(split), as_moves(moves)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    names = ["from", "to", "age", "width", "events", "exposure"]
    names += [name for scale in list(bands)[1:] for name in (scale, width_column(scale))] + covariates
    if stays.empty:
        return pd.DataFrame(columns=names)
    for name in [*covariates, *filter(None, [amount])]:
        if name not in stays:
            raise InputError(f'the stays have no column "{name}". {suggest(name, stays.columns)}')
    stays = spelt_as_known(stays, [*states, *(state for move in moves for state in move)])
    # In chunks, so that memory beyond the stays themselves does not grow with their number.
    chunks = [stays.iloc[first : first + _CHUNK] for first in range(0, len(stays), _CHUNK)]
    edges = _edges(chunks, bands, anniversaries)
    group, labels = _groups(stays, ["from", *covariates])
    if len(labels) * prod(map(len, edges.values())) >= 2**63:
        raise _too_many_cells()
    # The midpoint serves for a year of most scales. Exposure falls too fast with sojourn for that.
    centred = [name for name in edges if np.diff(edges[name]).max() > (1 / 12 if name == "sojourn" else 1) + 1e-9]
    moments = [*(AMOUNTS[1:] if amount else ()), *map(centre_column, centred)]
    counted = ["events", *(AMOUNTS[:1] if amount else ())]
    lived, ended = _Tally(["exposure", *moments]), {target: _Tally(counted) for _, target in moves}
    for number, chunk in enumerate(chunks):
        axis, own = Axis(chunk, anniversaries), group[number * _CHUNK :][: len(chunk)].astype(np.int64)
        sizes = [_amounts(chunk[amount]) ** power for power in (1, 2)] if amount else []
        last_cell = _walk(axis, own, edges, [*((each, 0.0) for each in sizes), *map(axis.line, centred)], lived)
        weight = chunk["events"].to_numpy(dtype=float) if "events" in chunk else np.ones(len(chunk))
        weights = np.column_stack([weight, *(weight * each for each in sizes[:1])])
        outcome, targets = pd.factorize(chunk["to"])
        for code, target in enumerate(targets):
            if target in ended:
                ended[target].add(last_cell[outcome == code], weights[outcome == code])
    sums = lived.totals()
    cells = _describe_cells(sums.index.to_numpy(), edges, labels).set_axis(sums.index).join(sums)
    for scale in centred:
        centre = cells[centre_column(scale)] / cells["exposure"].where(cells["exposure"] > 0)
        cells[centre_column(scale)] = centre.clip(cells[scale], cells[scale] + cells[width_column(scale)])
    cells = cells.sort_values([*covariates, *list(edges)[1:], "age"])
    parts = []
    for source, target in moves:
        rows = cells[cells["from"] == source]
        parts.append(rows.assign(to=target, **ended[target].totals().reindex(rows.index, fill_value=0)))
    table = pd.concat(parts, ignore_index=True)[[*names, *counted[1:], *moments]]
    if (instant := (table["exposure"] == 0) & (table["events"] > 0)).any():
        table["least_exposure"] = instant * table["events"] * HALF_A_DAY
    return table.assign(events=whole_if_possible(table["events"]))


def _amounts(column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        raise InputError(f'{column.name} must be a number, 0 or more, but a stay has "{column.iloc[valid.argmin()]}".')
    return values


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

    def __init__(self, names: list[str]) -> None:
        self._parts = [pd.DataFrame(index=pd.Index([], dtype=np.int64), columns=names, dtype=float)]

    def add(self, cells: Integers, amounts: Floats) -> None:
        self._parts.append(pd.DataFrame(amounts, cells, self._parts[0].columns))
        if sum(map(len, self._parts[1:])) > max(_CHUNK, len(self._parts[0])) and len(self.totals()) > MAX_CELLS:
            raise _too_many_cells()

    def totals(self) -> pd.DataFrame:
        if len(self._parts) > 1:
            self._parts = [pd.concat(self._parts).groupby(level=0, sort=False).sum()]
        return self._parts[0]


def _walk(
    axis: Axis, group: Integers, edges: Mapping[str, Floats], lines: list[tuple[Floats, float]], lived: _Tally
) -> Integers:
    """Add each cell's exposure to `lived`, and the integral over it of each of `lines`: an intercept and a slope."""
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
    intercepts = np.array([each for each, _ in lines]).reshape(len(lines), len(group))
    stays = (
        np.array(axis.start),
        np.array(axis.end),
        group,
        origins,
        intercepts,
        np.array([each for _, each in lines]),
    )
    done, last_cell = 0, np.empty(len(group), np.int64)
    while done < len(group):
        cells, sums = np.full(2**SLOT_BITS, -1), np.zeros((2**SLOT_BITS, 1 + len(lines)))
        done = walk(done, *stays, by_calendar, padded, bands, axis.unit, *calendar.months(), cells, sums, last_cell)
        used = np.flatnonzero(cells >= 0)
        lived.add(cells[used], sums[used] / axis.unit)
    return last_cell


def _describe_cells(cell: Integers, edges: Mapping[str, Floats], labels: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for scale, each in edges.items():
        cell, band = np.divmod(cell, len(each) - 1)
        columns[scale] = whole_if_possible(pd.Series(each[band]))
        columns[width_column(scale)] = whole_if_possible(pd.Series(np.diff(each).round(12)[band]))
    return labels.iloc[cell].reset_index(drop=True).assign(**columns)
