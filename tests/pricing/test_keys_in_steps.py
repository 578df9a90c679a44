"""Each contract key on the monthly and annual clocks, against a sum over every path that a life can take.

A case gives what one path is paid, in plain Python. Periods are whole steps, so each case serves both clocks.
"""

from dataclasses import dataclass
from functools import partial
from math import exp, floor

import numpy as np
import pandas as pd
import pytest

import msmodel as ms

STEPS, INTEREST = 7, 0.05
HAZARDS = {  # in each step
    "well": {"mild": 0.3, "severe": 0.1, "dead": 0.05},
    "mild": {"well": 0.4, "severe": 0.25, "dead": 0.08},
    "severe": {"well": 0.15, "dead": 0.2},
    "dead": {},
}
CARE, ALIVE = ["mild", "severe"], ["well", "mild", "severe"]
STARTS = {"new": ("well", 0, 0), "in force": ("well", 9, 9), "in claim": ("mild", 9, 2)}  # state, time, sojourn


@dataclass
class Life:
    """`states` are those at each node from today. Times and periods are counted in steps of `h` years."""

    states: list
    today: int
    stayed: int
    h: float

    def v(self, node):
        return (1 + INTEREST) ** (-node * self.h)

    def year(self, node):
        return floor((self.today + node) * self.h + 1e-9)

    def lasted(self, node, among):
        """How long the life has been among these states, or None."""
        if self.states[node] not in among:
            return None
        first = node
        while first and self.states[first - 1] in among:
            first -= 1
        return node - first + (self.stayed if first == 0 else 0)

    def linked(self, node, state, deferred, within):
        """The clock of a claim that a quick relapse resumes. It runs on through the step in which it ends."""
        clock, away = (self.stayed if self.states[0] == state else None), None
        for before, now in zip(self.states[:node], self.states[1 : node + 1], strict=True):
            if before == state:
                clock, away = clock + 1, None if now == state else 0
                clock = clock if now == state or clock > deferred else None
            elif now == state:
                clock, away = clock if clock is not None and away + 1 <= within else 0, None
            elif clock is not None:
                clock, away = clock if now == before else None, away + 1
        return clock if self.states[node] == state else None

    def moves(self, target, source=None):
        pairs = enumerate(zip(self.states, self.states[1:], strict=False))
        return [k for k, (a, b) in pairs if b == target and a != b and source in (None, a)]

    def annuity(self, amount, arrears=False):
        return sum(self.h * self.v(k + arrears) * amount(k + arrears) for k in range(STEPS))


def paths(state, steps=STEPS):
    if not steps:
        return [([state], 1.0)]
    total = sum(HAZARDS[state].values())
    chances = {state: exp(-total)} | {to: each / total * (1 - exp(-total)) for to, each in HAZARDS[state].items()}
    return [([state, *rest], p * q) for to, p in chances.items() for rest, q in paths(to, steps - 1)]


PATHS = {state: paths(state) for state in ("well", "mild")}


def within(clock, low, high=np.inf):
    return clock is not None and low <= clock < high


def cases(h):
    """Each has a benefit, and its present value on one path."""
    each = {"frequency": round(1 / h)}
    death, income = {"on": "* -> dead", "amount": 100}, {"while_in": "mild", "amount": 100, **each}
    graded = {"while_in": CARE, "amount": {"mild": 60, "severe": 100}, **each}
    grade = {"well": 0, "mild": 60, "severe": 100, "dead": 0}

    def on_death(when):
        return lambda life: sum(100 * life.v(when(life, k)) for k in life.moves("dead"))

    def escalated(life, k):
        if not within(clock := life.lasted(k, CARE), 1, 5):
            return 0
        return grade[life.states[k]] * 1.03 ** life.year(k - clock) * 1.1 ** floor((clock - 1) * h + 1e-9)

    return {
        "paid at start": (death | {"paid": "start"}, on_death(lambda life, k: k)),
        "paid in middle": (death | {"paid": "middle"}, on_death(lambda life, k: k + 0.5)),
        "paid at end": (death | {"paid": "end"}, on_death(lambda life, k: k + 1)),
        "paid at year end": (
            death | {"paid": "year end"},
            on_death(lambda life, k: (life.year(k) + 1) / h - life.today),
        ),
        "whole steps": (
            income | {"timing": "arrears", "whole_steps": True, "deferred": h, "limit": 3 * h},
            lambda life: (
                life.annuity(
                    lambda k: 100 * (life.states[k] == "mild" and within(life.lasted(k - 1, ["mild"]), 1, 4)), True
                )
                + 100 * h * (life.states[0] == "mild" and within(life.stayed - 1, 1, 4))
            ),  # due today
        ),
        "graded": (
            graded | {"deferred": h, "limit": 4 * h, "escalation": 0.03, "claim_escalation": 0.1},
            lambda life: life.annuity(lambda k: escalated(life, k)),
        ),
        "graded by claim_time": (
            graded | {"amount": {"mild": "60 * (1 + claim_time)", "severe": "100 * (1 + sojourn)"}},
            lambda life: life.annuity(
                lambda k: (
                    grade[now := life.states[k]] * (1 + h * (life.lasted(k, CARE if now == "mild" else [now]) or 0))
                )
            ),
        ),
        "linked": (
            income | {"deferred": h, "limit": 3 * h, "linked": 1.5 * h},
            lambda life: life.annuity(lambda k: 100 * within(life.linked(k, "mild", 1, 1.5), 1, 4)),
        ),
        "linked again": (
            income | {"while_in": "severe", "deferred": 2 * h, "linked": 2.5 * h},
            lambda life: life.annuity(lambda k: 100 * within(life.linked(k, "severe", 2, 2.5), 2)),
        ),
        "waiting for a lump sum": (
            {"on": "well -> severe", "amount": 100, "waiting": 2 * h},
            lambda life: sum(100 * life.v(k + 1) for k in life.moves("severe", "well") if life.today + k >= 2),
        ),
        "waiting for an annuity": (
            graded | {"waiting": 2 * h, "deferred": h},
            lambda life: life.annuity(
                lambda k: grade[life.states[k]] * within(life.lasted(k, CARE), 1, life.today + k - 2)
            ),
        ),
        "moratorium": (
            {"on": "mild -> severe", "amount": 100, "moratorium": 3 * h},
            lambda life: sum(
                100 * life.v(k + 1) for k in life.moves("severe", "mild") if life.lasted(k, ["mild"]) >= 3
            ),
        ),
    }


def setting(clock, start, **expenses):
    h, (state, today, stayed) = {"monthly": 1 / 12, "annual": 1.0}[clock], STARTS[start]
    model = ms.Model({f"{a} -> {b}": each / h for a, moves in HAZARDS.items() for b, each in moves.items()})
    policy = {"age": 50, "state": state, "time": today * h, "sojourn": stayed * h, "term": (today + STEPS) * h}
    lives = [Life(states, today, stayed, h) for states, _ in PATHS[state]]
    chances = np.array([p for _, p in PATHS[state]])
    basis = ms.Basis(interest=INTEREST, clock=clock, expenses=expenses)
    return h, model, pd.DataFrame([policy]).assign(premium=30.0), basis, lives, chances


everywhere = pytest.mark.parametrize(
    ("clock", "start"), [("monthly", "new"), ("monthly", "in claim"), ("annual", "new"), ("annual", "in force")]
)


@everywhere
@pytest.mark.parametrize("name", cases(1.0))
def test_a_benefits_mean_and_spread(name, clock, start):
    h, model, policy, basis, lives, chances = setting(clock, start)
    benefit, paid = cases(h)[name]
    values = np.array([paid(life) for life in lives])
    mean = chances @ values
    found = ms.reserve(model, ms.Contract(benefits={name: benefit}), policy.assign(premium=0), basis, step=h).reserves
    today = found[found.probability == 1].iloc[0]
    assert mean > 0 and today.reserve == pytest.approx(mean, rel=1e-9)
    assert today.sd == pytest.approx(np.sqrt(chances @ (values - mean) ** 2), rel=1e-7)


@everywhere
def test_all_together_with_a_waiver_and_expenses_in_price_value_and_the_profit_test(clock, start):
    by_benefit = {"graded": {"claim": 7, "running": 11, "share": 0.02}, "moratorium": {"claim": 13}}
    expenses = {"initial": 17, "renewal": {"well": 3, "severe": 5}, "by_benefit": by_benefit, "inflation": 0.02}
    h, model, policy, basis, lives, chances = setting(clock, start, **expenses, in_reserves=True)
    every = cases(h)
    premium = {"while_in": ALIVE, "frequency": round(1 / h), "waiver": "waiting for an annuity"}
    contract = ms.Contract(premium=premium, benefits={name: benefit for name, (benefit, _) in every.items()})
    benefits = {name: chances @ [paid(life) for life in lives] for name, (_, paid) in every.items()}

    def premiums(life):
        waived = [within(life.lasted(k, CARE), 1, life.today + k - 2) for k in range(STEPS)]
        return life.annuity(lambda k: 30 * (life.states[k] != "dead" and not waived[k]))

    def spent(life):
        def running(k):
            clock, renewal = life.lasted(k, CARE), {"well": 3, "severe": 5}.get(life.states[k], 0)
            return (renewal + 11 * within(clock, 1, 5) + 7 / h * (clock == 1)) * 1.02 ** (k * h)

        second = [k for k in life.moves("severe", "mild") if life.lasted(k, ["mild"]) >= 3]
        return (
            17 * (life.today == 0) + life.annuity(running) + sum(13 * 1.02 ** (k * h) * life.v(k + 1) for k in second)
        )

    income, costs = chances @ [*map(premiums, lives)], chances @ [*map(spent, lives)] + 0.02 * benefits["graded"]
    outgo = sum(benefits.values()) + costs - income
    prices, values = ms.price(model, contract, policy, basis), ms.value(model, contract, policy, basis)
    assert prices.by_benefit.iloc[0, 1:].to_dict() == pytest.approx(benefits)
    assert values.total[["pv_premiums", "pv_expenses", "best_estimate"]].tolist() == pytest.approx(
        [income, costs, outgo]
    )
    assert [prices.premiums.reserve[0], values.run_off.liability[0]] == pytest.approx([outgo, outgo])
    # To the profit test, an instalment in arrears that is due today belongs to the period just ended.
    profits = ms.profit_test(model, contract, policy, basis, {} if start == "new" else {"reserves": "none"})
    assert profits.summary.npv[0] == pytest.approx(100 * h * (start == "in claim") - outgo)


@pytest.mark.parametrize("clock", ["monthly", "annual"])
def test_a_claim_that_began_in_another_grade_is_timed_by_claim_time(clock):
    h, model, policy, basis, lives, chances = setting(clock, "in claim")
    benefit, paid = cases(h)["graded"]
    found = ms.price(model, ms.Contract(benefits={"care": benefit}), policy.assign(sojourn=0, claim_time=2 * h), basis)
    assert found.premiums.single_premium[0] == pytest.approx(chances @ [*map(paid, lives)])


@everywhere
def test_claims_at_a_rate_are_a_compound_poisson_sum(clock, start):
    h, model, policy, basis, lives, chances = setting(clock, start)
    child = {"while_in": ["well", "mild"], "at_rate": 0.4, "amount": 100, "escalation": 0.1, "waiting": 2 * h}
    sizes = np.array(
        [
            [100 * 1.1 ** life.year(k) * life.v(k + 1) * (life.states[k] in child["while_in"]) for k in range(STEPS)]
            for life in lives
        ]
    ) * (lives[0].today + np.arange(STEPS) >= 2)
    means, variances = 0.4 * h * sizes.sum(axis=1), 0.4 * h * (sizes**2).sum(axis=1)
    found = ms.reserve(model, ms.Contract(benefits={"child": child}), policy.assign(premium=0), basis, step=h).reserves
    today = found[found.probability == 1].iloc[0]
    assert today.reserve == pytest.approx(mean := chances @ means)
    assert today.sd**2 == pytest.approx(chances @ (variances + (means - mean) ** 2))


@everywhere
def test_cover_runs_on_for_stays_that_began_within_the_term(clock, start):
    h, model, policy, basis, lives, chances = setting(clock, start, renewal=1)
    each, last = {"frequency": round(1 / h)}, STEPS - 3
    benefits = {
        "second": {"on": "mild -> severe", "amount": 100, "runs_on": 3 * h},
        "income": {"while_in": "severe", "amount": 100, "runs_on": 2 * h, **each},
        "death": {"on": "* -> dead", "amount": 100},
        "plain": {"while_in": "mild", "amount": 100, **each},
    }

    def covered(life, k, state, longest):
        stay = life.lasted(k, [state])
        return stay is not None and (k < last or (k - stay <= last and stay < longest))

    def paid(life):
        return [
            sum(100 * life.v(k + 1) for k in life.moves("severe", "mild") if covered(life, k, "mild", 3)),
            life.annuity(lambda k: 100 * covered(life, k, "severe", 2)),
            sum(100 * life.v(k + 1) for k in life.moves("dead") if k < last),
            life.annuity(lambda k: 100 * (life.states[k] == "mild" and k < last)),
            life.annuity(lambda k: life.states[k] == "well" and k < last),
        ]

    contract, policy = ms.Contract(premium=each, benefits=benefits), policy.assign(term=policy.term - 3 * h)
    found = ms.price(model, contract, policy, basis)
    ours = [*found.by_benefit.iloc[0, 1:], found.premiums.premium_annuity[0]]
    assert ours == pytest.approx(chances @ np.array([paid(life) for life in lives]))

    def in_force(life, k):
        return life.states[k] != "dead" and (k < last or covered(life, k, "mild", 3) or covered(life, k, "severe", 2))

    spent = ms.value(model, contract, policy, basis).total.pv_expenses
    assert spent == pytest.approx(chances @ [life.annuity(partial(in_force, life)) for life in lives])
