"""Sentences and tables that display themselves: rich for the reader, and plain text for nbval to compare."""

import html
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from string import Formatter
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

_LABEL_COLUMNS = {"policy", "year", "simulation", "id"}
_SIGNIFICANT_FIGURES = 6
_MARKUP = re.compile(r"[\\`*\[\]<>&#|~!$:@]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is plain text
_PAGE_EMS = 70  # The widest table that a page holds in type that can still be read.

# Headings that need more than a space in place of each underscore.
_WORDS = {
    "aic": "AIC",
    "bic": "BIC",
    "delta_aic": "AIC above the best",
    "irr": "return",
    "log_likelihood": "log-likelihood",
    "npv": "net present value",
    "npv_change": "change in net present value",
    "p_value": "p-value",
    "sd": "standard deviation",
    "std_error": "standard error",
}

Decimals = int | str | Mapping[Any, int | str] | None


class Sentence(str):
    """Text made from results, as `say` makes it: the template is Markdown, and the values are shown as typed.

    >>> Sentence("Ages {ages:g}.", ages=[20.0, 30.5])
    'Ages 20 and 30.5.'
    """

    markdown: str

    def __new__(cls, template: str, /, **values: Any) -> Self:
        self = super().__new__(cls, _Filler(escape=False).vformat(template, (), values))
        self.markdown = _Filler(escape=True).vformat(template, (), values)
        return self

    def then(self, template: str, /, **values: Any) -> "Sentence":
        """This sentence, followed by another."""
        after = Sentence(template, **values)
        joined = Sentence("{text}", text=f"{self} {after}")
        joined.markdown = f"{self.markdown} {after.markdown}"
        return joined

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": str(self), "text/markdown": self.markdown}


@dataclass(frozen=True, eq=False)
class Table:
    """A frame with its rounding and caption, as `show` takes them."""

    frame: pd.DataFrame
    decimals: Decimals = None
    caption: str | None = None
    rows: int = 30

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return table_outputs(self.frame, self.decimals, self.rows, self.caption)


class Presented:
    """A result that says what it found, and displays as that sentence over its main table."""

    def describe(self) -> Sentence:
        """What the result says, in a sentence."""
        raise NotImplementedError

    def view(self) -> Table:
        """Its main figures, rounded for reading."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        sentence = re.sub(r"\*\*(.+?)\*\*", r"<strong>\1</strong>", self.describe().markdown)
        return f"<p>{sentence}</p>{self.view()._repr_mimebundle_()['text/html']}"


class _Column(NamedTuple):
    heading: str
    cells: list[str]
    numeric: bool


def in_words(name: object) -> str:
    """A column's name as a heading. Text that is no such name stays as typed."""
    text = str(name)
    if text in _WORDS or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]+(_[a-z0-9]+)+", text):
        return _WORDS.get(text, text)
    if text.endswith("_std_error"):
        return f"standard error of {in_words(text.removesuffix('_std_error'))}"
    return re.sub("^pv ", "value of ", text.replace("_", " "))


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
            columns.append(_Column("" if name is None else str(name), _cells(labels, None), False))
    for name, column in shown.items():
        if isinstance(decimals, Mapping):
            style = decimals.get(name)
        else:
            style = None if name in ("age", "time") or column.dtype.kind in "iu" else decimals
        heading = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
        columns.append(_Column(heading, _cells(column, style), column.dtype.kind in "iuf"))
    note = f"The first {len(shown):,} of {len(frame):,} rows." if len(shown) < len(frame) else ""
    note = note if len(frame) else "No rows."
    return {"text/plain": _plain_table(columns, caption, note), "text/html": _html_table(columns, caption, note)}


def _plain_table(columns: list[_Column], caption: str | None, note: str) -> str:
    padded = []
    for heading, cells, numeric in columns:
        width = max(map(len, [heading, *cells]))
        padded.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in [heading, *cells]])
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join(line for line in [caption, *lines, note] if line)


def _html_table(columns: list[_Column], caption: str | None, note: str) -> str:
    tables: list[str] = []
    for block in _page_wide([each._replace(heading=in_words(each.heading)) for each in columns]):
        tagged = []
        for heading, cells, numeric in block:
            align = "" if numeric else ' style="text-align:left"'
            tagged.append([f"<th{align}>{as_html(heading)}</th>", *(f"<td{align}>{as_html(c)}</td>" for c in cells)])
        head, *body = [f"<tr>{''.join(row)}</tr>" for row in zip(*tagged, strict=True)] or [""]
        title = "The same rows, continued" if tables else caption
        title = f"<caption>{as_html(title)}</caption>" if title else ""
        tables.append(f"<table>{title}<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>")
    return "".join(tables) + (f'<p class="note">{note}</p>' if note else "")


def column_ems(texts: list[str]) -> float:
    """About how wide a column is with its text wrapped."""
    return 0.66 * max((len(word) for text in texts for word in text.split()), default=0) + 1.3


def _page_wide(columns: list[_Column]) -> list[list[_Column]]:
    """A table too wide for a page, as several of like width. Each starts with the columns that name the rows."""
    widths = np.array([column_ems([each.heading, *each.cells]) for each in columns])
    if widths.sum() <= _PAGE_EMS or len(columns) < 3:
        return [columns]
    named = 2 if len(set(columns[0].cells)) < len(columns[0].cells) else 1
    rest = widths[named:]
    count = np.ceil(rest.sum() / max(_PAGE_EMS - widths[:named].sum() - rest.max() / 2, rest.max()))
    blocks = (np.cumsum(rest) - rest / 2) * count // rest.sum()
    return [columns[:named] + [columns[named + k] for k in np.flatnonzero(blocks == b)] for b in np.unique(blocks)]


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


class _Filler(Formatter):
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
