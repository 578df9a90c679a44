"""Premiums by age, reserves by state, and the tornado chart of sensitivities."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from msmodel import charts
from msmodel.errors import InputError, suggest
from msmodel.projection.plots import by_time, largest, rows_of, time_label

MOST_GROUPS, MOST_POINTS, MOST_STATES, MOST_BARS = 8, 400, 6, 24
DEARER, CHEAPER = charts.PALETTE[3], charts.PALETTE[0]
CHANGES = {
    "change": "net premium",
    "reserve_change": "reserve",
    "best_estimate_change": "best estimate",
    "npv_change": "value of profits",
}


def premiums_by_age(premiums: pd.DataFrame, covariates: Sequence[str] = ()) -> pd.DataFrame:
    """The numbers that `plot_premiums` draws: group, age (at issue) and premium.

    Groups are formed from as many of the covariates as give a readable number of lines. Above a few hundred points,
    each whole age has the median of its policies' premiums, and their 10th and 90th percentiles as `low` and `high`.
    """
    ages = premiums["age"] - _time(premiums)
    points = pd.DataFrame(
        {
            "group": _groups(premiums, covariates),
            "age": ages.round(9),
            "premium": premiums["net_premium"],
            "count": premiums.get("count", 1.0),
        }
    )
    distinct = points.drop(columns="count").drop_duplicates()
    if len(distinct) <= MOST_POINTS:
        return distinct.sort_values(["group", "age", "premium"], ignore_index=True)

    cells = []
    for (group, age), cell in points.groupby(["group", np.floor(points["age"])], observed=True):
        weights = cell["count"] if cell["count"].sum() > 0 else None
        cells.append(
            (group, age, *np.quantile(cell["premium"], [0.5, 0.1, 0.9], weights=weights, method="inverted_cdf"))
        )
    return pd.DataFrame(cells, columns=["group", "age", "premium", "low", "high"])


def _time(premiums: pd.DataFrame) -> pd.Series:
    return premiums.get("time", pd.Series(0, premiums.index)).fillna(0)


def paid_once(premiums: pd.DataFrame) -> bool:
    new = _time(premiums) == 0
    return bool(new.any() and np.allclose(premiums["premium_annuity"], new, rtol=0, atol=1e-12))


def _groups(premiums: pd.DataFrame, covariates: Sequence[str]) -> pd.Categorical:
    """A name for each policy's group. Covariates with the fewest values are used first."""
    levels = {name: premiums[name].nunique(dropna=False) for name in (*covariates, "term") if name in premiums}
    used: list[str] = []
    for name in sorted((name for name in levels if 1 < levels[name] <= MOST_GROUPS), key=levels.__getitem__):
        if premiums.groupby([*used, name], dropna=False, observed=True).ngroups <= MOST_GROUPS:
            used.append(name)
    if not used:
        return pd.Categorical.from_codes(np.zeros(len(premiums), dtype=int), ["all policies"])

    codes = premiums.groupby(used, dropna=False, observed=True).ngroup().to_numpy()
    examples = premiums[used].iloc[np.unique(codes, return_index=True)[1]]
    names = [
        ", ".join(f"{name} {_value(value)}" for name, value in zip(used, values, strict=True))
        for values in examples.itertuples(index=False)
    ]
    return pd.Categorical(np.array(names, dtype=object)[codes], categories=list(dict.fromkeys(names)))


def _value(value: object) -> str:
    if pd.isna(value):
        return "not given"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def plot_premiums(premiums: pd.DataFrame, covariates: Sequence[str] = (), ax: charts.Ax = None) -> charts.Chart:
    """Premium against age at issue, for one policy or a million. See `premiums_by_age`."""
    points = premiums_by_age(premiums, covariates)
    quantity = "Net single premium" if paid_once(premiums) else "Net premium a year"
    banded = "low" in points
    title = f"{quantity}, by age at issue" + (" (median and middle 80%)" if banded else "")
    chart, axes = charts.figure(title, "Age at issue", quantity, ax=ax)
    # A line between policies that differ in more than age would suggest a premium scale that does not exist.
    hidden = [name for name in (*covariates, "term") if name in premiums]
    groups = _groups(premiums, covariates)
    alike = (
        banded or not hidden or bool((premiums[hidden].groupby(groups, observed=True).nunique() <= 1).all(axis=None))
    )

    handles = {}
    lines = points.groupby("group", observed=True, sort=False)
    for (group, line), colour, marker in zip(lines, charts.PALETTE, "osD^vPX*", strict=False):
        joined = alike and line["age"].is_unique
        (handles[str(group)],) = axes.plot(
            line["age"],
            line["premium"],
            color=colour,
            linestyle="-" if joined else "",
            linewidth=2,
            marker="" if joined and len(line) > 30 else marker,
            markersize=5.5 if len(points) < 60 else 3.5,
        )
        if banded:
            axes.fill_between(line["age"], line["low"], line["high"], color=colour, alpha=0.15, linewidth=0)

    if len(handles) > 1:
        charts.legend(chart, handles)
    elif len(points) <= 12:
        for age, premium in zip(points["age"], points["premium"], strict=True):
            text = f"{premium:,.2f}" if abs(premium) >= 1 else f"{premium:.4g}"
            axes.annotate(text, (age, premium), (-2 * len(text), 7), textcoords="offset points", ha="center", size=8.5)
    if points["age"].nunique() == 1:
        axes.set_xlim(points["age"].iloc[0] - 3, points["age"].iloc[0] + 3)
    axes.update_datalim([(age, 0) for age in points["age"].head(1)])
    axes.margins(0.06, 0.1)
    if (points.get("low", points["premium"]) >= 0).all():
        axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    charts.money_axis(axes.yaxis)
    return chart


def plot_reserves(
    reserves: pd.DataFrame, states: Sequence[str], policy: object = None, ax: charts.Ax = None
) -> charts.Chart:
    """Each state's reserve, alone and then within one standard deviation of the loss, which often dwarfs it.

    One pair of axes as `ax` gets the reserves alone, together.
    """
    rows, whose = rows_of(reserves, policy)
    mean, sd = by_time(rows, "reserve", states), by_time(rows, "sd", states)
    size = mean.abs() + sd.fillna(0)
    held = [state for state in states if size[state].max() > 0] or [states[0]]
    shown = held[:1] + largest(size[held[1:]], MOST_STATES - 1)
    title = f"Reserves by state, for {whose}"
    if len(shown) < len(held):
        title += f" (the first and the {len(shown) - 1} largest of {len(held)} states)"
    views = ["reserve", "reserve ± 1 sd"] if sd.notna().any(axis=None) else ["reserve"]
    names = [f"{state}: {view}" for state in shown for view in views]
    colours = charts.state_colours(states)
    if isinstance(ax, Axes):
        chart, axes = charts.figure(title, time_label(rows), "Reserve", ax=ax)
        axes.axhline(0, color=charts.MUTED, linewidth=0.8)
        charts.legend(chart, {state: axes.plot(mean[state], color=colours[state], linewidth=2)[0] for state in shown})
        charts.money_axis(axes.yaxis)
        return chart

    chart, panels = charts.panels(
        title, names, time_label(rows), "Amount", columns=len(views), sharex=True, height=2.2, ax=ax
    )
    for place, axes in enumerate(panels):
        state = shown[place // len(views)]
        axes.axhline(0, color=charts.MUTED, linewidth=0.8)
        axes.plot(mean[state], color=colours[state], linewidth=2, marker="o" if len(mean) <= 16 else "", markersize=3.5)
        if place % len(views):
            low, high = mean[state] - sd[state], mean[state] + sd[state]
            axes.fill_between(mean.index, low, high, color=colours[state], alpha=0.18, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        charts.money_axis(axes.yaxis)
    return chart


def plot_key_rates(totals: pd.DataFrame, edges: np.ndarray, what: str, ax: charts.Ax = None) -> charts.Chart:
    """`totals` has a row for each move and a column for each band. The moves that matter least share one colour."""
    order = totals.abs().sum(axis="columns").sort_values(ascending=False, kind="stable")
    order = order[order > 1e-9 * order.max()].index
    shown = totals.loc[order[:MOST_GROUPS]]
    colours = list(charts.PALETTE[: len(shown)])
    if len(order) > MOST_GROUPS:
        shown.loc[f"the other {len(order) - MOST_GROUPS} moves"] = totals.loc[order[MOST_GROUPS:]].sum()
        colours.append(charts.tint(charts.MUTED, 0.5))
    title = f"Which rate, at which ages, drives the {what}?"
    chart, axes = charts.figure(title, "Age", "Change if the rate in the band is 10% higher", ax=ax)
    starts = totals.columns.to_numpy(float)
    widths = edges[np.searchsorted(edges, starts, side="right")] - starts
    above, below, handles = np.zeros(len(starts)), np.zeros(len(starts)), {}
    for (move, row), colour in zip(shown.iterrows(), colours, strict=True):
        heights = 0.1 * row.to_numpy()
        bottom = np.where(heights > 0, above, below)
        handles[str(move)] = axes.bar(starts + widths / 2, heights, 0.9 * widths, bottom, color=colour)
        above, below = above + heights.clip(min=0), below + heights.clip(max=0)
    axes.axhline(0, color=charts.INK, linewidth=0.9)
    axes.use_sticky_edges = False
    charts.money_axis(axes.yaxis)
    charts.legend(chart, handles)
    return chart


def plot_tornado(summary: pd.DataFrame, column: str = "change", ax: charts.Ax = None) -> charts.Chart:
    """One of the `CHANGES` under each scenario, largest first. "x +10%" and "x -10%" share a row."""
    if column not in (known := [name for name in CHANGES if name in summary]):
        raise InputError(f'"{column}" is no change that these sensitivities hold. {suggest(column, known)}')
    changes = summary[summary["scenario"] != "base"].set_index("scenario")[column]
    relative = column == "change"
    style = "+z.2%" if relative else "+z,.0f" if changes.abs().max() >= 1000 else "+z,.2f"
    up, down = (CHEAPER, DEARER) if column == "npv_change" else (DEARER, CHEAPER)
    rows = sorted(_paired(changes).items(), key=lambda row: -np.nan_to_num(np.abs(list(row[1].values()))).max())
    title = f"How far each scenario moves the {CHANGES[column]}"
    if len(rows) > MOST_BARS:
        title += f" (the {MOST_BARS} largest of {len(rows)})"
        rows = rows[:MOST_BARS]
    names = [charts.label(name, 34) for name, _ in rows]
    pitch = 0.22 + 0.16 * max((name.count("\n") + 1 for name in names), default=1)
    size = (charts.WIDTH, 1.3 + pitch * max(len(rows), 2))
    chart, axes = charts.figure(title, f"Change from the base {CHANGES[column]}", size=size, ax=ax)

    for place, (_, bars) in enumerate(rows):
        for shift, change in bars.items():
            defined = bool(np.isfinite(change))
            length = change if defined else 0.0
            text = format(change, style).replace("-", "\N{MINUS SIGN}") if defined else "not defined"
            bar = axes.barh(place, length, height=0.62, color=up if length > 0 else down)
            words = charts.label(f"{text} at {shift}" if shift else text)
            axes.bar_label(bar, [words], padding=4, size=8.5, color=charts.INK)

    lengths = [0.0, *(change for _, bars in rows for change in bars.values() if np.isfinite(change))]
    room = (np.ptp(lengths) or 0.02) * (0.55 if any(len(bars) > 1 for _, bars in rows) else 0.22)
    axes.set_xlim(min(lengths) - room * (1 if min(lengths) < 0 else 0.1), max(lengths) + room)
    axes.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    axes.set_yticks(range(len(rows)), names, color=charts.INK)
    axes.axvline(0, color=charts.INK, linewidth=0.9)
    axes.grid(False, axis="y")
    axes.grid(axis="x", color=charts.GRID)
    axes.xaxis.set_major_locator(MaxNLocator(7 if relative else 4, steps=[1, 2, 5, 10]))
    (charts.percent_axis if relative else charts.money_axis)(axes.xaxis)
    return chart


def _paired(changes: pd.Series) -> dict[str, dict[str, float]]:
    """Rows of the tornado: a name, and the change for each of its shifts ("" where the scenario stands alone)."""
    families: dict[str, dict[str, tuple[str, float]]] = {}
    for scenario, change in changes.items():
        parts = re.fullmatch(r"(.+) ([-+\N{MINUS SIGN}]\d[\w.% ]{0,14})", str(scenario))
        stem, shift = parts.groups() if parts else (str(scenario), "")
        families.setdefault(stem, {})[str(scenario)] = (shift, change)

    rows: dict[str, dict[str, float]] = {}
    for stem, family in families.items():
        shifts = dict(family.values())
        paired = len(shifts) == 2 and "" not in shifts
        if paired and np.abs(list(shifts.values())).max() < 5e-5:
            rows[stem] = {"": 0.0}  # both round to 0.00%
        elif paired and np.prod(list(shifts.values())) < 0:  # on one side of zero, a bar would hide the other
            rows[stem] = shifts
        else:
            rows.update({scenario: {"": change} for scenario, (_, change) in family.items()})
    return rows
