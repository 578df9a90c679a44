"""Cells of data: their bands, the points at which laws are fitted to them, and the levels that label them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, suggest
from msmodel.experience.cells import SCALES, centre_column
from msmodel.model.rates import CLOCKS, Floats, Points
from msmodel.model.table import width_column

WIDTHS = {name: width_column(name) for name in SCALES}
"""The variables that data gives in bands, each with the column that holds the width of its band."""
CENTRES = {name: centre_column(name) for name in SCALES}
"""The columns that may give the mean of each of those variables over a cell's exposure."""
OFFSET = "offset_rate"
"""The column that holds the mean rate of a standard table in each cell."""
_MEASURES = ("events", "exposure", "least_exposure", "rate", "weight", "std_error", OFFSET)
NOT_VARIABLES = ("from", "to", *_MEASURES, *WIDTHS.values(), *CENTRES.values())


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


def numeric(variable: str, at: Points) -> Floats:
    try:
        return np.asarray(at[variable], dtype=float)
    except (TypeError, ValueError):
        text = next((each for each in np.ravel(at[variable]) if isinstance(level_key(each), str)), "")
        raise InputError(f'{variable} must be a number here, but one value is "{text}".') from None


def widths(cells: pd.DataFrame, variable: str) -> Floats:
    """How far each cell runs. Unless told, counts at whole values of a clock cover a year; the rest are points."""
    if WIDTHS.get(variable) in cells.columns:
        return cells[WIDTHS[variable]].to_numpy()
    return np.full(len(cells), float(variable in CLOCKS and "events" in cells and (cells[variable] % 1 == 0).all()))


def centres(cells: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """The point at which a law is fitted to each cell: its centre of exposure if known, and else its midpoint.

    `cells` is a frame such as `fit.cells`. Returns an array for each variable, to give to a rate.

    >>> cells = pd.DataFrame({"age": [70, 80], "width": [10, 25], "centre": [None, 83.4]})
    >>> centres(cells)["age"].tolist()
    [75.0, 83.4]
    """
    at = {name: cells[name].to_numpy() for name in cells.columns if name not in NOT_VARIABLES or name == OFFSET}
    for name in at.keys() & WIDTHS.keys():
        at[name] = at[name] + widths(cells, name) / 2
        if CENTRES[name] in cells:
            known = cells[CENTRES[name]].to_numpy(dtype=float)
            at[name] = np.where(np.isnan(known), at[name], known)
    return at


def cell_weights(cells: pd.DataFrame) -> Floats:
    known = cells.columns.intersection(["exposure", "weight"])
    return cells[known[0]].to_numpy(dtype=float) if len(known) else np.ones(len(cells))


def band_centres(cells: pd.DataFrame, variable: str) -> Floats:
    """For each cell, the centre of its band of `variable` over all kinds of life."""
    own = numeric(variable, centres(cells))
    if CENTRES.get(variable) not in cells.columns:
        return own
    band, weight = cells.groupby([variable, WIDTHS[variable]]).ngroup().to_numpy(), cell_weights(cells)
    return (np.bincount(band, weight * own) / np.bincount(band, weight))[band]


def span(cells: pd.DataFrame, variable: str, *, bridge_gaps: bool = True) -> Floats:
    """The stretches of `variable` that the cells cover, one (start, end) a row."""
    order = np.argsort(cells[variable].to_numpy())
    starts = cells[variable].to_numpy(dtype=float)[order]
    ends = np.maximum.accumulate(starts + widths(cells, variable)[order])
    gaps = np.flatnonzero((starts[1:] > ends[:-1] + 1e-9) & (not bridge_gaps))
    return np.column_stack([starts[np.r_[0, gaps + 1]], ends[np.r_[gaps, -1]]])
