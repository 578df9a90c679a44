"""The checks on a table of stays, each stay alone and then each life's in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import suggest, warn
from msmodel.experience import calendar
from msmodel.experience.exposure import Axis
from msmodel.experience.quality import Quality
from msmodel.experience.timing import DATES
from msmodel.files.bands import MAX_AGE
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.moves import Move

NOISE = 1e-9
LIFE = "life number"  # No column of a file keeps a space in its name.

_OLDEST_LIKELY = 120
_FAR_APART = 10


def check_times(table: pd.DataFrame, timing: list[str], garbled: pd.Series, quality: Quality) -> None:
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
        impossible = ((spans < 0) | spans.gt(table["start_age"] + NOISE, axis=0)).any(axis=1) | (axis.end > MAX_AGE)
    quality.flag("exit_before_entry", pd.Series(axis.end < axis.start, table.index))
    quality.flag("impossible_age", impossible)


def check_moves(
    table: pd.DataFrame, written: pd.DataFrame, states: Sequence[str], moves: Sequence[Move], quality: Quality
) -> None:
    unknown = table[["from", "to"]].isna() | (table[["from"]] == "").reindex(columns=["from", "to"], fill_value=False)
    hint = ""
    if (wrong := unknown.any(axis=1) & quality.sound).any():
        name = written.loc[wrong.idxmax(), unknown.loc[wrong.idxmax()].idxmax()][:60]
        hint = f'The first has "{name}". {suggest(name, states)} Give codes as labels = {{ "{name}" = "{states[0]}" }}.'
        hint += ' The state "" means censored.'
    quality.flag("unknown_state", wrong, hint)
    forbidden = (table["to"] != "") & ~pd.MultiIndex.from_frame(table[["from", "to"]]).isin(list(moves)) & quality.sound
    first = table.loc[forbidden.idxmax()]
    quality.flag("forbidden_move", forbidden, f'The first is "{first["from"]} -> {first["to"]}", not in [transitions].')


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    axis = Axis(table)
    return table.iloc[np.lexsort((axis.end, axis.start, table[LIFE]))]


def _lives(table: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
    """A number for each stay's life, and the stay's start and end."""
    axis = Axis(table)
    return table[LIFE], pd.Series(axis.start, table.index), pd.Series(axis.end, table.index)


def check_lives(table: pd.DataFrame, moves: Sequence[Move], quality: Quality) -> None:
    if "birth_date" in table:
        births = table["birth_date"]
        quality.flag("conflicting_birth", births != births.groupby(table[LIFE]).transform("first"))
        table = table[quality.sound[table.index]]
    life, start, end = _lives(table)
    quality.flag("overlap", (life == life.shift()) & (start < end.groupby(life).cummax().shift() - NOISE))
    table = table[quality.sound[table.index]]
    life, start, end = _lives(table)
    absorbed = (table["to"] != "") & ~table["to"].isin([source for source, _ in moves])
    final = end.where(absorbed).groupby(life).transform("min")
    after_the_end = (end > final + NOISE) & table["from"].isin([source for source, _ in moves])
    # Moves made on one day have no order to check.
    same_day = (start == end).groupby([life, start]).transform("sum") > 1
    follows = (life == life.shift()) & (start <= end.shift() + NOISE) & ~same_day
    previous = table["to"].mask(table["to"] == "", table["from"]).shift()
    quality.flag("broken_sequence", after_the_end | (follows & (previous != table["from"])))


def with_origins(table: pd.DataFrame) -> pd.DataFrame:
    """Unless the file says otherwise, a policy starts with its life's first stay, and a sojourn with its own row.

    A row that carries on a censored one, as when a covariate changes, carries on its sojourn too.
    """
    life, start, end = _lives(table)
    carries_on = (life == life.shift()) & (start <= end.shift() + NOISE) & (table["to"].shift() == "")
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


def follow_on(table: pd.DataFrame, moves: Sequence[Move]) -> pd.Series:
    """For a file with no `from`: a life's later row starts in the live state that its last move led to."""
    ordered = in_order(table)
    live = ordered["to"].where(ordered["to"].isin([source for source, _ in moves]))
    reached = live.groupby(ordered[LIFE]).shift().groupby(ordered[LIFE]).ffill()
    return reached.reindex(table.index).fillna(table["from"])


def warn_of_odd_ages(file: str, stays: pd.DataFrame) -> None:
    """A few lives far from all the others are usually wrong dates of birth, and they stretch any law that is fitted."""
    axis = Axis(stays)
    born = axis.scale("age").origin
    first, last = (((each - born) / axis.unit).clip(0, MAX_AGE).astype(int) for each in (axis.start, axis.end))
    present = np.bincount(first, minlength=MAX_AGE + 2) - np.bincount(last + 1, minlength=MAX_AGE + 2)
    ages = np.flatnonzero(present.cumsum())
    group = np.searchsorted(ages[1:][np.diff(ages) > _FAR_APART], first, side="right")
    odd = (np.bincount(group)[group] <= 0.02 * len(stays)) | (last > _OLDEST_LIKELY)
    if odd.any():
        usual = f"[{first[~odd].min()}, {last[~odd].max() + 1}]" if not odd.all() else f"[0, {_OLDEST_LIKELY}]"
        warn(
            f"{file}, row {stays.index[odd.argmax()]}: the age of {last[odd.argmax()]} is very old or far from all "
            f"others, as in {odd.sum():,} of the stays. Check the dates of birth, or add ages = {usual}."
        )
