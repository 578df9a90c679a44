"""A waterfall chart: amounts that build up to a total."""

import numpy as np
import pandas as pd

from msmodel import charts


def waterfall(title: str, steps: pd.Series, total: str, opens: bool = False) -> charts.Chart:
    """A bar for each of `steps`, and one named `total` for their sum. If it `opens`, the first is a total too."""
    names, amounts = [*steps.index, total], np.append(steps, steps.sum())
    starts = np.append(steps.cumsum() - steps, 0)
    colours = [charts.PALETTE[3 if amount > 0 else 2] for amount in amounts]
    colours[-1] = colours[0 if opens else -1] = charts.PALETTE[0]
    alt = f"{title}: " + "; ".join(f"{name} {amount:z,.0f}" for name, amount in zip(names, amounts, strict=True))
    chart, axes = charts.figure(title, "Amount", size=(charts.WIDTH, 1.3 + 0.3 * len(names)), alt=alt)
    rows = np.arange(len(names))
    axes.use_sticky_edges = False
    axes.barh(rows, amounts, 0.7, starts, color=colours)
    axes.vlines(steps.cumsum(), rows[:-1] - 0.35, rows[1:] + 0.35, color=charts.MUTED, linewidth=0.6)
    axes.set_yticks(rows, [charts.label(name, 45) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(rows, [f"{amount:z,.0f}".replace("-", "\N{MINUS SIGN}") for amount in amounts])
    figures.tick_params(right=False, labelsize=9, colors=charts.INK)
    figures.spines["right"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)
    charts.money_axis(axes.xaxis)
    return chart
