"""Draws of the rates, and the premiums that follow from them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msmodel as ms
from msmodel.graduation import graduate
from msmodel.risk import BetaRates, FactorTable, Lognormal, Uncertainty, estimates, premium_risk, simulate, tail_curves

BASIS, LIFE = ms.Basis(interest=0.03), pd.DataFrame({"age": [40]})
COVER = ms.Contract(term=5, benefits={"death": {"on": "alive -> dead", "amount": 1000}})


def constant_fit(events, exposure):
    return graduate(pd.DataFrame({"age": [40], "events": [events], "exposure": [exposure]}), "constant", extend=True)


def assert_near(row, name, expected):
    assert row[name] == pytest.approx(expected, abs=4 * row[f"{name}_std_error"])
    assert row[f"{name}_std_error"] < 0.05 * abs(expected)


def test_a_premiums_interval_is_that_of_the_fitted_rate():
    """The premium is 1000 times the rate, whose logarithm has a standard error of 1 / sqrt(events)."""
    model = ms.Model({"alive -> dead": constant_fit(100, 5000)})
    found = premium_risk(model, COVER, LIFE, BASIS, simulations=1500, confidence=0.9).premiums.iloc[0]
    exact = stats.lognorm(0.1, scale=20)
    for name, expected in (("low", exact.ppf(0.05)), ("high", exact.ppf(0.95)), ("sd", exact.std())):
        assert_near(found, name, expected)


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
def test_each_draw_gives_the_loss_that_pricing_on_its_rates_does(clock):
    ages = np.arange(35, 55)
    counts = pd.DataFrame({"age": ages, "events": np.round(8 * np.exp(0.06 * (ages - 35))), "exposure": 200})
    fit = graduate(counts, "GM(0,2)")
    rates = {"well -> sick": "2 * onset", "sick -> well": "0.3 + 3 * exp(-2 * sojourn)", "well, sick -> dead": 0.02}
    cover = ms.Contract(term=5, benefits={"income": {"while_in": "sick", "amount": "pay", "deferred": "3 months"}})
    policies = pd.DataFrame({"age": [40, 40, 45], "pay": [100, 300, 200], "count": [5, 1, 2], "premium": 20})
    basis, uncertainty = ms.Basis(interest=0.03, clock=clock), Uncertainty({"recovery": Lognormal("sick -> well", 0.2)})
    model = ms.Model(rates, parameters={"onset": fit})

    found = premium_risk(model, cover, policies, basis, simulations=3, uncertainty=uncertainty).expected_loss
    normal, factors = (source.drawn for source in uncertainty.draw(model, 3, 1).sources)
    for loss, z, factor in zip(found, normal, factors.ravel(), strict=True):
        drawn = ms.Model(rates, parameters={"onset": fit.drawn(z)}).scaled({"sick -> well": factor})
        exact = ms.price(drawn, cover, policies, basis).premiums
        steps = 1e-9 if basis.step else 3e-3  # On the continuous clock, draws are valued in steps of a month.
        assert loss == pytest.approx(exact["count"] @ exact.reserve, abs=steps * exact["count"] @ exact.single_premium)


def test_the_move_with_the_thinnest_data_matters_most():
    model = ms.Model({"alive -> dead": constant_fit(400, 20_000), "alive -> ill": constant_fit(25, 1250)})
    cover = ms.Contract(term=5, benefits={"sum": {"on": "alive -> *", "amount": 1000}})
    first = premium_risk(model, cover, LIFE, BASIS, simulations=100).by_move.iloc[0]
    assert first["move"] == "alive -> ill"
    assert_near(first, "share", 16 / 17)


def test_the_variance_splits_into_its_closed_forms():
    """Without interest or premiums, the loss counts the deaths in one year: binomial, with a Beta probability."""
    cover = ms.Contract(term=1, premium={"amount": 0}, benefits={"death": {"on": "alive -> dead", "amount": 1}})
    study = ms.Model({"alive -> dead": -np.log(0.9)}), cover, LIFE.assign(count=500), ms.Basis(interest=0)
    run = {"simulations": 2000, "uncertainty": Uncertainty({"deaths": BetaRates("alive -> dead", 200)})}
    result, probability = simulate(*study, **run), stats.beta(20, 180)
    split = result.variance_split(premium_risk(*study, **run)).set_index("risk")
    assert_near(split.loc["parameter"], "sd", 500 * probability.std())
    assert_near(split.loc["process"], "sd", np.sqrt(500 * (probability.mean() - probability.moment(2))))
    assert split.sd["interest"] == 0
    found, error = estimates.variance(result.loss)
    assert found == pytest.approx(stats.betabinom(500, 20, 180).var(), abs=4 * error)


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
def test_a_simulated_price_has_the_interval_of_its_twin_by_equations():
    model = ms.Model({"well -> care": 0.2, "well, care -> dead": 0.1})
    uncertainty = Uncertainty({"onset": Lognormal("well -> care", 0.2)})

    def interval(key):
        cover = ms.Contract(term=6, benefits={"care": {"while_in": "care", "amount": 100, key: 2}})
        return premium_risk(model, cover, LIFE, BASIS, simulations=40, uncertainty=uncertainty).premiums[
            ["low", "high"]
        ]

    assert interval("lifetime_limit").to_numpy() == pytest.approx(interval("limit").to_numpy(), rel=5e-3)


def test_lognormal_factors_have_a_mean_of_one_and_their_correlations():
    matrix = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]])
    factors = Lognormal("a -> b", [0.1, 0.2, 0.3], matrix, "age", [0, 50, 70])
    drawn = factors.draw(np.random.default_rng(0), 40_000)[:, 0]
    assert drawn.mean(axis=0) == pytest.approx(1, abs=0.006)
    assert np.log(drawn).std(axis=0) == pytest.approx([0.1, 0.2, 0.3], rel=0.015)
    assert np.corrcoef(np.log(drawn).T) == pytest.approx(matrix, abs=0.02)


@pytest.mark.parametrize("by, edge", [("age", 42.3), ("time", 2.3), ("sojourn", 2.3)])
def test_a_table_scales_a_rate_within_its_bands(by, edge):
    table = pd.DataFrame({"scenario": ["a", "a", "b", "b"], by: [0, edge] * 2, "factor": [1, 2, 0.5, 1]})
    model, policy = ms.Model({"alive -> dead": 0.02}), LIFE.assign(premium=0)
    uncertainty = Uncertainty({"deaths": FactorTable("alive -> dead", table)})
    found = premium_risk(model, COVER, policy, BASIS, simulations=20, uncertainty=uncertainty).expected_loss
    exact = [
        ms.price(
            ms.Model({"alive -> dead": f"{rate} * where(time < 2.3, 1, 2)"}), COVER, policy, BASIS
        ).premiums.reserve.item()
        for rate in (0.01, 0.02)
    ]
    assert np.unique(found.round(6)) == pytest.approx(exact, rel=1e-4)


def test_tail_curves_fan_out_from_the_curve_through_the_best_estimate():
    ages = np.array([60, 70, 80, 90])
    curves = tail_curves(ages, 0.3 / (1 + np.exp(-0.15 * (ages - 88))), 0.01, start=91, curves=5)
    factors = curves.pivot(index="age", columns="scenario", values="factor")
    assert factors[3].to_numpy() == pytest.approx(1)
    assert (factors.diff(axis=1).iloc[:, 1:] > 0).all(axis=None)
    assert factors[5].is_monotonic_increasing
    assert factors.loc[91, 5] == pytest.approx(1 + 0.01 * stats.norm.ppf(5 / 6) / 0.1723, abs=0.015)


def test_more_scenarios_or_another_risk_leave_the_first_draws_as_they_were():
    model = ms.Model({"alive -> dead": constant_fit(100, 5000), "alive -> gone": 0.1})
    study = model, COVER, LIFE.assign(count=300), BASIS
    few, more = (simulate(*study, simulations=count).loss for count in (5, 30))
    idle = Uncertainty({"none": Lognormal("alive -> gone", 0)})
    assert few.tolist() == more[:5].tolist()
    assert simulate(*study, simulations=5, uncertainty=idle).loss == pytest.approx(few)
    assert not np.allclose(simulate(*study, simulations=5, seed=2).loss, few)
