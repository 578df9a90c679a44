"""Histograms and fan charts of simulated results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from msmodel import charts
from msmodel.model.rates import Floats
from msmodel.risk import estimates

_BLUE, _ORANGE, _, _RED = charts.PALETTE[:4]


def plot_histogram(loss: Floats, confidence: float, ax: charts.Ax = None) -> Figure:
    chart, axes = charts.figure(
        "How large could the lifetime loss be?", "Present value of loss (a profit is negative)", ax=ax
    )
    axes.hist(loss, bins=int(np.clip(1.5 * np.sqrt(len(loss)), 10, 60)), color=charts.tint(_BLUE, 0.55), ec="white")
    marks = (
        ("Mean", estimates.mean(loss), charts.INK),
        (f"{100 * confidence:g}% quantile", estimates.quantile(loss, confidence), _ORANGE),
        ("Mean beyond it", estimates.tail_mean(loss, confidence), _RED),
    )
    for name, (value, error), colour in marks:
        axes.axvline(value, color=colour, label=name)
        axes.axvspan(value - error, value + error, color=colour, alpha=0.15, lw=0)
    axes.axvspan(np.nan, np.nan, color=charts.MUTED, alpha=0.2, lw=0, label="One standard error")
    axes.set_ylabel("Scenarios", color=charts.MUTED, fontsize=9.5)
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    charts.money_axis(axes.xaxis)
    charts.legend(chart)
    return chart


def plot_fans(title: str, fans: Mapping[str, tuple[Floats, bool]], xlabel: str, ax: charts.Ax = None) -> Figure:
    """`fans` maps each panel's name to its values by scenario and period, and whether they are fractions."""
    chart, panels = charts.panels(title, list(fans), xlabel, height=2.3, ax=ax)
    for axes, (values, fractions) in zip(panels, fans.values(), strict=True):
        periods = np.arange(1, values.shape[1] + 1)
        if len(periods) == 1:
            periods, values = np.array([0.6, 1.4]), values.repeat(2, axis=1)
        for share, strength in ((0.9, 0.2), (0.5, 0.45)):
            low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            axes.fill_between(periods, low, high, color=charts.tint(_BLUE, strength), label=f"Middle {share:.0%}")
        axes.plot(periods, values.mean(axis=0), color=_BLUE, label="Mean")
        axes.plot(periods, values[0], color=_ORANGE, lw=0.9, label="The first scenario")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if fractions:
            charts.percent_axis(axes.yaxis)
        elif max(np.abs(each).max() for each, _ in fans.values()) < 2e6:
            charts.money_axis(axes.yaxis)
        else:
            axes.yaxis.set_major_formatter(lambda value, _: EngFormatter(sep="")(value).replace("G", "bn"))
    charts.legend(chart)
    return chart


def plot_by_move(by_move: pd.DataFrame, ax: charts.Ax = None) -> Figure:
    shown = by_move.head(12)[::-1]
    chart, axes = charts.figure(
        "Which move's uncertainty matters most?",
        "Standard deviation of the expected loss, with one standard error",
        size=(charts.WIDTH, 1.4 + 0.38 * max(len(shown), 2)),
        ax=ax,
    )
    axes.barh(range(len(shown)), shown["sd"], 0.6, xerr=shown["sd_std_error"], color=_BLUE, ecolor=charts.INK)
    axes.set_yticks(range(len(shown)), [charts.label(move, 36) for move in shown["move"]])
    axes.grid(False)
    axes.grid(axis="x", color=charts.GRID)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    charts.money_axis(axes.xaxis)
    return chart
