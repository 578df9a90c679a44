"""Values that sit exactly on an anniversary or a threshold, against sums by hand."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms

CLAIMS = ms.Model({"well -> sick": 1e7})
LIFE = pd.DataFrame({"age": [40]})


def priced(policies, clock, term, premium=None, **income):
    contract = ms.Contract(term=term, premium=premium or {}, benefits={"income": {"while_in": "sick", **income}})
    return ms.price(CLAIMS, contract, policies, ms.Basis(interest=0, clock=clock)).premiums


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
@pytest.mark.parametrize("frequency", ["continuous", "monthly"])
def test_a_claim_that_began_on_an_anniversary_keeps_that_rise(clock, frequency):
    time = np.array([2.3, 2 + 1 / 12, 2.7])
    claims = pd.DataFrame({"age": 40, "state": "sick", "time": time, "sojourn": [0.3, 1 / 12, 0.7], "premium": 0})
    found = priced(claims, clock, 5, amount=1, escalation=0.1, claim_escalation=0, frequency=frequency)
    years = 5 - time if frequency == "continuous" else np.array([32, 35, 27]) / 12
    assert found.single_premium.to_numpy() == pytest.approx(1.21 * years)


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
@pytest.mark.parametrize(
    "amount, total", [("12 * floor(12 * time)", 66), ("12 * (time >= 1 / 12)", 11), ("12 * (time > 2 / 12)", 9)]
)
def test_a_monthly_threshold_is_not_left_to_rounding(clock, amount, total):
    claim = LIFE.assign(state="sick", premium=0)
    assert priced(claim, clock, 1, amount=amount, frequency="monthly").single_premium[0] == pytest.approx(total)


@pytest.mark.parametrize("clock, frequency", [("annual", "annual"), ("annual", "monthly"), ("monthly", "monthly")])
def test_a_claim_in_arrears_rises_after_one_year_of_payment_on_any_clock(clock, frequency):
    income = {"amount": 1, "escalation": 0.1, "claim_escalation": 0.2, "frequency": frequency, "timing": "arrears"}
    assert priced(LIFE, clock, 3, **income).single_premium[0] == pytest.approx(1 + 1.2 + 1.44)
    claim = LIFE.assign(state="sick", time=1.5, sojourn=0.25, premium=0)
    level = priced(claim, clock, 3, **income | {"escalation": 0, "claim_escalation": 0}).single_premium[0]
    assert priced(claim, clock, 3, **income | {"claim_escalation": 0}).single_premium[0] == pytest.approx(1.1 * level)


def test_a_premium_with_a_free_first_year_is_reported_and_replaced_at_its_first_level():
    premium = {"while_in": ["well", "sick"], "frequency": "annual", "amount": "where(time < 1, 0, 100)"}
    found = priced(pd.DataFrame({"age": 40, "premium": [np.nan, 50]}), "continuous", 4, premium, amount=0)
    assert found.premium.tolist() == [100, 50]
    assert found.reserve.to_numpy() == pytest.approx([-300, -150])
