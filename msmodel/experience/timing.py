"""When each stay starts and ends, from whichever of dates, decimal years and ages a file gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.experience import calendar
from msmodel.files.bands import MAX_AGE
from msmodel.files.dates import as_date, parse_dates, unreadable
from msmodel.files.numbers import is_blank

DATES = ("birth_date", "start_date", "end_date", "issue_date", "entered_date")
AGES = ("start_age", "end_age", "start_time", "start_sojourn", "start_year", "issue_age")

AgeBasis = Literal["exact", "last", "nearest", "next"]

_TO_EXACT_AGE = {"exact": 0.0, "last": 0.5, "nearest": 0.0, "next": -0.5}
_DECIMAL_YEAR = r"(?:18|19|20|21)\d\d(?:[.,]\d+)?"


@dataclass(frozen=True)
class Timing:
    """`columns` are those of `DATES` or of `AGES`. `events` has day numbers to go with the first, or else ages."""

    columns: pd.DataFrame
    events: pd.DataFrame
    garbled: pd.Series
    """The rows with a cell that holds something, but no date."""
    age_from: str | None = None
    """The column of ages that stands in for a date of birth."""


def window_day(limit: Any) -> float:
    """The day number of one end of a window: a date, or a calendar time such as 2020 for the start of that year."""
    year = limit if isinstance(limit, int | float) else as_date(limit).year
    if not calendar.FIRST_YEAR <= year <= calendar.LAST_YEAR:
        raise InputError(f"a window lies within the years {calendar.FIRST_YEAR} to {calendar.LAST_YEAR}, not {limit}.")
    if isinstance(limit, int | float):
        return float(calendar.anniversary(calendar.months()[0][:1], limit - calendar.FIRST_YEAR)[0])
    return float(calendar.day_numbers(as_date(limit)))


def window_year(limit: Any) -> float:
    """One end of a window as a calendar time."""
    day = window_day(limit)
    return float(limit if isinstance(limit, int | float) else calendar.calendar_time(np.array([day]))[0])


def read_timing(
    path: Path,
    written: pd.DataFrame,
    life: pd.Series,
    events: Sequence[str],
    age_basis: str | None,
    date_order: str | None,
    last_year: int | None,
) -> Timing:
    """`events` names further columns of moments. With those, a stay needs no column for its end."""
    if age_basis not in (None, *_TO_EXACT_AGE):
        raise InputError(f'age_basis "{age_basis}" is not known. {suggest(age_basis, _TO_EXACT_AGE)}')
    start = next((name for name in ("start_date", "issue_date", "entered_date") if name in written), None)
    age_from = next((name for name in ("birth_date", "start_age", "issue_age", "age") if name in written), None)
    dated = start is not None and age_from is not None and ("end_date" in written or bool(events))
    aged = "start_age" in written and ("end_age" in written or (bool(events) and not dated))
    by_ages = aged and not all(name in written for name in DATES[:3])
    if not (by_ages or dated):
        raise _no_timing(path, written)
    if age_basis and (by_ages or age_from == "birth_date"):
        warn(f"{path.name}: age_basis changes nothing, as it is for an age that stands in for a date of birth.")
    if by_ages:
        moments, garbled = _numbers(written[list(events)])
        columns = written[[name for name in AGES if name in written]]
        return Timing(columns.assign(end_age=written.get("end_age", np.nan)), moments, garbled)
    texts = written.assign(start_date=written[start], end_date=written.get("end_date", ""))
    texts = texts[list(dict.fromkeys([*(name for name in DATES if name in texts), *events]))]
    age_from = None if age_from == "birth_date" else age_from
    age = pd.to_numeric(written[age_from], errors="coerce") + _TO_EXACT_AGE[age_basis or "exact"] if age_from else None
    age_on = "issue_date" if age_from == "issue_age" and "issue_date" in texts else "start_date"
    if _are_decimal_years(path, texts):
        years, garbled = _numbers(texts)
        birth = years["birth_date"] if age is None else _one_birth(years[age_on] - age, life, 1.0)
        begins = years["start_date"]
        columns = pd.DataFrame(
            {"start_age": begins - birth, "end_age": years["end_date"] - birth, "start_year": begins}
        )
        for date, name in (("issue_date", "start_time"), ("entered_date", "start_sojourn")):
            if date in years:
                columns[name] = begins - years[date]
        return Timing(columns, years[list(events)].sub(birth, axis=0), garbled, age_from)
    dates = parse_dates(path, texts, date_order, last_year)
    garbled = unreadable(texts, dates)
    for name in events:
        dates[name] = dates[name].mask(dates[name].dt.year.isin(calendar.NEVER))
        garbled |= calendar.out_of_range(dates[[name]])
    if age is not None:
        dates.insert(0, "birth_date", _births(dates[age_on], age, life))
    moments = pd.DataFrame({name: calendar.day_numbers(dates[name]) for name in events}, dates.index)
    return Timing(dates[[name for name in DATES if name in dates]], moments, garbled, age_from)


def _no_timing(path: Path, table: pd.DataFrame) -> InputError:
    likely = DATES[:3] if any("date" in name for name in table.columns) else AGES[:2]
    has_age = any(name in table for name in ("start_age", "issue_age", "age"))
    absent = next(name for name in likely if name not in table and not (name == "birth_date" and has_age))
    theirs = "age" if absent == "start_age" and "age" in table else "Its name"
    return InputError(
        f'{path.name}: there is no column "{absent}". Histories need start_age and end_age, or start_date and end_date '
        f'with birth_date or start_age. If it goes by another name, add columns = {{ {absent} = "{theirs}" }}.'
    )


def _numbers(texts: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Not by `pd.to_numeric`, which can miss the last digit, and so part an event from the start that it falls on."""
    numbers = pd.DataFrame(index=texts.index)
    for name, cells in texts.items():
        plain = cells.astype(str).str.replace(",", ".")
        numbers[name] = plain.where(plain.str.fullmatch(r"-?\d{1,9}(?:\.\d*)?"), "nan").to_numpy(object).astype(float)
    return numbers, unreadable(texts, numbers)


def _are_decimal_years(path: Path, texts: pd.DataFrame) -> bool:
    """As R's Epi writes them: 1998.917. Judged by the top of the file, where a few cells may be faulty."""
    cells = pd.concat([each.head(1000).astype(str) for _, each in texts.items()], ignore_index=True)
    cells = cells[~is_blank(cells)]
    if cells.empty or (years := cells.str.fullmatch(_DECIMAL_YEAR)).mean() < 0.7:
        return False
    parts = cells[years].str[5:]
    if parts.nunique() > 3 and parts.str.fullmatch("0[1-9]|1[0-2]?").all():
        raise InputError(
            f'{path.name}: "{cells[years].iloc[0]}" and its like may be decimal years, or years and months. Write them '
            "as whole dates, or with three decimals."
        )
    return True


def _births(day: pd.Series, age: pd.Series, life: pd.Series) -> np.ndarray:
    """The dates on which lives were born that had `age` on `day`. An impossible age stays impossible."""
    days = calendar.day_numbers(day)
    known = age.notna().to_numpy() & ~np.isnan(days) & ~calendar.out_of_range(day.to_frame()).to_numpy()
    years = age.clip(-1, MAX_AGE + 1).to_numpy(float)
    known &= calendar.calendar_time(np.where(known, days, 0)) - years > calendar.FIRST_YEAR + 1
    births = calendar.years_before(np.where(known, days, 0), np.where(known, years, 0))
    return calendar.as_dates(_one_birth(pd.Series(np.where(known, births, np.nan), life.index), life, 366))


def _one_birth(births: pd.Series, life: pd.Series, year: float) -> pd.Series:
    """Whole ages place a birth only within a year, so a life's later rows defer to its earliest estimate."""
    first = births.groupby(life).transform("min")
    return births.mask(births - first <= year, first)


def close_open_stays(path: Path, table: pd.DataFrame, garbled: pd.Series, until: Any) -> pd.Series:
    """An extract leaves the end of a running stay empty, or writes a day such as 9999-12-31. Returns those rows."""
    if until is None or not ("end_date" in table or "start_year" in table):
        return pd.Series(False, table.index)
    running = (table["to"] == "") & ~garbled
    if "end_date" in table:
        end = table["end_date"]
        running &= end.isna() | end.dt.year.isin(calendar.NEVER)
        closes = calendar.as_dates(np.array([window_day(until)]))[0]
        moments = pd.concat([table["start_date"], end])
        last = moments[moments.dt.year <= calendar.LAST_YEAR].max()
        overrun = running.any() and closes > last + pd.DateOffset(years=1) and f"{last:%Y-%m-%d}"
        table["end_date"] = end.mask(running, table["start_date"].clip(lower=closes))
    else:
        start, end = table["start_year"], table["end_age"]
        running &= end.isna()
        last = max(start.max(), (start + end - table["start_age"]).max())
        overrun = running.any() and window_year(until) > last + 1 and f"{last:.2f}"
        table["end_age"] = end.mask(running, table["start_age"] + (window_year(until) - start).clip(lower=0))
    if overrun:
        warn(
            f"{path.name}: its latest date is {overrun}, but stays without an end were run on to {until}. If "
            "the data was extracted before then, end the window at that date, or exposure is overstated."
        )
    return running
