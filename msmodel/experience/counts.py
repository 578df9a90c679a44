"""A file of events and central exposure, checked against the states and moves of a study."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import suggest, warn
from msmodel.files import name_key, read_table, require

COLUMNS = ("from", "to", "age", "width", "events", "exposure")
MAX_AGE = 150

_AGE = re.compile(r"\d+(?:[.,]\d+)?")
_BAND = re.compile(r"(\d+) ?(?:[-\u2010-\u2015\u2212]+|to|\.\.) ?(\d+)", re.IGNORECASE)
_INTERVAL = re.compile(r"\[ ?(\d+(?:\.\d+)?) ?[,;] ?(\d+(?:\.\d+)?) ?\)")


def read_counts(
    path: str | Path, states: Sequence[str], moves: Sequence[tuple[str, str]], **settings: Any
) -> pd.DataFrame:
    """Read the columns from, to, age, events and exposure. Any others are covariates, named in lower case.

    Age 40 covers [40, 41) and "20-24" covers [20, 25). The result gives each band's start as `age`, and its `width`.
    `settings` are those of `msmodel.files.Source`.
    """
    path = Path(path)
    table = read_table(
        path,
        required=("from", "to", "age", "events", "exposure"),
        numbers=("events", "exposure", "width"),
        text=("from", "to", "age"),
        **settings,
    ).rename(columns=name_key)
    table = _match_moves(path, table, states, moves)
    table["age"], table["width"] = _age_bands(path, table)
    for name in ("events", "exposure"):
        require(path, table[name].notna(), f"{name} is empty. Write 0 if there was none.")
        require(path, table[name] >= 0, f"{name} is {{}}, but cannot be negative.", table[name])
    problem = "there are {} events but no exposure. Exposure is the years lived in the state that the move leaves."
    require(path, (table["exposure"] > 0) | (table["events"] == 0), problem, table["events"])
    table = table[[*COLUMNS, *(name for name in table.columns if name not in COLUMNS)]]
    _warn_of_repeats(path, table)
    return table.reset_index(drop=True)


def _match_moves(
    path: Path, table: pd.DataFrame, states: Sequence[str], moves: Sequence[tuple[str, str]]
) -> pd.DataFrame:
    written = '"' + table["from"] + '" -> "' + table["to"] + '"'
    spellings = {name_key(state): state for state in states}
    for end in ("from", "to"):
        require(path, table[end] != "", f"{end} is empty. Every row names both states of its move.")
        found = {name: name if name in states else spellings.get(name_key(name)) for name in table[end].unique()}
        if unknown := [name for name, state in found.items() if state is None]:
            problem = f"{{}} names no state of this study. {suggest(unknown[0], states)}"
            require(path, table[end] != unknown[0], problem, written)
        table[end] = table[end].map(found)
    allowed = pd.Series(pd.MultiIndex.from_frame(table[["from", "to"]]).isin(list(moves)), table.index)
    problem = "{} is not a move of this study. Add it to [transitions], or remove its rows."
    require(path, allowed | (allowed.any() & (table["events"] == 0)), problem, written)
    if not allowed.all():
        warn(
            f"{path.name}: left out {(~allowed).sum():,} of the rows, which count no events for moves that the study "
            f"does not have. The first is row {allowed.idxmin()}, {written[allowed.idxmin()]}."
        )
    return table[allowed].copy()


def _parse_band(text: str) -> tuple[float, float]:
    """A band's start and width. A lone age has no width of its own, and what is no band has neither."""
    text = " ".join(text.lstrip("'").split())
    if _AGE.fullmatch(text):
        return float(text.replace(",", ".")), np.nan
    if found := _BAND.fullmatch(text):
        return float(found[1]), float(found[2]) + 1 - float(found[1])
    if found := _INTERVAL.fullmatch(text):
        return float(found[1]), float(found[2]) - float(found[1])
    return np.nan, np.nan


def _age_bands(path: Path, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    written = table["age"]
    codes, distinct = pd.factorize(written)
    start, width = (pd.Series(each[codes], table.index) for each in np.array([*map(_parse_band, distinct)]).T)
    problem = 'age "{}" has no upper end, so it has no centre to fit at. Close the band, as in 85-94.'
    require(path, ~written.str.contains(r"(?i)\+$|over|^>"), problem, written)
    problem = 'age "{}" is neither an age, such as 40, nor a band, such as 20-24.'
    require(path, start.notna(), problem, written)
    if "width" in table:
        agree = width.isna() | table["width"].isna() | np.isclose(width, table["width"])
        require(path, agree, 'age "{}" does not span the width in its row.', written)
        width = width.fillna(table["width"])
    elif width.isna().all() and len(steps := np.diff(np.unique(start))) > 1 and steps.min() > 1:
        first, second = np.unique(start)[:2]
        warn(
            f"{path.name}: the ages are {steps.min():g} or more years apart, and each was taken to cover one year. "
            f"If they start bands, write them as {first:g}-{second - 1:g}."
        )
    width = width.fillna(1.0)
    require(path, width > 0, 'the band at age "{}" must end after it starts.', written)
    require(path, start + width <= MAX_AGE + 1, f'age "{{}}" is beyond {MAX_AGE}, the limit.', written)
    _refuse_shared_ends(path, written, start, width)
    return _whole_if_possible(start), _whole_if_possible(width)


def _whole_if_possible(values: pd.Series) -> pd.Series:
    return values.astype(int) if (values % 1 == 0).all() else values


def _refuse_shared_ends(path: Path, written: pd.Series, start: pd.Series, width: pd.Series) -> None:
    """Bands written 20-25, 25-30 would each be read a year too wide, and fitted half a year too old."""
    banded = written.str.contains(r"^\d+\D+\d+$") & (width > 1)
    last = start + width - 1
    if not (last + 1)[banded].isin(start).any():
        problem = 'age "{}" includes the age at which the next band starts. Write bands as 20-24, 25-29.'
        require(path, ~(banded & last.isin(start[banded])), problem, written)


def _warn_of_repeats(path: Path, table: pd.DataFrame) -> None:
    for name, column in table.drop(columns=list(COLUMNS)).items():
        labels = [value for value in column.unique() if name_key(value) in ("total", "all", "both", "subtotal")]
        if labels and column.nunique() > 2:
            warn(
                f'{path.name}, row {(column == labels[0]).idxmax()}: {name} is "{labels[0]}". '
                "If such rows add up the others, remove them, or their lives will count twice."
            )
    keys = [name for name in table.columns if name not in ("events", "exposure")]
    if (repeats := table.duplicated(keys)).any():
        warn(
            f"{path.name}, row {repeats.idxmax()}: an earlier row has the same move, age and covariates. "
            f"Such rows ({repeats.sum():,} in all) are added together, so remove any that are copies."
        )
