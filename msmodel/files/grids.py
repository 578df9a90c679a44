"""Each format of file, read to a header and columns of cells. What the cells mean is decided elsewhere."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msmodel.errors import InputError, suggest
from msmodel.files.decoding import MEGABYTE, decode, read_bytes, require_size
from msmodel.files.header import SEARCHED_ROWS, find_header, name_key
from msmodel.files.workbook_errors import column_number, restore_errors

MAX_TEXT_BYTES = 1000 * MEGABYTE
MAX_WORKBOOK_BYTES = 200 * MEGABYTE
MAX_UNPACKED_BYTES = 2000 * MEGABYTE
MAX_CELLS = 200_000_000
MAX_COLUMNS = 2000
SEPARATORS = (",", ";", "\t", "|")


@dataclass(frozen=True)
class Cells:
    """One column as text. `typed` marks cells that the file stored as numbers, whose text is therefore beyond doubt."""

    text: pa.Array
    typed: np.ndarray

    @classmethod
    def of(cls, text: Any, typed: Any = False) -> "Cells":
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else pa.array(text, pa.string())
        return cls(pc.utf8_trim_whitespace(text.fill_null("")), np.broadcast_to(np.asarray(typed, bool), len(text)))

    def keep(self, rows: np.ndarray) -> "Cells":
        return Cells(self.text.filter(rows), self.typed[rows])

    def equal(self, text: str) -> np.ndarray:
        return pc.equal(self.text, text).to_numpy(zero_copy_only=False)

    def match(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self.text, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Grid:
    """`first_row` is the number, as a spreadsheet shows it, of the row below the header."""

    header: Sequence[str]
    columns: list[Cells]
    first_row: int
    usual_decimal: str | None = None


def read_grid(
    path: Path, wanted: Collection[str], sheet: str | int | None, separator: str | None, encoding: str | None
) -> Grid:
    """The format is told from a file's first bytes, since its name often misleads."""
    start = read_bytes(path, 4)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _read_workbook(path, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheets. Remove the sheet setting.")
    if start == b"PAR1":
        return _read_parquet(path)
    require_size(path, path.stat().st_size, MAX_TEXT_BYTES, "a text file")
    text = decode(read_bytes(path), path.name, encoding, fix='set encoding, as in encoding = "cp1250"')
    try:
        return _read_delimited(path, text, wanted, separator)
    except csv.Error:
        raise InputError(f"{path.name} has a quotation mark that is never closed, or is not a table.") from None


def _require_shape(path: Path, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path.name} spans {rows:,} rows and {columns:,} columns. "
            f"The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
        )


def _records(text: str, separator: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t", strict=strict)


def _read_delimited(path: Path, text: str, wanted: Collection[str], separator: str | None) -> Grid:
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):  # Excel's way to name the separator
        separator, text = separator or declared[1], text[declared.end() :]
    if not text or text.isspace():
        return Grid([], [], 1)
    top = text[:MEGABYTE]

    def merit(candidate: str) -> tuple[int, float, int]:
        try:
            rows = list(islice(_records(top, candidate), SEARCHED_ROWS))
        except csv.Error:
            return -1, 0, 0
        position, matches = find_header(rows, wanted)
        widths = [len(row) for row in rows[position:] if row] or [0]
        if not matches and widths[0] < 2:
            return 0, 0, 0
        return matches, widths.count(widths[0]) / len(widths), widths[0]

    separator = separator or max(SEPARATORS, key=merit)
    reader = _records(top, separator)
    rows, lines = [], []
    for row in islice(reader, SEARCHED_ROWS):
        rows.append(row)
        lines.append(reader.line_num)
    position, _ = find_header(rows, wanted)
    header = rows[position]
    _require_shape(path, text.count("\n"), len(header))
    body = "".join(text.split("\n", lines[position])[lines[position] :])
    columns = _split_regular(body, separator, len(header)) or _split_ragged(path, body, separator)
    return Grid(header, columns, position + 2, "." if separator == "," else None)


def _split_regular(body: str, separator: str, width: int) -> list[Cells] | None:
    """The quick way, for a file whose rows are all as long as its header and plainly quoted."""
    from pyarrow import csv as arrow_csv

    if body.count('"') % 2 or f'{separator} "' in body:
        return None
    names = [str(number) for number in range(width)]
    # Arrow's threads can outlive a failed read. Freeing Python's own bytes while it shuts down would abort it.
    copy = pa.BufferOutputStream()
    copy.write(body.encode())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(copy.getvalue()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values='"' in body, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [Cells.of(column) for column in table.columns]


def _split_ragged(path: Path, body: str, separator: str) -> list[Cells]:
    rows = [tuple(row) for row in _records(body, separator, strict=body.count('"') % 2 == 1)]
    width = max(map(len, rows), default=0)
    _require_shape(path, len(rows), width)
    return [Cells.of([row[column] if column < len(row) else "" for row in rows]) for column in range(width)]


def _read_parquet(path: Path) -> Grid:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            _require_shape(path, file.metadata.num_rows, file.metadata.num_columns)
            unpacked = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
            require_size(path, unpacked, MAX_UNPACKED_BYTES, "a Parquet file, unpacked,")
            table = file.read()
        table = table.select([i for i, name in enumerate(table.column_names) if not name.startswith("__index_level_")])
        columns = [Cells.of(column.cast(pa.string()), _holds_numbers(column.type)) for column in table.columns]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} cannot be read as a Parquet table of plain columns: {error}") from None
    return Grid(table.column_names, columns, 1)


def _holds_numbers(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _read_workbook(path: Path, wanted: Collection[str], sheet: str | int | None) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    require_size(path, path.stat().st_size, MAX_WORKBOOK_BYTES, "a workbook")
    try:
        if zipfile.is_zipfile(path):
            _require_modest_archive(path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(read_bytes(path)))
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        if sheet is None:
            names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        else:
            names = [_named_sheet(path, sheet, [each.name for each in sheets])]
        contents = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (CalamineError, zipfile.BadZipFile):
        raise InputError(f"{path.name} cannot be read as a workbook. Remove any password, or save it again.") from None
    headers = {
        name: find_header([[_cell_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS]], wanted)
        for name, rows in contents.items()
        if rows
    }
    if not headers:
        return Grid([], [], 1)
    most = max(matches for _, matches in headers.values())
    name, *rivals = [name for name, (_, matches) in headers.items() if matches == most]
    if rivals:
        listed = ", ".join([name, *rivals])
        raise InputError(
            f'{path.name} has several sheets that could be meant ({listed}). Add sheet = "{name}" or another.'
        )
    position, rows = headers[name][0], contents[name]
    if zipfile.is_zipfile(path):
        restore_errors(path, name, rows)
    columns = [
        Cells.of([_cell_text(cell) for cell in column], [type(cell) in (int, float) for cell in column])
        for column in zip_longest(*rows[position + 1 :], fillvalue="")
    ]
    return Grid([_cell_text(cell) for cell in rows[position]], columns, position + 2)


def _require_modest_archive(path: Path) -> None:
    """A small workbook can unpack to a great deal, and one stray cell far away makes a sheet vast in memory."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        require_size(path, sum(each.file_size for each in members), MAX_UNPACKED_BYTES, "a workbook, unpacked,")
        for member in members:
            if member.filename.startswith("xl/worksheets/sheet") and not member.flag_bits & 1:
                with archive.open(member) as file:
                    corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4000))
                if corner:
                    columns = column_number(corner[1])
                    if int(corner[2]) * columns > MAX_CELLS:
                        _require_shape(path, int(corner[2]), columns)


def _named_sheet(path: Path, sheet: str | int, names: list[str]) -> str:
    if str(sheet) in names:
        return str(sheet)
    if alike := [name for name in names if name_key(name) == name_key(sheet)]:
        return alike[0]
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise InputError(f'{path.name} has no sheet "{sheet}". {suggest(sheet, names)}')


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
