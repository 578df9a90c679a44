"""A table of events and central exposure, checked against the states and moves of a study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.experience.cells import AMOUNTS, NOT_COVARIATES, whole_if_possible
from msmodel.experience.count_files import read_figures
from msmodel.experience.states import Moves, as_moves, match_states, states_and_moves
from msmodel.experience.timing import window_year
from msmodel.files import name_key, require
from msmodel.files.bands import age_bands, parse_band
from msmodel.files.tables import TableSource, source_path

COLUMNS = ("from", "to", "age", "width", "events", "exposure")

_NEARLY_NONE_LEFT = 100


def read_counts(
    path: TableSource,
    states: Moves | None = None,
    moves: Moves | None = None,
    *,
    move: str | None = None,
    exposure: TableSource | Mapping[str, Any] | None = None,
    across: Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[Any, str] | None = None,
    covariates: Sequence[str] | None = None,
    ages: Sequence[float] | None = None,
    window: Sequence[Any] | None = None,
    open_band: float | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Read the columns from, to, age, events and exposure. Any others are covariates, named in lower case.

    Args:
        path: A file or a DataFrame. Age 40 covers [40, 41) and "20-24" covers [20, 25).
        states: By default, those that the moves name.
        moves: Such as ["healthy -> sick, dead"].
        move: The move that is counted, for a table with no from and to. By default, the only one of `moves`.
        exposure: A second table that holds the exposure, or its settings with the table under "file".
        across: With `exposure`, a covariate whose levels are columns of both, as in {"sex": ["Female", "Male"]}.
        labels: The state for each of the file's codes.
        covariates: The other columns to keep. By default, all.
        ages, window: The two ages, and the two calendar years, between which to keep rows: [2015, 2020] is five years.
        open_band: The mean age of the exposure in a band such as 85+, at which it is then fitted. Without it, such a
            band is left out if it starts at 100 or more, and else refused.
        settings: Those of `msmodel.files.Source`, such as `columns`.

    Returns:
        The rows, with each band's start as `age`, and its `width`.

    >>> import pandas as pd
    >>> read_counts(pd.DataFrame({"Age": ["60-64"], "Events": [12], "Exposure": [900]}), moves="alive -> dead")
        from    to  age  width  events  exposure
    0  alive  dead   60      5    12.0     900.0
    """
    states, moves = states_and_moves(states, move if states is None and moves is None else moves)
    name, table = source_path(path), read_figures(path, exposure, across, settings)
    table = _match_moves(name, _with_move(name, table, moves, move), states, moves, labels)
    table = _banded(name, _in_window(name, table, window), ages, open_band)
    for column in ("events", "exposure", *table.columns.intersection(AMOUNTS)):
        require(name, table[column].notna(), f"{column} is empty. Write 0 if there was none.")
        require(name, table[column] >= 0, f"{column} is {{}}, but cannot be negative.", table[column])
    exposed = (table["exposure"] > 0) | (table["events"] == 0) | (table.get("least_exposure", 0) > 0)
    problem = "there are {} events but no exposure. Exposure is the years lived in the state that the move leaves."
    if exposure is not None and (lost := ~exposed & (table["age"] >= _NEARLY_NONE_LEFT)).any():
        warn(
            f"{name.name}, row {lost.idxmax()}: left out {table['events'][lost].sum():g} events at ages of "
            f"{_NEARLY_NONE_LEFT} or more, whose exposure is given as 0."
        )
        table, exposed = table[~lost], exposed[~lost]
    require(name, exposed, problem, table["events"])
    table = table[[*COLUMNS, *(column for column in table.columns if column not in COLUMNS)]]
    _warn_of_repeats(name, table)
    if covariates is not None:
        covariates = [covariates] if isinstance(covariates, str) else covariates
        for unknown in {*map(name_key, covariates)}.difference(table.columns):
            raise InputError(f'{name.name} has no covariate "{unknown}". {suggest(unknown, table.columns[6:])}')
        table = table.filter([*dict.fromkeys([*COLUMNS, *map(name_key, covariates), *NOT_COVARIATES])])
    return table.reset_index(drop=True)


def _with_move(path: Path, table: pd.DataFrame, moves: Sequence[tuple[str, str]], move: str | None) -> pd.DataFrame:
    absent = [end for end in ("from", "to") if end not in table]
    if move is not None and len(absent) < 2:
        raise InputError(f"{path.name} names the move in each row, so it needs no setting move. Remove that.")
    if not absent:
        return table
    meant = moves if move is None else as_moves(move)
    if len(meant) != 1 or len(absent) == 1:
        raise InputError(
            f'{path.name}: there is no column "{absent[0]}". If it goes by another name, add columns = {{ {absent[0]} '
            f'= "Its name" }}. If the file counts one move, add move = "{" -> ".join(moves[0])}" or another.'
        )
    return table.assign(**{"from": meant[0][0], "to": meant[0][1]})


def _in_window(path: Path, table: pd.DataFrame, window: Sequence[Any] | None) -> pd.DataFrame:
    if window is None:
        return table
    if "year" not in table or table["year"].dtype.kind not in "if":
        raise InputError(f'a window needs a column "year" of calendar years, which {path.name} lacks.')
    first, last = map(window_year, window)
    return _between(path, table, "year", table["year"], table.get("year_width", 1), first, last)


def _between(
    path: Path, table: pd.DataFrame, scale: str, start: pd.Series, width: Any, low: float, high: float
) -> pd.DataFrame:
    end = start + width
    inside, outside = (start >= low) & (end <= high), (end <= low) | (start >= high)
    require(
        path,
        inside | outside,
        f"its band from {scale} {{}} is cut by the limits {low:g} and {high:g}. Move them.",
        start,
    )
    if not inside.any():
        raise InputError(f"no row of {path.name} has its {scale} between {low:g} and {high:g}.")
    return table[inside].copy()


def _banded(path: Path, table: pd.DataFrame, ages: Sequence[float] | None, open_band: float | None) -> pd.DataFrame:
    """The table with numbers for its age bands. An open one is closed, left out or refused."""
    codes, distinct = pd.factorize(table["age"])
    start, width = (pd.Series(each[codes], table.index) for each in np.array([*map(parse_band, distinct)]).T)
    is_open = np.isinf(width)
    if open_band is not None:
        if not is_open.any():
            warn(f"{path.name} has no open band such as 85+, so open_band changes nothing.")
        require(
            path,
            ~(is_open & (start >= open_band)),
            f'open_band is {open_band:g}, which is not within "{{}}".',
            table["age"],
        )
        # The band that has that age for its midpoint.
        closed = "[" + start.astype(str) + ", " + (2 * open_band - start).astype(str) + ")"
        table = table.assign(age=table["age"].mask(is_open, closed))
    elif is_open.any():
        unwanted = is_open & (start >= (np.inf if ages is None else ages[1]))
        problem = (
            'age "{}" has no upper end, so it has no centre to fit at. Give the mean age of its exposure, as in '
            f"open_band = {start[is_open].min() + 5:g}, or leave it out with ages = [0, {start[is_open].min():g}]."
        )
        require(path, ~is_open | unwanted | ((start >= _NEARLY_NONE_LEFT) & ~is_open.all()), problem, table["age"])
        if len(lost := table[is_open & ~unwanted]):
            warn(
                f'{path.name}: the open band "{lost["age"].iloc[0]}" has no centre to fit at, and was left out with '
                f"its {lost['events'].sum():,.6g} events. To keep it, give the mean age of its exposure as open_band."
            )
        table = table[~is_open].copy()
    table["age"], table["width"] = closed_bands(path, table)
    return table if ages is None else _between(path, table, "age", table["age"], table["width"], *ages)


def _match_moves(
    path: Path,
    table: pd.DataFrame,
    states: Sequence[str],
    moves: Sequence[tuple[str, str]],
    labels: Mapping[Any, str] | None,
) -> pd.DataFrame:
    written = '"' + table["from"] + '" -> "' + table["to"] + '"'
    for end in ("from", "to"):
        require(path, table[end] != "", f"{end} is empty. Every row names both states of its move.")
        found = match_states(table[end], states, labels)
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
    keys = [name for name in table.columns if name not in ("events", "exposure", *AMOUNTS)]
    if (repeats := table.duplicated(keys)).any():
        warn(
            f"{path.name}, row {repeats.idxmax()}: an earlier row has the same move, age and covariates. "
            f"Such rows ({repeats.sum():,} in all) are added together, so remove any that are copies."
        )
