"""The one reader of every table that a study names: data, rates and policies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files.cells import Cells, Grid
from msmodel.files.grids import frame_grid, read_grid, within_memory
from msmodel.files.header import name_columns, name_key
from msmodel.files.numbers import NO_TEXT, Readings
from msmodel.files.rows import Rows, refuse_cells, table_body
from msmodel.model.description import Description
from msmodel.model.fields import Names

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame
"""A file, or a frame in its place."""

FRAME = "the table"
"""What messages call a frame."""


class Source(Description):
    """How to read a file, for the cases that the file itself does not settle. Each key is one of `read_table`."""

    columns: dict[str, str] | None = None
    """Our name for a column of the file, as in { id = "Policy No" }."""
    sheet: str | int | None = None
    """The sheet of a workbook, by its name or its number from 1."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where 1,234 could have decimals or thousands."""
    separator: str | None = None
    """What parts the columns of a text file: one character, "tab", or " " for columns set out with spaces."""
    encoding: str | None = None
    """The encoding of a text file, such as "cp1250"."""
    missing: Names | None = None
    """The texts that mean no value, as in ["..", "-99"]. With [], a level named NA stays a level."""

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords to hand to a reader, without any that a subclass adds."""
        return {name: getattr(self, name) for name in Source.model_fields}


def source_path(source: TableSource) -> Path:
    """What messages call a source: `.name` is the file's name, or "the table" for a frame."""
    if isinstance(source, pd.DataFrame):
        return Path(FRAME)
    if not isinstance(source, str | PathLike):
        raise InputError(f"give the name of a file, or a DataFrame, not {source!r:.60}.")
    return Path(source)


def read_table(
    path: TableSource,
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
    missing: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, or put a frame through the same checks.

    Args:
        path: The file, or a DataFrame.
        required, optional: Columns that it must or may have. A header that matches a name given here or below, but
            for case or spaces, takes that spelling.
        numbers: Columns that become floats, with NaN for an empty cell.
        text: Columns that stay as typed, trimmed, with "" for an empty cell. Any other column becomes numbers or
            booleans if all of it is, and else stays text.
        columns: Our name for each of the file's, as in {"id": "Policy No"}.
        sheet, decimal, separator, encoding, missing: As in `Source`.

    Returns:
        The table. Its index is each row's number in the file, or its label in the frame, for messages.

    >>> read_table(pd.DataFrame({"Sum Assured": ["£1,000", "NA"]}), numbers=["sum_assured"])["sum_assured"].tolist()
    [1000.0, nan]
    """
    kinds = {"required": required, "optional": optional, "numbers": numbers, "text": text}
    return _read(path, sheet, separator, encoding, **kinds, columns=columns, decimal=decimal, missing=missing)


def _read(
    source: TableSource,
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    path = source_path(source)
    if isinstance(source, pd.DataFrame):
        return table_from_grid(path, frame_grid(source), **options)
    wanted = [name for kind in ("required", "optional", "numbers", "text") for name in options.get(kind, ())]
    grid = read_grid(path, [*wanted, *(options.get("columns") or {}).values()], sheet, separator, encoding)
    with within_memory(path):
        return table_from_grid(path, grid, **options)


def read_records(source: TableSource, **options: Any) -> pd.DataFrame:
    """As `read_table`, for data and policies: in a covariate of text, NA and its like are empty too."""
    for name in options.keys() - {
        *Source.model_fields,
        "required",
        "optional",
        "numbers",
        "text",
        "amounts",
        "garbled",
    }:
        raise TypeError(f'unexpected keyword argument "{name}". {suggest(name, Source.model_fields)}')
    table = _read(source, **options)
    if options.get("missing") is None:
        for name in table.columns.difference(options.get("text", ())):
            if pd.api.types.is_string_dtype(table[name]):
                table[name] = _blanked(source_path(source), table[name])
    return table


def lower_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each column under its `name_key`. Names that differed only in case are numbered."""
    keys = [*map(name_key, table.columns)]
    names = [f"{key}_{keys[:place].count(key) + 1}" if key in keys[:place] else key for place, key in enumerate(keys)]
    return table.set_axis(names, axis=1)


def _blanked(path: Path, column: pd.Series) -> pd.Series:
    levels = pd.Series(column.unique(), dtype=column.dtype)
    marks = levels[levels.str.fullmatch(NO_TEXT) & ~((levels == "-") & (levels == "+").any())]
    others = levels[~levels.isin([*marks, ""])]
    if marks.tolist() == ["NA"] and len(others) and others.str.fullmatch("[A-Z]{2,4}").all():
        warn(
            f'{path.name}, row {(column == "NA").idxmax()}: {column.name} is "NA", which was read as a code like '
            f'"{others.iloc[0]}". If it means that there is no value, add missing = ["NA"]; if not, missing = [].'
        )
        return column
    return column.mask(column.isin(marks), "") if len(marks) else column


def table_from_grid(
    path: Path,
    grid: Grid,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    numbers: Sequence[str] = (),
    text: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    missing: Sequence[str] | None = None,
    amounts: Sequence[str] = (),
    garbled: float | None = None,
) -> pd.DataFrame:
    """The second half of `read_table`: the cells of `grid`, named and typed.

    `amounts` are columns that count among `numbers` if they have words in a few cells only. A cell of those that is no
    number is refused, or else becomes `garbled`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'{path.name}: decimal must be "." or ",".')
    known = [*required, *optional, *numbers, *text]
    header = [" ".join(name.replace("\ufeff", "").split()) for name in grid.header]
    if not any(header):
        raise InputError(f"{path.name} is empty. It needs a header, then its rows.")
    with located(path.name):
        names = name_columns(header, dict(columns or {}), required, known, grid.above)
    cells, rows = table_body(path, grid, names)
    if grid.uncalculated:
        _refuse_formulas(path, cells, rows, [*known, *(columns or {})])
    if missing:
        marks = pa.array([missing] if isinstance(missing, str) else [*map(str, missing)], pa.string())
        cells = {
            name: Cells(pc.if_else(pc.is_in(each.text, marks), "", each.text), each.typed)
            for name, each in cells.items()
        }
    inferred = [name for name, column in cells.items() if name not in text and not _starts_with_words(column)]
    readings = {name: Readings.of(column) for name, column in cells.items() if name in numbers or name in inferred}
    spoilt = {
        name: readings[name] for name in (*numbers, *amounts) if name in readings and readings[name].invalid.any()
    }
    spoilt = {
        name: each for name, each in spoilt.items() if name in numbers or each.invalid.sum() < each.valid["."].sum()
    }
    numbers = [*numbers, *spoilt]
    if garbled is not None:
        readings |= {name: replace(each, missing=each.missing | each.invalid) for name, each in spoilt.items()}
    numeric = {name: each for name, each in readings.items() if name in numbers or _is_numeric(path, name, each, rows)}
    proven = set().union(*(each.proven for each in numeric.values()))
    likely = next(iter(proven)) if len(proven) == 1 else None if proven else grid.usual_decimal
    values: dict[str, Any] = {}
    for name, column in cells.items():
        if name in numeric:
            found = _numbers(path, name, column, numeric[name], rows, decimal, likely)
            found = np.where(spoilt[name].invalid, garbled or np.nan, found) if name in spoilt else found
            whole = name not in numbers and (found % 1 == 0).all() and (np.abs(found) < 2**53).all()
            values[name] = found.astype(np.int64) if whole else found
        elif name not in text and column.match("(?i:true|false)").all():
            values[name] = column.match("(?i:true)")
        elif name in text and pc.any(pc.ends_with(column.text, ".0")).as_py() and column.match(r"|\d+(?:\.0)?").all():
            # Codes that passed through a column of floats: the life 12.0 of one file is the life 12 of another.
            values[name] = pc.replace_substring(column.text, ".0", "").to_pandas().array
        else:
            values[name] = column.text.to_pandas().array
    table = pd.DataFrame(values, index=pd.Index(rows, name=None if path.name == FRAME else "row"), copy=False)
    if grid.days_from_1904:
        table.attrs["days_from_1904"] = True
    return table


def _refuse_formulas(path: Path, cells: Mapping[str, Cells], rows: Rows, known: Sequence[str]) -> None:
    fix = "Its formula was never calculated. Open the workbook in a spreadsheet program, and save it."
    for name, column in cells.items():
        formulas = column.match("(?s)=.+")
        if name in known:
            refuse_cells(
                path, rows, formulas, column, f'{name} is "{{}}", which is not a number or any other value. {fix}'
            )
        elif formulas.any():
            warn(f"{path.name}, row {rows[formulas.argmax()]}: {name} has no value. {fix}")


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
