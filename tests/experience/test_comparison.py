import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msmodel as ms
from msmodel.experience import actual_expected
from msmodel.model import RateTable

COUNTS = pd.DataFrame(
    {"age": [40, 45, 40, 45], "width": 5, "sex": list("FFMM"), "events": [10, 30, 0, 2000], "exposure": 1000.0}
)


def test_expected_events_integrate_a_formula_over_each_band():
    found = actual_expected(COUNTS, "0.0001 * exp(0.1 * age)", "age")
    exact = 2000 * 0.001 * np.diff(np.exp([4, 4.5, 5])) / 5
    np.testing.assert_allclose(found["expected"], exact, rtol=1e-7)


def test_a_table_by_age_nearest_birthday_gives_each_age_half_of_two_rows():
    table = RateTable(pd.DataFrame({"age": [40, 41], "rate": [0.1, 0.3]}), "intensity", age_basis="nearest")
    counts = pd.DataFrame({"age": [40], "events": [1], "exposure": [10]})
    assert actual_expected(counts, table)["expected"][0] == pytest.approx(2)


def test_limits_are_those_of_the_chi_square_distribution():
    found = actual_expected(COUNTS, 0.01, ["sex", "age"], confidence=0.9)
    np.testing.assert_allclose(found["upper"], stats.chi2.ppf(0.95, 2 * COUNTS["events"] + 2) / 20)
    np.testing.assert_allclose(found["lower"], np.nan_to_num(stats.chi2.ppf(0.05, 2 * COUNTS["events"])) / 20)


def test_limited_credibility_follows_the_square_root_rule_up_to_one():
    found = actual_expected(COUNTS, 0.01, ["sex", "age"], full_credibility=1000)
    assert found["credibility"].tolist() == pytest.approx([0.1, 0.03**0.5, 0, 1])
    assert found["credible_ratio"][[2, 3]].tolist() == pytest.approx([1, 200])


def test_buhlmann_credibility_finds_the_true_spread_between_groups():
    random = np.random.default_rng(0)
    truth, expected = random.gamma(25, 1 / 25, 4000), random.uniform(5, 100, 4000)
    counts = pd.DataFrame({"scheme": range(4000), "events": random.poisson(truth * expected), "expected": expected})
    found = actual_expected(counts, by="scheme", credibility="buhlmann")
    np.testing.assert_allclose(found["credibility"], expected / (expected + 25), atol=0.025)
    assert np.std(found["credible_ratio"] - truth) < 0.8 * np.std(found["ratio"] - truth)


def test_any_numeric_column_can_be_banded():
    found = actual_expected(COUNTS.assign(cover=[5e3, 2e4, 9e4, 1e6]), 0.01, "cover", bands={"cover": [0, 1e4, 1e5]})
    assert found[["cover", "actual"]].values.tolist() == [[0, 10], [1e4, 30], [1e5, 2000]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": "0.01 * sojourn"}, 'depends on "sojourn"'),
        ({"rate": 0.01, "by": "sexx"}, 'Did you mean "sex"'),
        ({"rate": 0.01, "by": "age", "bands": {"age": 2}}, "cut through"),
        ({"rate": "42 - age"}, "negative"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(arguments, message):
    with pytest.raises(ms.InputError, match=message):
        actual_expected(COUNTS, **arguments)


def test_histories_are_cut_to_suit_the_rate_so_that_expected_events_are_its_integral(tmp_path):
    random = np.random.default_rng(0)
    start, length = random.uniform(30, 50, 3000), random.exponential(0.5, 3000)
    stays = pd.DataFrame(
        {"id": range(3000), "from": "sick", "to": "well", "start_age": start, "end_age": start + length}
    )
    stays.to_csv(tmp_path / "stays.csv", index=False)
    (tmp_path / "weeks.csv").write_text("sojourn,rate\n0,5\n13 weeks,1\n")
    (tmp_path / "study.toml").write_text("""states = ["sick", "well"]
        data = [{ kind = "histories", file = "stays.csv" }]
        transitions = { "sick -> well" = "6 * exp(-4 * sojourn)" }
        expected.own = { move = "sick -> well", by = "sojourn" }
        expected.table = { move = "sick -> well", rate = { table = "weeks.csv", holds = "intensity", extend = true } }
    """)
    found = ms.load_study(tmp_path).actual_expected
    assert found["own"][()]["expected"][0] == pytest.approx((1.5 * -np.expm1(-4 * length)).sum(), rel=1e-3)
    assert found["own"]["sojourn",]["sojourn"].tolist()[:3] == [0, 1, 2]
    assert found["table"][()]["expected"][0] == pytest.approx((length + 4 * length.clip(max=91 / 365.25)).sum())
