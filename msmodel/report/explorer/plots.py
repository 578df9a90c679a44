"""State proportions and reserves against the base case, laid out by hand so that a slider need not wait for it."""

import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from msmodel import charts
from msmodel.projection.plots import largest
from msmodel.report.explorer.case import Outcome

_MOST_STATES = len(charts.PALETTE)
_RARE = 0.15  # A state that never holds this share of lives would be a flat line beside the others.
_DASHED = (0, (3, 2))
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
