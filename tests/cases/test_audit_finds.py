"""Faults that the audit found, each on the smallest input that shows it."""

import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.risk import premium_risk


def test_reinsurance_commission_does_not_lower_the_gross_premium():
    cover = ms.Contract(term=5, benefits={"death": {"on": "* -> dead", "amount": 1000}})
    terms = {"commission": {"renewal": 0.2, "initial": 0.2}, "reinsurance": {"share": 0.5, "commission": 0.1}}
    found = ms.value(
        ms.Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), ms.Basis(interest=0.03), terms
    )
    assert found.policies.premium.item() == pytest.approx(20 / 0.8)


def test_the_risk_step_states_a_solved_premium_at_todays_level_if_the_contract_does():
    death = {"on": "* -> dead", "amount": 1000, "escalation": 0.1}
    cover = ms.Contract(term=5, premium={"escalation": 0.1, "stated_at": "today"}, benefits={"death": death})
    book = pd.DataFrame({"age": [42.5], "time": 2.5})
    found = premium_risk(ms.Model({"alive -> dead": 0.02}), cover, book, ms.Basis(interest=0.03), simulations=2)
    assert found.premiums.net_premium.item() == pytest.approx(20 * 1.1**2)


def test_instalments_that_the_annual_clock_pays_together_draw_a_remark(case):
    study = case("joint_annual_clock", {"contract.premium.frequency": "monthly"})
    with pytest.warns(
        ModelWarning, match="premium is monthly, but the annual clock pays a year's instalments together"
    ):
        _ = study.policies


def test_claim_expenses_of_paid_up_policies_do_not_turn_on_rounding_error():
    model, basis = ms.Model({"well -> dead": 0.02, "well -> paidup": 0.5, "paidup -> dead": 0.02}), {"claim": 100}
    benefits = {"death": {"on": "* -> dead", "amount": "sum"}, "end": {"at_end": ["well", "paidup"], "amount": "sum"}}
    cover = ms.Contract(term=4, benefits=benefits, paid_up={"paidup": 1})
    book = pd.DataFrame({"age": 40, "sum": [1000 + 37.1 * k for k in range(20)]})
    found = ms.value(model, cover, book, ms.Basis(interest=0.03, clock="monthly", expenses=basis)).policies.pv_expenses
    assert found.tolist() == pytest.approx([found[0]] * 20, rel=1e-9)
