"""Checks that the tables of matrices, visits and shares have in common. `name` is the table's, for messages."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.files import require
from msmodel.graduation.cells import level_key
from msmodel.model.fields import MAX_YEARS

MOST_GROUPS = 20_000
REACH = NormalDist().inv_cdf(0.975)
"""How many standard errors a 95% interval reaches either way."""


def require_columns(table: pd.DataFrame, columns: Sequence[str], name: str) -> None:
    for column in columns:
        if column not in table:
            raise InputError(f'{name} has no column "{column}". {suggest(column, table.columns)}')
    if table.empty:
        raise InputError(f"{name} has no rows.")


def require_ages(ages: pd.Series, name: str) -> None:
    require(name, ages.notna(), "age is empty. Every row needs one.")
    require(name, ages.between(0, MAX_YEARS), f"age is {{}}, but must lie from 0 to {MAX_YEARS}.", ages)


def covariate(column: pd.Series, name: str) -> pd.Series:
    """The column with no gaps, and with one spelling of each level."""
    empty = f"{column.name} is empty. Fill it in, or remove the column."
    require(name, column.notna(), empty)
    if pd.api.types.is_numeric_dtype(column):
        return column
    codes, distinct = pd.factorize(column)
    first: dict[float | str, Any] = {}
    spellings = np.array([first.setdefault(level_key(each), each) for each in distinct], dtype=object)
    require(name, pd.Series((spellings != "")[codes], column.index), empty)
    return pd.Series(spellings[codes], column.index, dtype=object, name=column.name)


def groups_of(table: pd.DataFrame, columns: list[str], name: str) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows that share their values of `columns`, in the order of those values."""
    if not columns:
        yield {}, table
        return
    groups = table.groupby([covariate(table[column], name) for column in columns])
    if groups.ngroups > MOST_GROUPS:
        raise InputError(
            f"{name} has {groups.ngroups:,} combinations of {', '.join(columns)}, and the limit is {MOST_GROUPS:,}."
        )
    for values, rows in groups:
        yield dict(zip(columns, values, strict=True)), rows
