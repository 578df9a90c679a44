"""Dates as people and programs write them. The order of day and month is proved by the file or stated, not guessed."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.files.numbers import is_blank

DateOrder = Literal["dmy", "mdy", "ymd"]

LAST_SHORT_YEAR = 2049
"""A year of two digits is the latest one up to this, as in Windows."""

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_TIME_OF_DAY = r"(?i)(?:[T:]|,? +(?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:Z|UTC|GMT)? ?(?:[+-]\d\d:?(?:\d\d)?)?$"  # noqa: E501
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de|del|the)\b")
_SERIAL = re.compile(r"(\d{1,5})(?:[.,]\d+)?")
_EXCEL_EPOCH, _MAC_EPOCH = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)
# English, German, French, Spanish, Italian, Dutch and Portuguese, without accents. Any clear abbreviation will do.
_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


@dataclass(frozen=True)
class _Spelling:
    """The date that one text means under each order that gives a real date."""

    dates: Mapping[str, datetime.date]
    short_year: bool = False
    serial: bool = False

    @property
    def needs_order(self) -> bool:
        return bool(self.dates) and (len(self.dates) < len(_ORDERS) or len(set(self.dates.values())) > 1)


def _month(word: str) -> str | None:
    found = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return str(found[0]) if len(found) == 1 and len(word) >= 3 else None


def _fields(text: str) -> dict[str, tuple[str, ...]]:
    """Year, month and day as text, under each order."""
    parts = re.findall(r"[0-9]+|[a-z]+", _FILLER.sub(" ", _WEEKDAY.sub("", text)))
    if len(parts) == 1 and parts[0].isdigit() and len(parts[0]) in (7, 8):
        digits = parts[0].zfill(8)  # a spreadsheet drops the zero of 04032020
        if digits[:2] in ("18", "19", "20", "21", "29", "99") and "01" <= digits[4:6] <= "12":
            return dict.fromkeys(_ORDERS, (digits[:4], digits[4:6], digits[6:]))
        parts = [digits[:2], digits[2:4], digits[4:]]
    elif len(parts) == 1 and parts[0].isdigit() and len(parts[0]) == 6:
        parts = re.findall("..", parts[0])
    if len(parts) != 3:
        return {}
    worded = [place for place, part in enumerate(parts) if not part.isdigit()]
    if worded:
        if worded not in ([0], [1]) or (month := _month(parts[worded[0]])) is None:
            return {}
        parts[worded[0]] = month
    first, second, third = parts
    readings: dict[str, tuple[str, ...]] = {
        "dmy": (third, second, first),
        "mdy": (third, first, second),
        "ymd": (first, second, third),
    }
    if len(first) == 4:
        return dict.fromkeys(_ORDERS, readings["ymd"])
    if worded == [0]:
        return dict.fromkeys(_ORDERS, readings["mdy"])
    if worded:
        return {**readings, "mdy": readings["dmy"], **({"ymd": readings["dmy"]} if len(third) == 4 else {})}
    return readings


def _spelling(text: str, last_year: int, epoch: datetime.date | None) -> _Spelling:
    """`epoch` is a spreadsheet's day 0, if plain numbers are to be read as its days."""
    if len(text) == 10 and text[4] == text[7] == "-":
        with suppress(ValueError):
            return _Spelling(dict.fromkeys(_ORDERS, datetime.date.fromisoformat(text)))
    text = "".join(each for each in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(each))
    text = text.strip("' ")
    if epoch and (found := _SERIAL.fullmatch(text)) and int(found[1]) > 60:
        return _Spelling(dict.fromkeys(_ORDERS, epoch + datetime.timedelta(int(found[1]))), serial=True)
    dates, short = {}, False
    for order, (year, month, day) in _fields(text.removesuffix(".0") if text[:-2].isdigit() else text).items():
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
            full = int(year) if len(year) == 4 else last_year - (last_year - int(year)) % 100
            try:
                dates[order] = datetime.date(full, int(month), int(day))
            except ValueError:
                continue
            short = len(year) == 2
    return _Spelling(dates, short)


def _settle_order(name: str, spellings: Mapping[str, _Spelling], place: Any) -> str:
    doubtful = {text: each.dates for text, each in spellings.items() if each.needs_order}
    proofs = {
        order: next((text for text, dates in doubtful.items() if order in dates and rival not in dates), None)
        for order, rival in (("dmy", "mdy"), ("mdy", "dmy"))
    }
    fix = 'Add date_order = "dmy" or date_order = "mdy" to say which.'
    if all("ymd" in dates for dates in doubtful.values()) and any(len(dates) == 1 for dates in doubtful.values()):
        return "ymd"
    if proofs["dmy"] and proofs["mdy"]:
        raise InputError(
            f'{name}, {place(proofs["dmy"])} is "{proofs["dmy"]}", with the day first, but {place(proofs["mdy"])} is '
            f'"{proofs["mdy"]}", with the month first. {fix} The others then count as impossible dates.'
        )
    for order, proof in proofs.items():
        if proof:
            return order
    for text, dates in doubtful.items():
        if dates.get("dmy") != dates.get("mdy"):
            raise InputError(
                f'{name}, {place(text)} is "{text}", which may be {dates["dmy"]} or {dates["mdy"]}, and no date in '
                f"the file settles it. {fix}"
            )
    return "dmy"


def _refuse_half_converted(name: str, spellings: Mapping[str, _Spelling], place: Any) -> None:
    """A spreadsheet set to the other order turns 03/04/2020 into the wrong date and leaves 25/04/2020 as text."""
    left = [text for text, each in spellings.items() if each.needs_order]
    converted = [each.dates["dmy"] for each in spellings.values() if each.dates and not each.needs_order]
    converted = [date for date in converted if date.day != date.month]
    only_late_days = all(len(spellings[text].dates.keys() & {"dmy", "mdy"}) == 1 for text in left)
    if min(len(left), len(converted)) >= 5 and only_late_days and all(date.day <= 12 for date in converted):
        raise InputError(
            f'{name}, {place(left[0])} is "{left[0]}". Only days above 12 are written that way, so a spreadsheet has '
            "probably exchanged day and month in the other dates. Export the file again, or if they are right, add "
            "date_order."
        )


def parse_dates(
    path: str | Path, written: pd.DataFrame, date_order: str | None = None, last_year: int | None = None
) -> pd.DataFrame:
    """The `written` columns of text as dates, with NaT where a cell is empty or no date. Times of day are dropped.

    All the columns share one order of day and month. A `birth_date` with a year of two digits is placed in the last
    hundred years before the other dates of its row. `path` names the table in messages, `date_order` is "dmy", "mdy"
    or "ymd", and `last_year` is the latest year that two digits can mean.

    >>> import pandas as pd
    >>> parse_dates("claims", pd.DataFrame({"paid": ["25/03/2020", "01/04/2020"]}))["paid"].dt.month.tolist()
    [3, 4]
    """
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise InputError(f'date_order must be "dmy", "mdy" or "ymd", not "{date_order}".')
    name = Path(path).name
    coded = {}
    for column, cells in written.items():
        if cells.str.contains(":", regex=False).any():
            cells = cells.str.replace(_TIME_OF_DAY, "", regex=True)
        coded[column] = pd.factorize(cells)
    texts = dict.fromkeys(text for _, distinct in coded.values() for text in distinct.tolist())
    serials = any(re.fullmatch(r"\d{5}(?:[.,]\d+)?", text) for text in texts)
    epoch = None if not serials else _MAC_EPOCH if written.attrs.get("days_from_1904") else _EXCEL_EPOCH
    spellings = {text: _spelling(text, last_year or LAST_SHORT_YEAR, epoch) for text in texts}

    def place(text: str) -> str:
        column, (codes, distinct) = next(each for each in coded.items() if text in each[1][1])
        return f"row {written.index[(codes == distinct.get_loc(text)).argmax()]}: {column}"

    if date_order is None:
        _refuse_half_converted(name, spellings, place)
    order = date_order or _settle_order(name, spellings, place)
    result, short = pd.DataFrame(index=written.index), {}
    for column, (codes, distinct) in coded.items():
        own = [spellings[text] for text in distinct.tolist()]
        result[column] = np.array([each.dates.get(order) for each in own], "datetime64[D]").astype("M8[s]")[codes]
        short[column] = np.array([each.short_year for each in own], bool)[codes]
    births = [column for column in result if str(column).startswith("birth_date")]
    for column in (each for each in births if short[each].any() and len(births) < len(short)):
        unborn = short[column] & (result[column] > result.drop(columns=births).min(axis=1))
        result.loc[unborn, column] -= pd.DateOffset(years=100)
    read = {text: each for text, each in spellings.items() if order in each.dates}
    if last_year is None and (example := next((text for text, each in read.items() if each.short_year), None)):
        warn(
            f'{name}, {place(example)} is "{example}". Years of two digits were read as {LAST_SHORT_YEAR - 99} to '
            f"{LAST_SHORT_YEAR}, {_ORDERS[order]}, and births as before the row's other dates. To change or confirm "
            f"that, add last_year = {LAST_SHORT_YEAR} or another."
        )
    if example := next((text for text, each in read.items() if each.serial), None):
        warn(f'{name}, {place(example)} is "{example}", and was read as a day of Excel: {read[example].dates[order]}.')
    return result


def unreadable(written: pd.DataFrame, dates: pd.DataFrame) -> pd.Series:
    """The rows with a cell that holds something, but no date."""
    wrong = pd.Series(False, written.index)
    for column, cells in written.items():
        missing = dates[column].isna()
        wrong |= (~is_blank(cells[missing])).reindex(written.index, fill_value=False)
    return wrong


def as_date(value: Any) -> datetime.date:
    """A date in a setting: a TOML date, or text that can mean only one day.

    >>> as_date("31 Dec 2007")
    datetime.date(2007, 12, 31)
    """
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    spelling = _spelling(re.sub(_TIME_OF_DAY, "", str(value)), LAST_SHORT_YEAR, None)
    if len(dates := set(spelling.dates.values())) != 1 or spelling.short_year:
        raise InputError(f"{value!r:.60} is no date, or could be several. Write it as 2020-12-31.")
    return dates.pop()
