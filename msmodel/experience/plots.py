"""Exposure and crude intensities by age."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msmodel import charts
from msmodel.model.moves import move_name


def plot_exposure(exposure: pd.DataFrame, states: tuple[str, ...]) -> Figure:
    """One panel for each state in `exposure`, which has the columns from, age, width and exposure."""
    groups = dict(iter(exposure.groupby("from", sort=False)))
    chart, panels = charts.panels("Exposure by age in each state", list(groups), "Age", "Years, for each year of age")
    colours = charts.state_colours(states)
    for axes, (state, rows) in zip(panels, groups.items(), strict=True):
        heights = rows["exposure"] / rows["width"]  # so that area shows exposure, whatever the width of the bands
        axes.bar(rows["age"], heights, 0.92 * rows["width"], align="edge", color=colours[state])
        charts.money_axis(axes.yaxis)
    return chart


def plot_crude(crude: pd.DataFrame, states: tuple[str, ...]) -> Figure:
    """One panel for each move in a table from `crude_rates`, in the colour of the state that it leads to."""
    groups = dict(iter(crude.groupby(["from", "to"], sort=False)))
    names = [move_name(*move) for move in groups]
    chart, panels = charts.panels("Crude intensities by age, with 95% intervals", names, "Age", "Intensity a year")
    colours = charts.state_colours(states)
    for axes, ((_, target), rows) in zip(panels, groups.items(), strict=True):
        draw_crude(axes, rows["age"] + rows["width"] / 2, rows, colours[target])
        charts.log_axis_if_wide(axes)
    return chart


def draw_crude(axes: Axes, ages: pd.Series, crude: pd.DataFrame, colour: str) -> None:
    """A logarithmic scale has no zero, so a cell without events shows as a triangle at its upper limit."""
    seen = crude["events"] > 0
    axes.vlines(ages[seen], crude["lower"][seen], crude["upper"][seen], color=colour, linewidth=1, alpha=0.7)
    axes.plot(ages[seen], crude["crude"][seen], "o", color=colour, markersize=4)
    axes.plot(ages[~seen], crude["upper"][~seen], "v", color=colour, fillstyle="none")
