"""The one reader of every table that a study names: data, rates and policies."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from msmodel.errors import InputError, located, warn
from msmodel.files.grids import Cells, read_grid
from msmodel.files.header import name_columns
from msmodel.files.numbers import Readings
from msmodel.files.rows import Rows, refuse_cells, table_body
from msmodel.model.description import Description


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
    cells, rows = table_body(path, grid, names)
    inferred = [name for name, column in cells.items() if name not in text and not _starts_with_words(column)]
    readings = {name: Readings.of(column) for name, column in cells.items() if name in numbers or name in inferred}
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
        elif name in text and pc.any(pc.ends_with(column.text, ".0")).as_py() and column.match(r"|\d+(?:\.0)?").all():
            # Codes that passed through a column of floats: the life 12.0 of one file is the life 12 of another.
            values[name] = pc.replace_substring(column.text, ".0", "").to_pandas().array
        else:
            values[name] = column.text.to_pandas().array
    return pd.DataFrame(values, index=pd.Index(rows, name="row"))


def _starts_with_words(column: Cells) -> bool:
    """Whether the top of a column shows it to be text, which spares a search of the rest for numbers."""
    return bool(Readings.of(Cells(column.text[:1000], column.typed[:1000])).invalid.sum() > 250)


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
    refuse_cells(path, rows, readings.invalid, column, f'{name} is "{{}}", which is not a number.')
    decimal = stated or max(sorted(readings.proven), key=lambda mark: readings.proof_of(mark).sum(), default=likely)
    if decimal is None:
        problem = f'{name} is "{{}}", which may have decimals or thousands. Add decimal = "." or decimal = "," to say.'
        refuse_cells(path, rows, readings.marked, column, problem)
        decimal = "."
    reason = "the decimal setting" if stated else "the rest of the column"
    problem = f'{name} is "{{}}", but {reason} has "{decimal}" as the decimal mark. Write them all one way.'
    refuse_cells(path, rows, ~(readings.valid[decimal] | readings.missing), column, problem)
    values = readings.values(decimal)
    refuse_cells(path, rows, np.isinf(values), column, f'{name} is "{{}}", which is too large to be a number.')
    return values
