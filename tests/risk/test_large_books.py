"""What a book's size or its stated premiums must not change, against binomial closed forms."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.model.joint import joint_model
from msmodel.risk import Lognormal, Uncertainty, premium_risk, simulate

GOMPERTZ, NO_INTEREST = ms.Model({"alive -> dead": "0.00005 * exp(0.09 * age)"}), ms.Basis(interest=0)


def cover(term, amount=1000):
    return ms.Contract(term=term, benefits={"death": {"on": "alive -> dead", "amount": amount}})


def dying(policies, years):
    """The probability of death within so many years, or the rest of a one-year cover."""
    years = np.minimum(years, 1 - policies.time)
    return -np.expm1(-0.00005 / 0.09 * np.exp(0.09 * policies.age) * np.expm1(0.09 * years))


def part_way(size, seed=0):
    rng = np.random.default_rng(seed)
    sums = np.round(rng.lognormal(7, 1, size))
    return pd.DataFrame({"age": rng.uniform(30, 60, size), "time": rng.uniform(0, 1, size), "sum": sums, "count": 2})


@pytest.mark.parametrize("premium, chance, margin", [(10, 1, 1.0), (40, 0, -0.5)])
def test_a_new_policy_holds_no_reserve_against_its_stated_premium(premium, chance, margin):
    block = pd.DataFrame({"age": [40], "count": [5000], "premium": [premium]})  # The net premium is 20.
    result = simulate(ms.Model({"alive -> dead": 0.02}), cover(10), block, ms.Basis(interest=0.03), simulations=200)
    found = result.measures()
    assert (result.opening_reserve, found.value["chance_of_loss"]) == (0, chance)
    assert found.value["break_even_margin"] == pytest.approx(margin, abs=4 * found.std_error["break_even_margin"])
    assert result.loss == pytest.approx(result.simulations.eval("pv_benefits - pv_premiums"))


def test_the_safe_margin_on_half_the_net_premium_is_that_of_lives_drawn_by_hand():
    block = pd.DataFrame({"age": [40], "count": [5000], "premium": [10]})
    found = simulate(ms.Model({"alive -> dead": 0.02}), cover(10), block, ms.Basis(interest=0.03)).measures()
    deaths = np.random.default_rng(0).exponential(50, (400, 5000))
    benefits, premiums = 1000 * 1.03**-deaths * (deaths < 10), 10 * (1 - 1.03 ** -deaths.clip(0, 10)) / np.log(1.03)
    expected = np.quantile(benefits.sum(axis=1) / premiums.sum(axis=1) - 1, 0.95)
    assert abs(found.value["premium_margin"] - expected) < 4 * found.std_error["premium_margin"] < 0.1


@pytest.mark.slow
def test_a_sample_keeps_each_policys_dates_and_amounts_and_shows_its_error():
    policies = part_way(3000).assign(premium=0)
    with pytest.warns(ModelWarning, match="3,000 kinds of life, 100 were drawn"):
        result = simulate(GOMPERTZ, cover(1, "sum"), policies, NO_INTEREST, simulations=600, most_simulated=100)
    q, amounts = dying(policies, 1), policies["sum"]
    measures, paid = result.measures(), result.summary("quarter").query("item == 'paid_claims'")
    exact = {"mean_benefits": 2 * q @ amounts, "sd_loss": np.sqrt(2 * (q * (1 - q)) @ amounts**2)}
    for name, expected in exact.items():
        assert abs(measures.value[name] - expected) < 3 * measures.std_error[name] < 0.15 * expected
    quarters = np.diff([2 * dying(policies, end) @ amounts for end in np.arange(5) / 4])
    assert (np.abs(paid["mean"] - quarters) < 3 * paid.mean_std_error).all()
    assert (paid.mean_std_error < 0.06 * quarters[0]).all()


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
def test_a_premium_outside_the_sample_moves_as_its_neighbours_do():
    policies = pd.DataFrame({"age": np.linspace(30, 60, 150), "time": np.arange(150) % 3 // 2 * 0.5})
    policies["premium"] = np.where(np.arange(150) % 6 == 2, 5, np.nan)
    old = Uncertainty({"old": Lognormal("alive -> dead", 0.2, by="age", bands=[50])})
    run = {"simulations": 10, "uncertainty": old}
    found, exact = (
        premium_risk(GOMPERTZ, cover(10), policies, ms.Basis(interest=0, clock="annual"), **run, most_simulated=most)
        for most in (50, "all")
    )
    assert found.premiums.sd.isna().equals(policies.premium.notna())
    assert found.premiums.net_premium.to_numpy() == pytest.approx(exact.premiums.net_premium.to_numpy())
    assert (found.premiums.sd - exact.premiums.sd).abs().max() < 0.02 * exact.premiums.net_premium.max()
    assert found.expected_loss.std() == pytest.approx(exact.expected_loss.std(), rel=0.05)


@pytest.mark.parametrize("ages, share", [((40, 70), 1), ((70, 70), 1), ((70, 40), 0)])
def test_bands_of_age_are_those_of_the_life_that_moves(ages, share):
    death = {"on": "* & alive -> * & dead", "amount": 100_000}
    contract = ms.Contract(term=10, premium={"while_in": "* & alive"}, benefits={"death": death})
    old = Uncertainty({"old": Lognormal(death["on"], 0.3, by="age", bands=[60])})
    model, couple = joint_model(ms.Model({"alive -> dead": 0.02})), pd.DataFrame([ages], columns=["age", "age_2"])
    found = premium_risk(model, contract, couple, ms.Basis(interest=0.04), uncertainty=old).premiums.iloc[0]
    factors = old.draw(model, 200, 1).sources[0].drawn
    assert found.sd == pytest.approx(share * 2000 * factors.std(ddof=1), rel=1e-3, abs=1e-9)
