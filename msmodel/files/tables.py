"""The one reader of every table that a study names: data, rates and policies."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from msmodel.errors import InputError, located, warn
from msmodel.files.grids import Cells, Grid, read_grid
from msmodel.files.header import name_columns
from msmodel.files.numbers import Readings
from msmodel.model.description import Description

Rows = NDArray[np.intp]


class Source(Description):
    """How to read a file, for the cases that the file itself does not settle. Each key is one of `read_table`."""

    columns: dict[str, str] | None = None
    sheet: str | int | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords to hand to a reader, without any that a subclass adds."""
        return {name: getattr(self, name) for name in Source.model_fields}


def read_table(
    path: str | Path,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    numbers: Sequence[str] = (),
    text: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file. The index is each row's number in the file, for messages.

    Headers that match a name given here, but for case or spaces, take that spelling; `columns` maps our names to
    the file's. `numbers` columns become floats, with NaN for an empty cell. `text` columns stay as typed, trimmed,
    with "" for an empty cell. Any other column becomes numbers or booleans if all of it is, and else stays text.
    """
    path, renames = Path(path), dict(columns or {})
    if decimal not in (None, ".", ","):
        raise InputError(f'{path.name}: decimal must be "." or ",".')
    separator = "\t" if separator in ("tab", "\\t") else separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n' or not separator.isascii()):
        raise InputError(f'{path.name}: separator must be one character, such as ";", or "tab".')
    known = [*required, *optional, *numbers, *text]
    grid = read_grid(path, [*known, *renames.values()], sheet, separator, encoding)
    header = [" ".join(name.replace("\ufeff", "").split()) for name in grid.header]
    if not any(header):
        raise InputError(f"{path.name} is empty. It needs a header, then its rows.")
    with located(path.name):
        names = name_columns(header, renames, required, known)
    cells, rows = _body(path, grid, names)
    readings = {name: Readings.of(column) for name, column in cells.items() if name in numbers or name not in text}
    numeric = {name: each for name, each in readings.items() if name in numbers or _is_numeric(path, name, each, rows)}
    proven = set().union(*(each.proven for each in numeric.values()))
    likely = next(iter(proven)) if len(proven) == 1 else None if proven else grid.usual_decimal
    values: dict[str, Any] = {}
    for name, column in cells.items():
        if name in numeric:
            found = _numbers(path, name, column, numeric[name], rows, decimal, likely)
            whole = name not in numbers and (found % 1 == 0).all() and (np.abs(found) < 2**53).all()
            values[name] = found.astype(np.int64) if whole else found
        elif name not in text and column.match("(?i:true|false)").all():
            values[name] = column.match("(?i:true)")
        else:
            values[name] = column.text.to_pandas().array
    return pd.DataFrame(values, index=pd.Index(rows, name="row"))


def require(path: str | Path, holds: pd.Series, problem: str, values: pd.Series | None = None) -> None:
    """Refuse a table from `read_table` at the first row where `holds` is false. `{}` in `problem` is its value."""
    if not holds.all():
        failing = holds.index[~holds.to_numpy(dtype=bool)]
        if values is not None:
            value = values[failing[0]]
            problem = problem.replace("{}", f"{value:.12g}" if isinstance(value, float) else str(value)[:60])
        others = f" The same goes for {len(failing) - 1:,} more of its rows." if len(failing) > 1 else ""
        raise InputError(f"{Path(path).name}, row {failing[0]}: {problem}{others}")


def _refuse(path: Path, rows: Rows, wrong: np.ndarray, column: Cells, problem: str) -> None:
    if wrong.any():
        require(path, pd.Series(~wrong, rows), problem, column.text.to_pandas().set_axis(rows))


def _body(path: Path, grid: Grid, names: list[str]) -> tuple[dict[str, Cells], Rows]:
    """The named columns, without empty rows, repeats of the header, or notes below the table."""
    size = len(grid.columns[0].text) if grid.columns else 0
    rows = np.arange(size) + grid.first_row
    columns = grid.columns + [Cells.of([""] * size) for _ in names[len(grid.columns) :]]
    filled = sum((~column.equal("") for column in columns), np.zeros(size, int))
    repeats = [column.equal(title.strip()) for column, title in zip(columns, grid.header, strict=False)]
    keep = (filled > 0) & ~np.logical_and.reduce(repeats)
    if sum(map(bool, names)) > 1 and (notes := _notes_below(columns, filled)).any():
        warn(f"{path.name}: the text below the table, from row {rows[notes][0]}, was taken for notes and left out.")
        keep &= ~notes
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
            _refuse(path, rows, ~column.equal(""), column, problem)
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


def _unwrapped(column: Cells) -> Cells:
    """Exports write ="007" to keep a spreadsheet from dropping the zeros."""
    if not pc.any(pc.starts_with(column.text, '="')).as_py():
        return column
    return Cells(pc.replace_substring_regex(column.text, '^="(.*)"$', r"\1"), column.typed)


def _is_numeric(path: Path, name: str, readings: Readings, rows: Rows) -> bool:
    invalid, present = readings.invalid, ~readings.missing
    if 0 < invalid.sum() <= present.sum() / 4:
        first = invalid.argmax()
        warn(
            f'{path.name}, row {rows[first]}: {name} is "{readings.cells.text[first].as_py()[:60]}" among numbers, '
            "so the whole column was read as text."
        )
    if invalid.any() or not present.any():
        return False
    # Leading zeros and more digits than a float holds both mark a code, not a quantity.
    return not readings.cells.match(r"0\d+|\d{16,}").any()


def _numbers(
    path: Path, name: str, column: Cells, readings: Readings, rows: Rows, stated: str | None, likely: str | None
) -> np.ndarray:
    """The decimal mark is the one stated, else the one that this column proves, else the file's."""
    _refuse(path, rows, readings.invalid, column, f'{name} is "{{}}", which is not a number.')
    decimal = stated or max(sorted(readings.proven), key=lambda mark: readings.proof_of(mark).sum(), default=likely)
    if decimal is None:
        problem = f'{name} is "{{}}", which may have decimals or thousands. Add decimal = "." or decimal = "," to say.'
        _refuse(path, rows, readings.marked, column, problem)
        decimal = "."
    reason = "the decimal setting" if stated else "the rest of the column"
    problem = f'{name} is "{{}}", but {reason} has "{decimal}" as the decimal mark. Write them all one way.'
    _refuse(path, rows, ~(readings.valid[decimal] | readings.missing), column, problem)
    values = readings.values(decimal)
    _refuse(path, rows, np.isinf(values), column, f'{name} is "{{}}", which is too large to be a number.')
    return values
