import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.experience import SettlementPattern, backcast, episodes, in_force

PAYMENTS = """id,cause,date,end_date,amount,birth_date
1,cancer,2010-01-01,2010-02-01,"£1,500",1960-01-01
1,Cancer,2010-05-08,2010-06-01,1500,1960-01-01
1,cancer,2011-01-01,,5000,1960-01-01
2,stroke,2011-07-01,,900,1970-01-01
3,stroke,2011-12-01,,2500,1950-01-01
"""
LIVES = """id,from,to,birth_date,start_date,end_date
1,healthy,dead,1960-01-01,2009-01-01,2011-07-01
2,healthy,,1970-01-01,2009-01-01,
3,healthy,,1950-01-01,2009-01-01,2011-12-01
3,healthy,,1950-01-01,2011-12-01,
"""
STUDY = """states = ["healthy", "first", "second", "dead"]
[transitions]
"healthy -> first" = { fit = "constant" }
"first -> second" = 0.1
"healthy, first -> dead" = 0.01
[[data]]
kind = "claims"
file = "payments.csv"
threshold = 2000
"""
WITH_LIVES = 'states = ["healthy", "first", "second"]\nlives = { file = "lives.csv" }\nwindow = [2009, 2012]\n'
DEVELOPED = 'valuation_date = 2011-12-31\nsettled = { "60 days" = 1 }\n'


@pytest.fixture
def load(tmp_path):
    def load(more, **files):
        for name, text in ({"payments": PAYMENTS, "lives": LIVES} | files).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        (tmp_path / "study.toml").write_text(STUDY + more)
        return ms.load_study(tmp_path)

    return load


def payments(*rows):
    table = pd.DataFrame(rows, columns=["cause", "date", "end_date", "amount"]).assign(id="1")
    return table.assign(
        **{name: pd.Timestamp("2000") + pd.to_timedelta(table[name], "D") for name in table.columns[1:3]}
    )


@pytest.mark.parametrize(("quiet", "count"), [(179, 1), (180, 2)])
def test_a_break_of_the_gap_or_more_from_the_latest_end_starts_a_new_episode(quiet, count):
    assert len(episodes(payments(("a", 0, 100, 1), ("a", 10, 20, 1), ("a", 100 + quiet, 400, 1)))) == count


def test_the_threshold_applies_to_an_episode_and_only_those_above_it_are_numbered():
    found = episodes(
        payments(("b", 900, 900, 11), ("a", 0, 0, 10), ("b", 300, 300, 6), ("b", 310, 310, 6), ("a", 305, 305, 20)),
        threshold=10,
    )
    assert found[["cause", "incident", "same_cause"]].values.tolist() == [
        ["a", 0, False], ["b", 1, False], ["a", 2, False], ["b", 3, True]
    ]  # fmt: skip


def test_claims_cut_each_lifes_cover_into_stays(load):
    totals = load(WITH_LIVES + DEVELOPED).experience.groupby(["from", "to"])[["events", "exposure"]].sum()
    assert totals["events"].to_dict() == pytest.approx(
        {("healthy", "first"): 1 + 2, ("healthy", "dead"): 0, ("first", "second"): 1, ("first", "dead"): 0}
    )
    days = 365.25 * totals["exposure"]
    assert [days["healthy", "first"], days["first", "second"]] == pytest.approx([365 + 1095 + 1064, 365 + 31])


def test_a_claim_of_an_unknown_life_is_a_fault(load):
    with pytest.raises(ms.InputError, match=r"payments.csv .* Row 7 .* outside any cover"):
        _ = load(WITH_LIVES, payments=PAYMENTS + "9,stroke,2011-07-01,,900,1970-01-01\n").experience


def test_a_claim_too_recent_to_develop_is_refused(load):
    with pytest.raises(ms.InputError, match="cannot be developed"):
        _ = load(WITH_LIVES + DEVELOPED.replace("12-31", "12-01")).experience


def test_first_incidents_are_counted_against_exposure_cast_back(load):
    study = load(
        'states = ["healthy", "first"]\n[data.exposure]\nfile = "exposure.csv"\n'
        "joiners = { 2010 = 100, 2011 = 120 }\nlapses = [0.2]\n",
        exposure="age,year,exposure\n40-59,2011,75\n60-79,2011,25\n",
    )
    assert study.experience[["age", "year", "events", "exposure"]].values.tolist() == [
        [40, 2010, 1, 37], [40, 2011, 0, 75], [60, 2010, 0, 12.5], [60, 2011, 1, 24.5]
    ]  # fmt: skip
    assert study.model.rates["healthy -> first"](age=50) == pytest.approx(2 / 149)
    assert len(study.inputs) == 3


def test_the_mix_of_ages_is_cast_back_on_a_straight_line_that_stops_at_zero():
    known = pd.DataFrame({"age": [1, 2, 1, 2], "year": [2003, 2003, 2004, 2004], "exposure": [15, 85, 25, 75]})
    with pytest.warns(ModelWarning, match="below zero"):
        found = backcast(known, in_force({2001: 100, 2002: 0, 2003: 0}, [0]))
    np.testing.assert_allclose(found.query("age == 1")["exposure"], [0, 5, 15, 25])


@pytest.mark.parametrize("shares", [{1: 0.9}, {1: 100}, {1: 0.6, 2: 0.5, 3: 1}])
def test_a_pattern_must_rise_to_one(shares):
    with pytest.raises(ms.InputError, match="end at 1"):
        SettlementPattern(shares)


def test_a_row_of_units_is_no_payment(load):
    units = PAYMENTS.replace("birth_date\n", "birth_date\n,,,,$,\n")
    pd.testing.assert_frame_equal(load(WITH_LIVES, payments=units).experience, load(WITH_LIVES).experience)


def test_ids_saved_as_floats_still_find_their_lives(load):
    floats = PAYMENTS.replace("\n1,", "\n1.0,").replace("\n3,", "\n3.0,")
    pd.testing.assert_frame_equal(load(WITH_LIVES, payments=floats).experience, load(WITH_LIVES).experience)


def test_a_cause_typed_with_a_full_stop_stays_in_its_episode(load):
    clean = load(WITH_LIVES).experience
    pd.testing.assert_frame_equal(load(WITH_LIVES, payments=PAYMENTS.replace("Cancer", "Cancer.")).experience, clean)


def test_a_payment_with_no_cause_among_others_is_pointed_out(load):
    with pytest.warns(ModelWarning, match="payments.csv, row 3: cause is empty, in 1 of its rows"):
        _ = load(WITH_LIVES, payments=PAYMENTS.replace("Cancer", "")).experience
