"""Text whose columns are parted by a separator, or set out with spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msmodel.errors import InputError
from msmodel.files.cells import MAX_TEXT_BYTES, Cells, Grid, columns_of, require_shape
from msmodel.files.decoding import MEGABYTE
from msmodel.files.header import SEARCHED_ROWS, find_header

SEPARATORS = (",", ";", "\t", "|")

# A cell ends at any space, or only at two: the second allows names such as "Sum assured".
_SPACED_CELLS = (re.compile(r'"[^"]*"|\S+'), re.compile(r"\S+(?: \S+)*"))
_DIGIT = re.compile(r"\d")

Merit = tuple[int, float, int]


def read_delimited(name: str, text: str, wanted: Collection[str], separator: str | None, headed: bool) -> Grid:
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):  # Excel's way to name the separator
        separator, text = separator or declared[1], text[declared.end() :]
    if not text or text.isspace():
        return Grid([], [], 1)
    top = text[:MEGABYTE]
    with _long_cells():
        merits = {each: _merit(list(islice(_records(top, each), SEARCHED_ROWS)), wanted) for each in SEPARATORS}
        best = max(merits, key=merits.__getitem__)
        lines = top.split("\n", SEARCHED_ROWS)[:SEARCHED_ROWS]
        spaced = {each: _merit([each.findall(line) for line in lines], wanted) for each in _SPACED_CELLS}
        cell = max(spaced, key=spaced.__getitem__)
        if separator == " " or (separator is None and _is_spaced(spaced[cell], merits[best], lines, cell)):
            return _read_spaced(name, text, cell, wanted, headed)
        return _read_separated(name, text, separator or best, wanted, headed)


@contextmanager
def _long_cells() -> Iterator[None]:
    """The csv module has one limit on a cell for the whole process."""
    before = csv.field_size_limit(MAX_TEXT_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _records(text: str, separator: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t", strict=strict)


def _merit(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Merit:
    """The wanted names that this way of splitting finds, the share of rows as wide as the header, and its width."""
    position, matches = find_header(rows, wanted)
    widths = [len(row) for row in rows[position:] if row] or [0]
    if not matches and widths[0] < 2:
        return 0, 0, 0
    return matches, widths.count(widths[0]) / len(widths), widths[0]


def _is_spaced(spaced: Merit, separated: Merit, lines: list[str], cell: re.Pattern[str]) -> bool:
    """Words have spaces between them too, so a separator that gives a regular table is believed first."""
    if separated[1] > 0.5 and separated[2] > 1:
        return False
    if spaced[0] != separated[0] or spaced[0]:
        return spaced[0] > separated[0] and spaced[2] > 1
    numbers = [sum(each[0].isdigit() for each in cell.findall(line)) for line in lines if line.strip()]
    return sum(count > 1 for count in numbers) > len(numbers) / 2


def _read_separated(name: str, text: str, separator: str, wanted: Collection[str], headed: bool) -> Grid:
    usual_decimal = "." if separator == "," else None
    if not headed:
        return Grid([], _split_ragged(name, text, separator, 1), 1, usual_decimal)
    reader = _records(text[:MEGABYTE], separator)
    rows, lines = [], []
    for row in islice(reader, SEARCHED_ROWS):
        rows.append(row)
        lines.append(reader.line_num)
    position, _ = find_header(rows, wanted)
    header, first_row = rows[position], position + 2
    require_shape(name, text.count("\n"), len(header))
    body = "".join(text.split("\n", lines[position])[lines[position] :])
    columns = _split_regular(body, separator, len(header)) or _split_ragged(name, body, separator, first_row)
    if '"' in body and (row := _swallowing_row(columns, separator, len(header))) is not None:
        raise _stray_quote(name, first_row + row)
    return Grid(header, columns, first_row, usual_decimal, rows[:position])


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


def _split_ragged(name: str, body: str, separator: str, first_row: int) -> list[Cells]:
    rows: list[tuple[str, ...]] = []
    try:
        rows.extend(map(tuple, _records(body, separator, strict=body.count('"') % 2 == 1)))
    except csv.Error:
        raise _stray_quote(name, first_row + len(rows)) from None
    return columns_of(name, rows)


def _stray_quote(name: str, row: int) -> InputError:
    return InputError(
        f"{name}, row {row}: a quotation mark opens a cell and is never closed in that row, so the rows below would be "
        "lost in it. Remove the mark, or close it."
    )


def _swallowing_row(columns: list[Cells], separator: str, width: int) -> int | None:
    """Two stray quotes make one cell of all the rows between them. Its lines look like rows, as a note's do not."""
    found = []
    for place, column in enumerate(columns):
        if not pc.any(broken := pc.match_substring(column.text, "\n")).as_py():
            continue
        suspect = pc.and_(broken, pc.greater_equal(pc.count_substring(column.text, separator), width - 1))
        for row in np.flatnonzero(suspect.to_numpy(zero_copy_only=False)).tolist():
            record = [each.text[row].as_py() for each in columns]
            lines = separator.join(record).split("\n")
            first, *others = ([bool(_DIGIT.search(cell)) for cell in line.split(separator)] for line in lines)
            alike = [
                len(line) >= width and sum(a == b for a, b in zip(first, line, strict=False)) > width / 2 and any(line)
                for line in others
            ]
            if len(first) >= max(width, place + 1) and sum(alike) > len(alike) / 2:
                found.append(row)
                break
    return min(found, default=None)


def _read_spaced(name: str, text: str, cell: re.Pattern[str], wanted: Collection[str], headed: bool) -> Grid:
    """A short row has left a cell blank, so its cells go to the columns that they stand under."""
    lines = text.expandtabs().split("\n")
    rows = [[each.strip('"') for each in cell.findall(line)] for line in lines]
    if headed:
        top = find_header(rows[:SEARCHED_ROWS], wanted)[0]
    else:
        usual = Counter(len(row) for row in rows if row).most_common(1)[0][0]
        top = next(number for number, row in enumerate(rows) if len(row) == usual)
    width = len(rows[top])
    require_shape(name, len(rows), width)
    full = islice((line for line, row in zip(lines[top:], rows[top:], strict=True) if len(row) == width), 1000)
    spans = np.array([[each.span() for each in cell.finditer(line)] for line in full])
    left, right = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    for number in range(top + 1, len(rows)):
        if len(row := rows[number]) in (0, width):
            continue
        if sum(bool(_DIGIT.search(each)) for each in row) < len(row) / 2 and not lines[number - 1].strip():
            rows[number] = [lines[number]]  # a note
        elif len(row) < width:
            under = [
                np.flatnonzero((left < each.end()) & (right > each.start())) for each in cell.finditer(lines[number])
            ]
            placed = {int(columns[0]): each for columns, each in zip(under, row, strict=True) if len(columns) == 1}
            if len(placed) == len(row):
                rows[number] = [placed.get(column, "") for column in range(width)]
            elif headed:
                raise InputError(
                    f"{name}, row {number + 1}: it has {len(row)} cells for {width} columns, and its spaces do not "
                    "show which is empty. Write NA there."
                )
    if not headed:
        return Grid([], columns_of(name, rows), 1, ".")
    return Grid(rows[top], columns_of(name, rows[top + 1 :]), top + 2, ".", rows[:top])
