"""Random models, solved again by scipy from the textbook equations, with no code shared with the engine."""

from itertools import pairwise
from math import comb
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import msmodel as ms


def random_case(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    age, term = rng.uniform(20, 70), rng.choice([rng.uniform(0.5, 8), 5.0])
    jump = age + rng.uniform(0, term)
    pairs = [(i, j) for i in range(size) for j in range(size) if i != j and (j == i + 1 or rng.random() < 0.4)]
    laws = {}
    for number, pair in enumerate(pairs):
        level = 60.0 if number == len(pairs) - 1 and seed % 3 == 0 else rng.uniform(0.005, 0.4)
        laws[pair] = (level, rng.uniform(-0.05, 0.1), rng.choice([1, 0.3, 1.6]), rng.choice([0, 0.7]))
    return SimpleNamespace(
        size=size,
        age=age,
        term=term,
        jump=jump,
        laws=laws,
        interest=[0.04, 0.0, -0.01, 0.12][seed % 4],
        per_year=[0, 12, 4, 1, 0][seed % 5],
        lump_on=pairs[rng.integers(len(pairs))],
    )


def describe(case, as_functions):
    rates = {}
    for (i, j), (level, slope, step, fade) in case.laws.items():
        rates[f"s{i} -> s{j}"] = (
            (lambda age, time, pair=(i, j): intensity(case, pair, age, time, age >= case.jump))
            if as_functions
            else f"{level} * exp({slope} * (age - {case.age}) - {fade} * time) * where(age < {case.jump}, 1, {step})"
        )
    frequency = {0: "continuous", 12: "monthly", 4: "quarterly", 1: "annual"}[case.per_year]
    contract = ms.Contract(
        term=case.term,
        premium={"while_in": ["s0", "s1"], "share": {"s1": 0.25}, "frequency": frequency},
        benefits={
            "lump": {"on": "s{} -> s{}".format(*case.lump_on), "amount": "size * (1 + time / 10)"},
            "income": {"while_in": "s1", "amount": "300 * 1.03 ** floor(time)"},
            "maturity": {"at_end": "s0", "amount": 150},
        },
    )
    policies = pd.DataFrame({"age": [case.age], "size": 1000})
    return ms.Model(rates, [f"s{i}" for i in range(case.size)]), contract, policies, ms.Basis(interest=case.interest)


def intensity(case, pair, age, time, after_jump):
    level, slope, step, fade = case.laws[pair]
    return level * np.exp(slope * (age - case.age) - fade * time) * np.where(after_jump, step, 1)


def generator(case, time, middle):
    matrix = np.zeros((case.size, case.size))
    for pair in case.laws:
        matrix[pair] = intensity(case, pair, case.age + time, time, case.age + middle >= case.jump)
    return matrix - np.diag(matrix.sum(axis=1))


def knots(case):
    dates = np.arange(0, case.term - 1e-9, 1 / max(case.per_year, 1)).round(12)
    return sorted({*dates, case.jump - case.age, case.term})


def norberg(case, benefits, premium, order):
    """Raw moments 0 to `order` of the loss, by state, at each knot."""
    force, paying, unit = np.log1p(case.interest), np.zeros(case.size), np.eye(case.size)
    paying[:2] = -premium, -0.25 * premium

    def shifted(moments, amount):
        return np.array([sum(comb(q, p) * amount**p * moments[q - p] for p in range(q + 1)) for q in range(order + 1)])

    def slope(time, flat, middle):
        moments, rates = flat.reshape(order + 1, -1), generator(case, time, middle)
        flow = benefits * 300 * 1.03 ** np.floor(middle) * unit[1] + (0 if case.per_year else paying)
        powers = np.arange(order + 1)[:, None]
        change = powers * (force * moments - flow * np.roll(moments, 1, axis=0)) - moments @ rates.T
        i, j = case.lump_on
        change[:, i] -= rates[i, j] * (shifted(moments[:, j], benefits * 1000 * (1 + time / 10)) - moments[:, j])
        return change.ravel()

    moments = (benefits * 150 * unit[0]) ** np.arange(order + 1)[:, None]
    found = {case.term: moments}
    for start, end in reversed(list(pairwise(knots(case)))):
        solution = solve_ivp(
            slope, (end, start), moments.ravel(), "DOP853", args=[(start + end) / 2], rtol=1e-11, atol=1e-12
        )
        moments = solution.y[:, -1].reshape(order + 1, -1)
        if case.per_year and start != case.jump - case.age:
            moments = shifted(moments, paying / case.per_year)
        found[start] = moments
    return found


@pytest.mark.parametrize("seed", range(20))
def test_premiums_reserves_and_their_moments_agree_with_scipy(seed):
    case = random_case(seed)
    inputs = describe(case, as_functions=seed % 2 == 1)
    single, annuity = norberg(case, 1, 0, 1)[0][1, 0], norberg(case, 0, -1, 1)[0][1, 0]
    priced = ms.price(*inputs).premiums.iloc[0]
    assert [priced.single_premium, priced.premium_annuity] == pytest.approx([single, annuity], rel=1e-6)
    assert priced.net_premium == pytest.approx(single / annuity, rel=1e-6)

    expected = norberg(case, 1, single / annuity, 3)
    for time, rows in ms.reserve(*inputs).reserves.groupby("time"):
        _, first, second, third = expected[time]
        sd = np.sqrt(np.maximum(second - first**2, 0))
        assert rows.reserve.to_numpy() == pytest.approx(first, rel=1e-6, abs=1e-9 * single)
        # Centring raw moments leaves the reference with noise where a payment is certain.
        risky = sd > 1e-3 * np.abs(first) + 1e-9
        assert rows.sd[risky].to_numpy() == pytest.approx(sd[risky], rel=1e-6)
        assert (rows.sd[~risky] <= 1e-3 * np.abs(first[~risky]) + 1e-9).all()
        central = third - 3 * first * second + 2 * first**3
        assert (rows.skewness * rows.sd**3)[risky].to_numpy() == pytest.approx(central[risky], rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_occupancy_agrees_with_scipy_and_sums_to_one(seed):
    case = random_case(seed)
    model, _, policies, _ = describe(case, as_functions=seed % 2 == 0)
    expected = {0: np.eye(case.size)[0]}
    for start, end in pairwise(knots(case)):

        def slope(time, chances, middle=(start + end) / 2):
            return chances @ generator(case, time, middle)

        expected[end] = solve_ivp(slope, (start, end), expected[start], "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    expected = {round(time, 8): chances for time, chances in expected.items()}
    for time, rows in ms.project(model, policies, case.term).occupancy.groupby("time"):
        assert rows.probability.to_numpy() == pytest.approx(expected[round(time, 8)], rel=1e-6, abs=1e-12)
        assert rows.probability.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_forward_and_backward_values_agree(seed):
    model, contract, policies, basis = describe(random_case(seed), as_functions=False)
    policies["premium"] = 40.0
    backward = ms.reserve(model, contract, policies, basis).reserves
    backward = backward[backward.time < contract.term]
    in_force = backward[["time", "state"]].assign(age=policies.age[0] + backward.time, size=1000, premium=40.0)
    forward = ms.price(model, contract, in_force, basis).premiums
    assert forward.reserve.to_numpy() == pytest.approx(backward.reserve.to_numpy(), rel=1e-8, abs=1e-8)
