import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.files import read_rates
from msmodel.pricing import premium_rates

MODEL = ms.Model({"alive -> dead": '0.0001 * issue_age * where(smoker == "yes", 2, 1) * (1 + term / 100)'})
DEATH = {"death": {"on": "alive -> dead", "amount": "sum_assured"}}
FACTORS = {"age": range(30, 33), "term": [10, 20], "smoker": ["yes", "no"], "sum_assured": 50_000}
BASIS = ms.Basis(interest=0.03, clock="monthly", expenses={"initial": 100, "renewal": 24})
MONTHLY = ms.Contract(premium={"frequency": "monthly"}, benefits=DEATH)


def test_net_and_gross_rates_match_the_closed_form():
    net = premium_rates(MODEL, MONTHLY, FACTORS, BASIS, each="instalment")
    assert list(net) == ["issue_age", "term", "smoker", "rate"] and len(net) == 12
    stays = np.exp(-0.0001 * net.issue_age * (1 + (net.smoker == "yes")) * (1 + net.term / 100) / 12)
    v = 1.03 ** (-1 / 12)
    assert net.rate.to_numpy() == pytest.approx(1000 * (1 - stays) * v)
    annuity = (1 - (stays * v) ** (12 * net.term)) / (1 - stays * v)
    gross = premium_rates(MODEL, MONTHLY, FACTORS, BASIS, {"commission": {"initial": 0.1, "renewal": 0.1}})
    assert gross.rate.to_numpy() == pytest.approx(12 * (net.rate + (100 / annuity + 2) / 50) / 0.9)
    marked_up = MONTHLY.with_terms({(None, "net_multiple"): 1.5, (None, "rounded"): 5})
    assert premium_rates(MODEL, marked_up, FACTORS, BASIS, per=1, decimals=4).rate.tolist() == [
        round(each * 12 * 1.5 / 1000, 4) for each in net.rate
    ]


@pytest.mark.parametrize("across", [None, "smoker", "issue_age", "term"])
def test_a_saved_table_reads_back_as_a_tariff_that_meets_the_target(across, tmp_path):
    terms = {"target": {"margin": 0.1}, "discount_rate": 0.08, "fee": 12}
    premium_rates(MODEL, MONTHLY, FACTORS, BASIS, terms, across=across).to_csv(tmp_path / "tariff.csv", index=False)
    wide = {"across": across, "keys": ["issue_age", "term", "smoker"]} if across else {}
    tariff = read_rates(tmp_path / "tariff.csv", "value", **wide)
    premium = {"frequency": "monthly", "amount": "sum_assured / 1000 * tariff"}
    sold = ms.Contract.parse({"premium": premium, "benefits": DEATH}, {"tariff": tariff})
    policies = pd.DataFrame({"age": [30, 32], "term": [20, 10], "smoker": ["no", "yes"], "sum_assured": 50_000})
    assert ms.profit_test(MODEL, sold, policies, BASIS, terms).summary.margin.tolist() == pytest.approx([0.1, 0.1])


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        ({"time": 2}, {}, "new policies"),
        ({"age": []}, {}, "make 0 rates"),
        ({"sum_assured": 0}, {}, "above 0"),
        ({}, {"cover": "income"}, 'no benefit reads "income"'),
        ({}, {"across": "smokers"}, 'Did you mean "smoker"'),
        ({}, {"each": "month"}, '"year" or "instalment"'),
    ],
)
def test_a_table_that_would_mislead_is_refused(factors, options, message):
    with pytest.raises(ms.InputError, match=message):
        premium_rates(MODEL, MONTHLY, FACTORS | factors, BASIS, **options)
