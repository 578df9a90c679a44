"""results.xlsx: a contents sheet, then one sheet for each table that the steps saved."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from msmodel.report.display import number_format

WORKBOOK = "results.xlsx"
# Excel's limits. One row goes to the header.
MOST_ROWS, MOST_COLUMNS, MOST_CHARACTERS = 1_048_575, 16_384, 32_767

_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": "#17405C"}


def write_workbook(folder: Path, title: str, facts: list[tuple[str, str]], steps: list[str]) -> list[dict[str, Any]]:
    """Write the workbook from the Parquet files in `folder/tables`, and return its list of contents.

    A table that fits a sheet needs its Parquet file no more. One that does not keeps it, and the contents say so.
    """
    paths = sorted((folder / "tables").glob("*.parquet"), key=lambda path: (path.stat().st_mtime_ns, path.name))
    attributes = {path: _attributes(path) for path in paths}
    order = {step: place for place, step in enumerate(steps)}
    paths = [path for path in paths if "step" in attributes[path]]
    paths.sort(key=lambda path: order.get(attributes[path]["step"], len(order)))
    contents = []
    try:
        with xlsxwriter.Workbook(folder / WORKBOOK, {"constant_memory": True, "tmpdir": folder.parent}) as book:
            book.set_properties({"title": title})
            style = cache(lambda **properties: book.add_format(properties))
            front = book.add_worksheet("Contents")
            for path in paths:
                table = pd.read_parquet(path)
                if fits := _fits_a_sheet(table):
                    _write_table(book.add_worksheet(path.stem), table, style)
                    path.unlink()
                contents.append({"name": path.stem, "rows": len(table), "fits": fits, **attributes[path]})
            _write_contents(front, title, contents, facts, style)
    except FileCreateError as error:
        raise error.args[0] from None
    return contents


def _attributes(path: Path) -> dict[Any, Any]:
    return pd.read_parquet(path, columns=[]).attrs


def _fits_a_sheet(table: pd.DataFrame) -> bool:
    if len(table) > MOST_ROWS or len(table.columns) > MOST_COLUMNS:
        return False
    texts = (column for _, column in table.items() if column.dtype.kind == "O")
    return all(len(str(value)) <= MOST_CHARACTERS for column in texts for value in column.unique())


def _write_table(sheet: Any, table: pd.DataFrame, style: Callable[..., Any]) -> None:
    for place, (name, column) in enumerate(table.items()):
        numeric = column.dtype.kind in "iuf"
        widest = 12 if numeric else max((len(str(value)) for value in column.head(1000)), default=0)
        shape = style(num_format=_excel_format(column)) if numeric else None
        sheet.set_column(place, place, min(max(widest, len(str(name)) + 2) + 2, 60), shape)
        _write_text(sheet, 0, place, str(name), style(**_HEADER))
    for row, values in enumerate(table.itertuples(index=False, name=None), start=1):
        for place, value in enumerate(values):
            if pd.api.types.is_bool(value):
                sheet.write_boolean(row, place, bool(value))
            elif pd.api.types.is_number(value) and math.isfinite(value):
                sheet.write_number(row, place, value)
            elif pd.isna(value) is not True:
                _write_text(sheet, row, place, str(value))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), max(len(table.columns) - 1, 0))
    sheet.repeat_rows(0)


def _excel_format(column: pd.Series) -> str:
    if column.name == "change":
        return "0.00%"
    shape = number_format(column)
    if shape.endswith("e"):
        return "0.000E+00"
    grouping, places = shape.removesuffix("f").split(".")
    return ("#,##0" if grouping else "0") + ("." + "0" * int(places)).rstrip(".")


def _write_contents(
    sheet: Any, title: str, contents: list[dict[str, Any]], facts: list[tuple[str, str]], style: Callable[..., Any]
) -> None:
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, 30, style(valign="top"))
    sheet.set_column(1, 1, 90, style(valign="top", text_wrap=True))
    sheet.set_column(2, 2, 12, style(valign="top", num_format="#,##0"))
    _write_text(sheet, 0, 0, title, style(bold=True, font_size=15))
    sheet.write_row(2, 0, ["Table", "What it holds", "Rows"], style(**_HEADER))
    for row, table in enumerate(contents, start=3):
        name, about = table["name"], table["about"] or f"From the {table['step']} step."
        if table["fits"]:
            sheet.write_url(row, 0, f"internal:'{name}'!A1", string=name)
        else:
            _write_text(sheet, row, 0, name)
            about += f" Too large for a sheet: all of it is in tables/{name}.csv and tables/{name}.parquet."
        _write_text(sheet, row, 1, about)
        sheet.write_number(row, 2, table["rows"])
    sheet.write_row(len(contents) + 4, 0, ["Assumptions and warnings", "", ""], style(**_HEADER))
    for row, (name, text) in enumerate(facts, start=len(contents) + 5):
        _write_text(sheet, row, 0, name)
        _write_text(sheet, row, 1, text)


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        # xlsxwriter takes such text for its own markup, unless it comes in pieces.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
