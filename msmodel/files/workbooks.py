"""One sheet of a workbook, as a header and columns of cells."""

import datetime
import io
import zipfile
from collections.abc import Collection
from itertools import zip_longest
from pathlib import Path
from typing import Any

from msmodel.errors import InputError, suggest, warn
from msmodel.files.cells import MAX_UNPACKED_BYTES, Cells, Grid, require_shape
from msmodel.files.decoding import MEGABYTE, read_bytes, require_size
from msmodel.files.header import SEARCHED_ROWS, find_header, name_key
from msmodel.files.sheet_xml import SheetXml

MAX_WORKBOOK_BYTES = 200 * MEGABYTE
MAX_SHEET_TEXT_BYTES = 500 * MEGABYTE
MAX_SHEET_CELLS = 100_000_000
MAX_BLANK_CELLS = 5_000_000
"""In a sheet that is nearly all blank. Each takes memory, so one stray cell far away would cost gigabytes."""

Rows = list[list[Any]]


def read_workbook(path: Path, wanted: Collection[str], sheet: str | int | None, headed: bool) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    require_size(path, path.stat().st_size, MAX_WORKBOOK_BYTES, "a workbook")
    data, xml = read_bytes(path), None
    try:
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            unpacked = sum(each.file_size for each in archive.infolist())
            require_size(path, unpacked, MAX_UNPACKED_BYTES, "a workbook, unpacked,")
            shared = sum(each.file_size for each in archive.infolist() if "sharedStrings" in each.filename)
            require_size(path, shared, MAX_SHEET_TEXT_BYTES, "the text of a workbook")
            xml = SheetXml(archive)
        chosen = _choose_sheet(path, CalamineWorkbook.from_filelike(io.BytesIO(data)), xml, wanted, sheet)
        if chosen is None:
            return Grid([], [], 1)
        rows = chosen.to_python(skip_empty_area=False)
        restored = list(xml.without_values(chosen.name)) if xml else []
    except (CalamineError, zipfile.BadZipFile) as error:
        if "cells" in str(error):
            raise InputError(f"{path.name} has a sheet past the limit of {MAX_SHEET_CELLS:,} cells.") from None
        raise InputError(f"{path.name} cannot be read as a workbook. Remove any password, or save it again.") from None
    for row, column, text in restored:
        rows.extend([] for _ in range(row + 1 - len(rows)))
        rows[row].extend([""] * (column + 1 - len(rows[row])))
        rows[row][column] = text
    merged = getattr(chosen, "merged_cell_ranges", None) or []
    _fill_down(rows, merged)
    top = _header(rows, wanted)[0] + 1 if headed else 0
    _fill_across(rows, merged, top)
    columns = [
        Cells.of([_cell_text(cell) for cell in column], [type(cell) in (int, float) for cell in column])
        for column in zip_longest(*rows[top:], fillvalue="")
    ]
    return Grid(
        [_cell_text(cell) for cell in rows[top - 1]] if headed else [],
        columns,
        top + 1,
        above=[[_cell_text(cell) for cell in row] for row in rows[: max(top - 1, 0)]],
        uncalculated=any(text.startswith("=") for _, _, text in restored),
        days_from_1904=bool(xml and xml.days_from_1904),
    )


def _choose_sheet(path: Path, book: Any, xml: SheetXml | None, wanted: Collection[str], sheet: str | int | None) -> Any:
    """The sheet named, or else the one with most of the `wanted` names. None if all are empty."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    else:
        names = [_named_sheet(path, sheet, [each.name for each in sheets])]
    best, matches, too_large = None, {}, []
    for name in names:
        try:
            found = _load(path, book, xml, name)
        except InputError as error:
            too_large.append(error)
            continue
        if top := found.to_python(skip_empty_area=False, nrows=SEARCHED_ROWS):
            matches[name] = _header(top, wanted)[1]
            best = found if name == max(matches, key=matches.__getitem__) else best
    if too_large and not any(matches.values()):
        raise too_large[0]
    if len(rivals := [name for name in matches if matches[name] == max(matches.values())]) > 1:
        raise InputError(
            f'{path.name} has several sheets that could be meant ({", ".join(rivals)}). Add sheet = "{rivals[0]}" or '
            "another."
        )
    for reason in too_large:
        warn(f'{reason} The sheet "{rivals[0]}" was read. To confirm that, add sheet = "{rivals[0]}".')
    return best


def _load(path: Path, book: Any, xml: SheetXml | None, name: str) -> Any:
    place = f'{path.name}, sheet "{name}",'
    if xml is not None:
        extent = xml.extent(name, MAX_SHEET_TEXT_BYTES)
        require_shape(place, extent.rows, extent.columns, MAX_SHEET_CELLS)
        if extent.rows * extent.columns > max(MAX_BLANK_CELLS, 20 * extent.filled):
            raise InputError(
                f"{place} spans {extent.rows:,} rows and {extent.columns:,} columns, nearly all blank. Delete the "
                f"stray cells far from its table: the last is {extent.last_cell}."
            )
        if extent.text > MAX_SHEET_TEXT_BYTES:
            raise InputError(f"{place} holds more than the limit of {MAX_SHEET_TEXT_BYTES // MEGABYTE:,} MB of text.")
    sheet = book.get_sheet_by_name(name)
    if sheet.end is not None:
        require_shape(place, sheet.end[0] + 1, sheet.end[1] + 1, MAX_SHEET_CELLS)
    return sheet


def _header(rows: Rows, wanted: Collection[str]) -> tuple[int, int]:
    return find_header([[_cell_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS]], wanted)


def _fill_down(rows: Rows, merged: Any) -> None:
    """A merged cell is stored in its first row alone, and is meant for each row of the table beside it."""
    for (first, column), (last, _) in merged:
        for row in rows[first + 1 : last + 1]:
            if column < min(len(row), len(rows[first])) and any(cell != "" for cell in row):
                row[column] = rows[first][column]


def _fill_across(rows: Rows, merged: Any, top: int) -> None:
    """Likewise for columns, but for titles, notes and totals, which are told by their empty cells."""
    for (first, left), (last, right) in merged:
        for row in rows[max(first, top) : last + 1] if right > left else ():
            if left < len(row) and sum(cell != "" for cell in row) > 1 and "total" not in str(row[left]).casefold():
                row[left : right + 1] = [row[left]] * len(row[left : right + 1])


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
