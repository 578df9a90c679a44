"""Exposure and crude intensities by age, and actual against expected."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msmodel import charts
from msmodel.model.moves import move_name


def plot_exposure(exposure: pd.DataFrame, states: Sequence[str] = (), *, ax: charts.Ax = None) -> Figure:
    """One panel for each state in `exposure`, which has the columns from, age, width and exposure."""
    groups = dict(iter(exposure.groupby("from", sort=False)))
    chart, panels = charts.panels(
        "Exposure by age in each state", list(groups), "Age", "Years, for each year of age", ax=ax
    )
    colours = charts.state_colours(states or exposure["from"].unique())
    for axes, (state, rows) in zip(panels, groups.items(), strict=True):
        heights = rows["exposure"] / rows["width"]  # so that area shows exposure, whatever the width of the bands
        axes.bar(rows["age"], heights, 0.92 * rows["width"], align="edge", color=colours[state])
        charts.money_axis(axes.yaxis)
    return chart


def plot_crude(crude: pd.DataFrame, states: Sequence[str] = (), *, ax: charts.Ax = None) -> Figure:
    """One panel for each move in a table from `crude_rates`, in the colour of the state that it leads to."""
    groups = dict(iter(crude.groupby(["from", "to"], sort=False)))
    names = [move_name(*move) for move in groups]
    chart, panels = charts.panels(
        "Crude intensities by age, with 95% intervals", names, "Age", "Intensity a year", ax=ax
    )
    colours = charts.state_colours(states or dict.fromkeys(state for move in groups for state in move))
    for axes, ((_, target), rows) in zip(panels, groups.items(), strict=True):
        draw_crude(axes, rows.get("centre", rows["age"] + rows["width"] / 2), rows, colours[target])
        charts.log_axis_if_wide(axes)
    return chart


def draw_crude(axes: Axes, ages: pd.Series, crude: pd.DataFrame, colour: str) -> None:
    """A logarithmic scale has no zero, so a cell without events shows as a triangle at its upper limit."""
    seen = crude["events"] > 0
    axes.vlines(ages[seen], crude["lower"][seen], crude["upper"][seen], color=colour, linewidth=1, alpha=0.7)
    axes.plot(ages[seen], crude["crude"][seen], "o", color=colour, markersize=4)
    axes.plot(ages[~seen], crude["upper"][~seen], "v", color=colour, fillstyle="none")


def plot_actual_expected(
    table: pd.DataFrame, by: Sequence[str], title: str = "Actual against expected", *, ax: charts.Ax = None
) -> Figure:
    """The ratio in each group of a table from `actual_expected`, with its interval, against the line of agreement."""
    by = [by] if isinstance(by, str) else by
    names = [
        ", ".join(f"{key:g}" if isinstance(key, float) else str(key) for key in keys) for keys in table[list(by)].values
    ]
    chart, axes = charts.figure(title, ", ".join(by), "Actual over expected", size=(charts.WIDTH, 3.2), ax=ax)
    places, colour = range(len(table)), charts.colours(1)[0]
    axes.axhline(1, color=charts.MUTED, linewidth=1)
    axes.vlines(places, table["lower"], table["upper"], color=colour, linewidth=1.2)
    axes.plot(places, table["ratio"], "o", color=colour, markersize=5)
    shown = slice(None, None, len(table) // 16 + 1)
    axes.set_xticks(places[shown], [charts.label(name, 12) for name in names[shown]])
    # A group with next to no expected events has an interval that would flatten all the others.
    top = max(1.15, min(table["upper"].max(), 3 * table["upper"].median()), table["ratio"].max())
    axes.set(xlim=(-0.5, len(table) - 0.5), ylim=(0, 1.05 * top))
    charts.percent_axis(axes.yaxis)
    return chart
