"""results.xlsx: a contents sheet, then one sheet for each table that the steps saved."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import cache, partial
from itertools import chain
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xlsxwriter
from pyarrow.parquet import ParquetFile
from xlsxwriter.exceptions import FileCreateError

from msmodel.files.safe_csv import like_a_formula
from msmodel.report.display import number_format

WORKBOOK = "results.xlsx"
# Excel's limits. One row goes to the header.
MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS = 1_048_575, 16_384, 32_767

LONG_TABLE, MOST_LONG_CELLS = 200_000, 10_000_000
"""A sheet is slow to write and to open, so tables of more rows than the first share the second, in order of steps."""

_ROWS_AT_ONCE = 10_000
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": "#17405C"}
_LINK = {"font_color": "#005F96", "underline": 1, "valign": "top"}
_CONTENTS_WIDTHS = (32, 80, 48)
_PERCENTAGES = ("change", "margin", "irr")
_coded = pa.types.is_dictionary

Facts = Sequence[tuple[str, ...]]  # a heading, its text, and perhaps a source


def write_workbook(folder: Path, title: str, facts: Facts, steps: list[str]) -> list[dict[str, Any]]:
    """Write the workbook from the Parquet files in `folder/tables`, and return its list of contents.

    A table keeps its Parquet file only if it fits no sheet, or if its CSV file had to guard text from a spreadsheet.
    """
    paths = sorted((folder / "tables").glob("*.parquet"), key=lambda path: (path.stat().st_mtime_ns, path.name))
    attributes = {path: _attributes(path) for path in paths}
    order = {step: place for place, step in enumerate(steps)}
    paths = [path for path in paths if "step" in attributes[path]]
    paths.sort(key=lambda path: order.get(attributes[path]["step"], len(order)))
    contents, room = [], MOST_LONG_CELLS
    try:
        with xlsxwriter.Workbook(folder / WORKBOOK, {"constant_memory": True, "tmpdir": folder.parent}) as book:
            book.set_properties({"title": title})
            style = cache(lambda **properties: book.add_format(properties))
            front = book.add_worksheet("Contents")
            for path in paths:
                facts_of_table = _survey(path, room)
                if facts_of_table["fits"]:
                    room -= facts_of_table["rows"] * facts_of_table["columns"] * (facts_of_table["rows"] > LONG_TABLE)
                    _write_table(book.add_worksheet(path.stem), pd.read_parquet(path), style)
                    if not facts_of_table["formula_like"]:
                        path.unlink()
                contents.append({"name": path.stem, **facts_of_table, **attributes[path]})
            _write_contents(front, title, contents, facts, style)
    except FileCreateError as error:
        raise error.args[0] from None
    return contents


def _attributes(path: Path) -> dict[Any, Any]:
    return pd.read_parquet(path, columns=[]).attrs


def _survey(path: Path, room: int) -> dict[str, Any]:
    """Its rows, whether it fits a sheet, and whether any text looks like a formula. It may be too long to hold."""
    longest, risky = 0, False
    with ParquetFile(path) as file:
        rows, schema = file.metadata.num_rows, file.schema_arrow
        worded = [each.name for each in schema if each.type in (pa.string(), pa.large_string()) or _coded(each.type)]
        columns = (column for batch in file.iter_batches(columns=worded) for column in batch.columns)
        for column in chain([pa.array(schema.names, pa.string())], columns):
            texts = (column.dictionary_decode() if _coded(column.type) else column).cast(pa.string())
            longest = max(longest, pc.max(pc.utf8_length(texts)).as_py() or 0)
            risky |= bool(pc.any(like_a_formula(texts)).as_py())
    fits = rows <= MOST_ROWS and len(schema) <= MOST_COLUMNS and longest <= MOST_CHARACTERS
    fits &= rows <= LONG_TABLE or rows * len(schema) <= room
    return {"rows": rows, "columns": len(schema), "fits": fits, "formula_like": risky}


def _write_table(sheet: Any, table: pd.DataFrame, style: Callable[..., Any]) -> None:
    for place, (name, column) in enumerate(table.items()):
        look: dict[str, Any] = {"align": "left"}
        texts = map(str, column.head(1000))
        if column.dtype.kind in "iuf":
            # The indent keeps a heading clear of its filter button. A column too narrow for a number shows ####.
            shape = _shape(column)
            look = {"align": "right", "indent": 2, "num_format": _excel_format(shape)}
            texts = map(f"{{:{shape}}}".format, column.astype(float).agg(["min", "max"]))
        sheet.set_column(place, place, min(max(map(len, [str(name), *texts])) + 6, 90), style(**look))
        _write_text(sheet, 0, place, str(name), style(**_HEADER, **look))
    writers = [
        sheet.write_number if _all_finite(column) else partial(_write_any, sheet, style) for _, column in table.items()
    ]
    for low in range(0, len(table), _ROWS_AT_ONCE):
        columns = [column.tolist() for _, column in table.iloc[low : low + _ROWS_AT_ONCE].items()]
        for row, values in enumerate(zip(*columns, strict=True), start=low + 1):
            for place, value in enumerate(values):
                writers[place](row, place, value)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), max(len(table.columns) - 1, 0))
    sheet.repeat_rows(0)
    _set_up_printing(sheet)


def _all_finite(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool(np.isfinite(column.astype(float)).all())


def _write_any(sheet: Any, style: Callable[..., Any], row: int, place: int, value: Any) -> None:
    if isinstance(value, str):
        _write_text(sheet, row, place, value)
    elif pd.api.types.is_bool(value):
        sheet.write_boolean(row, place, bool(value))
    elif pd.api.types.is_number(value) and math.isfinite(value):
        sheet.write_number(row, place, value)
    elif pd.isna(value) is True:
        return
    elif isinstance(value, date) and value.year > 1900 and not getattr(value, "tzinfo", None):
        sheet.write_datetime(row, place, value, style(num_format="yyyy-mm-dd", align="left"))
    else:
        _write_text(sheet, row, place, str(value))


def _set_up_printing(sheet: Any) -> None:
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.set_footer("&L&A&R&P of &N")


def _shape(column: pd.Series) -> str:
    """As on a page, but a column of small numbers, such as rates, shows three figures of the smallest."""
    if column.name in _PERCENTAGES and column.astype(float).abs().max() < 100:
        return ".2%"
    shape, sizes = number_format(column), column.astype(float).abs()
    if found := re.fullmatch(r",\.([4-8])f", shape):
        needed = 2 - math.floor(math.log10(sizes[sizes > 1e-8].min()))
        return f",.{max(int(found[1]), min(needed, 8))}f"
    return shape


def _excel_format(shape: str) -> str:
    grouping, places = shape[:-1].split(".")
    decimals = ("." + "0" * int(places)).rstrip(".")
    return ("#,##0" if grouping else "0") + decimals + {"e": "E+00", "%": "%", "f": ""}[shape[-1]]


def _write_contents(
    sheet: Any, title: str, contents: list[dict[str, Any]], facts: Facts, style: Callable[..., Any]
) -> None:
    sheet.hide_gridlines(2)
    for place, width in enumerate(_CONTENTS_WIDTHS):
        sheet.set_column(place, place, width, style(valign="top", align="left", text_wrap=True, num_format="#,##0"))
    _set_up_printing(sheet)
    _write_text(sheet, 0, 0, title, style(bold=True, font_size=15))
    sheet.write_row(2, 0, ["Table", "What it holds", "Rows"], style(**_HEADER))
    for row, table in enumerate(contents, start=3):
        name, about = table["name"], table["about"] or f"From the {table['step']} step."
        if not table["fits"]:
            about += f" Too large for a sheet: all of it is in tables/{name}.csv and tables/{name}.parquet."
        _write_wrapped(sheet, row, (name, about))
        if table["fits"]:
            sheet.write_url(row, 0, f"internal:'{name}'!A1", style(**_LINK), name)
        sheet.write_number(row, 2, table["rows"])
    sheet.write_row(len(contents) + 4, 0, ["Assumptions and warnings", "", "Source"], style(**_HEADER))
    for row, texts in enumerate(facts, start=len(contents) + 5):
        _write_wrapped(sheet, row, texts)


def _write_wrapped(sheet: Any, row: int, texts: tuple[str, ...]) -> None:
    """Not every spreadsheet makes a row taller by itself."""
    cells = zip(texts, _CONTENTS_WIDTHS, strict=False)
    lines = max(sum(len(wrap(line, width - 4)) for line in text.splitlines()) for text, width in cells)
    sheet.set_row(row, min(15 * max(lines, 1) + 1, 409))
    for place, text in enumerate(texts):
        _write_text(sheet, row, place, text)


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        # xlsxwriter takes such text for its own markup, unless it comes in pieces.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
