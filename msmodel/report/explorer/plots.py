"""The explorer's figures. The main one is laid out by hand, so that a slider need not wait for it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from msmodel import charts
from msmodel.errors import InputError
from msmodel.experience import crude_rates
from msmodel.experience.plots import draw_crude
from msmodel.graduation.cells import centres
from msmodel.model.rates import CLOCKS
from msmodel.projection.plots import largest
from msmodel.report.explorer.case import Outcome
from msmodel.study.edits import same

_MOST_STATES = len(charts.PALETTE)
_MOST_LAWS = 4
_RARE = 0.15  # A state that never holds this share of lives would be a flat line beside the others.
_DASHED = (0, (3, 2))
_LAW_STYLES: dict[str, dict[str, Any]] = {
    "now": {"lw": 2, "color": charts.PALETTE[0]},
    "base case": {"lw": 1.2, "ls": _DASHED, "color": charts.PALETTE[0]},
    "data": {"ls": "", "marker": "o", "color": charts.MUTED},
}
_WIDTH, _ROW, _TOP, _LEGEND_ROW = 6.8, 2.2, 0.7, 0.22  # inches


def plot_outcome(now: Outcome, base: Outcome) -> charts.Chart:
    states = list(base.proportions.columns)
    shown = largest(base.proportions, _MOST_STATES)
    rare = [state for state in shown if base.proportions[state].max() < _RARE]
    common = [state for state in shown if state not in rare]
    panels = [
        ("Proportion in each state", now.proportions, base.proportions, common),
        ("Proportion in the rarer states", now.proportions, base.proportions, rare),
    ]
    if now.reserves is not None:
        start = str(base.proportions.iloc[0].idxmax())
        both = pd.concat([now.reserves, base.reserves])
        others = [state for state in shown if state != start and both[state].abs().max() > 0]
        panels += [
            (f"Reserve in {start}", now.reserves, base.reserves, [start]),
            ("Reserve in the other states", now.reserves, base.reserves, others),
        ]
    title = "State proportions" + (" and reserves" if now.reserves is not None else "") + ", against the base case"
    title += f" ({len(shown)} of {len(states)} states)" if len(shown) < len(states) else ""
    alt = f"{title}. At the end of the term: " + "; ".join(
        f"{state} {now.proportions[state].iloc[-1]:.2%}, from {base.proportions[state].iloc[-1]:.2%}" for state in shown
    )

    colours = charts.state_colours(states)
    handles = {state: Line2D([], [], color=colours[state], linewidth=2) for state in shown}
    handles["base case"] = Line2D([], [], color=charts.MUTED, linewidth=1.2, linestyle=_DASHED)
    rows = len(panels) // 2
    chart = charts.blank(title, (_WIDTH, _TOP + rows * _ROW + _LEGEND_ROW), alt=f"{alt}.")
    charts.legend(chart, handles)
    chart.set_layout_engine(None)
    height = chart.get_figheight()
    for row in range(rows):
        drawn = [panel for panel in panels[2 * row : 2 * row + 2] if panel[3]]
        for column, (name, current, before, lines) in enumerate(drawn):
            bottom = height - _TOP - row * _ROW - (_ROW - 0.7)
            width = 0.37 if len(drawn) == 2 else 0.865
            axes = chart.add_axes((0.11 + 0.495 * column, bottom / height, width, (_ROW - 0.7) / height))
            charts.styled(axes, "Years since issue" if row == rows - 1 else "")
            axes.set_title(charts.label(name), loc="left", y=1, fontsize=10, color=charts.INK)
            for state in lines:
                if before is not None:
                    axes.plot(before.index, before[state].array, color=colours[state], lw=1.2, ls=_DASHED)
                axes.plot(current.index, current[state].array, color=colours[state], lw=2)
            axes.margins(x=0)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            (charts.money_axis if row else charts.percent_axis)(axes.yaxis)
    return chart


def plot_laws(now: Outcome, base: Outcome) -> charts.Chart | None:
    """Each fitted rate that has been changed, against the base case and the data for lives like the policy's."""
    rates = [
        {name: each.study.model.rates.get(name, fit) for name, fit in each.study.fits.items()} for each in (now, base)
    ]
    if not (names := [name for name in rates[0] if name in rates[1] and not same(rates[0][name], rates[1][name])]):
        return None
    names, policies = names[:_MOST_LAWS], now.study.policies
    policy = {} if policies is None else policies.iloc[0].to_dict()
    title = "Changed rates against their data"
    chart, panels = charts.panels(title, names, "Age", "Intensity a year", columns=min(len(names), 2), height=2.4)
    for axes, name in zip(panels, names, strict=True):
        cells = (fit := now.study.fits[name]).cells
        cells = cells.assign(age=centres(cells)["age"])
        for column in cells.columns.intersection(list(policy)).difference(CLOCKS):
            cells = cells[alike] if (alike := cells[column] == policy[column]).any() else cells
        if fit.counted:
            crude = crude_rates(cells.groupby("age", as_index=False)[["events", "exposure"]].sum())
            draw_crude(axes, crude["age"], crude, charts.MUTED)
        else:
            axes.plot(cells["age"], cells["rate"], "o", color=charts.MUTED, markersize=4)
        ages = np.linspace(cells["age"].min(), cells["age"].max(), 300)
        at = {**policy, "time": 0, "sojourn": 0, "age": ages, "issue_age": ages}
        for each, line in zip(rates, ("now", "base case"), strict=True):
            with suppress(InputError):  # The rate may need a variable that this policy has no use for.
                values = each[name](**{key: at[key] for key in (each[name].variables | {"age"}) & at.keys()})
                axes.plot(ages, values, **_LAW_STYLES[line])
        charts.log_axis_if_wide(axes)
    charts.legend(chart, {name: Line2D([], [], **style) for name, style in _LAW_STYLES.items()})
    return chart
