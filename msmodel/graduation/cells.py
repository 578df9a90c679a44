"""Counts or rates pooled into the cells that a law can tell apart, and the levels that label those cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, suggest, warn
from msmodel.files import name_key
from msmodel.model.rates import CLOCKS, Floats, Points

WIDTHS = {name: "width" if name == "age" else f"{name}_width" for name in (*CLOCKS, "issue_age")}
"""The variables that data gives in bands, each with the column that holds the width of its band."""
NOT_VARIABLES = ("from", "to", "events", "exposure", "rate", "weight", "std_error", *WIDTHS.values())


def level_key(value: Any) -> float | str:
    """What two spellings of one level share: "Male" and "male ", or 1, "1" and true."""
    text = " ".join(str(value).split()).casefold()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
    return number if np.isfinite(number) else text


def level_name(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def group_name(key: Points) -> str:
    return ", ".join(f"{variable} {level_name(value)}" for variable, value in key.items())


def band_name(start: float, width: float) -> str:
    """An age band as a data file writes it."""
    if width in (0, 1):
        return f"{start:g}"
    return f"{start:g}-{start + width - 1:g}" if start % 1 == width % 1 == 0 else f"[{start:g}, {start + width:g})"


@dataclass(frozen=True)
class Levels:
    """The values that one variable takes in the data. A level of a clock lasts until the next one starts."""

    variable: str
    values: tuple[Any, ...]

    @classmethod
    def of(cls, cells: pd.DataFrame, variable: str) -> "Levels":
        return cls(variable, tuple(sorted(cells[variable].unique().tolist(), key=_sort_key)))

    def positions(self, at: Points) -> NDArray[np.intp]:
        given = np.asarray(at[self.variable])
        if self.variable in WIDTHS:
            return np.searchsorted(self.values[1:], given, side="right")
        known = {level_key(value): position for position, value in enumerate(self.values)}
        codes, distinct = pd.factorize(given.ravel(), use_na_sentinel=False)
        for value in distinct:
            if level_key(value) not in known:
                hint = suggest(value, map(level_name, self.values))
                raise InputError(f'the data has no lives with {self.variable} "{level_name(value)}". {hint}')
        return np.array([known[level_key(value)] for value in distinct], dtype=np.intp)[codes].reshape(given.shape)

    def breaks(self, clock: str) -> Floats:
        return np.array(self.values[1:] if clock == self.variable else (), dtype=float)


def _sort_key(value: Any) -> tuple[bool, Any]:
    key = level_key(value)
    return isinstance(key, str), key


def pool(rows: pd.DataFrame, variables: Sequence[str], name: str = "Rate", relative: bool = False) -> pd.DataFrame:
    """One row for each age band and value of `variables`, in order of age within each. Empty cells are left out.

    Counts give the columns events and exposure. Rates give rate and weight, and std_error if they came with one.
    """
    counted = "rate" not in rows or {"events", "exposure"} <= set(rows.columns)
    if missing := [each for each in ("age", *(("events", "exposure") if counted else ())) if each not in rows]:
        raise InputError(f"the data needs a column {missing[0]}. Give age with events and exposure, or with rate.")
    rows = rows if "width" in rows else rows.assign(width=float(counted))
    cells = pd.DataFrame({each: _numbers(rows[each]) for each in ("age", "width")})
    available = {name_key(each): each for each in rows.columns if each not in NOT_VARIABLES}
    keys = []
    for each in dict.fromkeys(variable for variable in variables if variable != "age"):
        if name_key(each) not in available:
            raise InputError(f'the data has no column "{each}" to fit by. {suggest(each, available.values())}')
        column = rows[available[name_key(each)]].rename(each)
        cells[each] = _numbers(column) if each in WIDTHS else _one_spelling(column)
        keys.append(each)
        if WIDTHS.get(each) in rows.columns:
            cells[WIDTHS[each]] = _numbers(rows[WIDTHS[each]])
            keys.append(WIDTHS[each])
    keys += ["age", "width"]
    if not counted:
        return _pool_rates(rows, cells, keys, name, relative)
    if relative:
        raise InputError("weights goes with rates that come without counts. Counts are weighted by their exposure.")
    cells = cells.assign(events=_numbers(rows["events"]), exposure=_numbers(rows["exposure"]))
    cells = cells.groupby(keys, as_index=False)[["events", "exposure"]].sum()
    if not cells["exposure"].any():
        raise InputError("the data has no exposure for this move. Add its counts, or give its rate as a number.")
    if len(unexposed := cells[(cells["exposure"] == 0) & (cells["events"] > 0)]):
        band = band_name(unexposed["age"].iloc[0], unexposed["width"].iloc[0])
        raise InputError(f"age {band} has events but no exposure. Correct it, or merge it with the next age.")
    return cells[cells["exposure"] > 0].reset_index(drop=True)


def _pool_rates(rows: pd.DataFrame, cells: pd.DataFrame, keys: list[str], name: str, relative: bool) -> pd.DataFrame:
    rates, absolute = _numbers(rows["rate"]), "std_error" in rows and not relative
    if relative or absolute:
        errors = rates if relative else _numbers(rows["std_error"])
        if not errors.all():
            what = 'rate is 0, so weights = "relative" cannot' if relative else "std_error is 0, so it cannot"
            raise InputError(f"at age {cells['age'][errors == 0].iloc[0]:g} the {what} weight the rate.")
        weights = errors**-2.0
    else:
        weights = _numbers(rows["weight"]) if "weight" in rows else np.ones(len(rows))
    if not weights.any():
        raise InputError("the data has no rates with any weight for this move.")
    if not (absolute or "weight" in rows) and (repeated := cells.duplicated(keys)).any():
        warn(
            f"{name}: several rates at age {cells['age'][repeated].iloc[0]:g} are averaged, with no exposure to "
            "weight them. To keep groups apart, add by = [...]."
        )
    cells = cells.assign(rate=rates * weights, weight=weights)[weights > 0].groupby(keys, as_index=False).sum()
    cells["rate"] /= cells["weight"]
    return cells.assign(std_error=cells["weight"] ** -0.5) if absolute else cells


def _numbers(column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        raise InputError(f'{column.name} must be a number, 0 or more, but the data has "{column[~valid].iloc[0]}".')
    return values


def _one_spelling(column: pd.Series) -> NDArray[Any]:
    if (empty := column.isna() | (column == "")).any():
        raise InputError(f"{column.name} is empty in {empty.sum():,} of the {len(column):,} rows for this move.")
    first: dict[float | str, Any] = {}
    spelling = {value: first.setdefault(level_key(value), value) for value in column.unique()}
    return column.map(spelling).to_numpy()


def widths(cells: pd.DataFrame, variable: str) -> Floats:
    """How far each cell runs. Unless told, counts at whole values of a clock cover a year; the rest are points."""
    if WIDTHS.get(variable) in cells.columns:
        return cells[WIDTHS[variable]].to_numpy()
    return np.full(len(cells), float(variable in CLOCKS and "events" in cells and (cells[variable] % 1 == 0).all()))


def centres(cells: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """The point at which a law is fitted to each cell."""
    at = {name: cells[name].to_numpy() for name in cells.columns if name not in NOT_VARIABLES}
    return {name: values + widths(cells, name) / 2 if name in WIDTHS else values for name, values in at.items()}


def span(cells: pd.DataFrame, variable: str, *, bridge_gaps: bool = True) -> Floats:
    """The stretches of `variable` that the cells cover, one (start, end) a row."""
    order = np.argsort(cells[variable].to_numpy())
    starts = cells[variable].to_numpy(dtype=float)[order]
    ends = np.maximum.accumulate(starts + widths(cells, variable)[order])
    gaps = np.flatnonzero((starts[1:] > ends[:-1] + 1e-9) & (not bridge_gaps))
    return np.column_stack([starts[np.r_[0, gaps + 1]], ends[np.r_[gaps, -1]]])
