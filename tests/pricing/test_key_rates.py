"""Key rates against a closed form, and against central differences of whole valuations."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import joint_model
from msmodel.pricing import key_rates

MARKOV = {
    "well -> sick": "0.002 * exp(0.07 * age)",
    "sick -> well": 0.8,
    "well, sick -> dead": "0.0001 * exp(0.09 * age)",
}
SLOWING = MARKOV | {"sick -> well": "0.2 + 3 * exp(-2 * sojourn)"}
INCOME = {"while_in": "sick", "amount": 1000}
DEATH = {"on": "* -> dead", "amount": 5000}
POLICIES = pd.DataFrame(
    {
        "age": [43.3, 46.6, 44.0, 47.25],
        "time": [0, 2.3, 1, 0],
        "state": ["well", "sick", "well", "well"],
        "sojourn": [0, 0.2, 0, 0],
        "premium": [np.nan, 90, np.nan, 150],
    }
)
CASES = {
    "continuous": (MARKOV, INCOME, {}),
    "monthly": (MARKOV, INCOME, {"clock": "monthly", "at_step_end": "well -> dead"}),
    "annual": (MARKOV, INCOME, {"clock": "annual", "decrements": "uniform"}),
    "annual, by sojourn": (SLOWING, INCOME | {"deferred": 1}, {"clock": "annual"}),
    "monthly, linked": (SLOWING, INCOME | {"deferred": 0.25, "limit": 1, "linked": 0.25}, {"clock": "monthly"}),
    "continuous, deferred": (SLOWING, INCOME | {"deferred": 0.25, "limit": 2}, {}),
}


def differences(model, contract, policies, basis, move, ages, nudge):
    charged = policies.assign(premium=ms.price(model, contract, policies, basis).premiums["premium"])
    found = 0
    for sign in (1, -1):
        changed = model.scaled({move: np.exp(sign * nudge)}, ages)
        premium, reserve = (ms.price(changed, contract, each, basis).premiums for each in (policies, charged))
        found += sign * np.column_stack([premium["net_premium"], reserve["reserve"]])
    return found / (2 * nudge)


def assert_as_differences(model, contract, policies, basis, bands, tolerance):
    table = key_rates(model, contract, policies, basis).table
    for move, age in bands:
        rows = table[(table["from"] + " -> " + table["to"] == move) & (table["age"] == age)].set_index("policy")
        found = rows[["premium_change", "reserve_change"]].reindex(range(1, len(policies) + 1), fill_value=0)
        expected = differences(model, contract, policies, basis, move, (age, age + 5), 1e-3 if basis.step else 0.02)
        assert (np.abs(expected).max(axis=0) > 0).all()
        assert (np.abs(found - expected) <= tolerance * np.abs(expected).max(axis=0)).all(axis=None), (move, found)


def test_a_term_insurance_has_its_closed_form():
    cover = ms.Contract(term=8, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    found = key_rates(ms.Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [42.5]}), ms.Basis(interest=0.03))
    force, table = 0.02 + np.log(1.03), found.table
    at_risk = 20 * -np.diff(np.exp(-force * np.array([0, 2.5, 7.5, 8]))) / force  # The reserve is always 0.
    assert list(table) == ["policy", "from", "to", "age", "premium_change", "reserve_change"]
    assert table["age"].tolist() == [40, 45, 50]
    assert table["reserve_change"].tolist() == pytest.approx(at_risk, rel=1e-5)
    assert table["premium_change"].tolist() == pytest.approx(20 * at_risk / at_risk.sum(), rel=1e-5)
    assert "raise these policies' net premiums by about **10.0%**" in found.describe()


@pytest.mark.parametrize("case", [pytest.param(name, marks=[pytest.mark.slow] * ("," in name)) for name in CASES])
def test_key_rates_are_the_differences_of_prices_on_every_clock(case):
    rates, income, clock = CASES[case]
    premium = {"while_in": ["well", "sick"], "waiver": "income", "frequency": "monthly"}
    contract = ms.Contract(term=6, premium=premium, benefits={"income": income, "death": DEATH})
    basis, bands = ms.Basis(interest=0.04, **clock), [("well -> sick", 45), ("sick -> well", 40), ("well -> dead", 50)]
    assert_as_differences(ms.Model(rates), contract, POLICIES, basis, bands, 1e-4 if clock else 2e-3)


def test_the_age_is_that_of_the_joint_life_who_moves():
    model = joint_model(ms.Model({"alive -> dead": "0.0001 * exp(0.09 * age)"}))
    contract = ms.Contract(term=8, benefits={"death": {"on": "alive & alive -> *", "amount": 1000}})
    bands = [("alive & alive -> alive & dead", 50), ("alive & alive -> dead & alive", 60)]
    policies = pd.DataFrame({"age": [61], "age_2": [48.5]})
    assert_as_differences(model, contract, policies, ms.Basis(interest=0.03, clock="annual"), bands, 1e-4)


def test_a_surrender_value_moves_with_the_rates():
    model = ms.Model({"alive -> dead": "0.0001 * exp(0.09 * age)", "alive -> lapsed": 0.05})
    benefits = {
        "end": {"at_end": "alive", "amount": 1000},
        "cash": {"on": "* -> lapsed", "amount": 0.8, "of_reserve": True},
    }
    contract, basis = ms.Contract(term=5, benefits=benefits), ms.Basis(interest=0.03, clock="annual")
    assert_as_differences(model, contract, pd.DataFrame({"age": [60]}), basis, [("alive -> dead", 60)], 1e-3)


def test_listed_edges_leave_out_other_ages_and_bad_bands_are_refused():
    given = (
        ms.Model(MARKOV),
        ms.Contract(term=6, benefits={"income": INCOME}),
        POLICIES.head(1),
        ms.Basis(interest=0.04),
    )
    fine, coarse = (key_rates(*given, bands=bands).totals() for bands in (1, [45, 48]))
    assert coarse[45].tolist() == pytest.approx(fine[[45, 46, 47]].sum(axis=1).tolist(), rel=1e-4)
    for bands in (0, -5, [50, 40], [40], "five", 1e-3):
        with pytest.raises(ms.InputError, match="bands"):
            key_rates(*given, bands=bands)
    pool = ms.Contract(term=6, benefits={"income": INCOME | {"lifetime_limit": 2}})
    with pytest.raises(ms.InputError, match="whole path"):
        key_rates(given[0], pool, *given[2:])
