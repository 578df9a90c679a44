"""A file of events and central exposure, checked against the states and moves of a study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import suggest, warn
from msmodel.experience.exposure import whole_if_possible
from msmodel.experience.states import match_states
from msmodel.files import name_key, read_table, require
from msmodel.files.bands import age_bands

COLUMNS = ("from", "to", "age", "width", "events", "exposure")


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
    table["age"], table["width"] = closed_bands(path, table)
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
    for end in ("from", "to"):
        require(path, table[end] != "", f"{end} is empty. Every row names both states of its move.")
        found = match_states(table[end], states)
        if len(unknown := table[end][found.isna()]):
            problem = f"{{}} names no state of this study. {suggest(unknown.iloc[0], states)}"
            require(path, table[end] != unknown.iloc[0], problem, written)
        table[end] = found
    allowed = pd.Series(pd.MultiIndex.from_frame(table[["from", "to"]]).isin(list(moves)), table.index)
    problem = "{} is not a move of this study. Add it to [transitions], or remove its rows."
    require(path, allowed | (allowed.any() & (table["events"] == 0)), problem, written)
    if not allowed.all():
        warn(
            f"{path.name}: left out {(~allowed).sum():,} of the rows, which count no events for moves that the study "
            f"does not have. The first is row {allowed.idxmin()}, {written[allowed.idxmin()]}."
        )
    return table[allowed].copy()


def closed_bands(path: Path, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The start and width of each row's age band. A lone age covers one year."""
    start, width = age_bands(path, table["age"], table.get("width"))
    if width.isna().all() and len(steps := np.diff(np.unique(start))) > 1 and steps.min() > 1:
        first, second = np.unique(start)[:2]
        warn(
            f"{path.name}: the ages are {steps.min():g} or more years apart, and each was taken to cover one year. "
            f"If they start bands, write them as {first:g}-{second - 1:g}."
        )
    return whole_if_possible(start), whole_if_possible(width.fillna(1.0))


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
