"""Monthly and annual clocks, against closed forms, every path of a small model, and the continuous engines."""

import math

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model.probability import Probability

LIFE = pd.DataFrame({"age": [40]})
THREE = {"in -> dead": Probability(0.2), "in -> lapsed": Probability(0.3), "in -> ill": Probability(0.9)}
SICKNESS = {
    "well -> sick": "0.3 + 0.002 * age",
    "well -> dead": "0.0005 * age",
    "sick -> well": "0.3 + 1.5 * exp(-sojourn)",
    "sick -> worse": 0.3,
    "sick -> dead": 0.1,
    "worse -> well": 0.2,
    "worse -> dead": "0.2 + 0.3 * exp(-2 * sojourn)",
}


def after_a_year(rates, **basis):
    basis = ms.Basis(interest=0, **{"clock": "annual", **basis})
    return ms.project(ms.Model(rates), LIFE, 1, basis=basis).occupancy.query("time == 1").probability.to_numpy()


def test_ordered_decrements_each_act_on_the_remainder():
    assert after_a_year(THREE, decrements="ordered") == pytest.approx([0.056, 0.2, 0.24, 0.504])
    assert after_a_year(THREE, decrements="ordered", order="* -> ill") == pytest.approx([0.056, 0.02, 0.024, 0.9])


def test_uniform_decrements_follow_the_textbook_formula():
    assert after_a_year(THREE, decrements="uniform")[1] == pytest.approx(0.2 * (1 - 1.2 / 2 + 0.27 / 3), rel=1e-13)


@pytest.mark.parametrize("clock", ["annual", "monthly"])
def test_constant_forces_give_the_continuous_answer_when_no_life_moves_twice(clock):
    assert after_a_year(THREE, clock=clock) == pytest.approx(after_a_year(THREE, clock="continuous"), rel=1e-9)


def test_a_decrement_at_the_end_of_the_step_takes_only_lives_that_stayed():
    found = after_a_year(THREE, decrements="uniform", at_step_end="* -> lapsed")
    assert found == pytest.approx([0.056, 0.2 * 0.55, 0.3 * 0.08, 0.9 * 0.9])


@pytest.mark.parametrize("clock", ["annual", "monthly"])
def test_dependent_probabilities_come_back_as_given(clock):
    rates = {"in -> dead": Probability(0.2), "in -> lapsed": Probability(0.3)}
    assert after_a_year(rates, decrements="dependent", clock=clock) == pytest.approx([0.5, 0.2, 0.3])


def test_monthly_dependent_probabilities_are_a_transition_matrix():
    rates = {
        "a -> b": Probability(0.2, "1 month"),
        "a -> c": Probability(0.8, "1 month"),
        "b -> a": Probability(0.4, "1 month"),
    }
    matrix = np.array([[0, 0.2, 0.8], [0.4, 0.6, 0], [0, 0, 1]])
    found = after_a_year(rates, decrements="dependent", clock="monthly")
    assert found == pytest.approx(np.linalg.matrix_power(matrix, 12)[0])


@pytest.mark.parametrize(
    ("rates", "basis", "message"),
    [
        (THREE, {"decrements": "dependent"}, "add up to 1.4, which exceeds 1"),
        ({"a -> b": Probability("age / 40.5")}, {}, r'"a -> b": the probability is 1.0\d+ at age 40.\d+, and a prob'),
        ({"a -> b": 0.1}, {"decrements": "dependent"}, '"a -> b" is an intensity'),
        (THREE, {"decrements": "dependent", "clock": "continuous"}, "need a discrete clock"),
        (THREE, {"at_step_end": "* -> lapse"}, 'basis.at_step_end: "lapse" names no state. Did you mean "lapsed"'),
        (THREE, {"order": "* -> dead"}, "basis.order has no effect"),
    ],
)
def test_impossible_probabilities_and_settings_are_explained(rates, basis, message):
    with pytest.raises(ms.InputError, match=message):
        after_a_year(rates, **basis)


def test_results_between_steps_are_refused():
    with pytest.raises(ms.InputError, match="only at its own steps"):
        ms.project(ms.Model(THREE), LIFE, 1, basis=ms.Basis(interest=0, clock="annual"), step=0.5)


def test_a_step_that_straddles_a_table_row_uses_both():
    table = ms.model.RateTable(pd.DataFrame({"age": [40, 41, 42], "rate": [0.1, 0.3, 1]}), "probability")
    basis = ms.Basis(interest=0, clock="annual")
    found = ms.project(ms.Model({"a -> b": table}), pd.DataFrame({"age": [40.25]}), 2, basis=basis).occupancy
    assert found.query("state == 'a'").probability.tolist() == pytest.approx([1, 0.9**0.75 * 0.7**0.25, 0])


def test_an_endowment_has_the_textbook_premium_reserve_and_sd():
    q, v, term = 0.03, 1 / 1.05, 10
    benefits = {"death": {"on": "alive -> dead", "amount": 1}, "maturity": {"at_end": "alive", "amount": 1}}
    given = ms.Model({"alive -> dead": Probability(q)}), ms.Contract(term=term, benefits=benefits), LIFE
    basis = ms.Basis(interest=0.05, clock="annual")

    def assurance(v, years):
        return sum(q * (1 - q) ** k * v ** (k + 1) for k in range(years)) + ((1 - q) * v) ** years

    premium = assurance(v, term) * (1 - v) / (1 - assurance(v, term))
    assert ms.price(*given, basis).premiums.net_premium[0] == pytest.approx(premium, rel=1e-12)
    row = ms.reserve(*given, basis).reserves.query("time == 4 and state == 'alive'").iloc[0]
    size = 1 + premium / (1 - v)
    assert row.reserve == pytest.approx(size * assurance(v, 6) - premium / (1 - v), rel=1e-12)
    assert row.sd == pytest.approx(size * math.sqrt(assurance(v * v, 6) - assurance(v, 6) ** 2), rel=1e-10)


def test_claim_conditions_match_a_sum_over_every_path():
    """Deferred a year, for at most two, over two states, linked within two; and a lump sum after a year's survival."""
    chances = {
        "well": lambda sojourn: {"sick": 0.4, "dead": 0.05},
        "sick": lambda sojourn: {"well": 0.5 / (1 + sojourn), "worse": 0.2, "dead": 0.1},
        "worse": lambda sojourn: {"well": 0.3, "dead": 0.25},
        "dead": lambda sojourn: {},
    }
    rates = {f"{a} -> {b}": Probability(p) for a, exits in chances.items() for b, p in exits(0).items()}
    rates["sick -> well"] = Probability("0.5 / (1 + floor(sojourn))")
    term, v, claim = 9, 1 / 1.04, ("sick", "worse")

    def paths(time, state, sojourn, clock, resume, pending):
        if pending and (sojourn == 1 or time == term):
            yield from ((p, x + pending) for p, x in paths(time, state, sojourn, clock, resume, 0))
            return
        if time == term:
            yield 1, 0
            return
        now = 10 * 1.1**time * (state in claim and 1 <= clock < 3) - 2 * (state == "well")
        exits = chances[state](sojourn)
        for p, x in paths(time + 1, state, sojourn + 1, clock + 1, resume, pending):
            yield p * (1 - sum(exits.values())), now + v * x
        for target, chance in exits.items():
            carried = clock + 1 if state in claim else resume if resume and sojourn < 2 else 0
            owed = (7 + time) * (target == "worse")
            later = paths(time + 1, target, 0, carried, carried * (state in claim and clock >= 1), owed)
            yield from ((chance * p, now + v * (x + pending * (target != "dead"))) for p, x in later)

    income = {"while_in": claim, "amount": 10, "escalation": 0.1, "deferred": 1, "limit": 2, "linked": 2}
    lump = {"on": "sick -> worse", "amount": "7 + time", "survival": 1}
    contract = ms.Contract(term=term, premium={"amount": 2}, benefits={"income": income, "lump": lump})
    policies = pd.DataFrame({"age": [40, 43], "time": [0, 3], "state": ["well", "sick"], "sojourn": [0, 1]})
    basis = ms.Basis(interest=0.04, clock="annual", decrements="dependent")
    given = ms.Model(rates, list(chances)), contract, policies, basis
    reserves, prices = ms.reserve(*given).reserves, ms.price(*given).premiums
    for policy, row in policies.iterrows():
        p, x = np.array(list(paths(row.time, row.state, row.sojourn, row.sojourn, 0, 0))).T
        found = reserves.query("policy == @policy + 1 and time == @row.time and state == @row.state").iloc[0]
        sd = math.sqrt(p @ (x - p @ x) ** 2)
        assert [found.reserve, found.sd, found.skewness] == pytest.approx([p @ x, sd, p @ (x - p @ x) ** 3 / sd**3])
        assert prices.reserve[policy] == pytest.approx(p @ x)


def test_a_survival_period_shorter_than_a_step_costs_only_its_own_mortality():
    model = ms.Model({"well -> ill": 0.1, "ill -> dead": 0.8})

    def value(survival, **more):
        benefit = {"on": "well -> ill", "amount": "time < 4", "survival": survival, **more}
        contract = ms.Contract(term=5, benefits={"lump": benefit})
        return ms.price(model, contract, LIFE, ms.Basis(interest=0.04, clock="annual")).premiums.single_premium[0]

    assert value("28 days") / value(0) == pytest.approx(math.exp(-0.8 * 28 / 365.25))
    assert value(1) / value(0) == pytest.approx(math.exp(-0.8) / 1.04)
    assert value(1, backdated=True) / value(0) == pytest.approx(math.exp(-0.8))


@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize("frequency", ["monthly", "quarterly", "annual"])
def test_instalments_on_the_monthly_clock_match_the_continuous_clock(frequency, timing):
    annuity = {"while_in": "alive", "amount": "1.03 ** floor(time)", "frequency": frequency, "timing": timing}
    contract = ms.Contract(to_age=50, premium={"frequency": "single"}, benefits={"annuity": annuity})
    policies = pd.DataFrame({"age": [40, 41.3, 44.52, 45], "time": [0, 0, 2.52, 3]})
    given = ms.Model({"alive -> dead": "0.001 * age"}), contract, policies
    bases = [ms.Basis(interest={1: 0.02, 5: 0.05}, clock=clock) for clock in ("monthly", "continuous")]
    pd.testing.assert_frame_equal(
        *(ms.reserve(*given, basis).reserves.drop(columns="skewness") for basis in bases), atol=1e-6
    )


def test_discrete_clocks_converge_to_the_continuous_one(monkeypatch):
    income = {"while_in": ["sick", "worse"], "amount": 10, "deferred": "13 weeks", "limit": 1, "linked": "6 months"}
    lump = {"on": "sick -> worse", "amount": 5, "survival": "3 months"}
    contract = ms.Contract(term=3, premium={"amount": 1}, benefits={"income": income, "lump": lump})
    policies = pd.DataFrame({"age": [40, 41.3], "time": [0, 0.6], "state": ["well", "sick"], "sojourn": [0, 0.4]})

    def figures(clock):
        table = ms.reserve(ms.Model(SICKNESS), contract, policies, ms.Basis(interest=0.04, clock=clock)).reserves
        return table.query("probability == 1")[["reserve", "sd"]].to_numpy()

    exact, annual, monthly = map(figures, ("continuous", "annual", "monthly"))
    monkeypatch.setattr(ms.Basis, "step", 1 / 48)
    errors = [np.abs(each - exact).max() for each in (annual, monthly, figures("monthly"))]
    assert errors[1] < errors[0] / 3
    assert errors[2] < errors[1] / 3
    assert errors[2] < 0.02 * exact.max()


def test_portfolio_totals_are_the_sum_of_their_policies():
    contract = ms.Contract(term=4, benefits={"income": {"while_in": "sick", "amount": "size", "deferred": 0.5}})
    policies = pd.DataFrame({"age": np.tile([30, 40.5, 50], 70), "size": np.arange(210.0) + 1})
    given = ms.Model(SICKNESS), contract, policies.assign(premium=1), ms.Basis(interest=0.03, clock="monthly")
    totals = ms.reserve(*given).reserves
    assert totals.query("time == 0").reserve.sum() == pytest.approx(ms.price(*given).premiums.reserve.sum())
    assert totals.groupby("time").lives.sum().to_numpy() == pytest.approx(210)


@pytest.mark.parametrize("recovery", [1, "0.2 + exp(-sojourn)"])
def test_totals_of_many_policies_on_few_lives_match_solving_each(recovery):
    model = ms.Model({"well -> sick": "0.002 * age", "sick -> well": recovery, "well, sick -> dead": 0.02})
    benefits = {"income": {"while_in": "sick", "amount": "income"}, "death": {"on": "* -> dead", "amount": "cover"}}
    amounts = np.random.default_rng(2).uniform(0, [1e4, 1e6, 1e3], (300, 3))
    policies = pd.DataFrame(amounts, columns=["income", "cover", "premium"]).assign(age=[40, 50, 50] * 100)
    given = model, ms.Contract(to_age=53, benefits=benefits), policies, ms.Basis(interest=0.03, clock="monthly")
    totals, each = ms.reserve(*given).reserves, ms.price(*given).premiums
    today = totals.query("time == 0 and state == 'well'").iloc[0]
    listed = ms.reserve(*given, listed=True).reserves.query("time == 0 and state == 'well'")
    assert [today.reserve, today.sd**2] == pytest.approx([each.reserve.sum(), (listed.sd**2).sum()], rel=1e-9)
