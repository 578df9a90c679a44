"""Dates as day numbers, and the years between them counted by anniversaries."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.model.rates import Floats

FIRST_YEAR, LAST_YEAR = 1800, 2200
"""A date outside these years is taken for a mistake."""

NEVER = (2999, 9999)
"""The years that systems write for a day that has not come."""

_SECONDS_IN_DAY = 86_400


def day_numbers(dates: Any) -> Floats:
    """Days since 1970, with NaN for a missing date."""
    seconds = np.asarray(dates, dtype="datetime64[s]")
    return np.where(np.isnat(seconds), np.nan, seconds.view(np.int64) / _SECONDS_IN_DAY)


def as_dates(days: Any) -> NDArray[np.datetime64]:
    return np.round(np.asarray(days) * _SECONDS_IN_DAY).astype("datetime64[s]")


def out_of_range(dates: pd.DataFrame) -> pd.Series:
    """The rows with a date outside the years that can be meant."""
    first, beyond = np.datetime64(f"{FIRST_YEAR}-01-01", "s"), np.datetime64(f"{LAST_YEAR + 1}-01-01", "s")
    return ((dates < first) | (dates >= beyond)).any(axis=1)


def within_years(first_day: float, last_day: float) -> bool:
    starts = months()[0]
    return bool(starts[0] <= first_day and last_day < starts[12 * (LAST_YEAR + 1 - FIRST_YEAR)])


@cache
def months() -> tuple[Floats, NDArray[np.int32]]:
    """The first day of each month from `FIRST_YEAR` to well past `LAST_YEAR`, and the month of each day."""
    starts = day_numbers(np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 600}-01", dtype="datetime64[M]"))
    return starts, np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts).astype(int))


def _month_of(days: Floats) -> NDArray[np.int32]:
    starts, month_of_day = months()
    return month_of_day[(days - starts[0]).astype(np.int64)]


def _months_after(origin: Floats, count: Any) -> Floats:
    """The same day of a later month, or that month's last day if it is shorter."""
    starts, month = months()[0], _month_of(origin)
    return np.minimum(starts[month + count] + origin - starts[month], starts[month + count + 1] - 1)


def anniversary(origin: Floats, years: float) -> Floats:
    """The day on which `years` have passed since `origin`."""
    whole, part = divmod(round(years * 12, 9), 1)
    date = _months_after(origin, int(whole))
    return date + part * (_months_after(origin, int(whole) + 1) - date)


def years_between(origin: Floats, day: Floats) -> Floats:
    """Whole months by their anniversaries, and the part of the next, in years. It is whole on every anniversary."""
    whole = _month_of(day) - _month_of(origin)
    whole = whole - (_months_after(origin, whole) > day)
    last = _months_after(origin, whole)
    return (whole + (day - last) / (_months_after(origin, whole + 1) - last)) / 12


def years_apart(origin: Floats, day: Floats) -> Floats:
    """As `years_between`, with NaN where either day is missing."""
    known = ~(np.isnan(origin) | np.isnan(day))
    return np.where(known, years_between(np.where(known, origin, 0), np.where(known, day, 0)), np.nan)


def calendar_time(day: Floats) -> Floats:
    """Such as 2020.5 for 1 July 2020."""
    return FIRST_YEAR + years_between(months()[0][:1], day)


def years_before(day: Floats, years: Floats) -> Floats:
    """The day that lies `years` before each day, to the nearest day. Whole months keep the day of the month."""
    whole, part = np.divmod(np.round(years * 12, 9), 1)
    later, earlier = (_months_after(day, -whole.astype(int) - more) for more in (0, 1))
    return np.round(later - part * (later - earlier))
