"""Brink (2010) fitted single ages and printed five-year bands, so the curves agree closely and not exactly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from msmodel.graduation import graduate

FOLDER = Path(__file__).parents[2] / "data/papers/brink2010"
BANDS = [f"{age}-{age + 4}" for age in range(20, 90, 5)]


def table(number):
    return pd.read_csv(next(FOLDER.glob(f"table{number:02}*.csv")))


def by_band(number, query, column="value"):
    return table(number).query(query).set_index("age_band")[column][BANDS].to_numpy()


def counts(move, condition):
    """The paper's age for a band is its middle whole age, 22 for 20-24."""
    own, after_first = f"condition == '{condition}'", f"first_condition == '{condition}' and measure == "
    if move == "ha":
        events, exposure = by_band(31, own), by_band(5, "measure == 'exposure'")
    elif move == "aw":
        events, exposure = by_band(17, after_first + "'count'"), by_band(17, after_first + "'exposure'")
    else:
        events = by_band(32 if move == "ab_same" else 33, own)
        # The all-conditions row of Table 40 counts some lives twice.
        exposure = by_band(9, after_first + "'exposure'") if condition == "all_ci" else by_band(40, own)
    return pd.DataFrame({"age": np.arange(22, 90, 5), "width": 0, "events": events, "exposure": exposure})


@pytest.mark.parametrize(("move", "chosen"), [("ha", 3), ("aw", 3), ("ab_any", 1), ("ab_same", 2)])
def test_table_14_likelihood_ratio_tests_reach_the_same_decisions(move, chosen):
    laws = [f"GM(0,{size})" for size in range(1, 5)]
    found = graduate(counts(move, "all_ci"), "best", criterion="likelihood ratio", candidates=laws).candidates
    printed = table(14).query("transition == @move")
    assert list(found["p_value"][1:] < 0.05) == list(printed["conclusion_on_null"] == "reject")
    assert list(found["against"][1:]) == laws[:-1]
    assert found.query("chosen")["law"].item() == f"GM(0,{chosen})"


def worst_error(move, condition, size):
    printed = table(48).query("transition == @move and condition == @condition and 30 <= age <= 69")
    printed = printed.dropna(subset="intensity_per_10000")
    fit = graduate(counts(move, condition), f"GM(0,{size})", extend=True)
    return np.abs(1e4 * fit(age=printed["age"]) / printed["intensity_per_10000"] - 1).max()


@pytest.mark.parametrize(
    ("condition", "size"),
    {
        "breast": 4,
        "melanoma": 3,
        "other_skin": 3,
        "ovarian": 3,
        "colon": 4,
        "cancer": 4,
        "cardiovascular": 4,
        "all_ci": 3,
    }.items(),
)
def test_tables_48_49_first_incidence(condition, size):
    assert worst_error("ha", condition, size) < (0.08 if condition == "ovarian" else 0.05)


@pytest.mark.parametrize(
    ("move", "condition"),
    [("ab_same", each) for each in ("breast", "other_skin", "ovarian", "colon", "cancer", "cardiovascular")]
    + [("ab_any", each) for each in ("other_skin", "colon", "cancer", "cardiovascular")],
)
def test_tables_50_53_flat_columns(move, condition):
    assert worst_error(move, condition, 1) < 0.015


@pytest.mark.parametrize(
    ("move", "condition", "size"),
    [
        ("ab_same", "melanoma", 3),
        ("ab_same", "all_ci", 3),
        ("ab_any", "breast", 4),
        ("ab_any", "melanoma", 3),
        ("ab_any", "ovarian", 2),
    ],
)
def test_tables_50_53_curved_columns(move, condition, size):
    assert worst_error(move, condition, size) < 0.08
