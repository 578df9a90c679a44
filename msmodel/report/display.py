"""Sentences, tables and figures as notebook outputs: rich for the reader, and plain text for nbval to compare."""

import html
import re
from collections.abc import Mapping
from numbers import Real
from string import Formatter
from typing import Any

import numpy as np
import pandas as pd
from IPython.core.getipython import get_ipython
from IPython.display import display
from IPython.utils.capture import capture_output

# Outputs carry notes for the report under this key of their metadata, so an executed notebook is the whole record.
MARK = "msmodel"

_LABEL_COLUMNS = {"policy", "year", "simulation", "id"}
_SIGNIFICANT_FIGURES = 6
_MARKUP = re.compile(r"[\\`*\[\]<>&#|~!$:@]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is plain text

Decimals = int | str | Mapping[Any, int | str] | None


def say(template: str, /, *, front: str | None = None, **values: Any) -> None:
    """Show a Markdown sentence computed from results: `say("At {age:g} it is **{premium:,.2f}**.", ...)`.

    The template is Markdown, and the values are shown as typed: keep them out of backticks. A list reads "a, b and c".
    `front="Premiums"` repeats the sentence under that heading on the report's front page.
    """
    plain, markdown = _Sentence(escape=False), _Sentence(escape=True)
    emit(
        {"text/plain": plain.vformat(template, (), values), "text/markdown": markdown.vformat(template, (), values)},
        front=front,
    )


def show(
    item: Any, decimals: Decimals = None, *, rows: int = 30, caption: str | None = None, front: str | None = None
) -> None:
    """Show a rounded table, or a figure.

    `decimals` is a number of places or a format such as ".1%" or ".3e", for every column of floats or by column name.
    Other columns keep six significant figures of their largest value. A table of more than `rows` rows shows the
    first ones and says so. `front="Premiums"` repeats the item under that heading on the report's front page.
    """
    if isinstance(item, pd.Series):
        item = item.to_frame(item.name if item.name is not None else "value")
    if isinstance(item, pd.DataFrame):
        emit(table_outputs(item, decimals, rows, caption), front=front)
        return
    if hasattr(item, "savefig") and hasattr(item, "_repr_mimebundle_"):
        emit(*item._repr_mimebundle_(), front=front)  # IPython would swallow a failure to draw.
        return
    with capture_output(stdout=False, stderr=False) as captured:
        display(item)
    for output in captured.outputs:
        emit(output.data, output.metadata, front=front)


def emit(data: dict[str, Any], metadata: dict[str, Any] | None = None, **marks: Any) -> None:
    if get_ipython() is None:
        print(data["text/plain"])
        return
    marks = {name: value for name, value in marks.items() if value is not None}
    display(data, raw=True, metadata={**(metadata or {}), **({MARK: marks} if marks else {})})


def as_html(text: object) -> str:
    # MathJax pairs dollar signs only within one element.
    return html.escape(str(text)).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def table_outputs(
    frame: pd.DataFrame, decimals: Decimals = None, rows: int = 30, caption: str | None = None
) -> dict[str, str]:
    """The plain and HTML forms of a rounded table."""
    shown = frame.head(rows)
    labelled = any(name is not None for name in frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    columns = []
    if labelled:
        for level, name in enumerate(shown.index.names):
            labels = pd.Series(shown.index.get_level_values(level), name=name)
            columns.append(("" if name is None else str(name), _cells(labels, None), False))
    for name, column in shown.items():
        if isinstance(decimals, Mapping):
            style = decimals.get(name)
        else:
            style = None if name in ("age", "time") or column.dtype.kind in "iu" else decimals
        heading = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
        columns.append((heading, _cells(column, style), column.dtype.kind in "iuf"))
    note = f"The first {len(shown):,} of {len(frame):,} rows." if len(shown) < len(frame) else ""
    note = note if len(frame) else "No rows."
    return {"text/plain": _plain_table(columns, caption, note), "text/html": _html_table(columns, caption, note)}


def _plain_table(columns: list[tuple[str, list[str], bool]], caption: str | None, note: str) -> str:
    padded = []
    for heading, cells, numeric in columns:
        width = max(map(len, [heading, *cells]))
        padded.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in [heading, *cells]])
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join(line for line in [caption, *lines, note] if line)


def _html_table(columns: list[tuple[str, list[str], bool]], caption: str | None, note: str) -> str:
    tagged = []
    for heading, cells, numeric in columns:
        align = "" if numeric else ' style="text-align:left"'
        tagged.append([f"<th{align}>{as_html(heading)}</th>", *(f"<td{align}>{as_html(cell)}</td>" for cell in cells)])
    head, *body = [f"<tr>{''.join(row)}</tr>" for row in zip(*tagged, strict=True)] or [""]
    title = f"<caption>{as_html(caption)}</caption>" if caption else ""
    remark = f'<p class="note">{note}</p>' if note else ""
    return f"<table>{title}<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>{remark}"


def number_format(column: pd.Series) -> str:
    """The format that suits a column of numbers when nobody chose one."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if np.all(sizes == np.round(sizes)) and np.all(sizes < 1e12):
        return ".0f" if column.name in _LABEL_COLUMNS else ",.0f"
    largest = sizes.max()
    if not 1e-4 <= largest < 1e12:
        return ".3e"
    places = int(np.clip(_SIGNIFICANT_FIGURES - 1 - np.floor(np.log10(largest)), 2, 8))
    if largest < 100:
        places = next((n for n in range(1, places) if np.allclose(sizes, sizes.round(n), rtol=1e-12, atol=0)), places)
    return f",.{places}f"


def _cells(column: pd.Series, style: int | str | None) -> list[str]:
    if isinstance(style, int):
        style = f",.{style}f"
    if style is None:
        style = number_format(column) if column.dtype.kind in "iuf" else f",.{_SIGNIFICANT_FIGURES}g"
    return [_cell(value, style) for value in column]


def _cell(value: Any, style: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return _number(value, style) if isinstance(value, Real) else str(value)


def _number(value: Any, style: str) -> str:
    # Rounding noise has a different sign on each machine, so zero is never shown as negative.
    text = format(value, style)
    return format(0 * abs(value), style) if re.fullmatch(r"-[0.,]+%?", text) else text


class _Sentence(Formatter):
    def __init__(self, escape: bool) -> None:
        self.escape = escape

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list | tuple | pd.Index | pd.Series):
            *others, last = [self.format_field(each, format_spec) for each in value] or ["none"]
            return f"{', '.join(others)} and {last}" if others else last
        text = _number(value, format_spec) if isinstance(value, Real) else format(value, format_spec)
        if not self.escape:
            return text
        text = _MARKUP.sub(lambda found: f"&#{ord(found[0])};", " ".join(text.splitlines()))
        text = re.sub(r"^(\d*)([-+.)]) ", lambda found: f"{found[1]}&#{ord(found[2])}; ", text)  # or it opens a list
        return re.sub("&#(36|92);", r"<span>\g<0></span>", text)
