"""Fits beside their data: one in detail with its deviations, or many at a glance with their extensions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from msmodel import charts
from msmodel.errors import InputError, suggest
from msmodel.experience.plots import draw_crude
from msmodel.graduation.cells import WIDTHS, centres, group_name, widths
from msmodel.graduation.curves import Curve
from msmodel.graduation.evidence import Evidence
from msmodel.graduation.fit import Fit
from msmodel.graduation.goodness import compare
from msmodel.graduation.unsmoothed import Steps
from msmodel.model.rates import CLOCKS, as_points

MAX_CURVES = 6
"""With more combinations of covariates than this, the plot pools them."""
_AXES = {"age": "Age", "time": "Years since issue", "sojourn": "Years in the state", "year": "Calendar year"}

Profile = tuple[str, pd.DataFrame, Curve | None, dict[str, Any]]
"""A label, its cells, and unless they are pooled their curve and the point at which to hold its other variables."""


def _profiles(fit: Fit, along: str) -> list[Profile]:
    others = [name for name in fit.groups[0].cells.columns if name in {*fit.variables, "age"} - {along}]
    found: list[Profile] = []
    cells = fit.cells.assign(fitted=np.concatenate([group.fitted for group in fit.groups]))
    if not others or cells.groupby(others).ngroups <= MAX_CURVES:
        for group in fit.groups:
            table, at = compare(group.cells, group.fitted, group.curve.dispersion), centres(group.cells)
            table = table.assign(start=table[along], reach=widths(group.cells, along))
            for values, rows in table.groupby(others) if others else [((), table)]:
                life = {name: at[name][rows.index[0]] for name in others}
                found.append((group_name(dict(zip(others, values, strict=True))), rows, group.curve, life))
        return found
    kept = [name for name in others if name not in WIDTHS]
    kept = kept if kept and cells.groupby(kept).ngroups <= MAX_CURVES else []
    evidence, dispersion = Evidence.of(cells), max(group.curve.dispersion for group in fit.groups)
    sums = cells[kept].assign(start=cells[along], reach=widths(cells, along), weight=evidence.weight)
    sums = sums.assign(events=evidence.weight * evidence.crude, expected=evidence.weight * cells["fitted"])
    sums = sums.groupby([*kept, "start", "reach"], as_index=False).sum()
    totals = sums.rename(columns={"weight": "exposure"})
    if not fit.counted:
        totals = sums.assign(rate=sums["events"] / sums["weight"]).drop(columns="events")
        totals = totals.assign(std_error=sums["weight"] ** -0.5) if evidence.absolute else totals
    table = compare(totals, (sums["expected"] / sums["weight"]).to_numpy(), dispersion)
    groups = table.groupby(kept) if kept else [((), table)]
    return [(group_name(dict(zip(kept, values, strict=True))), rows, None, {}) for values, rows in groups]


def _stretches(curve: Curve, cells: pd.DataFrame) -> Iterator[np.ndarray]:
    starts, ends = cells["start"].to_numpy(), (cells["start"] + cells["reach"]).to_numpy()
    if isinstance(curve.form, Steps) and len(curve.estimate) > 1 and (ends > starts).all():
        yield from (np.array([start + 1e-6, end - 1e-6]) for start, end in zip(starts, ends, strict=True))
    else:
        yield np.linspace(starts.min() + 1e-6, ends.max(), 300)


def _draw_curve(axes: Axes, curve: Curve, life: dict[str, Any], along: str, points: np.ndarray, **style: Any) -> None:
    at = as_points({**life, along: points})
    rates, lower, upper = np.broadcast_arrays(curve.intensity(at), *curve.band(at, 0.95), points)[:3]
    axes.plot(points, np.where((rates > 0) & np.isfinite(rates), rates, np.nan), **style)
    if np.isfinite(upper).any():
        limits = axes.dataLim.frozen()  # a band that runs away must not set the scale
        axes.fill_between(
            points, np.maximum(lower, 1e-30), np.minimum(upper, 1e9), color=style["color"], alpha=0.18, lw=0
        )
        axes.dataLim.set(limits)


def _draw(axes: Axes, profile: Profile, along: str, colour: str, nudge: float) -> pd.Series:
    """Crude and fitted intensities. `nudge` moves the crude ones aside, so that bars do not overlap."""
    _, cells, curve, life = profile
    if curve is None:
        axes.plot(cells["start"] + cells["reach"] / 2, cells["fitted"], color=colour)
    else:
        for points in _stretches(curve, cells):
            _draw_curve(axes, curve, life, along, points, color=colour)
    beside = cells["start"] + cells["reach"] * (0.5 + 0.12 * nudge)
    if "events" in cells:
        draw_crude(axes, beside, cells, colour)
    else:
        axes.plot(beside, cells["crude"].where(cells["crude"] > 0), "o", color=colour, markersize=4)
        if cells["upper"].notna().all():
            lower = np.maximum(cells["lower"], cells["crude"] / 100)
            axes.vlines(beside, lower, cells["upper"], color=colour, linewidth=1, alpha=0.7)
    return beside


def _scale(axes: Axes, profiles: list[Profile]) -> None:
    """Fit the axis to the data, with room for a curve that leaves it but not for one that runs away."""
    crude = np.concatenate([cells["crude"] for _, cells, _, _ in profiles])
    if crude.any():
        low, high = axes.dataLim.intervaly
        axes.dataLim.intervaly = low, high = max(low, crude[crude > 0].min() / 100), min(high, crude.max() * 1000)
        charts.log_axis_if_wide(axes)
        if axes.get_yscale() == "log":
            axes.set_ylim(low / 1.3, high * 1.3)


def _key(profiles: list[Profile], colours: Mapping[str, str]) -> dict[str, Any]:
    ink = charts.MUTED if len(colours) > 1 else charts.PALETTE[0]
    bars = any(cells["upper"].notna().any() for _, cells, _, _ in profiles)
    handles: dict[str, Any] = {
        "Crude, with 95% interval" if bars else "Crude": Line2D([], [], color=ink, marker="o", markersize=4, ls=""),
        "Fitted": Line2D([], [], color=ink),
    }
    if any(curve is not None and curve.root.size for _, _, curve, _ in profiles):
        handles["95% band of the fit"] = Patch(color=ink, alpha=0.18, linewidth=0)
    if any("events" in cells and not cells["events"].all() for _, cells, _, _ in profiles):
        handles["No events: upper limit"] = Line2D([], [], color=ink, marker="v", fillstyle="none", linestyle="")
    return handles | {
        label or "All lives": Patch(color=colour) for label, colour in colours.items() if len(colours) > 1
    }


def plot_fit(fit: Fit, along: str = "age") -> Figure:
    if along not in (clocks := [name for name in CLOCKS if name in fit.groups[0].cells]):
        raise InputError(f'this fit has no "{along}" to plot along. {suggest(along, clocks)}')
    profiles = _profiles(fit, along)
    law = " or ".join(dict.fromkeys(fit.parameters["law"]))
    title = f"{fit.name}: the {law} fit against the data{f', pooled by {along}' if profiles[0][2] is None else ''}"
    alt = f"Crude and fitted intensities by {along} for {fit.name}, with 95% intervals, and standardised deviations"
    chart, (rates, deviations) = charts.panels(
        title, ["", ""], _AXES[along], columns=1, sharex=True, height=2.2, alt=alt
    )
    rates.get_gridspec().set_height_ratios([3, 1])  # type: ignore[union-attr]
    rates.set_ylabel("Intensity a year", color=charts.MUTED)
    deviations.set_ylabel("Standardised\ndeviation", color=charts.MUTED)
    deviations.axhspan(-2, 2, color=charts.GRID, alpha=0.6, linewidth=0)
    deviations.axhline(0, color=charts.MUTED, linewidth=0.8)
    colours = dict(zip((label for label, *_ in profiles), charts.PALETTE, strict=False))
    for place, profile in enumerate(profiles):
        label, cells = profile[:2]
        beside = _draw(rates, profile, along, colours[label], place - (len(profiles) - 1) / 2)
        deviations.vlines(beside, 0, cells["deviation"], color=colours[label], linewidth=1)
        deviations.plot(beside, cells["deviation"], "o", color=colours[label], markersize=3)
    _scale(rates, profiles)
    reach = 1.15 * max(2.5, *(cells["deviation"].abs().max() for _, cells, _, _ in profiles))
    deviations.set_ylim(-reach, reach)
    charts.legend(chart, _key(profiles, colours))
    return chart


def plot_fits(fits: Mapping[str, Fit], ages: tuple[float, float] | None = None) -> Figure:
    """One panel for each fit. One that may be extended is continued to `ages`, dashed."""
    title = "Fitted intensities, within their data and beyond it"
    chart, panels = charts.panels(title, list(fits), "Age", "Intensity a year", height=2.1)
    profiles = [_profiles(fit, "age") for fit in fits.values()]
    labels = list(dict.fromkeys(label for each in profiles for label, *_ in each))
    colours, extended = dict(zip(labels, charts.colours(len(labels)), strict=True)), False
    for axes, fit, own in zip(panels, fits.values(), profiles, strict=True):
        for place, profile in enumerate(own):
            _draw(axes, profile, "age", colours[profile[0]], place - (len(own) - 1) / 2)
            label, cells, curve, life = profile
            if curve is None or ages is None or not fit.extend:
                continue
            for start, end in (
                (max(ages[0], 1e-6), cells["start"].min()),
                ((cells["start"] + cells["reach"]).max(), ages[1]),
            ):
                if start + 0.01 < end:
                    _draw_curve(axes, curve, life, "age", np.linspace(start, end, 100), color=colours[label], ls="--")
                    extended = True
        _scale(axes, own)
    handles = _key([profile for each in profiles for profile in each], colours)
    charts.legend(chart, handles | ({"Extended": Line2D([], [], color=charts.MUTED, ls="--")} if extended else {}))
    return chart
