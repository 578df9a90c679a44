"""The parts of the pricing notebook that its default study leaves idle."""

import numpy as np
import pandas as pd
import pytest

SICKNESS = """
states = ["well", "sick"]
transitions = { "well -> sick" = 0.1, "sick -> well" = 0.5 }
basis = { interest = 0 }
policies = { age = [47], time = 7, state = "sick", sojourn = 0.3, premium = 0 }
contract = { to_age = 60, benefits.income = { while_in = "sick", amount = 100, deferred = 1, limit = 2 } }
"""
WIDOW = """
states = ["alive", "dead"]
transitions = { "alive -> dead" = "0.00005 * exp(0.09 * age)" }
joint = {}
basis = { interest = 0.04, expenses = { initial = 50 } }
policies = { age = [65], age_2 = [62] }
contract = { term = 10, benefits.pension = { while_in = "dead & alive", amount = 100 } }
"""


@pytest.fixture
def tables(run_cells, tmp_path):
    def tables(text):
        (tmp_path / "study.toml").write_text(text)
        run_cells("05_pricing", tmp_path / "study.toml")
        return {path.stem: pd.read_csv(path) for path in (tmp_path / "tables").glob("*.csv")}

    return tables


def test_claim_reserves_by_sojourn_have_their_closed_form(tables):
    found = tables(SICKNESS.replace('"well -> sick" = 0.1', '"well -> sick" = "0.1 * (age < 50)"'))
    claims = found["claim_reserves"]
    wait, end = (1 - claims.sojourn).clip(0), (3 - claims.sojourn).clip(0)
    assert set(claims.time) == {10} and {0, 1, 3} < set(claims.sojourn)
    assert claims.reserve.tolist() == pytest.approx(200 * (np.exp(-0.5 * wait) - np.exp(-0.5 * end)), abs=0.01)
    assert found["sickness"].age.tolist() == list(range(40, 60))


def test_both_joint_lives_age_and_expenses_alone_give_a_gross_premium(tables):
    found = tables(WIDOW)
    price, gross = found["premiums"].iloc[0], found["profit_summary"].gross_premium.item()
    assert found["sickness"].cost_by_inception.sum() == pytest.approx(price.single_premium, rel=0.01)
    assert gross == pytest.approx((price.single_premium + 50) / price.premium_annuity, rel=0.02)  # on a monthly clock


def test_the_profit_tables_agree_with_each_other(tables):
    found = tables('extends = "profit_test"\npolicies = { age = [52, 55] }')
    summary, signature = found["profit_summary"], found["profit_signature"]
    values = (signature.signature * 1.09**-signature.time).groupby(signature.policy).sum()
    assert summary.npv.tolist() == pytest.approx(values.tolist())
    assert found["profit_portfolio"].npv.item() == pytest.approx(summary["count"] @ summary.npv)
    assert found["profit_by_year"].profit.sum() == pytest.approx(1000 * found["profit_cash_flows"].profit.sum())
