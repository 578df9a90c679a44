"""Counts that are split by cause, and the sets of causes that a user may name."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.files import name_key

ALL = "all"
_FIGURES = ["events", "exposure"]


@dataclass(frozen=True, eq=False)
class CauseCounts:
    """The counts of one move, with a column `cause`. `sets` maps each name that may be chosen to its causes.

    Causes of the "move" itself compete for the same lives, so they share one exposure and their rates add up. Causes
    of "entry" to the state that the move leaves divide its lives, so each has its own exposure and they are pooled.
    """

    rows: pd.DataFrame
    cause_of: Literal["move", "entry"]
    sets: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, counts: pd.DataFrame, cause_of: Literal["move", "entry"] = "move") -> "CauseCounts":
        """From counts with a column `cause`, and optionally `group`. A row that is left out has no events."""
        if "cause" not in counts:
            raise InputError('it needs a column "cause". If yours has another name, add columns = { cause = "..." }.')
        labels = counts.reindex(columns=["cause", "group"]).map(_label)
        if (labels["cause"] == "").any():
            raise InputError(f"cause is empty at {_place(counts[labels['cause'] == ''])}. Name it, if only as other.")
        sets = _sets(labels.drop_duplicates())
        rows = counts.drop(columns="group", errors="ignore").assign(cause=labels["cause"])
        rows = rows.groupby([*_cell(rows), "cause"], as_index=False, sort=False, dropna=False)[_FIGURES].sum()
        return cls(_on_one_exposure(rows) if cause_of == "move" else rows, cause_of, sets)

    def choose(self, names: Iterable[str], *, complement: bool = False) -> tuple[str, ...]:
        """The causes that these names of causes and groups stand for, or all the others, in the order of the data."""
        chosen: set[str] = set()
        for name in names:
            if _label(name) not in self.sets:
                raise InputError(f'"{name}" names no cause or group of causes in the data. {suggest(name, self.sets)}')
            chosen.update(self.sets[_label(name)])
        return tuple(cause for cause in self.sets[ALL] if (cause in chosen) != complement)

    def together(self, causes: Iterable[str] | None = None) -> pd.DataFrame:
        """Ordinary counts for some causes, or for all. An exposure that they share counts once."""
        rows = self.rows if causes is None else self.rows[self.rows["cause"].isin(list(causes))]
        cells = rows.groupby(_cell(rows), as_index=False, sort=False, dropna=False)
        return cells.agg({"events": "sum", "exposure": "max" if self.cause_of == "move" else "sum"})


def _label(value: object) -> str:
    if pd.isna(value):
        return ""
    return name_key(f"{value:.12g}" if isinstance(value, float) else value)


def _cell(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows.columns if name not in ("cause", *_FIGURES)]


def _place(rows: pd.DataFrame) -> str:
    return f"age {rows['age'].iloc[0]:g}"


def _sets(labels: pd.DataFrame) -> dict[str, tuple[str, ...]]:
    causes = tuple(labels["cause"].unique())
    for name in {ALL, "total"}.intersection(causes):
        raise InputError(f'a cause is named "{name}". Remove the rows that add up others, or they will count twice.')
    sets = {cause: (cause,) for cause in causes}
    for group, members in labels[labels["group"] != ""].groupby("group", sort=False)["cause"]:
        if group == ALL or sets.get(group, tuple(members)) != tuple(members):
            raise InputError(f'"{group}" names a group, and also other causes than those in it. Rename one of them.')
        sets[group] = tuple(members)
    return {ALL: causes, **sets}


def _on_one_exposure(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for every cause in every cell: without its cells of no events, a cause's rate would be too high."""
    cell = _cell(rows)
    exposure = rows.groupby(cell, sort=False, dropna=False)["exposure"].transform("max")
    if (differs := ~np.isclose(rows["exposure"], exposure, rtol=1e-6)).any():
        first = rows[differs].iloc[0]
        raise InputError(
            f'at {_place(rows[differs])} the exposure of "{first["cause"]}" is {first["exposure"]:,.12g}, but another '
            f"cause has {exposure[differs].iloc[0]:,.12g}. Causes of a move share its whole exposure. If these are "
            'the causes that brought lives into the state, add cause_of = "entry".'
        )
    cells = rows.assign(exposure=exposure).drop_duplicates(cell)[[*cell, "exposure"]]
    grid = cells.merge(rows[["cause"]].drop_duplicates(), how="cross")
    return grid.merge(rows.drop(columns="exposure"), on=[*cell, "cause"], how="left").fillna({"events": 0.0})
