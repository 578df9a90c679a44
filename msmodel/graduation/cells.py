"""Counts pooled into the cells that a law can tell apart, and the levels that label those cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, suggest
from msmodel.files import name_key
from msmodel.model.rates import CLOCKS, Floats, Points

NOT_VARIABLES = ("from", "to", "width", "events", "exposure")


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
    if width == 1:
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
        if self.variable in CLOCKS:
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


def pool(counts: pd.DataFrame, variables: Sequence[str]) -> pd.DataFrame:
    """One row for each age band and value of `variables`, in order of age within each. Empty cells are left out."""
    if missing := [name for name in ("age", "events", "exposure") if name not in counts]:
        raise InputError(f"the counts need a column {missing[0]}.")
    counts = counts if "width" in counts else counts.assign(width=1.0)
    cells = pd.DataFrame({name: _numbers(counts[name]) for name in ("age", "width", "events", "exposure")})
    available = {name_key(name): name for name in counts.columns if name not in NOT_VARIABLES}
    covariates = [name for name in dict.fromkeys(variables) if name != "age"]
    for name in covariates:
        if name_key(name) not in available:
            raise InputError(f'the data has no column "{name}" to fit by. {suggest(name, available.values())}')
        column = counts[available[name_key(name)]].rename(name)
        cells[name] = _numbers(column) if name in CLOCKS else _one_spelling(column)
    cells = cells.groupby([*covariates, "age", "width"], as_index=False)[["events", "exposure"]].sum()
    if not cells["exposure"].any():
        raise InputError("the data has no exposure for this move. Add its counts, or give its rate as a number.")
    if len(unexposed := cells[(cells["exposure"] == 0) & (cells["events"] > 0)]):
        band = band_name(unexposed["age"].iloc[0], unexposed["width"].iloc[0])
        raise InputError(f"age {band} has events but no exposure. Correct it, or merge it with the next age.")
    return cells[cells["exposure"] > 0].reset_index(drop=True)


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
    """How far each cell runs. Whole values of a clock cover a year, as ages do; any other value is a point."""
    if variable == "age":
        return cells["width"].to_numpy()
    return np.full(len(cells), float(variable in CLOCKS and (cells[variable] % 1 == 0).all()))


def centres(cells: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """The point at which a law is fitted to each cell."""
    at = {name: cells[name].to_numpy() for name in cells.columns if name not in NOT_VARIABLES}
    return {name: values + widths(cells, name) / 2 if name in CLOCKS else values for name, values in at.items()}


def span(cells: pd.DataFrame, variable: str, *, bridge_gaps: bool = True) -> Floats:
    """The stretches of `variable` that the cells cover, one (start, end) a row."""
    order = np.argsort(cells[variable].to_numpy())
    starts = cells[variable].to_numpy(dtype=float)[order]
    ends = np.maximum.accumulate(starts + widths(cells, variable)[order])
    gaps = np.flatnonzero((starts[1:] > ends[:-1] + 1e-9) & (not bridge_gaps))
    return np.column_stack([starts[np.r_[0, gaps + 1]], ends[np.r_[gaps, -1]]])
