"""Each format of table, read to a header and columns of cells. What the cells mean is decided elsewhere."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msmodel.errors import InputError
from msmodel.files.cells import MAX_TEXT_BYTES, MAX_UNPACKED_BYTES, Cells, Grid, require_shape
from msmodel.files.decoding import decode, read_bytes, require_size
from msmodel.files.delimited import read_delimited
from msmodel.files.workbooks import read_workbook

__all__ = ["Cells", "Grid", "frame_grid", "read_grid", "within_memory"]


def read_grid(
    path: Path,
    wanted: Collection[str],
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    *,
    headed: bool = True,
) -> Grid:
    """The format is told from a file's first bytes, since its name often misleads.

    The `wanted` names help to find the sheet, the separator and the header. Unless `headed`, no header is taken from
    a sheet or a text file, and the columns start at its first row.
    """
    separator = "\t" if separator in ("tab", "\\t") else " " if separator in ("space", "spaces") else separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n' or not separator.isascii()):
        raise InputError(f'{path.name}: separator must be one character, such as ";", or "tab".')
    start = read_bytes(path, 4)
    with within_memory(path):
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            return read_workbook(path, wanted, sheet, headed)
        if sheet is not None:
            raise InputError(f"{path.name} is not a workbook, so it has no sheets. Remove the sheet setting.")
        if start == b"PAR1":
            return _read_parquet(path)
        require_size(path, path.stat().st_size, MAX_TEXT_BYTES, "a text file")
        text = decode(read_bytes(path), path.name, encoding, fix='set encoding, as in encoding = "cp1250"')
        return read_delimited(path.name, text, wanted, separator, headed)


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{path.name} does not fit in this machine's memory. Remove the columns not needed.") from None


def frame_grid(frame: pd.DataFrame) -> Grid:
    """A named index becomes columns. One of distinct whole numbers names the rows, which else count from 0."""
    numbered = frame.index.is_unique and pd.api.types.is_integer_dtype(frame.index)
    labels = frame.index.to_numpy() if numbered else None
    if named := [name for name in frame.index.names if name not in (None, "row") and name not in frame.columns]:
        frame = frame.reset_index(named)
    columns = [_typed_cells(_as_arrow(column)) for _, column in frame.items()]
    return Grid([*map(str, frame.columns)], columns, 0, ".", labels=labels)


def _as_arrow(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    try:
        values = pa.array(column, from_pandas=True)
        kind = values.type.value_type if pa.types.is_dictionary(values.type) else values.type
        if not (pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType) or pa.types.is_duration(kind)):
            return values
    except (pa.ArrowException, OverflowError):
        pass  # cells of several types
    return pa.array(column.astype(object).map(str).to_numpy(object), pa.string(), mask=column.isna().to_numpy())


def _read_parquet(path: Path) -> Grid:
    from pyarrow import parquet

    try:
        facts = parquet.read_metadata(path)
        require_shape(path.name, facts.num_rows, facts.num_columns)
        groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
        require_size(
            path, sum(each.total_byte_size for each in groups), MAX_UNPACKED_BYTES, "a Parquet file, unpacked,"
        )
        for field in facts.schema.to_arrow_schema():
            if pa.types.is_nested(field.type):
                raise pa.ArrowInvalid(f'"{field.name}" holds lists or records.')
        # Text is stored once and pointed to, so it is measured before it is spelt out.
        chunks = [each.column(number) for each in groups for number in range(each.num_columns)]
        coded = {each.path_in_schema for each in chunks if each.has_dictionary_page}
        with parquet.ParquetFile(path, read_dictionary=sorted(coded)) as file:
            table = file.read()
        size = sum(_spelt_out(chunk) for column in table.columns for chunk in column.chunks)
        require_size(path, size, MAX_TEXT_BYTES, "the text of a table")
        table = table.select([i for i, name in enumerate(table.column_names) if not name.startswith("__index_level_")])
        return Grid(table.column_names, [*map(_typed_cells, table.columns)], 1)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} cannot be read as a Parquet table of plain columns: {error}") from None


def _spelt_out(chunk: pa.Array) -> int:
    if not pa.types.is_dictionary(chunk.type) or pa.types.is_primitive(chunk.type.value_type):
        return 0
    return int(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0)


def _typed_cells(column: Any) -> Cells:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_floating(kind):
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
        if pc.all(whole).as_py():  # an id of 11 digits would else be written 1.2345678901e+10
            column = column.cast(pa.int64())
    elif pa.types.is_timestamp(kind) and kind.tz is None:
        days = column.cast(pa.date32(), safe=False)
        column = days if pc.all(pc.equal(days.cast(kind), column)).as_py() else column
    numbers = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return Cells.of(column.cast(pa.string()), numbers)
