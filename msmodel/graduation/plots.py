"""Fits beside their data: one in detail with its deviations, or many at a glance with their extensions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from msmodel import charts
from msmodel.errors import InputError, suggest
from msmodel.experience.plots import draw_crude
from msmodel.graduation.cells import WIDTHS, centres, group_name, widths
from msmodel.graduation.curves import Curve
from msmodel.graduation.goodness import compare
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.rate import GraduatedRate
from msmodel.graduation.summary import residuals
from msmodel.graduation.unsmoothed import Steps
from msmodel.model.rates import CLOCKS, as_points

MAX_CURVES = 6
"""With more combinations of covariates than this, the plot pools them."""
_AXES = {"age": "Age", "time": "Years since issue", "sojourn": "Years in the state", "year": "Calendar year"}

Profile = tuple[str, pd.DataFrame, Curve | None, dict[str, Any]]
"""A label, its cells, and unless they are pooled their curve and the point at which to hold its other variables."""


def _profiles(fit: GraduatedRate, along: str) -> list[Profile]:
    others = [name for name in fit.groups[0].cells.columns if name in {*fit.variables, "age"} - {along}]
    found: list[Profile] = []
    cells = fit.cells.assign(fitted=np.concatenate([group.fitted for group in fit.groups]))
    if not others or cells.groupby(others).ngroups <= MAX_CURVES:
        for group in fit.groups:
            table, at = compare(group.cells, group.fitted, group.dispersion), centres(group.cells)
            table = table.assign(start=table[along], reach=widths(group.cells, along), middle=at[along])
            for values, rows in table.groupby(others) if others else [((), table)]:
                life = {name: at[name][rows.index[0]] for name in others}
                found.append((group_name(dict(zip(others, values, strict=True))), rows, group.curve, life))
        return found
    kept = [name for name in others if name not in WIDTHS]
    kept = kept if kept and cells.groupby(kept).ngroups <= MAX_CURVES else []
    likelihood = CellLikelihood.of(cells)
    dispersion = np.concatenate([np.broadcast_to(group.dispersion, len(group.cells)) for group in fit.groups])
    sums = cells[kept].assign(start=cells[along], reach=widths(cells, along), weight=likelihood.weight)
    sums = sums.assign(events=likelihood.weight * likelihood.crude, expected=likelihood.weight * cells["fitted"])
    sums["middle"] = likelihood.weight * centres(cells)[along]
    sums["dispersion"] = dispersion * sums["expected" if fit.counted else "weight"]
    sums = sums.groupby([*kept, "start", "reach"], as_index=False).sum()
    sums["middle"] /= sums["weight"]
    sums["dispersion"] /= sums["expected" if fit.counted else "weight"]
    totals = sums.rename(columns={"weight": "exposure"})
    if not fit.counted:
        totals = sums.assign(rate=sums["events"] / sums["weight"]).drop(columns="events")
        totals = totals.assign(std_error=sums["weight"] ** -0.5) if likelihood.absolute else totals
    table = compare(totals, (sums["expected"] / sums["weight"]).to_numpy(), sums["dispersion"].to_numpy())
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
        axes.plot(cells["middle"], cells["fitted"], color=colour)
    else:
        for points in _stretches(curve, cells):
            _draw_curve(axes, curve, life, along, points, color=colour)
    beside = cells["middle"] + np.minimum(cells["reach"], cells["reach"].median()) * 0.12 * nudge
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


def plot_fit(fit: GraduatedRate, along: str = "age", ax: charts.Ax = None) -> Figure:
    if along not in (clocks := [name for name in CLOCKS if name in fit.groups[0].cells]):
        raise InputError(f'this fit has no "{along}" to plot along. {suggest(along, clocks)}')
    profiles = _profiles(fit, along)
    law = " or ".join(dict.fromkeys(fit.parameters["law"]))
    title = f"{fit.name}: the {law} fit against the data{f', pooled by {along}' if profiles[0][2] is None else ''}"
    alt = f"Crude and fitted intensities by {along} for {fit.name}, with 95% intervals, and standardised deviations"
    chart, (rates, deviations) = charts.panels(
        title, ["", ""], _AXES[along], columns=1, sharex=True, height=2.2, alt=alt, ax=ax
    )
    if np.asarray(ax, dtype=object).size == 1:
        rates.get_gridspec().set_height_ratios([3, 1])  # type: ignore[union-attr]
    if ax is not None:
        rates.set_title(charts.label(fit.name), loc="left", fontsize=10, color=charts.INK)
        for axes in (rates, deviations):
            if room := axes.get_subplotspec():
                axes.set_subplotspec(room)  # which moves it to its new share of the room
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


def plot_residuals(fit: GraduatedRate, against: str | None = None, ax: charts.Ax = None) -> Figure:
    table, at = residuals(fit), centres(fit.cells)
    known = ["fitted", "normal", *(name for name in at if name in {*fit.variables, "age"})]
    if against not in (None, *known):
        raise InputError(f'this fit has no "{against}" to plot its residuals against. {suggest(against, known)}')
    views = [against] if against else ["fitted", "age", "normal"]
    names = [{"normal": "Normal plot", "fitted": "By fitted rate"}.get(view, f"By {view}") for view in views]
    title = f"{fit.name}: residuals, which are N(0, 1) if the fit is right"
    chart, panels = charts.panels(title, names, "", "Quantile residual", sharey=True, ax=ax)
    values = table["quantile"].to_numpy()
    dots: dict[str, Any] = {"color": charts.PALETTE[0], "markersize": 4 if len(values) < 300 else 2, "alpha": 0.7}
    for axes, view in zip(panels, views, strict=True):
        if view == "normal":
            _draw_normal(axes, values, dots)
        else:
            across = table["fitted"].to_numpy() if view == "fitted" else at[view]
            if across.dtype.kind not in "fiu":  # Levels are spread out a little, so that their dots do not overlap.
                codes, levels = pd.factorize(across, sort=True)
                axes.set_xticks(range(len(levels)), [charts.label(level, 14) for level in levels])
                across = codes + np.random.default_rng(0).uniform(-0.15, 0.15, len(codes))
            elif view == "fitted" and 0 < 10 * across.min() < across.max():
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_minor_formatter(NullFormatter())
            elif view == "year":
                axes.locator_params("x", integer=True, nbins=5)
            axes.axhspan(-2, 2, color=charts.GRID, alpha=0.6, linewidth=0)
            axes.axhline(0, color=charts.MUTED, linewidth=0.8)
            axes.plot(across, values, "o", **dots)
        across_name = {**_AXES, "fitted": "Intensity a year", "normal": "Normal quantile"}.get(view, view)
        axes.set_xlabel(charts.label(across_name), color=charts.MUTED)
    return chart


def _draw_normal(axes: Axes, values: np.ndarray, dots: dict[str, Any]) -> None:
    """A normal plot, over the range in which each ordered value falls 19 times in 20."""
    from scipy.special import betaincinv, ndtri

    rank = np.arange(1, len(values) + 1)
    lower, middle, upper = (ndtri(betaincinv(rank, rank[::-1], level)) for level in (0.025, 0.5, 0.975))
    axes.fill_between(middle, lower, upper, color=charts.GRID, linewidth=0)
    axes.plot(middle, middle, color=charts.MUTED, linewidth=0.8)
    axes.plot(middle, np.sort(values), "o", **dots)


def plot_fits(
    fits: Mapping[str, GraduatedRate], ages: tuple[float, float] | None = None, ax: charts.Ax = None
) -> Figure:
    title = "Fitted intensities, within their data and beyond it"
    chart, panels = charts.panels(title, list(fits), "Age", "Intensity a year", height=2.1, ax=ax)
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
