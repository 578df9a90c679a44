"""A file of stays, one a row, checked and put in order."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.experience import calendar
from msmodel.experience.exposure import SCALES, Axis, Split, split_exposure
from msmodel.experience.quality import Exclude, Quality
from msmodel.experience.states import match_states
from msmodel.files import name_key, read_table
from msmodel.files.bands import MAX_AGE
from msmodel.files.dates import as_date, parse_dates, unreadable
from msmodel.files.numbers import is_blank
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.moves import Move
from msmodel.model.table import width_column

DATES = ("birth_date", "start_date", "end_date", "issue_date", "entered_date")
AGES = ("start_age", "end_age", "start_time", "start_sojourn", "start_year", "issue_age")

_RESERVED = {*SCALES, *map(width_column, SCALES), "events", "exposure"}
_CENSORED = r"(?i)cens(?:ored)?"
_MANY_LEVELS = 1000
_NOISE = 1e-9
_LIFE = "life number"  # No column of a file keeps a space in its name.


@dataclass(frozen=True)
class Histories:
    """Clean stays, each life's in order and indexed by their rows in the file, and the checks that they passed."""

    records: pd.DataFrame
    moves: tuple[Move, ...]
    covariates: tuple[str, ...]
    quality: Quality
    anniversaries: bool = True

    def counts(self, split: Split = ()) -> pd.DataFrame:
        """Events and exposure by whole age and covariates, and by any scales in `split`."""
        return split_exposure(self.records, self.moves, split, self.covariates, anniversaries=self.anniversaries)

    @property
    def stays(self) -> pd.DataFrame:
        """The records with start_age, end_age, start_time, start_sojourn and, if known, start_year."""
        axis = Axis(self.records, self.anniversaries)
        if not axis.dated:
            return self.records
        starts = {f"start_{name}": axis.scale(name).at(axis.start) for name in ("age", "time", "sojourn", "year")}
        return self.records.assign(**starts, end_age=axis.scale("age").at(axis.end))

    def within(self, window: Sequence[Any] | None = None, ages: Sequence[float] | None = None) -> "Histories":
        """Only what was lived between two dates or calendar times, and two ages. A stay that runs on is censored."""
        if window is None and ages is None:
            return self
        axis = Axis(self.records, self.anniversaries)
        opens, closes = np.full_like(axis.start, -np.inf), np.full_like(axis.start, np.inf)
        for name, limits in (("year", window), ("age", ages)):
            if limits is not None:
                first, last = (_moment(axis, name, limit) for limit in limits)
                if (first >= last).any():
                    raise InputError(f"the window from {limits[0]} to {limits[1]} must end after it starts.")
                opens, closes = np.maximum(opens, first), np.minimum(closes, last)
        start, end = np.maximum(axis.start, opens), np.minimum(axis.end, closes)
        inside = np.where(axis.end > axis.start, end > start + _NOISE, (axis.start >= opens) & (axis.start < closes))
        if not inside.any():
            raise InputError(f"no stay in {self.quality.file} lies within the window and ages given.")
        if axis.dated:
            clipped: dict[str, Any] = {"start_date": calendar.as_dates(start), "end_date": calendar.as_dates(end)}
        else:
            clipped = {name: self.records[name] + start - axis.start for name in AGES[2:5] if name in self.records}
            clipped |= {"start_age": start, "end_age": end}
        records = self.records.assign(**clipped, to=self.records["to"].where(axis.end <= closes + _NOISE, ""))
        outside = pd.Series(~inside, records.index).groupby(level=0).all()
        quality = deepcopy(self.quality)
        quality.note("outside_window", "lies wholly outside the window", "not needed", outside)
        return replace(self, records=records[inside], quality=quality)


def _moment(axis: Axis, scale: str, limit: Any) -> Any:
    """Where on the axis each stay's life reaches an age, a calendar time or a date."""
    if scale == "age" and not 0 <= limit <= MAX_AGE:
        raise InputError(f"ages must lie from 0 to {MAX_AGE}.")
    if scale == "year":
        day = window_day(limit)
        if axis.dated:
            return np.full_like(axis.start, day)
        if not isinstance(limit, int | float):
            limit = calendar.FIRST_YEAR + calendar.years_between(calendar.months()[0][:1], np.array([day]))[0]
    return axis.scale(scale).reaches(limit)


def window_day(limit: Any) -> float:
    """The day number of one end of a window: a date, or a calendar time such as 2020 for the start of that year."""
    year = limit if isinstance(limit, int | float) else as_date(limit).year
    if not calendar.FIRST_YEAR <= year <= calendar.LAST_YEAR:
        raise InputError(f"a window lies within the years {calendar.FIRST_YEAR} to {calendar.LAST_YEAR}, not {limit}.")
    if isinstance(limit, int | float):
        return float(calendar.anniversary(calendar.months()[0][:1], limit - calendar.FIRST_YEAR)[0])
    return float(calendar.day_numbers(as_date(limit)))


def read_histories(
    path: str | Path,
    states: Sequence[str],
    moves: Sequence[Move],
    *,
    until: Any = None,
    exclude: Exclude = False,
    labels: Mapping[str, str] | None = None,
    covariates: Sequence[str] | None = None,
    anniversaries: bool = True,
    date_order: str | None = None,
    last_year: int | None = None,
    **settings: Any,
) -> Histories:
    """Read id, from and to, with start_age and end_age or with birth_date, start_date and end_date.

    An empty `to` is censored, and if its end_date is empty too it runs to the date `until`. Other columns are
    covariates, unless `covariates` lists the ones to keep. Faulty rows raise an error unless `exclude` covers their
    kind. `settings` are those of `msmodel.files.Source`.
    """
    path = Path(path)
    written = read_table(
        path, required=("id", "from", "to"), text=("id", "from", "to", *DATES), numbers=AGES, **settings
    ).rename(columns=name_key)
    timing = _timing_columns(path, written)
    kept = choose_covariates(path, written, ("id", "from", "to", *DATES, *AGES), covariates)
    table, quality = written[["id", "from", "to", *timing]].copy(), Quality(path, written.index)
    table[_LIFE] = pd.factorize(table["id"])[0]
    for name in kept:
        table[name] = one_spelling(written[name])
    table["from"] = match_states(written["from"], states, labels)
    censored = is_blank(written["to"]) | written["to"].str.fullmatch(_CENSORED)
    table["to"] = match_states(written["to"], states, labels)
    table["to"] = table["to"].mask(table["to"].isna() & censored, "")
    garbled = pd.Series(False, table.index)
    if dated := "start_date" in timing:
        table[timing] = parse_dates(path, written[timing], date_order, last_year)
        garbled = unreadable(written[timing], table[timing])
    # Rows that differ only in a column that is not kept, such as a policy number, are not copies.
    copies = written.assign(**table).drop(columns="id").duplicated()
    quality.flag("repeated", copies & ~garbled & table[["from", "to"]].notna().all(axis=1))
    stayed = table["to"] == table["from"]
    table["to"] = table["to"].mask(stayed, "")
    still_open = _close_open_stays(path, table, garbled, until)
    needed = table.filter(DATES[:3] if dated else (*AGES[:2], "start_year"))
    empty = (written[["id", "from"]] == "").join(needed.isna().mask(garbled, False, axis=0))
    running = dated and until is None and (table["end_date"].isna() & (table["to"] == "")).any()
    quality.flag_missing(empty, "If stays without an end are still running, give the study's window." * bool(running))
    _check_times(table, timing, garbled, quality)
    _check_moves(table, written, states, moves, quality)
    table = _in_order(table[quality.sound])
    _check_lives(table, moves, quality)
    quality.enforce(exclude)
    table = _with_origins(table[quality.sound[table.index]]).drop(columns=_LIFE)
    axis = Axis(table)
    quality.note("still_open", "has no end", "ended with the window", still_open & quality.sound)
    quality.note("no_move", "ends in the state that it was in", "censored", stayed & quality.sound)
    quality.note(
        "no_length", "starts and ends together", "event counted", pd.Series(axis.start == axis.end, table.index)
    )
    return Histories(table, tuple(moves), tuple(kept), quality, anniversaries)


def _timing_columns(path: Path, table: pd.DataFrame) -> list[str]:
    for form, count in ((DATES, 3), (AGES, 2)):
        if all(name in table for name in form[:count]):
            return [name for name in form if name in table]
    likely = DATES[:3] if any("date" in name for name in table.columns) else AGES[:2]
    absent = next(name for name in likely if name not in table)
    raise InputError(
        f'{path.name}: there is no column "{absent}". Histories need start_age and end_age, or birth_date, start_date '
        f'and end_date. If it goes by another name, add columns = {{ {absent} = "Its name" }}.'
    )


def choose_covariates(path: Path, table: pd.DataFrame, known: Sequence[str], chosen: Sequence[str] | None) -> list[str]:
    others = [name for name in table.columns if name not in known]
    usable = [name for name in others if name not in _RESERVED]
    if chosen is not None:
        for name in chosen:
            if name_key(name) not in usable:
                raise InputError(f'{path.name} has no covariate "{name}". {suggest(name, usable)}')
        return list(dict.fromkeys(map(name_key, chosen)))
    for name in others:
        if name not in usable:
            warn(f'{path.name}: the column "{name}" was left out, since that is worked out from the stays.')
        elif (levels := table[name].nunique()) > _MANY_LEVELS:
            warn(
                f'{path.name}: the covariate "{name}" has {levels:,} values, each with cells of its own. To do '
                "without it, list the others in covariates."
            )
    return usable


def one_spelling(column: pd.Series) -> pd.Series:
    """Text in which "Male" and "male." are one level, spelt as it first appears."""
    if not pd.api.types.is_string_dtype(column):
        return column
    codes, distinct = pd.factorize(column)
    first: dict[str, str] = {}
    spellings = [first.setdefault(name_key(text).rstrip("."), text) for text in distinct.tolist()]
    return pd.Series(pd.array(spellings, dtype=column.dtype).take(codes), column.index)


def _close_open_stays(path: Path, table: pd.DataFrame, garbled: pd.Series, until: Any) -> pd.Series:
    """An extract leaves the end of a running stay empty, or writes a day such as 9999-12-31."""
    if until is None or "end_date" not in table:
        return pd.Series(False, table.index)
    end = table["end_date"]
    running = (table["to"] == "") & ~garbled & (end.isna() | end.dt.year.isin([2999, 9999]))
    closes = calendar.as_dates(np.array([window_day(until)]))[0]
    moments = pd.concat([table["start_date"], end])
    latest = moments[moments.dt.year <= calendar.LAST_YEAR].max()
    if running.any() and closes > latest + pd.DateOffset(years=1):
        warn(
            f"{path.name}: its latest date is {latest:%Y-%m-%d}, but stays without an end were run on to {until}. If "
            "the data was extracted before then, end the window at that date, or exposure is overstated."
        )
    table["end_date"] = end.mask(running, table["start_date"].clip(lower=closes))
    return running


def _check_times(table: pd.DataFrame, timing: list[str], garbled: pd.Series, quality: Quality) -> None:
    axis = Axis(table)
    if axis.dated:
        origins = table.filter(["issue_date", "entered_date"])
        wrong = garbled | calendar.out_of_range(table[timing]) | origins.gt(table["start_date"], axis=0).any(axis=1)
        quality.flag("impossible_date", wrong)
        birth = calendar.day_numbers(table["birth_date"])
        impossible = origins.lt(table["birth_date"], axis=0).any(axis=1)
        impossible |= (axis.start < birth) | (axis.end - birth > MAX_AGE * DAYS_IN_YEAR + 1)
    else:
        if "start_year" in table:
            quality.flag("impossible_date", ~table["start_year"].between(calendar.FIRST_YEAR, calendar.LAST_YEAR))
        spans = table.filter(["start_age", "start_time", "start_sojourn", "issue_age"])
        impossible = ((spans < 0) | spans.gt(table["start_age"] + _NOISE, axis=0)).any(axis=1) | (axis.end > MAX_AGE)
    quality.flag("exit_before_entry", pd.Series(axis.end < axis.start, table.index))
    quality.flag("impossible_age", impossible)


def _check_moves(
    table: pd.DataFrame, written: pd.DataFrame, states: Sequence[str], moves: Sequence[Move], quality: Quality
) -> None:
    unknown = table[["from", "to"]].isna() | (table[["from"]] == "").reindex(columns=["from", "to"], fill_value=False)
    hint = ""
    if (wrong := unknown.any(axis=1) & quality.sound).any():
        name = written.loc[wrong.idxmax(), unknown.loc[wrong.idxmax()].idxmax()][:60]
        hint = f'The first has "{name}". {suggest(name, states)} Give codes as labels = {{ "{name}" = "{states[0]}" }}.'
    quality.flag("unknown_state", wrong, hint)
    forbidden = (table["to"] != "") & ~pd.MultiIndex.from_frame(table[["from", "to"]]).isin(list(moves)) & quality.sound
    first = table.loc[forbidden.idxmax()]
    quality.flag("forbidden_move", forbidden, f'The first is "{first["from"]} -> {first["to"]}", not in [transitions].')


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    axis = Axis(table)
    return table.iloc[np.lexsort((axis.end, axis.start, table[_LIFE]))]


def _lives(table: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
    """A number for each stay's life, and the stay's start and end."""
    axis = Axis(table)
    return table[_LIFE], pd.Series(axis.start, table.index), pd.Series(axis.end, table.index)


def _check_lives(table: pd.DataFrame, moves: Sequence[Move], quality: Quality) -> None:
    if "birth_date" in table:
        births = table["birth_date"]
        quality.flag("conflicting_birth", births != births.groupby(table[_LIFE]).transform("first"))
        table = table[quality.sound[table.index]]
    life, start, end = _lives(table)
    quality.flag("overlap", (life == life.shift()) & (start < end.groupby(life).cummax().shift() - _NOISE))
    table = table[quality.sound[table.index]]
    life, start, end = _lives(table)
    absorbed = (table["to"] != "") & ~table["to"].isin([source for source, _ in moves])
    final = end.where(absorbed).groupby(life).transform("min")
    after_the_end = (end > final + _NOISE) & table["from"].isin([source for source, _ in moves])
    # Moves made on one day have no order to check.
    same_day = (start == end).groupby([life, start]).transform("sum") > 1
    follows = (life == life.shift()) & (start <= end.shift() + _NOISE) & ~same_day
    previous = table["to"].mask(table["to"] == "", table["from"]).shift()
    quality.flag("broken_sequence", after_the_end | (follows & (previous != table["from"])))


def _with_origins(table: pd.DataFrame) -> pd.DataFrame:
    """Unless the file says otherwise, a policy starts with its life's first stay, and a sojourn with its own row.

    A row that carries on a censored one, as when a covariate changes, carries on its sojourn too.
    """
    life, start, end = _lives(table)
    carries_on = (life == life.shift()) & (start <= end.shift() + _NOISE) & (table["to"].shift() == "")
    sojourn = (~(carries_on & (table["from"] == table["from"].shift()))).cumsum()
    if dated := "start_date" in table:
        given = {name: calendar.day_numbers(table[name]) for name in DATES[3:] if name in table}
        issue, entered = given.get("issue_date", np.nan), given.get("entered_date", np.nan)
    else:
        issue = (start - table.get("start_time", np.nan)).fillna(table.get("issue_age", np.nan))
        entered = start - table.get("start_sojourn", np.nan)

    def filled(origin: Any, spell: pd.Series) -> pd.Series:
        known = pd.Series(origin, table.index, dtype=float).groupby(spell).ffill()
        return known.fillna(start.groupby(spell).transform("first"))

    issue, entered = filled(issue, life), filled(entered, sojourn)
    if dated:
        return table.assign(issue_date=calendar.as_dates(issue), entered_date=calendar.as_dates(entered))
    return table.assign(start_time=start - issue, start_sojourn=start - entered).drop(
        columns="issue_age", errors="ignore"
    )
