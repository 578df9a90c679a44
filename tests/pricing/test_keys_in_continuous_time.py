"""Contract keys in continuous time, against closed forms and quadrature."""

from itertools import pairwise
from math import exp, floor, log

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import msmodel as ms

ONSET, DEATH, WORSE, MILD_ENDS, SEVERE_ENDS, TERM = 0.1, 0.02, 0.3, 0.2, 0.25, 6
FORCE, BASIS = log(1.05), ms.Basis(interest=0.05)
RATES = {"well -> mild": ONSET, "mild -> severe": WORSE, "well -> dead": DEATH, "mild -> dead": MILD_ENDS}
MODEL = ms.Model(RATES | {"severe -> dead": SEVERE_ENDS})
CARE = {"while_in": ["mild", "severe"], "amount": {"mild": 60, "severe": 100}}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def integral(function, low, high, every=0.25):
    """Every jump and kink in these tests is on a quarter of a year."""
    edges = np.unique(np.clip([low, high, *np.arange(0, 12, every)], low, max(low, high)))
    pieces = pairwise(edges)
    return sum((b - a) / 2 * WEIGHTS @ [function((a + b) / 2 + (b - a) / 2 * x) for x in NODES] for a, b in pieces)


def well(years):
    """Discounted, as are the next two, which are for a life that starts in mild."""
    return exp(-(ONSET + DEATH + FORCE) * years)


def mild(years):
    return exp(-(WORSE + MILD_ENDS + FORCE) * years)


def severe(years):
    return WORSE * (exp(-(SEVERE_ENDS + FORCE) * years) - mild(years)) / (WORSE + MILD_ENDS - SEVERE_ENDS)


def over_onsets(claim, today=0, first=0):
    """`claim(onset)` is the value at its onset."""
    return integral(lambda onset: ONSET * well(onset - today) * claim(onset), max(first, today), TERM)


def policy(**columns):
    return pd.DataFrame([{"age": 50, "term": TERM, "premium": 0.0} | columns])


def single_premium(benefit, **columns):
    return ms.price(MODEL, ms.Contract(benefits={"it": benefit}), policy(**columns), BASIS).premiums.single_premium[0]


@pytest.mark.parametrize("today", [0, 1.25])
def test_a_sum_at_the_end_of_the_policy_year(today):
    def paid(time):
        return DEATH * well(time - today) * exp(-FORCE * (floor(time) + 1 - time))

    found = single_premium({"on": "well -> dead", "amount": 1, "paid": "year end"}, time=today)
    assert found == pytest.approx(integral(paid, today, TERM), rel=1e-7)


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
def test_whole_life_cover_on_the_standard_ultimate_model(clock):
    """Dickson, Hardy and Waters's Makeham law. At 5%, A(60) is 0.29028."""

    def alive(age, years):
        return exp(-0.00022 * years - 2.7e-6 * 1.124**age * (1.124**years - 1) / log(1.124))

    model = ms.Model({"alive -> dead": "0.00022 + 2.7e-6 * 1.124 ** age"})
    contract = ms.Contract(term="life", benefits={"death": {"on": "* -> dead", "amount": 1, "paid": "year end"}})
    policies = pd.DataFrame({"age": [60, 70], "time": [0, 10]})
    found = ms.price(model, contract, policies, ms.Basis(interest=0.05, clock=clock)).premiums.single_premium
    exact = [sum((alive(x, k) - alive(x, k + 1)) / 1.05 ** (k + 1) for k in range(70)) for x in (60, 70)]
    assert found.tolist() == pytest.approx(exact, rel=1e-6) and round(exact[0], 5) == 0.29028


def graded_claim(onset, lasted=0, deferred=0.5, limit=2.25):
    def paid(clock):
        rise = 1.03 ** floor(onset) * 1.1 ** floor(clock - deferred)
        return (60 * mild(clock - lasted) + 100 * severe(clock - lasted)) * rise

    return integral(paid, max(deferred, lasted), min(deferred + limit, TERM - onset))


GRADED = CARE | {"deferred": 0.5, "limit": 2.25, "escalation": 0.03, "claim_escalation": 0.1}


def test_graded_care_under_one_deferred_period_and_limit():
    assert single_premium(GRADED) == pytest.approx(over_onsets(graded_claim), rel=3e-4)
    assert single_premium(GRADED, time=1.25) == pytest.approx(over_onsets(graded_claim, 1.25), rel=3e-4)
    in_claim = single_premium(GRADED, time=2.25, state="mild", sojourn=0.25, claim_time=1)
    assert in_claim == pytest.approx(graded_claim(1.25, lasted=1), rel=3e-4)


def test_a_waiting_period_excludes_claims_and_their_waiver():
    lump = single_premium({"on": "well -> mild", "amount": 1, "waiting": "9 months"})
    assert lump == pytest.approx(over_onsets(lambda onset: 1, first=0.75), rel=1e-7)
    income = {"while_in": "mild", "amount": 1, "deferred": 0.25, "waiting": 0.75}
    contract = ms.Contract(premium={"while_in": ["well", "mild"], "waiver": "income"}, benefits={"income": income})
    found = ms.price(MODEL, contract, policy(), BASIS).premiums
    paid = over_onsets(lambda onset: integral(mild, 0.25, TERM - onset), first=0.75)
    in_force = integral(well, 0, TERM) + over_onsets(lambda onset: integral(mild, 0, TERM - onset))
    assert [found.single_premium[0], found.premium_annuity[0]] == pytest.approx([paid, in_force - paid], rel=1e-4)
    assert single_premium(income, time=1, state="mild", sojourn=0.5) == 0
    assert single_premium(income, time=1.5, state="mild", sojourn=0.5) == pytest.approx(integral(mild, 0, 4.5), 1e-4)


@pytest.mark.parametrize("runs_on", [0, 2])
def test_a_second_claim_after_a_moratorium_and_past_the_term(runs_on):
    def second(onset, lasted=0):
        return WORSE * integral(lambda stay: mild(stay - lasted), 0.75, max(TERM - onset, runs_on))

    benefit = {"on": "mild -> severe", "amount": 1, "moratorium": 0.75, "runs_on": runs_on}
    assert single_premium(benefit) == pytest.approx(over_onsets(second), rel=1e-4)
    for today in (5.25, 5.75):
        found = single_premium(benefit, time=today, state="mild", sojourn=0.5)
        assert found == pytest.approx(second(today - 0.5, 0.5), rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("today", [0, 1.25])
def test_claims_at_a_rate_have_their_variance(today):
    child = {"while_in": "well", "at_rate": 0.4, "amount": 100}
    found = ms.reserve(MODEL, ms.Contract(benefits={"child": child}), policy(time=today), BASIS).reserves.iloc[0]
    years = TERM - today
    mean = 40 * integral(well, 0, years)
    # A claim with itself, and each pair of claims.
    square = quad(lambda t: well(t) * (4000 * exp(-FORCE * t) + 3200 * (1 - exp(-FORCE * t)) / FORCE), 0, years)[0]
    assert [found.reserve, found.sd**2] == pytest.approx([mean, square - mean**2], rel=1e-6)


def test_claims_at_a_rate_beside_a_claim_that_only_fine_steps_can_follow():
    benefits = {"child": {"while_in": "well", "at_rate": 0.4, "amount": 100}, "care": GRADED}
    found = ms.price(MODEL, ms.Contract(benefits=benefits), policy(term=2), BASIS).by_benefit
    assert found.child[0] == pytest.approx(40 * integral(well, 0, 2), rel=1e-6)


def test_two_linked_claims_together_are_worth_what_each_is_alone():
    model = ms.Model(RATES | {"mild -> well": 2, "severe -> well": 1, "well -> severe": 0.3, "well -> mild": 0.5})
    benefits = {
        "short": {"while_in": "mild", "amount": 1, "deferred": 0.25, "limit": 1, "linked": 0.5},
        "long": {"while_in": "severe", "amount": 1, "deferred": 0.5, "linked": 1},
    }
    each = policy(term=3)
    alone = [
        ms.price(model, ms.Contract(benefits={"it": it}), each, BASIS).by_benefit.it[0] for it in benefits.values()
    ]
    together = ms.price(model, ms.Contract(benefits=benefits), each, BASIS).by_benefit
    assert together.iloc[0, 1:].tolist() == pytest.approx(alone, rel=5e-4)


@pytest.mark.parametrize("deferred", [0, 0.5])
@pytest.mark.parametrize("today", [0, 1.25])
def test_expenses_by_state_and_by_benefit(deferred, today):
    benefits = {"care": CARE | {"deferred": deferred}, "child": {"while_in": "well", "at_rate": 0.4, "amount": 100}}

    def spent(**expenses):
        basis = ms.Basis(interest=0.05, expenses=expenses)
        return ms.value(MODEL, ms.Contract(benefits=benefits), policy(time=today), basis).total.pv_expenses

    def in_care(years):
        return mild(years) + severe(years)

    begun = over_onsets(lambda onset: in_care(deferred) * (onset + deferred < TERM), today)
    running = over_onsets(lambda onset: integral(in_care, deferred, TERM - onset), today)
    healthy = integral(well, 0, TERM - today)
    renewal = 3 * healthy + 5 * over_onsets(lambda onset: integral(severe, 0, TERM - onset), today)
    assert spent(by_benefit={"care": {"claim": 7}}) == pytest.approx(7 * begun, rel=3e-4)
    assert spent(by_benefit={"care": {"running": 11}}) == pytest.approx(11 * running, rel=3e-4)
    assert spent(by_benefit={"child": {"claim": 2, "share": 0.1}}) == pytest.approx(0.4 * 12 * healthy, rel=3e-4)
    assert spent(renewal={"well": 3, "severe": 5}) == pytest.approx(renewal, rel=3e-4)
