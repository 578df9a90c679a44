"""What must hold for any product, on contracts that use every kind of payment."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.pricing.profit import run
from msmodel.pricing.profit.accounts import ITEMS

pytestmark = pytest.mark.filterwarnings("ignore:The return of")
SEEDS = range(6)
COMMISSION = {"initial": 0.3, "initial_period": 1.5, "renewal": 0.03}
INDEMNITY = {**COMMISSION, "indemnity": True, "indemnity_interest": 0.1, "clawback_on": "* -> lapsed"}
TREATY = {"share": "0.2 + size / 10", "initial_commission": 0.4, "commission": 0.1, "shares_expenses": True}


def product(seed, interest=None, in_force=False):
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(0.5, 1.5, 3)
    model = ms.Model(
        {
            "well -> sick": f"{0.004 * a} * age",
            "sick -> well": f"0.3 + {b} * exp(-sojourn)" if seed % 3 else b,
            "well, sick -> dead": f"{0.0004 * c} * age",
            "well -> lapsed": 0.08,
            "well -> ill": 0.02,
            "ill -> dead": 0.5,
        }
    )
    income = {"while_in": "sick", "amount": "1000 * size", "escalation": 0.03}
    income |= [{}, {"deferred": "13 weeks", "limit": 2}, {"deferred": 1, "linked": 1}][seed % 3]
    income |= {"frequency": "monthly", "timing": "arrears"} if seed % 2 else {}
    benefits = {
        "income": income,
        "death": {"on": "well, sick -> dead", "amount": "5000 * size"},
        "illness": {"on": "well -> ill", "amount": 3000, "survival": "28 days" if seed > 2 else 0},
        "maturity": {"at_end": ["well", "sick"], "amount": 2000},
        "surrender": {"on": "* -> lapsed", "amount": "50 * time"},
    }
    premium = {"while_in": ["well", "sick"], "waiver": "income", "escalation": 0.02}
    premium |= [{}, {"frequency": "quarterly"}, {"frequency": "monthly", "timing": "arrears"}][seed // 2]
    policies = pd.DataFrame({"age": [30, 41.3, 30], "term": [6, 4.4, 6], "size": [1, 2, 3], "count": [5, 2, 1]})
    if in_force:
        policies = policies.assign(time=[0, 1.3, 2], state=["well", "sick", "well"], sojourn=[0, 0.7, 0])
    expenses = {"initial": 100, "initial_share": 0.2, "renewal": "10 * size", "renewal_share": 0.02}
    expenses |= {"renewal_from": 0.5, "claim": 30, "claim_share": 0.01, "inflation": 0.04}
    interest = interest or ({1: 0.02, 5: 0.05} if seed % 2 else 0.04)
    basis = ms.Basis(interest=interest, clock="annual" if seed in (2, 3) else "monthly", expenses=expenses)
    return model, ms.Contract(premium=premium, benefits=benefits), policies, basis


@pytest.mark.parametrize("seed", SEEDS)
def test_equal_bases_and_the_equivalence_premium_leave_no_profit_in_any_period_or_state(seed):
    terms = {"commission": INDEMNITY, "fee": 12, "tax": {"profit": 0.3}, "loadings": {"* -> dead": {"age": 3}}}
    flows = ms.profit_test(*product(seed, in_force=True), terms).cash_flows
    assert flows.claims.min() < -100
    assert flows[list(ITEMS)].sum(axis=1).abs().max() < 1e-8
    assert not flows.profit.any()


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("fund", ["units", "asset_share"])
def test_equal_bases_leave_no_profit_with_a_fund_either(seed, fund):
    terms = {"pays": {"death": 1, "surrender": 0.9, "maturity": 0.9}}
    terms |= (
        {"allocation": 0.4, "management_charge": 0.01, "policy_charge": 5, "growth": 0.06} if fund == "units" else {}
    )
    with pytest.warns(match="keeps them") if fund == "units" else np.errstate():
        found = ms.profit_test(*product(seed), {fund: terms})
    assert found.signature.fund.max() > 100
    assert found.cash_flows[list(ITEMS)].sum(axis=1).abs().max() < 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_with_no_expenses_premiums_and_reserves_are_those_of_pricing(seed):
    model, contract, policies, basis = product(seed, in_force=True)
    given = model, contract, policies, ms.Basis(interest=basis.interest, clock=basis.clock)
    found, prices = ms.profit_test(*given), ms.price(*given).premiums
    assert found.summary.gross_premium.to_numpy() == pytest.approx(prices.net_premium, rel=1e-10)
    today = found.cash_flows.query("period == 0")
    assert (today.reserve - today.claims - today.premiums).to_numpy() == pytest.approx(prices.reserve, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_reserves_and_capital_that_earn_the_discount_rate_do_not_change_the_value(seed):
    model, contract, policies, basis = product(seed, interest=0.05)
    terms = {"discount_rate": 0.05, "commission": INDEMNITY, "reinsurance": TREATY}
    prudent = {"interest": 0.01, "scale": {"* -> sick": 1.5, "* -> lapsed": 0}, "expenses": {"renewal": 40}}
    choices = [
        {"reserves": "none"},
        {"reserves": "net premium"},
        {"reserving": prudent},
        {"reserving": prudent, "zeroise": True, "solvency": {"reserve": 0.04, "sum_at_risk": 0.003}},
    ]
    none, *others = (
        ms.profit_test(model, contract, policies.assign(premium=3000), basis, terms | each) for each in choices
    )
    for other in others:
        assert other.summary.npv.to_numpy() == pytest.approx(none.summary.npv, rel=1e-9)
        assert np.abs(other.signature.signature - none.signature.signature).max() > 10


@pytest.mark.parametrize("seed", SEEDS)
def test_the_cedants_and_the_reinsurers_flows_add_to_those_with_no_reinsurance(seed):
    model, contract, policies, basis = product(seed, in_force=True)
    given = model, contract, policies.assign(premium=2500), basis
    terms = {"commission": INDEMNITY, "fee": 12, "tax": {"profit": 0.2, "interest": 0.1, "relief": 0.1}}
    terms |= {"reserving": {"interest": 0.01}}
    parties = ms.profit_test(*given, terms | {"reinsurance": TREATY}).reinsurance.set_index(["party", "period"])
    columns = [*ITEMS, "profit", "reserve"]
    alone = ms.profit_test(*given, terms).totals.groupby("period")[columns].sum().to_numpy()
    insurer, reinsurer, gross = (parties.loc[each, columns].to_numpy() for each in ("insurer", "reinsurer", "gross"))
    assert insurer + reinsurer == pytest.approx(alone, abs=1e-6)
    assert gross == pytest.approx(alone, abs=1e-6)
    assert parties.loc["reinsurer", "claims"].sum() < 0.29 * parties.loc["gross", "claims"].sum()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("target", [{"margin": 0.07}, {"irr": 0.14}, {"npv": 300}])
def test_a_solved_premium_gives_its_target_back(seed, target):
    model, contract, policies, basis = product(seed)
    terms = {"discount_rate": 0.1, "commission": INDEMNITY, "fee": 12, "tax": {"profit": 0.3}, "reinsurance": TREATY}
    terms |= {"zeroise": True, "solvency": {"reserve": 0.04, "sum_at_risk": 0.003}} if seed % 2 else {}
    terms |= {"reserving": {"interest": 0.01, "scale": {"* -> sick": 1.4}}}
    solved = ms.profit_test(model, contract, policies, basis, terms | {"target": target}).summary.premium
    again = ms.profit_test(model, contract, policies.assign(premium=solved), basis, terms)
    for name, wanted in target.items():
        assert again.summary[name].to_numpy() == pytest.approx(wanted, rel=1e-7)
        assert again.portfolio[name] == pytest.approx(wanted * (8 if name == "npv" else 1), rel=1e-3)


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_indemnity_with_full_clawback_costs_what_earned_commission_does(seed):
    _, contract, policies, basis = product(seed, interest=0.1)
    contract = ms.Contract(premium=dict(contract.premium) | {"while_in": "well", "waiver": ()})
    given = ms.Model({"well -> lapsed": 0.3}), contract, policies.assign(premium=100), basis
    ahead, earned = (ms.profit_test(*given, {"commission": each}).summary.npv for each in (INDEMNITY, COMMISSION))
    assert ahead.to_numpy() == pytest.approx(earned, rel=1e-10)


def test_a_large_portfolio_is_the_sum_of_its_policies_however_it_is_split(monkeypatch):
    model, contract, policies, basis = product(1, in_force=True)
    terms = {"discount_rate": 0.1, "target": {"margin": 0.1}, "zeroise": True}
    few = ms.profit_test(model, contract, policies, basis, terms)
    monkeypatch.setattr(run, "_PART_NUMBERS", 2e5)
    many = ms.profit_test(model, contract, pd.concat([policies] * 70), basis, terms)
    assert many.summary.npv.to_numpy() == pytest.approx(np.tile(few.summary.npv, 70))
    assert many.portfolio.npv == pytest.approx(70 * few.summary.npv @ policies["count"])
    assert many.values.profit.insurer == pytest.approx(many.portfolio.npv)
    weighted = few.signature.signature * few.signature.policy.map(dict(enumerate(policies["count"], 1)))
    assert set(many.signature.policy) == {"portfolio"}
    assert many.signature.signature.to_numpy() == pytest.approx(70 * weighted.groupby(few.signature.period).sum())
