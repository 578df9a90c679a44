import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning

MODEL = ms.Model({"alive -> dead": "0.0001 * exp(0.08 * age) * rating", "alive -> lapsed": 0.05})
COVER = ms.Contract(term=10, premium={"frequency": "annual"}, benefits={"death": {"on": "* -> dead", "amount": "size"}})
BASIS = ms.Basis(interest=0.03, clock="annual", expenses={"initial": 100, "renewal": 10})
TERMS = {"discount_rate": 0.08, "target": {"margin": 0.1}, "reserves": "net premium"}


def run(policies, **terms):
    return ms.profit_test(MODEL, COVER, policies, BASIS, TERMS | terms)


def book(seed, count=3000):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": random.integers(30, 60, count),
            "size": random.lognormal(11, 1.2, count),
            "rating": random.choice([1, 2], count),
            "count": random.choice([0, 1, 5], count),
        }
    )


def test_like_policies_are_tested_once_and_each_keeps_its_own_row():
    kinds = pd.MultiIndex.from_product(
        [[40, 50], [1e5, 2e5], [1, 2], [0, 3], [np.nan, 900, 1000]], names=["age", "size", "rating", "time", "premium"]
    ).to_frame(index=False)
    kind = np.random.default_rng(1).integers(len(kinds), size=5000)
    large = run(kinds.iloc[kind], most_tested=200)
    small = run(kinds.assign(count=np.bincount(kind)))
    figures = ["premium", "npv", "margin"]
    assert large.summary["policy"].tolist() == list(range(1, 5001))
    assert large.summary[figures].to_numpy() == pytest.approx(small.summary[figures].to_numpy()[kind])
    assert large.portfolio[figures].tolist() == pytest.approx(small.portfolio[figures].tolist())
    assert set(large.cash_flows["policy"]) == {"portfolio"}


@pytest.mark.slow
def test_a_sample_says_so_and_its_standard_error_measures_its_gap():
    gaps = []
    for seed in range(16):
        whole = run(book(seed), most_tested="all")
        with pytest.warns(ModelWarning, match="random sample: 200 draws from 3,000"):
            part = run(book(seed), most_tested=200)
        gaps.append((part.portfolio["npv"] - whole.portfolio["npv"]) / part.portfolio["npv_std_error"])
    assert abs(np.mean(gaps)) < 0.75 and 0.47 < np.std(gaps) < 1.53  # three standard errors of each
    assert part.portfolio["npv"] == pytest.approx(part.summary["stands_for"] @ part.summary["npv"])
    assert part.summary["npv"].tolist() == pytest.approx(whole.summary["npv"][part.summary["policy"] - 1].tolist())


def test_by_default_every_policy_is_tested():
    found = run(book(0))
    assert len(found.summary) == 3000 and "npv_std_error" not in found.portfolio


def test_every_total_of_a_sample_carries_an_error_that_measures_its_gap():
    whole = run(book(0))
    with pytest.warns(ModelWarning, match="random sample"):
        part = run(book(0), most_tested=600)
    for name in ("premium", "pv_premiums", "strain"):
        assert 0 < abs(part.portfolio[name] - whole.portfolio[name]) < 4 * part.portfolio[f"{name}_std_error"]
    for table, exact in ((part.totals, whole.totals), (part.by_year(), whole.by_year()), (part.values, whole.values)):
        gaps = (table["claims"] - exact["claims"]).abs()
        assert gaps.any() and (gaps <= 4 * table["claims_std_error"]).all()
    assert {"signature_std_error", "reserve_std_error"} <= set(part.signature)


@pytest.mark.parametrize("most", [0, 199, "every"])
def test_a_sample_too_small_to_judge_is_refused(most):
    with pytest.raises(ms.InputError, match="most_tested"):
        run(book(0), most_tested=most)
