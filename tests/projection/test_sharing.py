"""Policies that share work get the answers that they would get alone."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.cluster import connect
from msmodel.model import RateTable
from msmodel.projection import markov, portfolio, sharing
from msmodel.projection.surfaces import read_off

TABLE = RateTable(pd.DataFrame({"age": range(30, 70), "rate": np.geomspace(0.001, 0.05, 40)}), "probability")
RATES = {
    "smooth": "0.0005 + 0.00007 * exp(0.09 * age)",
    "table": TABLE,
    "select": "0.002 * exp(0.05 * age) * where(time < 2.5, 0.5, 1) * where(smoker, 2, 1)",
    "by issue age": "where(issue_age <= 41, 0.01, 0.03)",
    "steep": "0.01 + 0.2 * exp(-4 * (age - 43) ** 2)",
    "hidden jump": lambda age: np.where(age < 43.21, 0.01, 0.04),
}


def book(size):
    rng = np.random.default_rng(0)
    issue_age = np.where(np.arange(size) % 4, rng.uniform(40, 42, size), 41)
    time = np.where(np.arange(size) % 3, 0, rng.uniform(0, 3, size))
    return pd.DataFrame(
        {
            "age": issue_age + time,
            "time": time,
            "term": rng.choice([4, 7, 5.3], size),
            "state": np.where((time > 0) & (rng.random(size) < 0.3), "sick", "well"),
            "smoker": rng.integers(0, 2, size),
            "income": rng.uniform(1, 9, size),
            "count": rng.integers(1, 5, size),
        }
    )


def inputs(rate, size):
    model = ms.Model({"well -> sick": RATES[rate], "sick -> well": 0.8, "well, sick -> dead": 0.01})
    benefits = {
        "income": {"while_in": "sick", "amount": "income * 1.02 ** floor(time)"},
        "end": {"at_end": "well", "amount": 2},
    }
    return (
        model,
        ms.Contract(premium={"frequency": "quarterly"}, benefits=benefits),
        book(size),
        ms.Basis(interest=0.03),
    )


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("whole_ages", [False, True])
def test_sharing_changes_no_result(rate, whole_ages, monkeypatch):
    case = _, _, policies, _ = inputs(rate, 1200)
    if whole_ages:
        policies["age"] = (policies.age - policies.time).round() + policies.time
    shared = ms.price(*case).premiums, ms.reserve(*case).reserves
    monkeypatch.setattr(sharing, "_CELL_WIDTHS", ())
    pd.testing.assert_frame_equal(shared[0], ms.price(*case).premiums, rtol=1e-8)
    pd.testing.assert_frame_equal(shared[1], ms.reserve(*case).reserves, rtol=1e-7, atol=1e-6)


def test_a_large_book_asks_for_few_rates():
    asked = []
    model = ms.Model({"alive -> dead": lambda age: asked.append(age.size) or 1e-4 * np.exp(0.08 * age)})
    ms.project(model, pd.DataFrame({"age": np.linspace(40, 44, 5000)}), years=20)
    assert 0 < sum(asked) < 5000 * 2


def test_totals_are_the_sum_of_the_policies():
    model, contract, policies, basis = inputs("smooth", 300)
    policies["policy"] = policies.index
    listed = pd.concat(ms.reserve(model, contract, half, basis).reserves for half in (policies[:150], policies[150:]))
    listed["lives"] = listed.probability * listed.policy.map(policies["count"])
    listed["steps"] = listed.groupby(["policy", "state"]).cumcount()
    expected = listed.assign(held=listed.lives * listed.reserve, variance=listed.lives * listed.sd**2)
    expected = expected.groupby(["steps", "state"])[["lives", "held", "variance"]].sum()
    totals = ms.reserve(model, contract, policies, basis).reserves.set_index(["time", "state"]).sort_index()
    assert totals[["lives", "reserve"]].assign(variance=totals.sd**2).to_numpy() == pytest.approx(expected.to_numpy())


def test_a_fault_that_no_policy_reaches_is_no_error():
    policies = pd.DataFrame({"age": np.linspace(40, 41.9, 100)})
    contract = ms.Contract(to_age=50, benefits={"death": {"on": "* -> dead", "amount": 1}})
    model = ms.Model({"alive -> dead": "0.001 * (50 - age)"})
    assert len(ms.price(model, contract, policies, ms.Basis(interest=0)).premiums) == 100
    with pytest.raises(ms.InputError, match="negative"):
        ms.project(model, policies, years=9)


@pytest.mark.parametrize("rate", ["smooth", "select", "steep", "hidden jump"])
@pytest.mark.parametrize("frequency", ["continuous", "annual"])
def test_surfaces_change_no_result(rate, frequency, monkeypatch):
    model, contract, policies, basis = inputs(rate, 8000)
    policies["term"] = np.where(policies.index % 5, np.linspace(3.1, 5.5, len(policies)), 4)
    case = model, ms.Contract(premium={"frequency": frequency}, benefits=contract.benefits), policies, basis
    served = []
    monkeypatch.setattr(markov, "read_off", lambda *given: served.append(read_off(*given)) or served[-1])
    shared = ms.price(*case).premiums[::50].reset_index(drop=True)
    assert served[0].any() or rate in ("steep", "hidden jump")
    monkeypatch.setattr(sharing, "_CELL_WIDTHS", ())
    alone = ms.price(*case[:2], policies[::50], basis).premiums
    pd.testing.assert_frame_equal(shared.drop(columns="policy"), alone.drop(columns="policy"), rtol=1e-8)


def test_a_book_in_parts_gives_the_same_on_threads_and_on_a_cluster(monkeypatch):
    case = inputs("smooth", 900)
    whole = ms.price(*case).premiums, ms.reserve(*case).reserves
    monkeypatch.setattr(portfolio, "_PART", 300)
    parts = ms.price(*case).premiums, ms.reserve(*case).reserves
    with connect(workers=2):
        remote = ms.price(*case).premiums, ms.reserve(*case).reserves
    for one, threads, cluster in zip(whole, parts, remote, strict=True):
        pd.testing.assert_frame_equal(threads, cluster, check_exact=True)
        pd.testing.assert_frame_equal(threads, one, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("rate", ["table", "steep", "hidden jump"])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_steps_shared_by_age_change_no_result(rate, timing, monkeypatch):
    model, _, policies, basis = inputs(rate, 150)
    income = {"while_in": "sick", "amount": "income * age", "frequency": "monthly", "timing": timing}
    contract = ms.Contract(
        premium={"frequency": "monthly"}, benefits={"income": income, "death": {"on": "* -> dead", "amount": 9}}
    )
    monkeypatch.setattr(sharing, "_CELL_WIDTHS", ())
    shared = ms.price(model, contract, policies, basis).premiums
    monkeypatch.setattr("msmodel.projection.markov.values_by_age", None)
    with pytest.raises(TypeError):
        ms.price(model, contract, policies, basis)
    monkeypatch.setattr(sharing, "_LEAST_STEPS", np.inf)
    pd.testing.assert_frame_equal(shared, ms.price(model, contract, policies, basis).premiums, rtol=1e-8)
