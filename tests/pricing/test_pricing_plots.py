import numpy as np
import pandas as pd
import pytest

from msmodel.pricing.plots import plot_premiums, plot_reserves, plot_tornado, premiums_by_age


def priced(**columns):
    return pd.DataFrame({"premium_annuity": 8.0, "single_premium": 800.0, **columns})


def test_each_covariate_value_has_a_line_in_order_of_age():
    table = priced(age=[40, 30, 30, 40], sex=["$f_$", "$f_$", "m", "m"], cover=5, net_premium=[4.0, 3, 6, 8])
    chart = plot_premiums(table, ["sex", "cover"])
    assert [line.get_xydata().tolist() for line in chart.axes[0].lines] == [[[30, 3], [40, 4]], [[30, 6], [40, 8]]]
    assert [text.get_text() for text in chart.legends[0].get_texts()] == [r"sex \$f_\$", "sex m"]


def test_a_policy_in_force_is_placed_at_its_age_at_issue():
    assert premiums_by_age(priced(age=[45.5], time=[5.5], net_premium=[7.0]))["age"].tolist() == [40]


def test_a_missing_covariate_forms_a_group_of_its_own():
    table = priced(age=[30, 30], job=["a", None], net_premium=[1.0, 2])
    assert premiums_by_age(table, ["job"])["group"].tolist() == ["job a", "job not given"]


def test_policies_that_differ_in_more_than_age_are_not_joined():
    table = priced(age=range(30, 50), cover=range(20), net_premium=np.arange(20.0))
    assert plot_premiums(table, ["cover"]).axes[0].lines[0].get_linestyle() == "None"


def test_a_large_book_is_summarised_by_whole_age():
    random = np.random.default_rng(1)
    ages = random.uniform(30, 40, 100_000)
    table = priced(age=ages, net_premium=np.floor(ages) + random.uniform(0, 1, ages.size))
    points = premiums_by_age(table)
    assert points["age"].tolist() == list(range(30, 40))
    for column, quantile in {"low": 0.1, "premium": 0.5, "high": 0.9}.items():
        assert (points[column] - points["age"]).to_numpy() == pytest.approx(quantile, abs=0.02)
    assert len(plot_premiums(table).axes[0].lines[0].get_xdata()) == 10


def test_a_row_weighs_as_many_policies_as_it_counts():
    table = priced(age=30, net_premium=np.arange(1000.0), count=[1] * 999 + [5000])
    assert premiums_by_age(table)["premium"].tolist() == [999]


def test_a_premium_that_is_paid_once_is_not_called_yearly():
    table = priced(age=[30, 40], time=[np.nan, 3], net_premium=800.0, premium_annuity=[1, 0])
    assert plot_premiums(table).axes[0].get_ylabel() == "Net single premium"


def test_reserves_have_a_band_of_one_sd_and_states_with_nothing_at_stake_have_no_panel():
    rows = [(1, 0, "well", 10.0, 3.0), (1, 1, "well", 20.0, 5.0), (1, 0, "dead", 0, 0), (1, 1, "dead", 0, 0)]
    table = pd.DataFrame(rows, columns=["policy", "time", "state", "reserve", "sd"])
    alone, banded = plot_reserves(table, ["well", "dead"]).axes
    assert alone.lines[-1].get_ydata().tolist() == [10, 20]
    assert set(map(tuple, banded.collections[0].get_paths()[0].vertices)) == {(0, 7), (0, 13), (1, 15), (1, 25)}


def tornado(changes):
    chart = plot_tornado(pd.DataFrame({"scenario": ["base", *changes], "change": [0, *changes.values()]}))
    (axes,) = chart.axes
    names = [label.get_text() for label in axes.get_yticklabels()]
    return chart, [(names[round(bar.get_center()[1])], bar.get_width()) for bar in axes.patches]


def test_the_tornado_puts_the_largest_first_and_opposite_shifts_on_one_row():
    _, bars = tornado({"small": 0.01, "lapses +10%": -0.02, "lapses -10%": 0.03, "large": -0.5})
    assert bars == [("large", -0.5), ("lapses", -0.02), ("lapses", 0.03), ("small", 0.01)]


def test_shifts_that_push_the_same_way_do_not_hide_each_other():
    _, bars = tornado({"claims +10%": 0.1, "claims +20%": 0.2})
    assert bars == [("claims +20%", 0.2), ("claims +10%", 0.1)]


def test_an_undefined_change_is_not_shown_as_no_change():
    chart, _ = tornado({"free cover": np.nan})
    assert [text.get_text() for text in chart.axes[0].texts] == ["not defined"]


def test_a_long_tornado_says_what_it_leaves_out():
    chart, bars = tornado({f"s{number}": number / 100 for number in range(100)})
    assert bars[0] == ("s99", 0.99)
    assert f"{len(bars)} largest of 100" in chart.alt
