import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import check_law, graduate

BY_SEX = pd.DataFrame(
    {
        "age": [30, 40, 50, 60] * 2,
        "width": 10,
        "sex": ["female"] * 4 + ["male"] * 4,
        "events": [3, 9, 20, 41, 6, 11, 35, 90],
        "exposure": [2000, 2500, 2200, 1500, 2100, 2400, 2000, 1400],
    }
)


def counts(events, ages=None, exposure=1000.0, **more):
    ages = 40 + np.arange(len(events)) if ages is None else ages
    return pd.DataFrame({"age": ages, "events": events, "exposure": exposure, **more})


def test_a_glm_matches_r():
    # R: glm(events ~ age * sex + I(age^2), poisson, offset = log(exposure)) at the centres, and predict(se.fit = TRUE).
    from_r = {
        "intercept": (-6.97323136928694, 2.694346628808372),
        "age": (-0.02268834650040, 0.100869906087311),
        "sex[male]": (-0.35839892290382, 1.019458284355443),
        "age^2": (0.00115104841396, 0.000936130622131),
        "age:sex[male]": (0.01845362468514, 0.017107383885434),
    }
    fit = graduate(BY_SEX, "glm", terms="age * sex + age^2")
    assert list(fit.parameters["parameter"]) == list(from_r)
    np.testing.assert_allclose(fit.parameters[["estimate", "std_error"]], list(from_r.values()), rtol=1e-7)
    np.testing.assert_allclose(np.diag(fit.covariance), [error**2 for _, error in from_r.values()], rtol=1e-6)
    np.testing.assert_allclose(fit(age=47.25, sex="male"), 0.00699938232384, rtol=1e-10)
    np.testing.assert_allclose(fit.band(age=47.25, sex="male"), [0.00508343525474, 0.00963744996449], rtol=1e-7)


def test_gompertz_solves_its_likelihood_equations_with_fractional_counts():
    data = counts([0, 2.5, 7.25, 6.1, 30.9], [20, 25, 30, 40, 60], [90, 400, 800, 500, 300], width=[5, 5, 10, 20, 1])
    centre = data["age"] + data["width"] / 2
    mean_age = np.average(centre, weights=data["events"])
    slope = brentq(lambda b: np.average(centre, weights=data["exposure"] * np.exp(b * centre)) - mean_age, -1, 1)
    level = np.log(data["events"].sum() / (data["exposure"] * np.exp(slope * centre)).sum())
    np.testing.assert_allclose(graduate(data, "gm(0, 2)").parameters["estimate"], [level, slope], rtol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 10])
@pytest.mark.parametrize("exposure", [1e-3, 1e9])
def test_expected_counts_give_back_their_curve_at_any_order_and_size(size, exposure):
    weights = np.random.default_rng(size).normal(size=size)

    def truth(age):
        return 0.01 * np.exp(np.polyval(weights, (age - 55) / 35))

    ages = np.arange(20, 90)
    fit = graduate(counts(exposure * truth(ages + 0.5), ages, exposure), f"GM(0,{size})")
    np.testing.assert_allclose(fit(age=ages + 0.1), truth(ages + 0.1), rtol=1e-8)


def test_bands_cover_the_truth_and_tests_reject_it_as_often_as_they_claim():
    random, ages = np.random.default_rng(7), np.arange(30, 70)
    covered, rejected = [], []
    for _ in range(150):
        fit = graduate(counts(random.poisson(2000 * np.exp(-9 + 0.08 * (ages + 0.5))), ages, 2000), "GM(0,2)")
        lower, upper = fit.band(0.8, age=35)
        covered.append(lower < np.exp(-9 + 0.08 * 35) < upper)
        rejected.append(fit.tests["p_value"][0] < 0.2)
    three_errors = 3 * np.sqrt(0.8 * 0.2 / 150)
    assert np.mean(covered) == pytest.approx(0.8, abs=three_errors)
    assert np.mean(rejected) == pytest.approx(0.2, abs=three_errors)


def test_gaps_in_aic_are_those_of_the_full_poisson_likelihood_however_cells_are_pooled():
    def full_aic(fit):
        means = fit(age=BY_SEX["age"] + 5, sex=BY_SEX["sex"]) * BY_SEX["exposure"]
        return 2 * len(fit.parameters) - 2 * poisson.logpmf(BY_SEX["events"], means).sum()

    pooled, apart = graduate(BY_SEX, "GM(0,2)"), graduate(BY_SEX, "crude", by=["sex"])
    assert pooled.aic - apart.aic == pytest.approx(full_aic(pooled) - full_aic(apart))


def test_a_constant_is_total_events_over_total_exposure():
    fit = graduate(counts([1, 2], exposure=[500, 1500]), "constant")
    np.testing.assert_allclose(fit.parameters[["estimate", "std_error"]], [[3 / 2000, 3**0.5 / 2000]])
    np.testing.assert_allclose(fit.band(age=41), [0.000309336061448, 0.004383636534871])  # R: poisson.test(3, 2000)


def test_crude_rates_step_at_band_edges_and_have_none_in_a_gap():
    data = counts([1, 2, 4], [20, 25, 40], width=5)
    fit = graduate(data, "crude")
    np.testing.assert_allclose(fit(age=[20, 24.999, 25, 30, 45]), [0.001, 0.001, 0.002, 0.002, 0.004])
    assert list(fit.breaks("age")) == [20, 25, 30, 40, 45]
    assert fit.tests.empty
    with pytest.raises(InputError, match=r"age 35 is outside.*20 to 30, 40 to 45"):
        fit(age=35)
    np.testing.assert_allclose(graduate(data, "crude", extend=True)(age=[0, 35, 99]), [0.001, 0.002, 0.004])


def test_a_crude_rate_of_zero_is_pointed_out():
    with pytest.warns(ModelWarning, match=r"a -> b: .*no events \(41\)"):
        assert graduate(counts([1, 0, 2]), "crude", name="a -> b")(age=41.5) == 0


@pytest.mark.parametrize("law", ["constant", "crude", "GM(0,2)"])
def test_a_fit_holds_to_the_ends_of_its_data_and_beyond_only_if_extended(law):
    data = counts([0, 4, 5, 9], exposure=[0, 100, 100, 100])
    fit = graduate(data, law)
    assert fit.age_range == (41, 44)
    assert {41, 44} <= set(fit.breaks("age"))
    assert fit(age=[41, 44 + 1e-12]).all()
    for age in (40.99, 44.01):
        with pytest.raises(InputError, match=f"age {age} is outside.*41 to 44.*extend = true"):
            fit(age=[42, age])
        assert graduate(data, law, extend=True)(age=age) > 0


def test_groups_are_fitted_apart_and_broadcast():
    fit = graduate(BY_SEX, "GM(0,2)", by=["sex"])
    ages = np.array([30, 44.4, 70])
    alone = [graduate(BY_SEX[BY_SEX["sex"] == sex], "GM(0,2)")(age=ages) for sex in ("male", "female")]
    np.testing.assert_allclose(fit(age=ages, sex=[["Male"], ["female"]]), alone)
    for terms in ("age * sex", "sex + age:sex"):
        np.testing.assert_allclose(graduate(BY_SEX, "glm", terms=terms)(age=ages, sex=[["male"], ["female"]]), alone)
    assert list(fit.parameters["sex"]) == ["female", "female", "male", "male"]
    assert not fit.covariance.to_numpy()[:2, 2:].any()
    with pytest.raises(InputError, match=r'no lives with sex "mal"\. Did you mean "male"'):
        fit(age=40, sex="mal")


def test_each_group_has_its_own_range_and_a_missing_group_has_no_rate():
    fit = graduate(BY_SEX.iloc[1:].assign(smoker=[0, 0, 0, 0, 0, 1, 1]), "constant", by=["sex", "smoker"])
    assert fit(age=35, sex="male", smoker=False) == pytest.approx(17 / 4500)
    with pytest.raises(InputError, match="covers 40 to 70 for sex female, smoker 0"):
        fit(age=35, sex=["male", "female"], smoker=0)
    with pytest.raises(InputError, match="no lives with sex female, smoker 1"):
        fit(age=55, sex=["male", "female"], smoker=1)


def test_a_calendar_year_is_fitted_at_its_centre_and_has_a_range():
    data = counts([10, 20, 40], 40, year=[2020, 2021, 2022])
    trend, steps = graduate(data, "glm", terms="year"), graduate(data, "glm", terms="factor(year)")
    assert trend(age=40, year=2021.5) == pytest.approx(0.02)
    np.testing.assert_allclose(steps(age=40, year=[2020.99, 2021, 2023]), [0.01, 0.02, 0.04])
    assert list(steps.breaks("year")) == [2020, 2021, 2022, 2023]
    with pytest.raises(InputError, match="year 2024 is outside"):
        trend(age=40, year=2024)


def test_a_factor_of_age_gives_the_crude_rates():
    ages = np.linspace(30, 70, 17)
    np.testing.assert_allclose(graduate(BY_SEX, "glm", terms="C(age)")(age=ages), graduate(BY_SEX, "crude")(age=ages))


@pytest.mark.parametrize("terms", ["age + age^2", "poly(age, 2)", "~ 1 + age + I(age ** 2) + age"])
def test_spellings_of_a_quadratic_agree(terms):
    expected = graduate(BY_SEX, "GM(0,3)").parameters["estimate"]
    np.testing.assert_allclose(graduate(BY_SEX, "glm", terms=terms).parameters["estimate"], expected)


@pytest.mark.parametrize(
    ("law", "terms", "message"),
    [
        ("constnat", None, 'Did you mean "constant"'),
        ("GM(0,0)", None, "s from 1 to 10"),
        ("glm", None, "needs its terms"),
        ("crude", "age", 'terms go with fit = "glm"'),
        ("glm", "age +", "a term is missing"),
        ("glm", "age sex", "is not a term"),
        ("glm", "age - 1", "is not a term"),
        ("glm", "__import__('os').getcwd()", "is not a term"),
        ("glm", "age^99", "from 1 to 9"),
        ("glm", "a*b*c*d*e*f", "more than 5"),
        ("glm", "*".join(f"poly({name},9)" for name in "abcde"), "more than 500"),
        ("glm", "a+" * 1001, "limit is 2,000"),
    ],
)
def test_a_law_is_checked_without_data(law, terms, message):
    with pytest.raises(InputError, match=message):
        check_law(law, terms)


@pytest.mark.parametrize(
    ("data", "law", "settings", "message"),
    [
        (counts([0, 0]), "constant", {}, r"no events in 2,000 years.*below 0\.0015"),
        (counts([0, 0], exposure=0), "constant", {}, "no exposure for this move"),
        (counts([]), "constant", {}, "no exposure for this move"),
        (counts([1, 2], exposure=[5, 0]), "crude", {}, "age 41 has events but no exposure"),
        (counts([1, -2]), "crude", {}, 'events must be a number, 0 or more, but the data has "-2"'),
        (counts([1, 2]), "GM(0,3)", {}, r"3 ages or more, and the data has 2. Use GM\(0,2\)"),
        (counts([0, 0, 5]), "GM(0,2)", {}, "no events in 2 of the 3 cells"),
        (counts([1, 2], width=5), "crude", {}, "40-44 and 41-45 overlap"),
        (counts([1, 0], sex=["f", "m"]), "constant", {"by": ["sex"]}, "^sex m: there are no events"),
        (counts([1, 0, 0], sex=["f", "m", "m"]), "glm", {"terms": "sex"}, "no events where sex is m"),
        (counts([1, 2], sex=["f", ""]), "constant", {"by": ["sex"]}, "sex is empty in 1 of"),
        (counts([1, 2, 3], size=7), "glm", {"terms": "age + size"}, 'cannot tell "size"'),
        (counts([1, 2], size=[0, 1]), "glm", {"terms": "log(size)"}, "no value where size is 0"),
        (BY_SEX, "glm", {"terms": "sexx"}, 'Did you mean "sex"'),
        (BY_SEX, "glm", {"terms": "log(sex)"}, "sex must be a number"),
        (BY_SEX, "constant", {"by": ["age"]}, "cannot be in by"),
    ],
)
def test_data_that_cannot_be_fitted_is_named(data, law, settings, message):
    with pytest.raises(InputError, match=message):
        graduate(data, law, **settings)


def test_events_at_one_inner_age_still_give_a_gompertz_fit():
    np.testing.assert_allclose(graduate(counts([0, 6, 0]), "GM(0,2)")(age=[40, 43]), 0.002)


@pytest.mark.parametrize(
    ("law", "settings"), [("crude", {}), ("GM(0,2)", {"by": ["sex"]}), ("glm", {"terms": "age + size"})]
)
def test_a_plot_draws_every_cell_and_users_text_stays_text(law, settings):
    fit = graduate(BY_SEX.assign(size=[1, 5, 2, 7, 3, 8, 4, 6]), law, name=r"$\nosuch$ -> <b>", **settings)
    chart = fit.plot()
    assert chart.png().startswith(b"\x89PNG")
    points = sum(len(line.get_xdata()) for line in chart.axes[0].lines if line.get_marker() == "o")
    assert points == (8 if fit.by else 4)
    assert "&lt;b&gt;" in fit._repr_html_()
