"""A file of rates, as a table or as XTbML, made into a rate."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files.bands import age_bands, parse_band
from msmodel.files.header import name_key
from msmodel.files.rows import require
from msmodel.files.tables import read_table
from msmodel.files.xtbml import Part, Xtbml, is_xml, read_xtbml
from msmodel.model.fields import DAYS_IN_YEAR, as_years
from msmodel.model.rates import Rate
from msmodel.model.select import SelectTable
from msmodel.model.table import AGE_KEYS, CLOSING_INTENSITY, AgeBasis, Holds, RateTable, width_column

AgeAt = Literal["moment", "anniversary"]

_DURATIONS = ("time", "sojourn")
_LENGTHS = {"day": 1 / DAYS_IN_YEAR, "week": 7 / DAYS_IN_YEAR, "month": 1 / 12, "year": 1.0, "duration": 1.0}
_REMARKS = r"(?:note|remark|comment|source|description)s?"
_NOT_RATES = r"(?i)projection|cost|factor|life table"
_FROM_DISABLEMENT = r"(?i)claim termination|disab"


def read_rates(
    path: str | Path,
    holds: Holds | None = None,
    *,
    extend: bool = False,
    age_basis: AgeBasis | None = None,
    age_at: AgeAt | None = None,
    keys: Sequence[str] | None = None,
    per: float = 1,
    part: int | Sequence[int] | None = None,
    **settings: Any,
) -> Rate:
    """A rate from a table with the column `rate`, or from XTbML, which states its own `holds` and `age_basis`.

    `keys` names the columns to look up by, if not all. `per` is 1000 for rates per thousand. `part` picks among the
    tables of an XTbML file, from 1. `age_at="anniversary"` holds each age's rate for a whole policy year.
    """
    path = Path(path)
    if not per > 0:
        raise InputError(f"{path.name}: per must be above 0, as in per = 1000.")
    if is_xml(path):
        file = read_xtbml(path, settings.pop("encoding", None))
        if unused := [name for name, value in {"keys": keys, **settings}.items() if value is not None]:
            raise InputError(f"{path.name} is XTbML, so {unused[0]} does not apply. Remove it.")
        age_basis = age_basis or file.age_basis  # type: ignore[assignment]
        with located(path.name):
            frames, holds = _from_xtbml(file, part, holds, per, extend)
        if age_basis in ("nearest", "next") and age_at is None and len(frames) == 1 and "age" in frames[0]:
            warn(
                f"{path.name} is by age {age_basis} birthday, so its rate changes whenever that age does. For one rate "
                'through each policy year, as insurers use such tables, add age_at = "anniversary"; or confirm with '
                'age_at = "moment".'
            )
    else:
        if part is not None:
            raise InputError(f"{path.name} is not XTbML, so it has no parts. For a workbook, use sheet.")
        rows = _from_table(path, keys, settings)
        if holds is None:
            raise InputError(f'holds is missing. Say whether {path.name} holds "intensity" or annual "probability".')
        frames = [rows.assign(rate=rows["rate"] / per)]
    tables = [RateTable(rows, holds, extend=extend, age_basis=age_basis or "last", name=path.name) for rows in frames]
    if len(tables) == 2:
        return SelectTable(*tables)
    return SelectTable(None, tables[0]) if age_at == "anniversary" and "age" in frames[0] else tables[0]


def _from_table(path: Path, keys: Sequence[str] | None, settings: dict[str, Any]) -> pd.DataFrame:
    banded = (*AGE_KEYS, *_DURATIONS, "year")
    widths = [*map(width_column, banded)]
    rows = read_table(path, required=["rate"], numbers=["rate", *widths], text=banded, **settings)
    rows = rows.rename(columns=name_key)
    if keys is not None:
        for key in keys:
            if name_key(key) not in rows:
                raise InputError(f'{path.name} has no column "{key}". {suggest(key, rows.columns)}')
        kept = dict.fromkeys(map(name_key, keys))
        rows = rows.filter([*kept, *map(width_column, kept), "rate"])
    else:
        rows = _without_remarks(path, rows, [name for name in rows.columns if name not in (*banded, *widths, "rate")])
    for key in rows.columns.intersection(banded):
        require(path, rows[key] != "", f"{key} is empty. Fill it in.")
        written, stated = rows[key], rows.get(width_column(key))
        if key in AGE_KEYS:
            start, width = age_bands(path, written, stated, open_ended=True)
        else:
            start, width = _durations(path, written)
            width = width if stated is None else stated
        others = [name for name in rows.columns if name not in (*banded, *widths, "rate")]
        following = start.groupby([rows[name] for name in others] or np.zeros(len(rows)), dropna=False).transform(
            _next_key
        )
        meets = width.isna() | following.isna() | np.isclose(start + width, following)
        require(path, meets, f'{key} "{{}}" does not end where the next band starts. Leave no gap or overlap.', written)
        rows[key] = start
        if width.notna().any():
            rows[width_column(key)] = width.fillna(1.0)
    return rows


def _without_remarks(path: Path, rows: pd.DataFrame, others: list[str]) -> pd.DataFrame:
    """A column that tells no two rows apart is no key. One with a single value, such as "male", still limits use."""
    named = [name for name in others if re.fullmatch(_REMARKS, name)]
    varied = [name for name in others if name not in named and rows[name].nunique(dropna=False) > 1]
    keys = rows.columns.difference(["rate", *named, *varied]).tolist()
    dropped = named + varied if keys and not rows.duplicated(keys).any() else named
    if dropped:
        warn(f"{path.name}: {', '.join(dropped)} was not taken for a key. To choose the keys, list them in keys.")
    return rows.drop(columns=dropped)


def _next_key(starts: pd.Series) -> np.ndarray:
    distinct = np.unique(starts)
    return np.r_[distinct, np.nan][np.searchsorted(distinct, starts) + 1]


def _durations(path: Path, written: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Years, periods such as "13 weeks", and bands. Those written 0-1, 1-2 share their ends; 0-4, 5-9 do not."""

    def parse(text: str) -> tuple[float, float, bool]:
        if found := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(?:[-\u2010-\u2015\u2212]|to) ?(\d+(?:[.,]\d+)?)", text):
            start, end = (float(each.replace(",", ".")) for each in found.groups())
            return start, end - start, True
        if re.fullmatch(r"(?i)[\d.]+ ?(?:day|week|month|quarter)s?", text):
            return as_years(text), np.nan, False
        return *parse_band(text), False

    with located(path.name):
        parsed = pd.DataFrame([parse(text) for text in written], written.index, ["start", "width", "ranged"])
    start, width, ranged = parsed["start"], parsed["width"], parsed["ranged"]
    require(path, start.notna(), f'{written.name} "{{}}" is not a number, a period or a band such as 1-2.', written)
    shares_ends = (ranged & (width > 0) & (start + width).round(9).isin(start.round(9))).any()
    return start, width + ranged * (not shares_ends)


def _from_xtbml(
    file: Xtbml, chosen: int | Sequence[int] | None, holds: Holds | None, per: float, extend: bool
) -> tuple[list[pd.DataFrame], Holds]:
    """One frame, or a select and an ultimate one, and what they hold."""
    if holds is None and re.search(_NOT_RATES, file.content):
        raise InputError(f'its content is "{file.content}", not rates of decrement. To use it anyway, give holds.')
    numbers = range(1, len(file.parts) + 1) if chosen is None else [chosen] if isinstance(chosen, int) else chosen
    listed = "; ".join(f"{number}: {each.description[-70:]}" for number, each in enumerate(file.parts[:12], 1))
    if not numbers or not all(1 <= number <= len(file.parts) for number in numbers):
        raise InputError(f"part must be among {listed}.")
    unclear = InputError(f"its parts overlap, or do not join up. Choose with part = 1 or part = [1, 3], from {listed}.")
    parts = [file.parts[number - 1] for number in numbers]
    short = any(axis in ("day", "week", "month") for each in parts for axis in each.axes)
    clock = "sojourn" if re.search(_FROM_DISABLEMENT, file.content) or (short and not file.content) else "time"
    frames = [_frame(each, clock, holds or "probability", per, extend) for each in parts]
    # Some files mark the ultimate rates as the one duration after the select period.
    if len(frames) == 2 and parts[1].axes == ["age", "duration"] and parts[1].values["duration"].nunique() == 1:
        frames[1] = parts[1].values[["age"]].assign(rate=parts[1].values["rate"] / per).dropna()
    ultimate = [rows for rows in frames if clock not in rows]
    timed = [rows for rows in frames if clock in rows]
    if len(ultimate) > 1 or len({tuple(rows.columns) for rows in timed}) > 1:
        raise unclear
    if not timed:
        return [_age_bands(ultimate[0], "age")], holds or "probability"
    rows = pd.concat(timed, ignore_index=True)
    entry = "issue_age" if clock == "time" else "entry_age"
    periods = rows[[clock, width_column(clock)]].drop_duplicates().sort_values(clock).to_numpy()
    steps = np.diff(periods[:, 0])
    joined = (steps > 0.9 * periods[:-1, 1]) & ((steps < 1.1 * periods[:-1, 1]) | (periods[:-1, 1] == 1))
    if rows.duplicated(rows.columns.intersection(["age", clock]).tolist()).any() or not joined.all():
        raise unclear
    holds = holds or "probability"
    if short and holds == "probability":
        # Week 13 ends a few hours before month 4 starts, so each probability is spread over the time to the next.
        lasts = np.where(periods[:, 1] < 1, np.r_[steps, periods[-1, 1]], 1)[
            np.searchsorted(periods[:, 0], rows[clock])
        ]
        rows, holds = _intensities(rows, lasts), "intensity"
        ultimate = [_intensities(each, 1) for each in ultimate]
    rows = _age_bands(rows.rename(columns={"age": entry}), entry)
    return [rows, *(_age_bands(each, "age") for each in ultimate)], holds


def _frame(part: Part, clock: str, holds: Holds, per: float, extend: bool) -> pd.DataFrame:
    """A part with its duration as the start and width of a band of `clock`, in years."""
    rows = part.values.assign(rate=part.values["rate"] / per)
    units = [axis for axis in part.axes if axis != "age"]
    if not units or (units == ["year"] and rows["year"].min() > 1000):
        return rows.dropna()
    if len(units) > 1:
        raise InputError(f"a part runs by both {' and '.join(units)}, and only one duration can be read.")
    unit, count = units[0], rows[units[0]]
    said = re.search(r"(?i)\b(day|week|month|year)s \d+ ?- ?\d+\W*$", part.description)
    if said and _LENGTHS[said[1].casefold()] != _LENGTHS[unit]:
        raise InputError(f'a part is described as "{said[0]}", but its axis is in {unit}s. Correct the file.')
    passed = count - (count.min() > 0)
    rows = rows.drop(columns=unit).assign(**{clock: passed * _LENGTHS[unit], width_column(clock): _LENGTHS[unit]})
    if "age" in rows:
        if re.search(r"\[x ?- ?t\]", part.description):  # laid out by attained age
            rows["age"] -= passed
        rows = rows.sort_values(["age", clock])
        before = rows.groupby("age")["rate"].ffill()
        rows["rate"] = before.where(rows["rate"].notna() | extend | ((before == 1) & (holds == "probability")))
    return rows.dropna()


def _intensities(rows: pd.DataFrame, lasts: Any) -> pd.DataFrame:
    if not (valid := rows["rate"].between(0, 1)).all():
        raise InputError(f"the value {rows['rate'][~valid].iloc[0]:g} is no probability. Check its unit, and set per.")
    with np.errstate(divide="ignore"):
        return rows.assign(rate=np.minimum(-np.log1p(-rows["rate"]) / lasts, CLOSING_INTENSITY))


def _age_bands(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """The library gives a band of ages by its central age."""
    if key not in rows or len(ages := np.unique(rows[key])) < 2 or (steps := np.diff(ages)).max() <= 1:
        return rows
    edges = np.ceil(np.r_[max(ages[0] - steps[0] // 2, 0), ages[:-1] + steps / 2, ages[-1] + steps[-1] / 2])
    wide = steps.argmax()
    warn(
        f"An XTbML table skips from age {ages[wide]:g} to {ages[wide + 1]:g}. Each age was taken as the centre of a "
        f"band, such as {edges[wide + 1]:g}-{edges[wide + 2] - 1:g}."
    )
    band = np.searchsorted(ages, rows[key])
    return rows.assign(**{key: edges[band], width_column(key): np.diff(edges)[band]})
