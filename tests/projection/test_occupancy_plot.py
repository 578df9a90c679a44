import pandas as pd
import pytest

from msmodel import charts
from msmodel.errors import InputError
from msmodel.projection.plots import plot_occupancy

STATES = ["well", "_ill $5_a$"]


def occupancy(*policies):
    rows = [
        (policy, time, state, share)
        for place, policy in enumerate(policies, 1)
        for time in range(3)
        for state, share in zip(STATES, [1 - place * time / 10, place * time / 10], strict=True)
    ]
    return pd.DataFrame(rows, columns=["policy", "time", "state", "probability"])


@pytest.mark.parametrize(("policy", "ill"), [(None, [0, 0.1, 0.2]), (2, [0, 0.2, 0.4]), ("2", [0, 0.2, 0.4])])
def test_a_state_is_drawn_for_the_chosen_policy_in_its_own_colour(policy, ill):
    chart = plot_occupancy(occupancy(1, 2), STATES, policy)
    (line,) = chart.axes[2].lines
    assert list(line.get_ydata()) == ill
    assert line.get_color() == charts.state_colours(STATES)[STATES[1]]
    assert chart.png()


def test_an_unknown_policy_is_refused_with_the_nearest_name():
    with pytest.raises(InputError, match='Did you mean "new-30"'):
        plot_occupancy(occupancy("new-30"), STATES, "new30")


def test_portfolio_totals_cannot_show_one_policy():
    with pytest.raises(InputError, match="portfolio totals"):
        plot_occupancy(occupancy("portfolio").assign(lives=1), STATES, 7)


def test_a_portfolio_is_timed_from_today():
    chart = plot_occupancy(occupancy("portfolio").assign(lives=1), STATES)
    assert chart.axes[-1].get_xlabel() == "Policy years from now"


def test_with_many_states_the_title_says_which_have_panels():
    states = [f"s{number}" for number in range(50)]
    table = pd.DataFrame({"policy": 1, "time": 0, "state": states, "probability": [n / 1225 for n in range(50)]})
    chart = plot_occupancy(table, states)
    assert [axes.get_title("left") for axes in chart.axes[1:]] == states[-11:]
    assert "11 fullest of 50" in chart.alt
