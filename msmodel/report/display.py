"""Sentences, tables, figures and results as notebook outputs, with their marks for the report."""

from typing import Any

import pandas as pd
from IPython.core.getipython import get_ipython
from IPython.display import display
from IPython.utils.capture import capture_output

from msmodel.display import Decimals, Presented, Sentence, Table, as_html, number_format, table_outputs

__all__ = [
    "MARK",
    "Decimals",
    "Exhibit",
    "as_html",
    "emit",
    "emit_warning",
    "number_format",
    "say",
    "show",
    "table_outputs",
]

# Outputs carry notes for the report under this key of their metadata, so an executed notebook is the whole record.
MARK = "msmodel"


def say(template: str, /, *, front: str | None = None, **values: Any) -> None:
    """Show a Markdown sentence computed from results.

    The `template` is Markdown, and the `values` are shown as typed: keep them out of backticks. A list reads
    "a, b and c". `front="Premiums"` repeats the sentence under that heading on the report's front page.

    >>> say("At {age:g} it is {premium:,.2f}.", age=40, premium=1310.784)
    At 40 it is 1,310.78.
    """
    show(Sentence(template, **values), front=front)


def show(
    item: Any, decimals: Decimals = None, *, rows: int = 30, caption: str | None = None, front: str | None = None
) -> None:
    """Show `item`: a table, rounded; a figure; a result, as its sentence and its table; or a list of exhibits.

    For a table, `decimals` is a number of places or a format such as ".1%" or ".3e", for every column of floats or by
    column name. Other columns keep six significant figures of their largest value. A table of more than `rows` rows
    shows the first ones and says so, and `caption` stands above it. `front="Premiums"` repeats the item under that
    heading on the report's front page.

    >>> show(pd.DataFrame({"age": [40], "premium": [1310.784]}), 2)
    age   premium
     40  1,310.78
    """
    if isinstance(item, pd.Series):
        item = item.to_frame(item.name if item.name is not None else "value")
    if isinstance(item, pd.DataFrame):
        item = Table(item, decimals, caption, rows)
    if isinstance(item, Presented):
        item = [item.describe(), item.view()]
    if isinstance(item, Sentence | Table):
        emit(item._repr_mimebundle_(), front=front)
    elif isinstance(item, list) and all(isinstance(each, Sentence | Table) or _is_chart(each) for each in item):
        for each in item:
            show(each, front=front)
    elif _is_chart(item):
        emit(*item._repr_mimebundle_(), front=front)  # IPython would swallow a failure to draw.
    else:
        with capture_output(stdout=False, stderr=False) as captured:
            display(item)
        for output in captured.outputs:
            emit(output.data, output.metadata, front=front)


class Exhibit:
    """Sentences, tables and figures that belong together, and the `tables` that a report saves for them.

    It is filled with the calls that a notebook would make, and displays itself.
    """

    def __init__(self) -> None:
        self.tables: dict[str, tuple[pd.DataFrame, str]] = {}
        self._items: list[tuple[Any, dict[str, Any]]] = []

    def say(self, template: str, /, *, front: str | None = None, **values: Any) -> None:
        self.show(Sentence(template, **values), front=front)

    def show(self, item: Any, decimals: Decimals = None, **options: Any) -> None:
        self._items.append((item, {"decimals": decimals, **options}))

    def save(self, name: str, frame: pd.DataFrame, about: str) -> None:
        self.tables[name] = frame, about

    def _ipython_display_(self) -> None:
        for item, options in self._items:
            show(item, **options)


def _is_chart(item: Any) -> bool:
    return hasattr(item, "savefig") and hasattr(item, "_repr_mimebundle_")


def emit(data: dict[str, Any], metadata: dict[str, Any] | None = None, **marks: Any) -> None:
    if get_ipython() is None:
        print(data["text/plain"])
        return
    marks = {name: value for name, value in marks.items() if value is not None}
    display(data, raw=True, metadata={**(metadata or {}), **({MARK: marks} if marks else {})})


def emit_warning(text: str) -> None:
    box = f'<div class="alert alert-warning"><strong>Warning.</strong> {as_html(text)}</div>'
    emit({"text/plain": f"Warning: {text}", "text/html": box}, warning=text)
