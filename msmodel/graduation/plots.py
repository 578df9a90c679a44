"""A fit beside its data: crude and fitted intensities, above the standardised deviations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from msmodel import charts
from msmodel.experience.plots import draw_crude
from msmodel.graduation.cells import centres, group_name
from msmodel.graduation.fit import Fit
from msmodel.graduation.goodness import compare

MAX_CURVES = 6
"""With more combinations of covariates than this, the plot pools them by age."""


def plot_fit(fit: Fit) -> Figure:
    table = fit.table
    covariates = [name for name in fit.groups[0].cells.columns if name in fit.variables and name != "age"]
    points = centres(table[["age", "width", *covariates]])
    pooled = bool(covariates) and table.groupby(covariates).ngroups > MAX_CURVES
    title = f"{fit.name}: the {fit.law} fit against the data{', pooled by age' if pooled else ''}"
    alt = f"Crude and fitted intensities by age for {fit.name}, with 95% intervals, and standardised deviations"
    chart, (rates, deviations) = charts.panels(title, ["", ""], "Age", columns=1, sharex=True, height=2.2, alt=alt)
    rates.get_gridspec().set_height_ratios([3, 1])  # type: ignore[union-attr]
    rates.set_ylabel("Intensity a year", color=charts.MUTED)
    deviations.set_ylabel("Standardised\ndeviation", color=charts.MUTED)
    deviations.axhspan(-2, 2, color=charts.GRID, alpha=0.6, linewidth=0)
    deviations.axhline(0, color=charts.MUTED, linewidth=0.8)

    if pooled:
        totals = table.groupby(["age", "width"], as_index=False)[["events", "exposure", "expected"]].sum()
        table = compare(totals.drop(columns="expected"), (totals["expected"] / totals["exposure"]).to_numpy())
    profiles = list(table.groupby(covariates)) if covariates and not pooled else [((), table)]
    ink = charts.MUTED if len(profiles) > 1 else charts.PALETTE[0]
    handles: dict[str, object] = {
        "Crude, with 95% interval": Line2D([], [], color=ink, marker="o", markersize=4, linestyle=""),
        "Fitted": Line2D([], [], color=ink),
    }
    if not pooled:
        handles["95% band of the fit"] = Patch(color=ink, alpha=0.18, linewidth=0)
    if (table["events"] == 0).any():
        handles["No events: upper limit"] = Line2D([], [], color=ink, marker="v", fillstyle="none", linestyle="")
    for place, ((values, cells), colour) in enumerate(zip(profiles, charts.PALETTE, strict=False)):
        middle = cells["age"] + cells["width"] / 2
        if pooled:
            rates.plot(middle, cells["fitted"], color=colour)
        else:
            _draw_curve(rates, fit, cells, {name: points[name][cells.index[0]] for name in covariates}, colour)
        beside = middle + 0.12 * cells["width"] * (place - (len(profiles) - 1) / 2)  # so that bars do not overlap
        draw_crude(rates, beside, cells, colour)
        deviations.vlines(beside, 0, cells["deviation"], color=colour, linewidth=1)
        deviations.plot(beside, cells["deviation"], "o", color=colour, markersize=3)
        if len(profiles) > 1:
            handles[group_name(dict(zip(covariates, values, strict=True)))] = Patch(color=colour)
    charts.log_axis_if_wide(rates)
    reach = 1.15 * max(2.5, table["deviation"].abs().max())
    deviations.set_ylim(-reach, reach)
    charts.legend(chart, handles)
    return chart


def _draw_curve(axes: Axes, fit: Fit, cells: pd.DataFrame, life: dict[str, Any], colour: str) -> None:
    starts, ends = cells["age"].to_numpy(), (cells["age"] + cells["width"]).to_numpy()
    if any(len(group.curve.form.breaks("age")) for group in fit.groups):  # steps: each band is drawn by itself
        stretches = [np.linspace(start + 1e-6, end - 1e-6, 8) for start, end in zip(starts, ends, strict=True)]
    else:
        stretches = [np.linspace(starts.min(), ends.max(), 200)]
    for ages in stretches:
        at: dict[str, Any] = life | {"age": ages}
        lower, upper = fit.band(**at)
        if (fitted := fit(**at)).all():
            axes.fill_between(ages, lower, upper, color=colour, alpha=0.18, linewidth=0)
            axes.plot(ages, fitted, color=colour)
