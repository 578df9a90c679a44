"""The profit signature by year."""

import pandas as pd
from matplotlib.ticker import MaxNLocator

from msmodel import charts

PROFIT, LOSS = charts.PALETTE[0], charts.PALETTE[3]


def plot_profits(by_year: pd.DataFrame, whose: str, ax: charts.Ax = None) -> charts.Chart:
    """Each year's expected profit, and their running total."""
    profit = by_year["profit"]
    chart, (bars, total) = charts.panels(
        f"Expected profit of {whose}",
        ["In each year", "So far, undiscounted"],
        "Year (0 is today)",
        "Profit",
        sharex=True,
        alt=f"Bars of the expected profit of {whose} in each year, beside a line of their running total",
        ax=ax,
    )
    bars.bar(profit.index, profit, color=[LOSS if each < 0 else PROFIT for each in profit], width=0.8)
    total.plot(profit.cumsum(), color=charts.INK, linewidth=2)
    for axes in (bars, total):
        axes.axhline(0, color=charts.MUTED, linewidth=0.8)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        charts.money_axis(axes.yaxis)
    return chart
