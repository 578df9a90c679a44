"""Which rows of a file belong to its table, and how a message names one of them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from msmodel.errors import InputError, warn
from msmodel.files.cells import Cells, Grid
from msmodel.files.numbers import Readings

Rows = NDArray[np.intp]

_UNDERLINE = r"[-=_]*|[(\[]\D*[)\]]|[$£€¥%‰]|GBP|USD|EUR|[Yy]ears"
"""A cell of the row that rules off a header, or gives its units."""


def require(path: str | Path, holds: pd.Series, problem: str, values: pd.Series | None = None) -> None:
    """Refuse a table from `read_table` at the first row where `holds` is false.

    `path` names the table, and `{}` in `problem` stands for that row's entry in `values`.

    >>> import pandas as pd
    >>> ages = pd.Series([40, -1], index=[2, 3])
    >>> require("lives.csv", ages >= 0, "age is {}.", ages)
    Traceback (most recent call last):
    msmodel.errors.InputError: lives.csv, row 3: age is -1.
    """
    if not holds.all():
        failing = holds.index[~holds.to_numpy(dtype=bool)]
        if values is not None:
            value = values[failing[0]] if values.index.is_unique else values[~holds.to_numpy(dtype=bool)].iloc[0]
            problem = problem.replace("{}", f"{value:.12g}" if isinstance(value, float) else str(value)[:60])
        others = f" The same goes for {len(failing) - 1:,} more of its rows." if len(failing) > 1 else ""
        raise InputError(f"{Path(path).name}, row {failing[0]}: {problem}{others}")


def refuse_cells(path: Path, rows: Rows, wrong: np.ndarray, column: Cells, problem: str) -> None:
    if wrong.any():
        require(path, pd.Series(~wrong, rows), problem, column.text.to_pandas().set_axis(rows))


def table_body(path: Path, grid: Grid, names: list[str]) -> tuple[dict[str, Cells], Rows]:
    """The named columns, without empty rows, repeats of the header, or totals and notes below the table."""
    size = len(grid.columns[0].text) if grid.columns else 0
    rows = np.arange(size) + grid.first_row if grid.labels is None else grid.labels
    columns = grid.columns + [Cells.of([""] * size) for _ in names[len(grid.columns) :]]
    filled = sum((~column.equal("") for column in columns), np.zeros(size, int))
    repeats = [column.equal(title.strip()) for column, title in zip(columns, grid.header, strict=False)]
    keep = (filled > 0) & ~np.logical_and.reduce(repeats)
    if size and all(re.fullmatch(_UNDERLINE, column.text[0].as_py()) for column in columns):
        keep[0] = False
    if sum(map(bool, names)) > 1 and (notes := _notes_below(columns, filled)).any():
        warn(f"{path.name}: the text below the table, from row {rows[notes][0]}, was taken for notes and left out.")
        keep &= ~notes
    if keep.sum() > 1 and _ends_with_totals(columns, kept := np.flatnonzero(keep)):
        warn(f"{path.name}, row {rows[kept[-1]]}: this row of totals was left out.")
        keep[kept[-1]] = False
    if not keep.any():
        raise InputError(f"{path.name} has a header but no rows below it.")
    if not keep.all():
        columns, rows = [column.keep(keep) for column in columns], rows[keep]
    last_named = max(position for position, name in enumerate(names) if name)
    for position, column in enumerate(columns):
        if position > last_named:
            problem = (
                '"{}" lies beyond the last column of the header. Name its column, or quote the cell it is part of.'
            )
            refuse_cells(path, rows, ~column.equal(""), column, problem)
        elif (
            not names[position] and not column.match(r"\d*" if position == 0 else "").all()
        ):  # R and pandas number rows
            warn(f"{path.name}: column {position + 1} has no name in the header, so it was left out.")
    return {name: _unwrapped(column) for name, column in zip(names, columns, strict=False) if name}, rows


def _notes_below(columns: list[Cells], filled: np.ndarray) -> np.ndarray:
    """Lone cells of words at the foot of the table, parted from it by an empty row."""
    notes = np.zeros(len(filled), bool)
    full = np.flatnonzero(filled > 1)
    if len(full) and len(gaps := np.flatnonzero(filled[full[-1] :] == 0)):
        notes[full[-1] + gaps[0] :] = True
        notes &= filled == 1
        if notes.any() and not all(column.keep(notes).match(r"(?s)|.*\pL{2}.*").all() for column in columns):
            notes[:] = False
    return notes


def _ends_with_totals(columns: list[Cells], kept: Rows) -> bool:
    """A label alone is not enough, since "total" may be a state: the row must also skip a cell or add up a column."""
    above, last = ([column.text[row].as_py() for column in columns] for row in kept[-2:])
    if not re.fullmatch(r"(?i)((grand )?totals?|sum):?", next(filter(None, last))):
        return False
    if any(before and not cell for before, cell in zip(above, last, strict=True)):
        return True
    for column in columns:
        readings = Readings.of(Cells(column.text.take(kept), column.typed[kept]))
        for decimal in (mark for mark in ".," if readings.valid[mark].all()):
            values = readings.values(decimal)
            if len(values) > 2 and values[-1] and np.isclose(values[:-1].sum(), values[-1], rtol=1e-4):
                return True
    return False


def _unwrapped(column: Cells) -> Cells:
    """Exports write ="007" to keep a spreadsheet from dropping the zeros."""
    if not pc.any(pc.starts_with(column.text, '="')).as_py():
        return column
    return Cells(pc.replace_substring_regex(column.text, '^="(.*)"$', r"\1"), column.typed)
