"""A table of rates as it was published, long or wide, made into one tidy row for each rate."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files.bands import age_bands, parse_band
from msmodel.files.cells import Grid
from msmodel.files.header import distinct_names, find_column, name_key
from msmodel.files.reading import DURATIONS, ENTRY, Reading, Request
from msmodel.files.rows import require
from msmodel.files.tables import table_from_grid
from msmodel.files.wide import ULTIMATE, Spread, find_spread
from msmodel.model.fields import as_years
from msmodel.model.table import AGE_KEYS, width_column

BANDED = (*AGE_KEYS, *DURATIONS, "year")
_WIDTHS = [*map(width_column, BANDED)]
_REMARKS = r"(?:note|remark|comment|source|description)s?"
_NUMBER = r"-?(?:0|[1-9]\d*)(?:\.\d+)?"
_LIFE_TABLE = r"n?_?[mqpladte]_?\(?x\)?"
_SPELLINGS = {
    "age": r"x|age_?\(?x\)?|(?:exact|attained)_age|age_(?:band|group|\(years\))",
    "issue_age": r"(?:age_)?\[x\]|iss\.?_age|age_at_(?:issue|selection)|select_age",
    "entry_age": r"age_at_(?:disablement|disability|onset|claim)",
    "year": r"calendar_year",
}
_USUAL_RATE = {"probability": r"n?_?q_?\(?x\)?", "intensity": r"n?_?mu?_?\(?x\)?", "survivors": r"l_?\(?x\)?"}


def wanted_names(request: Request) -> list[str]:
    """What the header row may hold. A name in two header rows, such as "Males qx", has its last word there."""
    theirs = [*request.columns.values(), *(request.headings or {}).values()]
    return ["rate", "x", "qx", *BANDED, *_WIDTHS, *theirs, *(word for name in theirs for word in name.split()[-1:])]


def arrange(path: Path, grid: Grid, request: Request, settings: dict[str, Any]) -> Reading:
    notes: list[str] = []
    with located(path.name):
        if request.part is not None:
            raise InputError("it is not XTbML, so it has no parts. For a workbook, use sheet.")
        grid, keyed = _named_keys(grid, request)
        spread = find_spread(grid, request, keyed)
    if spread is None:
        rows, chosen = _long(path, grid, request, keyed, settings)
    else:
        rows, chosen = _stacked(path, grid, request, keyed, spread, settings), True
        notes.append(f"its columns are values of {spread.across}")
        request = replace(request, unit=request.unit or spread.unit, select_by=request.select_by or spread.select_by)
    if request.holds is None:
        raise InputError(
            f'holds is missing. Say whether {path.name} holds "intensity", annual "probability", "survivors", or a '
            'plain "value" such as a factor.'
        )
    rows = _keys_only(path, _where(path, rows, request), request, spread, chosen, notes)
    rows = rows.assign(rate=rows["rate"] / (request.per or 1))
    ultimate = None
    if spread is not None and spread.across in DURATIONS:
        with located(path.name):
            rows, ultimate, request = _select_and_ultimate(rows, spread.across, request)
    elif request.select_by or request.ultimate_by:
        raise InputError(
            f"{path.name}: select_by and ultimate_by are for a table with a column for each duration. "
            'If its ages are those at issue, add columns = { issue_age = "age" }.'
        )
    if (request.unit or request.counts_from is not None) and not any(clock in rows for clock in DURATIONS):
        raise InputError(
            f"{path.name}: unit and counts_from need a column of time or sojourn. Name it, as in "
            'columns = { sojourn = "Month" }.'
        )
    rows = _bands(path, rows, request)
    if ultimate is not None and spread is not None:
        rows, ultimate = _aligned(rows, _bands(path, ultimate, request), spread.across, request)
    _warn_of_doubts(path, rows, request)
    return Reading(rows, request.holds or "value", ultimate, request.period, notes)


def _named_keys(grid: Grid, request: Request) -> tuple[Grid, dict[int, str]]:
    """The columns that are keys, by position: those that the user names, and those with a usual name."""
    header = [" ".join(name.replace("\ufeff", "").split()) for name in grid.header]
    keyed = {}
    for ours, theirs in request.columns.items():
        if ours != "rate" and theirs.strip() and (place := find_column(header, theirs, grid.above)) is not None:
            keyed[place] = name_key(ours)
    # In a table made for us, a name such as age_band is a column of the policies.
    published = {"age": r"x|age_?\(?x\)?"} if "rate" in request.columns else _SPELLINGS
    spellings = {} if "rate" in map(name_key, header) else published
    listed = {name_key(key) for key in request.keys or ()} - set(BANDED)
    for patterns in ({key: key for key in (*BANDED, *_WIDTHS)}, spellings):
        for key, pattern in patterns.items():
            places = [place for place, name in enumerate(header) if re.fullmatch(pattern, name_key(name))]
            places = [place for place in places if place not in keyed and name_key(header[place]) not in listed]
            rivals = {key} if patterns is not spellings or key == "year" else set(AGE_KEYS)
            # Each of several blocks may repeat the ages.
            if places and rivals.isdisjoint(keyed.values()) and _all_alike(grid, places):
                keyed[places[0]] = key
                header = [f"{name} (again)" if place in places[1:] else name for place, name in enumerate(header)]
    numbered = [place for place, name in enumerate(header) if np.isfinite(parse_band(name)[0])]
    if not keyed and len(numbered) > 1 and numbered[0] > 0 and len(grid.columns) >= numbered[0]:
        # The corner of a wide table is often empty, or names both of its sides.
        corner = numbered[0] - 1
        first = parse_band(next(filter(None, grid.columns[corner].text.to_pylist()), ""))[0]
        if np.isfinite(first) and re.fullmatch(r"|.*[\\/].*", header[corner]):
            header[corner] = keyed[corner] = "year" if first > 1500 else "age"
    return replace(grid, header=header), keyed


def _all_alike(grid: Grid, places: list[int]) -> bool:
    return all(
        place < len(grid.columns) and grid.columns[place].text.equals(grid.columns[places[0]].text)
        for place in places[1:]
    )


def _typed(path: Path, grid: Grid, names: dict[str, str], rates: list[str], settings: dict[str, Any]) -> pd.DataFrame:
    options: dict[str, Any] = {key: settings.get(key) for key in ("decimal", "missing")}
    rows = table_from_grid(
        path, grid, required=rates, numbers=[*rates, *_WIDTHS], text=BANDED, columns=names, **options
    )
    keys = [name if name in rates else name_key(name) for name in rows.columns]
    return rows.set_axis([key if keys.count(key) == 1 else name for key, name in zip(keys, rows, strict=True)], axis=1)


def _long(
    path: Path, grid: Grid, request: Request, keyed: dict[int, str], settings: dict[str, Any]
) -> tuple[pd.DataFrame, bool]:
    """The rows, and whether their rate is one column chosen among others."""
    own = distinct_names(grid.header, grid.above)
    names = {key: own[place] for place, key in keyed.items()} | {
        name_key(key): name for key, name in request.columns.items()
    }
    if "rate" not in names and "rate" not in map(name_key, own):
        usual = _USUAL_RATE.get(request.holds or "", "value|factor")
        # In a life table lx is the survivors, and Lx the years that they live.
        alike = {name for name in grid.header if re.fullmatch(usual, name)}
        alike = alike or {name for name in grid.header if re.fullmatch(usual, name_key(name))}
        names |= {"rate": alike.pop()} if len(alike) == 1 else {}
    return _typed(path, grid, names, ["rate"], settings), "rate" in names


def _stacked(
    path: Path, grid: Grid, request: Request, keyed: dict[int, str], spread: Spread, settings: dict[str, Any]
) -> pd.DataFrame:
    """The columns of rates, one under another. The age of an ultimate rate, if given, is `attained`."""
    own = distinct_names(grid.header, grid.above)
    names = {key: own[place] for place, key in keyed.items()}
    names |= {name_key(key): name for key, name in request.columns.items() if key != "rate"}
    rates = {own[place]: value for place, value in spread.values.items()}
    if spread.across in names or len(set(spread.values.values())) < len(spread.values):
        raise InputError(f"{path.name} gives some {spread.across} twice, in its headings or in a column. Check across.")
    rows = _typed(path, grid, names | {name: name for name in rates}, [*rates], settings)
    if spread.attained is not None:
        rows = rows.rename(columns={name_key(own[spread.attained]): "attained"})
    others = rows.drop(columns=[*rates])
    # Headings such as terms are matched as numbers, as they would be in a column. A leading 0 marks a code.
    numeric = spread.across not in BANDED and all(re.fullmatch(_NUMBER, str(each)) for each in rates.values())
    keys = {name: float(value) if numeric else value for name, value in rates.items()}
    return pd.concat([others.assign(**{spread.across: key, "rate": rows[name]}) for name, key in keys.items()])


def _where(path: Path, rows: pd.DataFrame, request: Request) -> pd.DataFrame:
    for name, value in (request.where or {}).items():
        if (key := name_key(name)) not in rows:
            raise InputError(f'{path.name} has no column "{name}" for where. {suggest(name, rows.columns)}')
        texts = rows[key].astype(str).str.casefold().str.removesuffix(".0")
        if not (kept := texts == str(value).casefold().removesuffix(".0")).any():
            raise InputError(f'{path.name} has no rows where {name} is "{value}". {suggest(value, texts.unique())}')
        rows = rows[kept.to_numpy()].drop(columns=key)
    return rows


def _keys_only(
    path: Path, rows: pd.DataFrame, request: Request, spread: Spread | None, chosen: bool, notes: list[str]
) -> pd.DataFrame:
    """A column that tells no two rows apart is no key. One with a single value, such as "male", still limits use."""
    across = [spread.across, "attained"] if spread else []
    if request.keys is not None:
        for key in request.keys:
            if name_key(key) not in rows:
                raise InputError(f'{path.name} has no column "{key}". {suggest(key, rows.columns)}')
        kept = dict.fromkeys([*map(name_key, request.keys), *across])
        return rows.filter([*kept, *map(width_column, kept), "rate"])
    others = [name for name in rows.columns if name not in (*BANDED, *_WIDTHS, *across, "rate")]
    named = [name for name in others if re.fullmatch(_REMARKS, name)]
    figures = [name for name in others if chosen and re.fullmatch(_LIFE_TABLE, name_key(name).rpartition("_")[2])]
    varied = [name for name in others if name not in named + figures and rows[name].nunique(dropna=False) > 1]
    keys = rows.columns.difference(["rate", *named, *figures, *varied]).tolist()
    unique = keys and not rows.duplicated(keys).any()
    dropped = named + figures + (varied if unique else [])
    # Whoever picks one column of figures means to leave the others.
    if remarks := [name for name in dropped if not (chosen and pd.api.types.is_numeric_dtype(rows[name]))]:
        warn(f"{path.name}: {', '.join(remarks)} was not taken for a key. To choose the keys, list them in keys.")
    elif dropped:
        notes.append(f"{len(dropped)} other column{'s' * (len(dropped) > 1)} of figures left out")
    return rows.drop(columns=dropped)


def _select_and_ultimate(
    rows: pd.DataFrame, clock: str, request: Request
) -> tuple[pd.DataFrame, pd.DataFrame | None, Request]:
    """The select rows by age at entry, or still by attained age, and the ultimate rows by the age in their row."""
    entry, headings = ENTRY[clock], rows[clock].unique().tolist()
    if request.counts_from is None and np.nanmin([np.inf, *(parse_band(each)[0] for each in headings)]) == 1:
        if ULTIMATE not in headings:
            raise InputError(
                "its first column is headed 1. Add counts_from = 1 if that is the first period, or counts_from = 0 "
                "if one has already passed."
            )
        request = replace(request, counts_from=1)
    if "age" in rows and request.select_by is None:
        raise InputError(
            'say whether the age of each row is that at the start, with select_by = "issue age", or that reached in '
            'each column, with select_by = "attained age".'
        )
    attained = "age" in rows and request.select_by == "attained age"
    rows = rows if attained else rows.rename(columns={"age": entry})
    last = headings[-1]
    if ULTIMATE not in headings and last.endswith("+") and (attained or request.ultimate_by or "attained" in rows):
        rows[clock] = rows[clock].replace(last, ULTIMATE)
    later = (rows[clock] == ULTIMATE).to_numpy()
    if not later.any():
        if last.endswith("+") and entry in rows and request.holds != "value":
            warn(
                f'The column "{last}" was read as one rate for ever after, at each age at entry. If it is an ultimate '
                'column, which a life follows downwards, add ultimate_by = "issue age".'
            )
        return rows.drop(columns="attained", errors="ignore"), None, request
    if "age" not in rows and entry not in rows:
        raise InputError('its ultimate column needs ages. Name their column, as in columns = { age = "x" }.')
    ultimate = rows[later].drop(columns=clock).rename(columns={entry: "age"})
    if "attained" in rows:
        ultimate["age"] = ultimate.pop("attained").astype(object).map(lambda age: "" if pd.isna(age) else str(age))
        request = replace(request, ultimate_by="attained age")
    request = replace(request, ultimate_by=request.ultimate_by or ("attained age" if attained else "issue age"))
    rows, age = rows[~later].drop(columns="attained", errors="ignore"), "age" if attained else entry
    # The ultimate column may run on below the select rows.
    return rows[(rows[age] != "") | rows["rate"].notna()], ultimate.dropna(subset="rate"), request


def _aligned(
    rows: pd.DataFrame, ultimate: pd.DataFrame, clock: str, request: Request
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Select rows by the age at entry, and ultimate ones by attained age."""
    entry, starts = ENTRY[clock], np.unique(rows[clock])
    years = starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else request.unit or 1)
    if "age" in rows:
        rows = rows.assign(age=rows["age"] - np.floor(rows[clock])).rename(columns={"age": entry})
    if request.ultimate_by == "issue age":
        ultimate = ultimate.assign(age=ultimate["age"] + years)
    if request.holds == "survivors":  # Each select row ends with the ultimate survivors that it joins.
        ends = ultimate.assign(age=ultimate["age"] - years, **{clock: years}).rename(columns={"age": entry})
        rows = pd.concat([rows, ends[ends[entry].isin(rows[entry])]])
    return rows, ultimate


def _bands(path: Path, rows: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Each age, duration and year as a number, with the width of its band if any is stated."""
    lines, rows = rows.index, rows.reset_index(drop=True)
    others = [name for name in rows.columns if name not in (*BANDED, *_WIDTHS, "rate")]
    for key in rows.columns.intersection(BANDED):
        written, stated = rows[key].set_axis(lines), rows.get(width_column(key))
        stated = None if stated is None else stated.set_axis(lines)
        require(path, written != "", f"{key} is empty. Fill it in.")
        if key in AGE_KEYS:
            start, width = age_bands(path, written, stated, open_ended=True)
        else:
            start, width = _durations(path, written, request if key in DURATIONS else Request())
            width = width if stated is None else stated * ((request.unit or 1) if key in DURATIONS else 1)
        groups = [rows[name].to_numpy() for name in others] or np.zeros(len(rows))
        following = start.groupby(groups, dropna=False).transform(_next_key)
        meets = width.isna() | following.isna() | np.isclose(start + width, following)
        require(path, meets, f'{key} "{{}}" does not end where the next band starts. Leave no gap or overlap.', written)
        rows[key] = start.to_numpy()
        if width.notna().any():
            rows[width_column(key)] = width.fillna((request.unit or 1.0) if key in DURATIONS else 1.0).to_numpy()
    return rows.set_axis(lines)


def _next_key(starts: pd.Series) -> np.ndarray:
    distinct = np.unique(starts)
    return np.r_[distinct, np.nan][np.searchsorted(distinct, starts) + 1]


def _durations(path: Path, written: pd.Series, request: Request) -> tuple[pd.Series, pd.Series]:
    """Numbers, periods such as "13 weeks", and bands. Those written 0-1, 1-2 share their ends; 0-4, 5-9 do not."""

    def parse(text: str) -> tuple[float, float, bool, bool]:
        if found := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(?:[-\u2010-\u2015\u2212]|to) ?(\d+(?:[.,]\d+)?)", text):
            start, end = (float(each.replace(",", ".")) for each in found.groups())
            return start, end - start, True, True
        if re.fullmatch(r"(?i)[\d.]+ ?(?:day|week|month|quarter|year)s?", text):
            return as_years(text), np.nan, False, False
        return *parse_band(text), False, True

    codes, distinct = pd.factorize(written)
    with located(path.name):
        parsed = np.array([parse(text) for text in distinct], dtype=float)[codes]
    start, width, ranged, counted = (pd.Series(each, written.index) for each in parsed.T)
    require(path, start.notna(), f'{written.name} "{{}}" is not a number, a period or a band such as 1-2.', written)
    shares_ends = ((ranged > 0) & (width > 0) & (start + width).round(9).isin(start.round(9))).any()
    start, unit = start - counted * (request.counts_from or 0), np.where(counted, request.unit or 1, 1)
    require(path, start >= 0, f'{written.name} "{{}}" comes before the first, which counts_from gives.', written)
    return start * unit, (width + ranged * (not shares_ends)) * unit


def _warn_of_doubts(path: Path, rows: pd.DataFrame, request: Request) -> None:
    if request.holds == "value":
        return
    abridged = "age" in rows and np.unique(rows["age"])[:4].tolist() == [0, 1, 5, 10]
    if abridged and request.holds == "probability" and request.period is None:
        warn(
            f"{path.name} has the ages of an abridged life table, and its probabilities were read as annual. If "
            'each is for its whole band, add period = "band"; or confirm with period = 1.'
        )
    for name in rows.columns.intersection(["duration", "policy_year"]):
        warn(
            f"{path.name}: {name} is matched with a column of the policies, and never advances. If it is the time "
            f'since issue, add columns = {{ time = "{name}" }}, with counts_from = 1 if 1 is the first year.'
        )
    if request.extend and request.counts_from is None and "time" in rows and rows["time"].min() == 1:
        warn(
            f"{path.name} starts at time 1, so extend gives its first row to the first two years. If the rows are "
            "policy years, add counts_from = 1; or confirm with counts_from = 0."
        )
