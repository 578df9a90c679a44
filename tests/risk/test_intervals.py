"""Intervals of premiums that cover or warn, and the premiums under rival laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msmodel as ms
from benchmarks.coverage import study
from msmodel.errors import ModelWarning
from msmodel.graduation import graduate
from msmodel.graduation.intervals import sampled
from msmodel.risk import premium_risk

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")
AGES = np.arange(20, 70)
COVER = ms.Contract(term=5, benefits={"death": {"on": "alive -> dead", "amount": 1000}})


def counts(rate, exposure):
    events = np.random.default_rng(1).poisson(exposure * rate)
    return pd.DataFrame({"age": AGES, "events": events, "exposure": exposure})


def parts(fit, ages):
    return ms.Model({"alive -> dead": fit}), COVER, pd.DataFrame({"age": ages}), ms.Basis(interest=0)


def test_thin_crude_rates_give_the_interval_of_their_total_count():
    """With equal exposures and no interest, the premium is nearly the sum of five counts, which is gamma."""
    with pytest.warns(ModelWarning, match="no events"):
        fit = graduate(pd.DataFrame({"age": range(40, 45), "events": [1, 0, 2, 1, 0], "exposure": 1000}), "crude")
    found = premium_risk(*parts(fit, [40]), simulations=600).premiums.iloc[0]
    for name, exact in zip(("low", "high"), stats.gamma(4.25, scale=1 / 5).interval(0.95), strict=True):
        assert found[name] == pytest.approx(exact, abs=3 * found[f"{name}_std_error"])


def test_a_smoothed_fit_is_drawn_with_the_covariance_of_a_tenth_of_its_smoothing():
    fit = graduate(counts(np.exp(-8 + 0.08 * AGES), 1000), "whittaker", smoothing=500)
    root = np.log([sampled(fit, z)(age=AGES + 0.5) / fit(age=AGES + 0.5) for z in np.eye(fit.dimension)])
    second = np.diff(np.eye(len(AGES)), 2, axis=0)
    exact = np.linalg.inv(np.diag(fit.table["expected"]) + 50 * second.T @ second)
    np.testing.assert_allclose(root.T @ root, exact, atol=1e-9)


@pytest.mark.slow
def test_intervals_from_thin_crude_rates_cover():
    assert study("crude", 300, 50)["covers"].mean() > 0.92


@pytest.mark.parametrize(
    ("law", "message"), [("whittaker", "below age 28 may be too narrow"), ("loglinear", "at age 2")]
)
def test_an_interval_that_may_not_cover_draws_a_warning(law, message):
    fit = graduate(counts(np.exp(-8 + 0.08 * AGES), 1000).eval("events = events + 1"), law)
    premium_risk(*parts(fit, [55]), simulations=5)
    with pytest.warns(ModelWarning, match=message):
        premium_risk(*parts(fit, [20, 55]), simulations=5)


def test_a_rejected_law_has_its_premiums_beside_those_of_its_best_rivals():
    data = counts(0.002 + np.exp(-11 + 0.11 * AGES), 50_000)
    with pytest.warns(ModelWarning, match=r"prefers GM.*, which moves the premium at age 20 by \+"):
        table = premium_risk(*parts(graduate(data, "gompertz"), [20, 50]), simulations=20).rivals
    sound = parts(graduate(data, "makeham"), [20, 50])
    assert table["law"].nunique() == 2
    assert table["rival_premium"][:2].tolist() == pytest.approx(ms.price(*sound).premiums["net_premium"].tolist())
    assert premium_risk(*sound, simulations=5).rivals.empty
