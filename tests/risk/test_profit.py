"""The stochastic profit test against the stepped one, and the profit test of benefits that depend on the path."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.risk import Economy, estimates, simulate

pytestmark = pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")

MODEL = ms.Model(
    {"well -> sick": 0.2, "sick -> well": "0.4 + 2 * exp(-sojourn)", "well -> lapsed": 0.1, "well, sick -> dead": 0.05}
)
INCOME = {"while_in": "sick", "amount": "pay", "frequency": "monthly", "timing": "arrears", "deferred": "weeks / 52"}
COVER = ms.Contract(
    term=4,
    premium={"while_in": ["well", "sick"], "frequency": "monthly", "waiver": "income"},
    benefits={"income": INCOME, "death": {"on": "* -> dead", "amount": 300}, "end": {"at_end": "well", "amount": 40}},
)
POLICIES = pd.DataFrame(
    {"age": 40, "time": [0, 1.3, 2, -0.5], "state": ["well", "sick", "well", "well"], "sojourn": [0, 0.2, 0, 0]}
).assign(pay=[100, 200, 150, 100], weeks=[13, 13, 4, 4], premium=[np.nan, 90, 80, 60], count=300)
EXPENSES = {"initial": 30, "renewal": 6, "renewal_share": 0.05, "claim": 20, "inflation": 0.05}
COMMISSION = {"initial": 0.6, "renewal": 0.03, "indemnity": True, "clawback_on": "well -> lapsed"}
TERMS = {
    "none": {},
    "all": {
        "discount_rate": 0.2,
        "zeroise": True,
        "fee": 5,
        "commission": COMMISSION,
        "reinsurance": {"share": 0.3, "commission": 0.1, "initial_commission": 0.2},
        "tax": {"profit": 0.25, "interest": 0.2, "relief": 0.1},
        "solvency": {"reserve": 0.3, "sum_at_risk": 0.05},
        "experience": {"scale": {"well -> sick": 0.8}, "interest": 0.07},
        "reserving": {"scale": {"well -> sick": 1.5}},
        "target": {"margin": 0.1},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("clock, terms", [("continuous", "none"), ("monthly", "all"), ("annual", "all")])
def test_the_mean_profit_is_the_profit_tests(clock, terms):
    study = MODEL, COVER, POLICIES, ms.Basis(interest=0.04, clock=clock, expenses=EXPENSES)
    exact, result = ms.profit_test(*study, TERMS[terms]), simulate(*study, terms=TERMS[terms], simulations=600)
    mean, error = estimates.mean(result.simulations.pv_profit.to_numpy())
    assert abs(mean - exact.portfolio.npv) < 4 * error < 0.005 * exact.portfolio.pv_premiums
    lines, totals = result.by_period(), exact.totals
    for name, expected in (("profit", totals.profit), ("expenses", -totals.expenses), ("paid_claims", -totals.claims)):
        mean, error = estimates.mean(lines[name].sum(axis=1))
        assert abs(mean - expected.sum()) < 4 * error


def test_one_years_profit_after_tax_and_reinsurance_is_binomial():
    cover = ms.Contract(
        term=1, premium={"frequency": "annual", "amount": 30}, benefits={"b": {"on": "a -> d", "amount": 100}}
    )
    study = ms.Model({"a -> d": -np.log(0.8)}), cover, pd.DataFrame({"age": [40], "count": 50})
    basis, terms = ms.Basis(interest=0, clock="annual", expenses={"initial": 2}), {"tax": {"profit": 0.25}}
    found = simulate(*study, basis, terms=terms | {"reinsurance": {"share": 0.4}}, simulations=20).simulations
    assert found.pv_profit.to_numpy() == pytest.approx(0.75 * (0.6 * (1500 - found.pv_benefits) - 100))


def test_an_economy_that_earns_the_basis_changes_nothing():
    study = MODEL, COVER, POLICIES, ms.Basis(interest=0.04, clock="monthly", expenses=EXPENSES)
    table = pd.DataFrame([(k, month, 0.04, 0.04) for k in (1, 2) for month in range(60)])
    economy = Economy(table.set_axis(["scenario", "month", "short", "bond"], axis=1))
    flat, drawn = (simulate(*study, terms={"discount_rate": 0.1}, simulations=2, economy=e) for e in (None, economy))
    assert drawn.loss == pytest.approx(flat.loss)


def test_without_recovery_a_lifetime_limit_is_tested_as_a_limit_for_the_claim():
    model = ms.Model({"well -> care": 0.2, "well -> lapsed": 0.1, "well, care -> dead": 0.1})
    basis, policies = ms.Basis(interest=0.04, clock="monthly", expenses=EXPENSES), POLICIES[["age", "time"]][:2]

    def tested(key):
        cover = ms.Contract(term=4, benefits={"care": {"while_in": "care", "amount": 100, "deferred": 0.25, key: 1.5}})
        terms = {key: TERMS["all"][key] for key in ("discount_rate", "commission", "tax", "solvency", "zeroise")}
        return ms.profit_test(model, cover, policies.assign(premium=70), basis, terms)

    found, exact = tested("lifetime_limit"), tested("limit")
    assert (abs(found.summary.npv - exact.summary.npv) < 4 * found.summary.npv_std_error).all()
    assert abs(found.portfolio.npv - exact.portfolio.npv) < 4 * found.portfolio.npv_std_error < 0.2


@pytest.mark.slow
def test_a_pool_and_a_refund_have_their_price_and_their_stochastic_profit():
    care = {"while_in": "sick", "amount": 100, "frequency": "annual", "lifetime_limit": 2, "ends_policy": True}
    refund = {"on": "* -> dead", "amount": 1, "of_premiums": True, "less": "care"}
    cover = ms.Contract(term=8, premium={"frequency": "annual"}, benefits={"care": care, "refund": refund})
    study = MODEL, cover, pd.DataFrame({"age": [60], "count": 500}), ms.Basis(interest=0.05, clock="annual")
    net = ms.price(*study).premiums.iloc[0]
    assert ms.profit_test(*study).summary.premium.item() == pytest.approx(
        net.net_premium, abs=8 * net.net_premium_std_error
    )
    terms = {"discount_rate": 0.15, "target": {"margin": 0.1}, "commission": {"renewal": 0.1}}
    exact = ms.profit_test(*study, terms).portfolio
    mean, error = estimates.mean(simulate(*study, terms=terms, simulations=1000).simulations.pv_profit.to_numpy())
    assert exact.margin == pytest.approx(0.1, abs=1e-5)
    assert abs(mean - exact.npv) < 4 * np.hypot(error, exact.npv_std_error) < 0.1 * exact.npv
    flows = ms.value(*study[:3], ms.Basis(interest=0, clock="annual"))
    assert flows.cash_flows.benefits.sum() == pytest.approx(flows.total.pv_benefits)
