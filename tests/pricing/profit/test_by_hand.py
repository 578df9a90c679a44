"""Each feature against a calculation written out year by year."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import msmodel as ms
from msmodel.model import Probability, RateTable

LIFE = pd.DataFrame({"age": [60]})
LAPSING = ms.Model({"alive -> dead": Probability(0.01), "alive -> lapsed": Probability(0.1)})
DEATH = {"death": {"on": "* -> dead", "amount": 10_000}}
SAVINGS = {**DEATH, "surrender": {"on": "* -> lapsed", "amount": 0}, "maturity": {"at_end": "alive", "amount": 9000}}


def annual(interest=0.05, **more):
    return ms.Basis(interest=interest, clock="annual", **more)


def test_a_term_assurance_with_net_premium_reserves():
    q, prudent = 0.01 + 0.001 * np.arange(10), 0.011 + 0.001 * np.arange(10)

    def reserves(premium):
        held = np.zeros(11)
        for t in range(9, -1, -1):
            held[t] = (prudent[t] * 1e5 + (1 - prudent[t]) * held[t + 1]) / 1.04 - premium
        return held

    held = reserves(brentq(lambda premium: reserves(premium)[0], 0, 1e4))
    vector = np.append(-700, (held[:-1] + 1500 * 0.965) * 1.055 - q * 1e5 - (1 - q) * held[1:])
    alive = np.cumprod([1, 1, *(1 - q[:-1])])
    signature, years = vector * alive, np.arange(11)

    contract = ms.Contract(term=10, premium={"amount": 1500}, benefits={"death": {"on": "* -> dead", "amount": 1e5}})
    reserving = {"interest": 0.04, "transitions": {"* -> dead": Probability("0.011 + 0.001 * floor(time)")}}
    found = ms.profit_test(
        ms.Model({"alive -> dead": Probability("0.01 + 0.001 * floor(time)")}),
        contract,
        LIFE,
        annual(0.055, expenses={"initial": 400, "initial_share": 0.2, "renewal_share": 0.035}),
        {"discount_rate": 0.1, "reserves": "net premium", "reserving": reserving},
    )
    assert found.signature.vector.to_numpy() == pytest.approx(vector)
    assert found.signature.signature.to_numpy() == pytest.approx(signature)
    for row in (found.summary.iloc[0], found.portfolio):
        assert row.npv == pytest.approx(signature @ 1.1**-years)
        assert row.margin == pytest.approx(row.npv / (1500 * alive[1:] @ 1.1 ** -years[:-1]))
        assert row.irr == pytest.approx(brentq(lambda rate: signature @ (1 + rate) ** -years, 0, 1))
        assert row.payback == np.argmax(np.cumsum(signature * 1.1**-years) > 0) == 9
        assert row.strain == pytest.approx(700)


def test_expenses_commission_tax_solvency_and_reinsurance():
    stay, years = 0.99 * 0.9, np.arange(4)
    premium, prices, alive = 300 * 1.05**years, 1.03**years, stay**years
    earned = 0.4 * premium * (years < 3) * 1.08**-years
    clawback = np.array([earned.sum(), earned[2] * 1.08**2, 0, 0]) * 0.8 * 0.099
    early = 0.75 * premium + 12 + 0.25 * 0.1 * premium
    costs = (20 * prices + 0.02 * premium) * (years >= 1) + 0.03 * premium * (years >= 3)
    claim_costs = 0.01 * (50 * prices + 0.01 * 10_000)
    margin = 0.003 * 0.75 * 10_000
    interest = (early - costs) * 0.05 + margin * 0.02
    relieved = -costs - claim_costs + clawback + 0.25 * 0.1 * premium
    taxed = early - costs - 75 - claim_costs + clawback + interest - 0.2 * interest - 0.1 * relieved
    vector = 0.7 * taxed + margin * (1 - stay * (years < 3))
    today = (-100 - 0.2 * 300 - earned.sum() + 0.25 * 0.5 * 300) * 0.9 * 0.7 - margin

    expenses = {"initial": 100, "initial_share": 0.2, "renewal": 20, "renewal_share": 0.02, "renewal_from": 1}
    expenses |= {"claim": 50, "claim_share": 0.01, "inflation": 0.03}
    commission = {"initial": 0.4, "initial_period": 3, "renewal": 0.03, "indemnity": True, "indemnity_interest": 0.08}
    terms = {
        "reserves": "none",
        "fee": 12,
        "commission": commission | {"clawback_on": "* -> lapsed", "full_clawback": 1, "recovered": 0.8},
        "tax": {"profit": 0.3, "interest": 0.2, "relief": 0.1},
        "solvency": {"sum_at_risk": 0.003, "interest": 0.02},
        "reinsurance": {"share": 0.25, "initial_commission": 0.5, "commission": 0.1},
    }
    contract = ms.Contract(term=4, premium={"amount": 300, "escalation": 0.05}, benefits=DEATH)
    found = ms.profit_test(LAPSING, contract, LIFE, annual(decrements="ordered", expenses=expenses), terms)
    assert found.signature.signature.to_numpy() == pytest.approx([today, *(vector * alive)])


def test_a_unit_fund_with_guarantees():
    fund, funds, vector = 0, [0], [0]
    for year in range(5):
        bought = 2000 * (0.7 if year < 1 else 1.01) * 0.95
        charge = 30 + 0.012 * max(10_000 - fund - bought, 0)
        grown = (fund + bought - charge) * 1.07
        fund = grown * 0.99
        guarantees = 0.01 * (max(10_000, 1.1 * fund) - fund) + 0.891 * (year == 4) * max(11_000 - fund, 0)
        vector.append((2000 - bought + charge) * 1.05 + 0.01 * grown - guarantees + 0.099 * 0.1 * fund)
        funds.append(fund)
    units = {"allocation": "where(time < 1, 0.7, 1.01)", "spread": 0.05, "policy_charge": 30, "risk_charge": 0.012}
    units |= {"management_charge": 0.01, "growth": 0.07, "pays": {"death": 1.1, "surrender": 0.9, "maturity": 1}}
    benefits = SAVINGS | {"maturity": {"at_end": "alive", "amount": 11_000}}
    contract = ms.Contract(term=5, premium={"amount": 2000}, benefits=benefits)
    policies = pd.DataFrame({"age": [60, 62], "time": [0, 2], "fund": [None, funds[2]]})
    given = LAPSING, contract, policies, annual(decrements="ordered")
    table = ms.profit_test(*given, {"units": units, "reserves": "none"}).signature
    assert table.fund.to_numpy() == pytest.approx(funds + funds[2:])
    assert table.vector.to_numpy() == pytest.approx([*vector, 0, *vector[3:]])

    held = np.zeros(6)
    for year in range(4, -1, -1):
        held[year] = max((0.891 * held[year + 1] - vector[year + 1]) / 1.05, 0)
    zeroised = ms.profit_test(*given, {"units": units, "zeroise": True}).signature.query("policy == 1")
    assert vector[-1] < 0 < held[3]
    assert zeroised.reserve.to_numpy() == pytest.approx(held * 0.891 ** np.arange(6))
    assert zeroised.vector[1:].min() == 0
    cautious = ms.profit_test(*given, {"units": units | {"reserving_growth": 0.02}, "zeroise": True}).signature
    assert cautious.reserve[4] > zeroised.reserve[4] + 100


def test_an_asset_share_paid_out_in_full_leaves_the_insurer_nothing():
    share, shares = -200, [-200]
    for _ in range(5):
        grown = (share + 2500) * 1.05
        share = (grown - 0.01 * max(10_000, grown) - 0.099 * 0.8 * grown) / 0.891
        shares.append(share)
    contract = ms.Contract(term=5, premium={"amount": 2500}, benefits=SAVINGS)
    terms = {"asset_share": {"pays": {"death": 1, "surrender": 0.8, "maturity": 1}}, "reserves": "none"}
    with pytest.warns(match="not unique"):
        found = ms.profit_test(LAPSING, contract, LIFE, annual(decrements="ordered", expenses={"initial": 200}), terms)
    assert found.signature.fund.to_numpy() == pytest.approx(shares)
    assert found.summary.npv[0] == pytest.approx(0, abs=1e-8)
    least = ms.Contract(term=5, benefits=SAVINGS)
    again = ms.profit_test(LAPSING, least, LIFE, annual(), {"asset_share": terms["asset_share"]})
    assert again.signature.fund.iloc[-1] == pytest.approx(9000)


@pytest.mark.parametrize("deferred", [0, 2])
def test_a_claim_expense_falls_once_as_payment_starts(deferred):
    model = ms.Model({"well -> sick": Probability("0.2 * (time < 1)"), "sick -> dead": Probability(0.3)})
    contract = ms.Contract(term=8, benefits={"income": {"while_in": "sick", "amount": 1, "deferred": deferred}})
    flows = ms.profit_test(model, contract, LIFE, annual(expenses={"claim": 100})).cash_flows
    assert flows.expenses.sum() == pytest.approx(-100 * 0.2 * 0.7**deferred)


@pytest.mark.parametrize("clock", ["annual", "monthly"])
def test_loadings_match_rates_loaded_by_hand(clock):
    def table(years):
        rates = pd.DataFrame({"age": np.arange(30, 80) - years, "rate": np.geomspace(0.001, 0.1, 50)})
        return RateTable(rates, "intensity")

    contract, basis = ms.Contract(term=6, benefits=DEATH), ms.Basis(interest=0.03, clock=clock)
    loading = {"age": "rated", "percent": 50, "addition": "extra / 1000", "term": 2.5}
    policies = pd.DataFrame({"age": 50.3, "rated": [0, 4], "extra": [1, 2]})
    found = ms.profit_test(
        ms.Model({"a -> dead": table(0)}), contract, policies, basis, {"loadings": {"* -> *": loading}}
    )
    for row in policies.itertuples():
        names = {"older": table(row.rated), "usual": table(0)}
        model = ms.Model({"a -> dead": f"where(time < 2.5, 1.5 * older + {row.extra / 1000}, usual)"}, parameters=names)
        expected = ms.price(model, contract, policies, basis).premiums.net_premium[0]
        assert found.summary.gross_premium[row.Index] == pytest.approx(expected, rel=1e-10)


def test_the_test_ends_once_the_business_has_run_off():
    contract, terms = ms.Contract(term=40, premium={"amount": 200}, benefits=DEATH), {"zeroise": True}
    terms |= {"solvency": {"sum_at_risk": 0.01}}
    whole, cut = (ms.profit_test(LAPSING, contract, LIFE, annual(), terms | {"run_off": each}) for each in (0, 0.1))
    assert len(cut.signature) == 21  # 0.891 ** 19 is 0.112, and 0.891 ** 20 is 0.099.
    assert cut.signature.signature[:20].tolist() == pytest.approx(whole.signature.signature[:20].tolist())
    assert cut.cash_flows.solvency.sum() == pytest.approx(0, abs=1e-9)


def test_joint_lives_pay_expenses_only_until_the_first_death():
    model = ms.model.joint_model(ms.Model({"alive -> dead": Probability(0.1)}))
    contract = ms.Contract(term=3, benefits={"first": {"on": "alive & alive -> *", "amount": 100}})
    found = ms.profit_test(model, contract, LIFE, annual(0, expenses={"renewal": 5}))
    assert found.summary.gross_premium[0] == pytest.approx(19 + 5)
    assert found.signature.in_force.tolist() == pytest.approx([1, 1, 0.81, 0.81**2])
