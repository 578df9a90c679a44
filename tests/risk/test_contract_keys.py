"""Contract keys on the simulation, the continuous solvers and the stepped engine, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.model.joint import joint_model
from msmodel.projection import project_sojourns
from msmodel.risk import Lognormal, Uncertainty, estimates, premium_risk, sample_histories, simulate

pytestmark = pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")

RATES = {"well -> mild": 0.5, "mild -> well": 1, "mild -> severe": 0.7, "severe -> mild": 0.3, "severe -> well": 0.3}
MODEL = ms.Model(RATES | {"well, mild, severe -> dead": "0.004 * age"})
CARE, DEATH = {"while_in": ["mild", "severe"], "amount": 100}, {"on": "* -> dead", "amount": 100}
MILD, MONTHLY = CARE | {"while_in": "mild"}, {"frequency": "monthly"}
BENEFITS = {
    "year end": [DEATH | {"paid": "year end"}],
    "start": [DEATH | {"paid": "start"}],
    "whole steps": [MILD | MONTHLY | {"timing": "arrears", "whole_steps": True, "deferred": "2 months", "limit": 1}],
    "at rate": [{"while_in": ["well", "mild"], "at_rate": "0.02 * age", "amount": "20 + 10 * time"}],
    "at rate by sojourn": [{"while_in": "mild", "at_rate": "3 * exp(-sojourn)", "amount": 30}],
    "graded": [CARE | {"amount": {"mild": 60, "severe": 150}, "deferred": 0.25, "limit": 1}],
    "rising grades": [CARE | {"amount": {"mild": 60, "severe": 150}, "deferred": 0.25, "claim_escalation": 0.5}],
    "rising and linked": [MILD | {"deferred": 0.25, "linked": 0.5, "claim_escalation": 0.5}],
    "two claims": [CARE | {"deferred": 0.5, "linked": 0.5}, CARE | {"while_in": "severe", "limit": 0.5, "linked": 1}],
    "waiting": [MILD | {"waiting": 0.5, "deferred": 0.25}, DEATH | {"waiting": 1}],
    "moratorium": [{"on": "mild -> severe", "amount": 100, "moratorium": 0.5}],
    "runs on": [{"on": "mild -> severe", "amount": 100, "runs_on": 1}, DEATH],
    "by policy": [MILD | {"deferred": "wait", "escalation": "wait / 2"}],
    "surrender": [{"at_end": "well", "amount": 500}, {"on": "well -> dead", "amount": 0.8, "of_reserve": True}],
}
POLICIES = pd.DataFrame(
    {
        "age": [40, 42, 41, 50],
        "time": [0, 1, -1, 9],
        "state": ["well", "mild", "well", "well"],
        "sojourn": [0, 1 / 6, 0, 0],
    }
).assign(premium=30, count=[40, 20, 10, 5], wait=[0.25, 0.5, 0.25, 0.25])
LINKED = ["rising and linked", "two claims"]  # Their reserves take minutes on the continuous clock.
CASES = [(name, ["monthly", "annual"][k % 3 == 1 and name not in LINKED]) for k, name in enumerate(BENEFITS)]
CASES += [(name, "continuous") for name in BENEFITS if name not in LINKED]


def cover(*benefits, term=3):
    return ms.Contract(term=term, benefits={f"b{k}": each for k, each in enumerate(benefits)})


def assert_within_error(estimate, expected):
    assert abs(estimate[0] - expected) < 4 * estimate[1] + 1e-9, (estimate, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name, clock", CASES)
def test_simulated_lives_have_the_mean_and_variance_of_the_equations(name, clock):
    study = MODEL, cover(*BENEFITS[name]), POLICIES, ms.Basis(interest=0.15, clock=clock)
    result, prices = simulate(*study, simulations=800), ms.price(*study).premiums
    benefits, premiums = result.simulations[["pv_benefits", "pv_premiums"]].to_numpy().T
    assert_within_error(estimates.mean(benefits), prices["count"] @ prices.single_premium)
    assert_within_error(estimates.mean(premiums), 30 * prices["count"] @ prices.premium_annuity)
    today = ms.reserve(*study).reserves.query("probability > 0.999999").groupby("policy").first()
    assert_within_error(estimates.variance(benefits - premiums), [40, 20, 10 / 1.15**2] @ today.sd[:3] ** 2)
    assert result.loss == pytest.approx(benefits - premiums - result.opening_reserve, abs=1e-9 * premiums.mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKED)
def test_linked_claims_have_their_simulated_mean_in_continuous_time(name):
    claim = pd.DataFrame({"age": [42], "time": 2, "state": "mild", "sojourn": 0.9, "premium": 0, "count": 4000})
    study = MODEL, cover(*BENEFITS[name], term=2.75), claim, ms.Basis(interest=0.15)
    with pytest.warns(ModelWarning, match="valued on fine steps"):
        result = simulate(*study, simulations=50)
    assert_within_error(estimates.mean(result.simulations.pv_benefits.to_numpy()), result.opening_reserve)


def each_lifes_claim(recovery, clock, **keys):
    """A couple with an income each, and what two single policies for the same incomes are worth."""
    life, basis = ms.Model({"well -> ill": 1.5, "ill -> well": recovery}), ms.Basis(interest=0.05, clock=clock)
    terms = [{"amount": 100, "deferred": 0.25, "limit": 0.5, **keys}, {"amount": 70, "limit": 0.25, **keys}]
    today = {"age": [40], "time": 1, "premium": 0, "count": 4000}
    singles = (
        ms.price(life, cover(each | {"while_in": "ill"}, term=2), today | {"state": "ill", "sojourn": since}, basis)
        for each, since in zip(terms, (0.5, 1 / 12), strict=True)
    )
    couple = today | {"age_2": 40, "state": "ill & ill", "sojourn": 1 / 12, "sojourn_1": 0.5, "sojourn_2": 1 / 12}
    both = cover(terms[0] | {"while_in": "ill & *"}, terms[1] | {"while_in": "* & ill"}, term=2)
    return (joint_model(life), both, couple, basis), sum(each.premiums.single_premium.item() for each in singles)


@pytest.mark.slow
@pytest.mark.parametrize("clock, linked", [("monthly", 0.5), ("continuous", 0)])
def test_simulated_joint_lives_each_keep_their_own_claim_clock_and_link(clock, linked):
    study, exact = each_lifes_claim(3, clock, **{"linked": linked} if linked else {})
    assert_within_error(
        estimates.mean(simulate(*study, simulations=30).simulations.pv_benefits.to_numpy() / 4000), exact
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "recovery, clock, keys, within",
    [
        ("0.5 + 4 * exp(-2 * sojourn)", "monthly", {"linked": 0.25}, 1e-9),
        ("where(sojourn < 0.5, 3, 1)", "continuous", {}, 1e-4),
    ],
)
def test_joint_lives_with_a_sojourn_each_are_worth_two_single_lives(recovery, clock, keys, within):
    study, exact = each_lifes_claim(recovery, clock, **keys)
    assert ms.price(*study).premiums.single_premium.item() == pytest.approx(exact, rel=within)


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
@pytest.mark.parametrize("timing", [{}, MONTHLY, MONTHLY | {"timing": "arrears"}])
def test_reserves_by_sojourn_leave_no_expected_profit_between_payment_dates(clock, timing):
    model = ms.Model({"well -> mild": 0.5, "mild -> well": "0.3 + 3 * exp(-2 * sojourn)", "well, mild -> dead": 0.05})
    income = MILD | timing | {"deferred": 0.25, "limit": 1}
    contract = ms.Contract(term=2, premium={"frequency": "annual"}, benefits={"income": income})
    policies = pd.DataFrame({"age": 40, "time": 0.37, "state": ["well", "mild"], "sojourn": [0, 0.21], "count": 500})
    result = simulate(
        model, contract, policies.assign(premium=10), ms.Basis(interest=0.05, clock=clock), simulations=100
    )
    lines = result.by_period("month")
    mean, error = estimates.mean(lines["profit"])
    assert (np.abs(mean) < 4 * error + 0.003 * lines["claim_reserve"].mean()).all()


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
@pytest.mark.parametrize(
    "keys, amounts",
    [({"waiting": 1.5}, [0, 100]), ({"escalation": 0.5}, [100, 150]), ({"amount": "100 * time"}, [82, 162])],
)
def test_a_sum_in_its_survival_period_today_was_fixed_at_its_move(keys, amounts, clock):
    claims = pd.DataFrame({"age": 50, "time": 1.82, "state": "ill", "sojourn": [1, 0.2], "premium": 0, "count": [1, 3]})
    contract = cover({"on": "well -> ill", "amount": 100, "survival": 1.25} | keys, term=4)
    study = ms.Model({"well -> ill": 0.1, "ill -> dead": 0}), contract, claims, ms.Basis(interest=0, clock=clock)
    if clock == "annual" and "waiting" in keys:  # A step from the move straddles the waiting period, and pays in part.
        amounts = [100 * (1.82 - 1.5), 100]
    assert ms.price(*study).premiums.single_premium.tolist() == pytest.approx(amounts)
    result = simulate(*study, simulations=2)
    assert result.simulations.pv_benefits.to_numpy() == pytest.approx(claims["count"] @ amounts)
    assert result.loss == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["continuous", "monthly"])
def test_reserves_stop_where_a_pool_ends_the_policy(clock):
    """No life comes back to use the rest of its pool, so the reserves forget nothing."""
    model = ms.Model({"well -> mild": 0.3, "mild -> dead": "max(0.2, 1.5 * exp(-sojourn))", "well -> dead": 0.05})
    contract = cover(MILD | {"lifetime_limit": 1, "ends_policy": True}, DEATH, term=4)
    block, basis = pd.DataFrame({"age": [40], "count": 2000}), ms.Basis(interest=0.05, clock=clock)
    mean, error = estimates.mean(simulate(model, contract, block, basis).by_period()["profit"])
    assert (np.abs(mean) < 4 * error).all(), (mean, error)


def test_a_graded_benefit_has_one_lifetime_limit():
    model, care = ms.Model({"well -> mild": 0.5, "mild -> severe": 1}), CARE | {"amount": {"mild": 60, "severe": 150}}
    found, exact = (
        ms.price(model, cover(care | {key: 1}), POLICIES[:2], ms.Basis(interest=0.04)).premiums
        for key in ("lifetime_limit", "limit")
    )
    assert (abs(found.single_premium - exact.single_premium) < 4 * found.single_premium_std_error + 0.02).all()


@pytest.mark.parametrize("rate", [0.1, "0.1 + 0 * sojourn"])
def test_claims_that_leave_the_state_unchanged_have_their_compound_moments(rate):
    """Given the time T alive, the cost is 10 times a Poisson count with the mean 2 T."""
    contract = cover({"while_in": "alive", "at_rate": 2, "amount": 10})
    life = pd.DataFrame({"age": [40], "premium": 0})
    found = ms.reserve(ms.Model({"alive -> dead": rate}), contract, life, ms.Basis(interest=0)).reserves.iloc[0]
    a, b, c = (2**k * quad(lambda t, k=k: k * t ** (k - 1) * np.exp(-0.1 * t), 0, 3)[0] for k in (1, 2, 3))
    variance, third = a + b - a**2, (c + 3 * b + a) - 3 * a * (b + a) + 2 * a**3
    assert [found.reserve, found.sd, found.skewness] == pytest.approx(
        [10 * a, 10 * variance**0.5, third / variance**1.5], rel=1e-5
    )


@pytest.mark.parametrize("key", ["waiting", "moratorium", "runs_on"])
def test_conditions_on_when_a_claim_began_match_their_integrals(key):
    def value(entry):  # of entering the state "ill", which is left at the rate 0.6
        last = {"runs_on": max(3, entry + 0.7)}.get(key, 3)
        first = {"waiting": entry if entry > 0.7 else last, "moratorium": min(entry + 0.7, 3)}.get(key, entry)
        return quad(lambda t: np.exp(-0.6 * (t - entry)) * 1.04**-t, first, last)[0] * (
            0.6 if key == "moratorium" else 1
        )

    benefit = {"on": "ill -> dead"} if key == "moratorium" else {"while_in": "ill"}
    study = ms.Model({"well -> ill": 0.3, "ill -> dead": 0.6}), cover(benefit | {"amount": 1, key: 0.7})
    found = ms.price(*study, pd.DataFrame({"age": [40]}), ms.Basis(interest=0.04)).premiums.single_premium.item()
    assert found == pytest.approx(
        quad(lambda s: 0.3 * np.exp(-0.3 * s) * value(s), 0, 3, points=[0.7, 2.3])[0], rel=1e-4
    )


def test_both_joint_lives_may_die_in_one_step():
    model, couple = (
        joint_model(ms.Model({"alive -> dead": 0.5})),
        pd.DataFrame({"age": [40], "age_2": 40, "count": 2000}),
    )
    study = model, cover({"on": "* -> dead & dead", "amount": 1}, term=1), couple, ms.Basis(interest=0, clock="annual")
    doubt = Uncertainty({"none": Lognormal("alive & dead -> dead & dead", 1e-9)})
    found = simulate(*study, simulations=20, uncertainty=doubt).simulations.pv_benefits.to_numpy()
    assert_within_error(estimates.mean(found), 2000 * np.expm1(-0.5) ** 2)


def test_terms_by_policy_reach_the_draws_and_the_histories():
    study = MODEL, cover(*BENEFITS["by policy"]), POLICIES, ms.Basis(interest=0.04, clock="monthly")
    doubt = Uncertainty({"onset": Lognormal("well -> mild", 0.2)})
    found = premium_risk(*study, simulations=2, uncertainty=doubt).expected_loss
    for loss, factor in zip(found, doubt.draw(MODEL, 2, 1).sources[0].drawn.ravel(), strict=True):
        exact = ms.price(MODEL.scaled({"well -> mild": factor}), *study[1:]).premiums
        assert loss == pytest.approx(exact["count"] @ exact.reserve)
    assert sample_histories(MODEL, POLICIES, study[1]).id.nunique() == 70


@pytest.mark.parametrize("rate, clock", [(-1, "monthly"), ("2 - time", "monthly"), ("1 - sojourn", "continuous")])
def test_a_negative_rate_of_claims_is_refused(rate, clock):
    with pytest.raises(ms.InputError, match=r"at_rate.*negative"):
        ms.price(MODEL, cover(MILD | {"at_rate": rate}), POLICIES[:1], ms.Basis(interest=0, clock=clock))


def test_what_a_simulation_cannot_follow_is_refused():
    model, couple = joint_model(ms.Model({"alive -> dead": "0.1 + sojourn"})), pd.DataFrame({"age": [40], "age_2": 40})
    with pytest.raises(ms.InputError, match="cannot follow a sojourn for each of two lives"):
        simulate(model, cover({"on": "* -> dead & dead", "amount": 1}), couple, ms.Basis(interest=0, clock="annual"))
    with pytest.raises(ms.InputError, match="split by one sojourn"):
        project_sojourns(model, couple, 2, [1])
