"""What was observed, drawn against what a model expects."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from msmodel import charts

MOST_PANELS = 12


def plot_against_model(
    table: pd.DataFrame,
    along: str,
    panel: str,
    title: str,
    xlabel: str,
    ylabel: str,
    *,
    steps: bool = True,
    states: Sequence[str] = (),
    ax: charts.Ax = None,
) -> charts.Chart:
    """A panel for each state or move, of the column `estimate` and any of `lower`, `upper` and `model`."""
    names = list(table[panel].unique())
    if len(names) > MOST_PANELS:
        title, names = f"{title} (the first {MOST_PANELS} of {len(names)})", names[:MOST_PANELS]
    chart, panels = charts.panels(title, names, xlabel, ylabel, sharex=True, height=2.3, ax=ax)
    colours = charts.state_colours(states or table["state"].unique())
    marks: dict[str, Any] = {}
    for axes, name in zip(panels, names, strict=True):
        rows = table[table[panel] == name]
        colour = colours[rows["to" if panel == "move" else "state"].iloc[0]]
        style: Any = {"drawstyle": "steps-post"} if steps else {"marker": "o", "markersize": 4, "linestyle": ""}
        (mark,) = axes.plot(rows[along], rows["estimate"], color=colour, **style)
        marks.setdefault("Observed", mark)
        if "lower" in rows:
            band = axes.fill_between(
                rows[along], rows["lower"], rows["upper"], step="post", color=colour, alpha=0.2, lw=0
            )
            marks.setdefault("95% limits", band)
        if "model" in rows:
            (marks["Model"],) = axes.plot(rows[along], rows["model"], color=charts.INK, linestyle="--", linewidth=1.2)
        axes.set_ylim(bottom=0)
        if panel == "state":
            charts.percent_axis(axes.yaxis)
    charts.legend(chart, marks)
    return chart
