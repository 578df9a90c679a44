"""Simulated lives against the Markov, semi-Markov and discrete engines, on seeded random models."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.pricing.valuation import Valuation
from msmodel.projection.simulation.cohorts import Cohort, scenario_keys
from msmodel.risk import estimates, simulate

LIVES = 20_000
ERRORS = 4.2  # standard errors. Some 600 figures are compared, so a sound engine passes on 49 seeds in 50.
INCOME = {"while_in": "sick", "amount": 100}
LUMP = {"on": "well -> sick", "amount": 80}
CONDITIONS = {
    "none": INCOME,
    "instalments": INCOME | {"frequency": "quarterly", "escalation": 0.1},
    "arrears": INCOME | {"frequency": "monthly", "timing": "arrears"},
    "deferred": INCOME | {"deferred": "13 weeks"},
    "limit": INCOME | {"deferred": "1 month", "limit": "7 months", "frequency": "monthly"},
    "deferred arrears": INCOME | {"deferred": "6 months", "limit": 1, "frequency": "quarterly", "timing": "arrears"},
    "linked": INCOME | {"deferred": "3 months", "limit": 1, "linked": "6 months"},
    "two states": INCOME | {"while_in": ["sick", "worse"], "deferred": "6 months", "limit": 1},
    "claim escalation": INCOME | {"deferred": "2 months", "escalation": 0.05, "claim_escalation": 0.3},
    "rising arrears": INCOME | {"limit": 1.5, "frequency": "monthly", "timing": "arrears", "claim_escalation": 0.3},
    "amount by sojourn": INCOME | {"amount": "where(sojourn < 0.5, 100, 40)"},
    "lump by sojourn": {"on": "sick -> well", "amount": "100 * sojourn"},
    "survival": LUMP | {"survival": "3 months"},
    "unless": LUMP | {"survival": "6 months", "unless": ["worse", "dead"], "backdated": True},
}


def random_study(seed, condition, clock):
    """An odd seed gives a rate that depends on sojourn."""
    rng = np.random.default_rng([seed, *condition.encode(), *clock.encode()])
    fading = f" * exp(-{rng.uniform(0.5, 2):.2f} * sojourn)" if seed % 2 else ""
    model = ms.Model(
        {
            "well -> sick": f"{rng.uniform(0.2, 1):.2f} * exp(0.05 * (age - 40)) * where(age < 42.77, 1, 1.5)",
            "sick -> well": f"0.2 + {rng.uniform(0.5, 4):.2f}{fading}",
            "sick -> worse": rng.uniform(0.2, 0.8),
            "worse -> sick": rng.uniform(0.1, 1),
            "well -> dead": "0.001 * age * where(time < 1.5, 0.5, 1)",
            "sick, worse -> dead": rng.uniform(0.1, 0.5),
        }
    )
    benefit = CONDITIONS[condition]
    premium = {"frequency": str(rng.choice(["continuous", "monthly", "annual"])), "term": 2.25}
    if "deferred" in benefit and "linked" not in benefit and benefit["while_in"] == "sick":
        premium |= {"while_in": ["well", "sick"], "waiver": "claim"}
    others = {"death": {"on": "* -> dead", "amount": "60 - 5 * time"}, "end": {"at_end": "well", "amount": 20}}
    term = 4 if clock == "annual" else float(rng.choice([2.5, 2.75]))
    contract = ms.Contract(term=term, premium=premium, benefits={"claim": benefit, **others})
    today = {"continuous": (1.7, 0.21), "monthly": (1.75, 2 / 12), "annual": (2, 1)}[clock]
    policies = pd.DataFrame(
        {"age": [40.3, 42], "time": [0, today[0]], "state": ["well", "sick"], "sojourn": [0, today[1]], "premium": 50}
    )
    basis = {"interest": [0.06, -0.01, {1: 0.01, 2: 0.08}][rng.integers(3)], "clock": clock}
    if clock != "continuous":
        basis |= [{}, {"decrements": "uniform"}, {"at_step_end": ["well -> dead"]}][rng.integers(3)]
    return model, contract, policies, ms.Basis(**basis)


def assert_within_error(estimate, expected):
    found, error = estimate
    assert (np.abs(found - expected) <= ERRORS * error + 1e-9).all(), (found, expected, error)


def todays(reserves):
    return reserves[reserves.probability > 0.999999].groupby("policy").first()


MARKOV = [(condition, "continuous", seed) for condition in list(CONDITIONS)[:3] for seed in (0, 2)]
OTHERS = [(condition, *each) for condition in CONDITIONS for each in (("continuous", 1), ("monthly", 0), ("annual", 1))]


@pytest.mark.parametrize("condition, clock, seed", MARKOV + OTHERS)
def test_each_payments_mean_and_the_variance_of_the_loss_agree_with_the_equations(condition, clock, seed):
    study = random_study(seed, condition, clock)
    exact, variances = Valuation(*study), todays(ms.reserve(*study).reserves).sd.to_numpy() ** 2
    for row in range(len(exact.book)):
        cohort = Cohort(exact.plan, exact.book.take([row]))
        lives = cohort.lives(np.array([row]), np.ones(1), exact.scales[[row]])
        values = cohort.run(lives, scenario_keys(seed, LIVES)).values[:, 0, : len(exact.is_premium)]
        assert_within_error(estimates.mean(values), exact.values[row])
        assert_within_error(estimates.variance(values @ np.where(exact.is_premium, -50, 1)), variances[row])


@pytest.mark.parametrize("number, condition", list(enumerate(CONDITIONS)))
def test_a_portfolios_results_agree_with_the_equations(number, condition):
    model, contract, policies, basis = random_study(number, condition, ["continuous", "monthly", "annual"][number % 3])
    policies = policies.assign(count=[70, 30])
    result = simulate(model, contract, policies, basis, simulations=1000, seed=number)
    prices = ms.price(model, contract, policies, basis).premiums
    sd = todays(ms.reserve(model, contract, policies, basis).reserves).sd.to_numpy()
    benefits, premiums = result.simulations[["pv_benefits", "pv_premiums"]].to_numpy().T

    assert_within_error(estimates.mean(benefits), prices["count"] @ prices.single_premium)
    assert_within_error(estimates.mean(premiums), prices["count"] @ prices.premium_annuity * 50)
    assert_within_error(estimates.variance(benefits - premiums), prices["count"] @ sd**2)
    assert result.opening_reserve == pytest.approx(prices["count"] @ (prices.reserve * (prices.time > 0)))
    # Reserves only move profit between periods.
    assert result.loss == pytest.approx(benefits - premiums - result.opening_reserve, abs=1e-9 * benefits.mean())
