"""Plots of tables that run by policy, time and state."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from msmodel import charts
from msmodel.errors import InputError, suggest

MOST_PANELS = 11


def rows_of(table: pd.DataFrame, policy: object = None) -> tuple[pd.DataFrame, str]:
    """The rows of one policy (by default the first), and the words that name it in a title."""
    ids = table["policy"].astype(str)
    wanted = ids.iloc[0] if policy is None else str(policy)
    rows = table[ids == wanted]
    totals = "lives" in table
    if rows.empty and totals:
        raise InputError(f'This table holds portfolio totals. To plot policy "{wanted}", value it on its own.')
    if rows.empty:
        raise InputError(f'There is no policy "{wanted}". {suggest(wanted, ids.unique())}')
    return rows, "the portfolio" if totals else f"policy {wanted}"


def time_label(table: pd.DataFrame) -> str:
    """What the `time` column counts. A portfolio's policies began on different days, so its clock starts today."""
    return "Policy years from now" if "lives" in table else "Years since issue"


def by_time(rows: pd.DataFrame, column: str, states: Sequence[str]) -> pd.DataFrame:
    """One policy's `column`, with a row for each time and a column for each state."""
    return rows.pivot(index="time", columns="state", values=column).reindex(columns=list(states))


def largest(table: pd.DataFrame, most: int) -> list[str]:
    """The `most` columns that reach furthest from zero, in their own order."""
    kept = table.abs().max().fillna(0).nlargest(most).index
    return [name for name in table.columns if name in kept]


def plot_occupancy(
    occupancy: pd.DataFrame, states: Sequence[str], policy: object = None, ax: charts.Ax = None
) -> charts.Chart:
    """State proportions over time: stacked, then each on its own scale, since the costly states are often rare.

    One pair of axes as `ax` gets the stack alone.
    """
    rows, whose = rows_of(occupancy, policy)
    shares = by_time(rows, "probability", states).fillna(0)
    title = f"State proportions over time, for {whose}"
    if isinstance(ax, Axes):
        shown, names = [], [title]
    else:
        shown = largest(shares, MOST_PANELS)
        title += f" (the {len(shown)} fullest of {len(states)} states have a panel)" * (len(shown) < len(states))
        names = ["All states", *shown]
    chart, (stack, *panels) = charts.panels(
        title, names, time_label(rows), "Proportion", sharex=True, height=2.2, ax=ax
    )

    colours = charts.state_colours(states)
    layers = stack.stackplot(shares.index, shares.to_numpy().T, colors=list(colours.values()), linewidth=0)
    stack.set_ylim(0, 1)
    if not panels:
        charts.legend(chart, dict(zip(states, layers, strict=True)))
    for axes, state in zip(panels, shown, strict=True):
        axes.plot(shares[state], color=colours[state], linewidth=2, marker="o" if len(shares) == 1 else "")
        axes.fill_between(shares.index, shares[state], color=colours[state], alpha=0.15, linewidth=0)
        axes.set_ylim(0, shares[state].max() * 1.05 or 1)
    for axes in (stack, *panels):
        axes.margins(x=0)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        charts.percent_axis(axes.yaxis)
    return chart
