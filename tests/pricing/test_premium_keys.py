"""Stated and rounded premiums, surrender and paid-up values, and expenses in reserves, on every clock."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms

DEATH = "0.0005 + 0.00007 * exp(0.09 * age)"
ALONE = ms.Model({"paying -> dead": DEATH})
BOOK = pd.DataFrame({"age": [45, 52.5, 58], "time": [0, 3, 6], "term": [10, 12, 8], "size": [100, 200, 50]})
every_clock = pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])


def endowment(states=("paying",), premium=None, paid_up=None, **more):
    death, maturity = {"on": "* -> dead", "amount": "size"}, {"at_end": states, "amount": "size"}
    benefits = {"death": death, "maturity": maturity, **more}
    return ms.Contract(premium=premium or {"frequency": "annual"}, benefits=benefits, paid_up=paid_up or {})


def figures(model, contract, basis):
    return ms.price(model, contract, BOOK, basis).premiums[["net_premium", "reserve"]].to_numpy()


@pytest.mark.slow
@every_clock
@pytest.mark.parametrize("choice", ["surrender", "paid up"])
def test_cantellis_theorem_a_move_that_keeps_the_whole_reserve_changes_nothing(clock, choice):
    basis = ms.Basis(interest=0.04, clock=clock, at_step_end=["* -> left"] + ["* -> gone"] * (choice == "paid up"))
    if choice == "surrender":
        model = ms.Model({"paying -> dead": DEATH, "paying -> left": 0.1})
        contract = endowment(surrender={"on": "paying -> left", "amount": 1, "of_reserve": True})
    else:
        model = ms.Model({"paying -> left": 0.1, "paying, left -> dead": DEATH, "left -> gone": 0.2})
        surrender = {"on": "left -> gone", "amount": 1, "of_reserve": True}
        contract = endowment(["paying", "left"], paid_up={"left": 1}, surrender=surrender)
    expected = figures(ALONE, endowment(), ms.Basis(interest=0.04, clock=clock))
    tolerance = 1e-9 if basis.step else 1e-4
    assert figures(model, contract, basis) == pytest.approx(expected, rel=tolerance, abs=1e-9)
    if basis.step:
        assert ms.profit_test(model, contract, BOOK.head(1), basis).summary.npv[0] == pytest.approx(0, abs=1e-9)


def test_shares_of_the_reserve_against_a_direct_recursion():
    q, w, u, v, term = 0.02, 0.1, 0.05, 1 / 1.04, 10
    insurance, annuity = np.ones(term + 1), np.zeros(term + 1)
    for k in reversed(range(term)):
        insurance[k], annuity[k] = v * (q + (1 - q) * insurance[k + 1]), 1 + v * (1 - q) * annuity[k + 1]
    reserves = 100 * (insurance - insurance[0] / annuity[0] * annuity)
    paying = ((1 - q) * (1 - w) * (1 - u)) ** np.arange(term)
    kept = (1 - q) * (w * np.where(np.arange(term) < 2, 0, 0.9) + (1 - w) * u * 0.8) * reserves[1:]
    exact = (paying * v ** np.arange(1, term + 1)) @ (100 * q + kept) + 100 * (paying[1] * v) ** term

    rates = {"paying, paid up -> dead": q, "paying -> left": w, "paying -> paid up": u}
    model = ms.Model({move: -np.log1p(-each) for move, each in rates.items()}, ["paying", "paid up", "left", "dead"])
    surrender = {"on": "paying -> left", "amount": 0.9, "of_reserve": True, "waiting": 2}
    contract = endowment(["paying", "paid up"], paid_up={"paid up": 0.8}, surrender=surrender)
    basis = ms.Basis(interest=0.04, clock="annual", decrements="ordered")
    assert ms.price(model, contract, BOOK.head(1), basis).premiums.single_premium[0] == pytest.approx(exact)


@every_clock
def test_a_rounded_multiple_of_the_net_premium_is_fixed_at_issue(clock):
    basis, monthly = ms.Basis(interest=0.04, clock=clock), {"frequency": "monthly"}
    net = ms.price(ALONE, endowment(premium=monthly), BOOK.assign(age=BOOK.age - BOOK.time, time=0), basis).premiums
    contract = endowment(premium=monthly | {"net_multiple": 1.3, "rounded": 0.05})
    charged = pytest.approx((12 * (1.3 * net.net_premium / 12 / 0.05).round() * 0.05).tolist())
    assert ms.price(ALONE, contract, BOOK, basis).premiums.premium.tolist() == charged
    assert ms.value(ALONE, contract, BOOK, basis, {}).policies.premium.tolist() == charged
    if basis.step:
        assert ms.profit_test(ALONE, contract, BOOK, basis).summary.premium.tolist() == charged


@every_clock
@pytest.mark.parametrize("today", [3, 3.5])
def test_a_rising_premium_stated_at_todays_level(clock, today):
    basis, policy = ms.Basis(interest=0.04, clock=clock), BOOK.head(1).assign(time=today, premium=10.0)
    contract = endowment(premium={"frequency": "annual", "escalation": 0.05, "stated_at": "today"})
    model, years = ms.Model({"paying -> dead": 0.02}), np.arange(np.ceil(today), 10)
    exact = (10 * 1.05 ** (years - 3) * (np.exp(-0.02) / 1.04) ** (years - today)).sum()
    found = ms.value(model, contract, policy, basis).total
    assert found.pv_premiums == pytest.approx(exact)
    if basis.step:
        tested = ms.profit_test(model, contract, policy, basis, {"reserves": "none"}).summary
        assert tested.npv[0] == pytest.approx(-found.best_estimate)


@every_clock
def test_reserves_with_an_initial_expense_are_zillmers(clock):
    def reserves(**expenses):
        basis = ms.Basis(interest=0.04, clock=clock, expenses=expenses)
        found = ms.reserve(ALONE, endowment(), BOOK.head(1), basis).reserves
        return found.query("state == 'paying' and 0 < time < 10").reserve.to_numpy()

    basis, later = ms.Basis(interest=0.04, clock=clock), BOOK.iloc[[0] * 10].assign(time=range(10), age=range(45, 55))
    annuities = ms.price(ALONE, endowment(), later, basis).premiums.premium_annuity.to_numpy()
    zillmer = reserves() - 4 * annuities[1:] / annuities[0]
    assert reserves(initial=4, renewal_share=0.1, in_reserves=True) == pytest.approx(zillmer)
    assert reserves(initial=4, in_reserves=False) == pytest.approx(reserves())


@pytest.mark.parametrize("clock", ["monthly", "annual"])
def test_spot_rates_in_steps_hold_up_to_the_next_term(clock):
    basis = ms.Basis(interest={0: 0.01, 2: 0.03, 5: 0.04}, between_terms="steps", clock=clock)
    contract = ms.Contract(premium={"frequency": "annual"}, benefits={})
    book = pd.DataFrame({"age": 40, "time": [0, 2, -1], "term": 7, "premium": 1})
    factors = np.array([1.01, 1.01, 1.03, 1.03, 1.03, 1.04, 1.04, 1.04]) ** -np.arange(8.0)
    found = ms.value(ms.Model({"alive -> dead": 0}), contract, book, basis).policies.pv_premiums
    assert found.tolist() == pytest.approx([factors[:7].sum(), factors[:5].sum(), factors[1:].sum()])


def test_indemnity_commission_is_on_the_full_premium_whatever_the_order_of_states():
    premium = {"while_in": ["well", "sick"], "share": {"sick": 0.25}, "frequency": "monthly"}
    contract = ms.Contract(premium=premium, benefits={"death": {"on": "* -> dead", "amount": 1}})
    policy, basis = BOOK.head(1).assign(state="well", premium=100), ms.Basis(interest=0.04, clock="monthly")
    for states in (["well", "sick", "dead"], ["dead", "sick", "well"]):
        model = ms.Model({"well -> sick": 0.1, "well, sick -> dead": 0.02}, states)
        found = ms.value(model, contract, policy, basis, {"commission": {"initial": 0.3, "indemnity": True}})
        assert found.total.pv_commission == pytest.approx(30)
