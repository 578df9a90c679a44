import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.stats import t as student

from benchmarks.graduation import ORDERS, study
from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import check_law, graduate

pytestmark = pytest.mark.filterwarnings("error")
AGES = np.arange(20, 100)


def counts(events, ages=None, exposure=1000.0, **more):
    ages = 50 + np.arange(len(events)) if ages is None else ages
    return pd.DataFrame({"age": ages, "events": events, "exposure": exposure, **more})


def exact(truth, kind, ages=AGES):
    if kind == "rates":
        return pd.DataFrame({"age": ages, "rate": truth(ages)})
    return counts(1e4 * truth(ages + 0.5), ages, 1e4)


def perks(x, k=0, h=0):
    return (0.002 + 1e-4 * 1.1**x) / (1 + 3e-4 * 1.1**x + k * 1.1**-x) + h


def logistic(value):
    return value / (1 + value)


@pytest.mark.parametrize("kind", ["counts", "rates"])
@pytest.mark.parametrize(
    ("law", "truth", "parameters"),
    [
        ("GM(0,2)", lambda x: np.exp(-9 + 0.08 * x), [-9, 0.08]),
        ("makeham", lambda x: 0.001 + np.exp(-10 + 0.09 * x), [0.001, -10, 0.09]),
        ("GM(1,2)", lambda x: 0.05 + np.exp(1 - 0.07 * x), [0.05, 1, -0.07]),
        ("GM(2,0)", lambda x: 0.3 - 0.002 * x, [0.3, -0.002]),
        ("GM(2,2)", lambda x: 0.008 - 2e-4 * x + np.exp(-7 + 0.06 * x), [0.008, -2e-4, -7, 0.06]),
        ("GM(1,3)", lambda x: 0.002 + np.exp(-12 + 0.3 * x - 0.003 * x**2), [0.002, -12, 0.3, -0.003]),
        ("LGM(0,2)", lambda x: logistic(np.exp(-8 + 0.1 * x)), [-8, 0.1]),
        ("LGM(1,2)", lambda x: logistic(0.2 + np.exp(-30 + 0.33 * x)), [0.2, -30, 0.33]),
        ("perks", perks, [0.002, 1e-4, 1.1, 3e-4]),
        ("perks(K=110, H)", lambda x: perks(x, 110, 0.001), [0.002, 1e-4, 1.1, 3e-4, 0.001]),
        ("Perks(K,H)", lambda x: perks(x, 110, 0.001), [0.002, 1e-4, 1.1, 3e-4, 110, 0.001]),
    ],
)
def test_a_law_finds_its_own_parameters_with_no_start_values(law, truth, parameters, kind):
    np.testing.assert_allclose(graduate(exact(truth, kind), law).parameters["estimate"], parameters, rtol=1e-5)


def test_a_blend_takes_over_with_the_value_and_slope_of_perks():
    slope = (perks(65 + 1e-4) - perks(65 - 1e-4)) / 2e-4

    def truth(x):
        return np.where(x <= 65, perks(x), np.polyval([2e-6, -1e-5, slope, perks(65)], x - 65))

    fit = graduate(exact(truth, "rates"), "perks", blend=65, degree=3)
    np.testing.assert_allclose(fit(age=AGES[:-1] + 0.3), truth(AGES[:-1] + 0.3), rtol=1e-6)
    assert 65 in fit.breaks("age")


@pytest.mark.parametrize("law", ORDERS)
def test_fits_reach_the_peak_found_from_the_truth_and_intervals_cover_it(law):
    found = study(law, 15)
    assert found["shortfall"].max() < 1e-6
    assert found[["band covers", "parameters covered"]].mean().min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 30)


@pytest.mark.parametrize("column", ["weight", "std_error"])
def test_weighted_least_squares_matches_scipy(column):
    ages, errors = np.arange(30, 91, 10), np.array([2, 3, 3, 5, 9, 20, 50]) * 1e-4
    rates = [0.0021, 0.0029, 0.0052, 0.0118, 0.0265, 0.0702, 0.171]
    given = {"weight": 7 / errors**2, "std_error": errors}[column]
    fit = graduate(pd.DataFrame({"age": ages, "rate": rates, column: given}), "GM(1,2)")
    estimate, covariance = curve_fit(
        lambda x, a, b, c: a + np.exp(b + c * x), ages, rates, [0.001, -10, 0.09], errors, column == "std_error"
    )
    np.testing.assert_allclose(fit.parameters["estimate"], estimate, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    gradient = np.array([1, 1, 55]) * np.r_[1, [np.exp(estimate[1] + 55 * estimate[2])] * 2]
    reach = student.ppf(0.975, 4 if column == "weight" else np.inf) * np.sqrt(gradient @ covariance @ gradient)
    np.testing.assert_allclose(np.array(fit.band(age=55)) - fit(age=55), [-reach, reach], rtol=1e-4)


def test_loglinear_joins_logarithms_and_runs_on_beyond_them():
    fit = graduate(pd.DataFrame({"age": [20, 30, 50], "rate": [0.01, 0.04, 0.01]}), "loglinear", extend=True)
    np.testing.assert_allclose(fit(age=[15, 20, 25, 40, 60]), [0.005, 0.01, 0.02, 0.02, 0.005])
    assert fit.dimension == 0
    assert fit.tests.empty
    assert fit.parameters["std_error"].isna().all()


def test_loglinear_honours_widths_and_rates_of_zero():
    fit = graduate(pd.DataFrame({"age": [20, 30, 40], "width": 2, "rate": [0, 0.04, 0.01]}), "loglinear", extend=True)
    np.testing.assert_allclose(fit(age=[5, 21, 26, 31, 36]), [0, 0, 0.02, 0.04, 0.02])


def test_rates_of_several_groups_are_not_averaged_in_silence():
    rates = pd.DataFrame({"age": [20, 20, 30, 30], "sex": list("fmfm"), "rate": [1, 3, 2, 6]})
    with pytest.warns(ModelWarning, match="several rates at age 20 are averaged"):
        assert graduate(rates, "crude")(age=25) == 2


def test_a_spline_with_overdispersion_matches_r():
    # R: glm(events ~ ns(age, 4), quasipoisson), and predict(se.fit = TRUE).
    events = [3, 1, 6, 4, 9, 5, 14, 8, 11, 25, 14, 30, 19, 41, 28, 36, 61, 40, 72, 55]
    data = counts(events, exposure=np.arange(2000, 1000, -50))
    fit = graduate(data, "glm", terms="spline(age, 4)", overdispersion=True, extend=True)
    logs, errors = [-8.31080899460, -4.97143951941, -2.03809403191], [1.794598661466, 0.203149371634, 0.534693580867]
    np.testing.assert_allclose(np.log(fit(age=[45, 57.3, 75])), logs, rtol=1e-9)
    np.testing.assert_allclose((np.log(fit.band(age=[45, 57.3, 75])[1]) - logs) / student.ppf(0.975, 15), errors, 1e-6)
    assert "dispersion of 2.41" in fit.describe()
    assert "chi-square" not in set(fit.tests["test"])


def test_uneven_bands_of_sojourn_are_fitted_at_their_centres():
    starts, widths = np.array([0, 0.25, 1, 2]), np.array([0.25, 0.75, 1, 3])
    data = counts(1000 * np.exp(-(starts + widths / 2)), 40, sojourn=starts, sojourn_width=widths)
    for law in ("glm", "whittaker"):
        fit = graduate(data, law, terms="sojourn")
        np.testing.assert_allclose(fit(age=40, sojourn=[0, 0.7, 5]), np.exp([0, -0.7, -5]), rtol=1e-6)


def test_whittaker_matches_mgcv():
    # R: gam(events ~ diag(20) - 1, poisson, paraPen = second differences, method = "REML").
    events = [12, 15, 9, 8, 7, 5, 8, 8, 11, 15, 14, 24, 29, 41, 38, 46, 51, 44, 42, 35]
    fit = graduate(counts(events, exposure=np.arange(2000, 1000, -50)), "whittaker")
    assert fit.size == pytest.approx(6.05232991434, rel=1e-3)
    from_r = [[-5.03723341308, 0.218015205725], [-4.74260372890, 0.130042391389], [-3.34354447677, 0.134940089962]]
    np.testing.assert_allclose(fit.parameters.loc[[0, 9, 19], ["estimate", "std_error"]], from_r, rtol=1e-3)
    assert "smoothing 88" in fit.describe()


SURFACE = counts(
    np.ravel(
        [
            *([69, 14, 6, 4, 2], [81, 21, 12, 8, 5], [117, 23, 11, 7, 6], [145, 35, 19, 11, 6]),
            *([104, 22, 13, 9, 7], [116, 25, 12, 7, 4], [54, 13, 8, 6, 4], [52, 10, 5, 3, 2]),
        ]
    ),
    np.repeat(np.arange(40, 48), 5),
    100,
    sojourn=np.tile(np.arange(5), 8),
)


@pytest.mark.parametrize(("smoothing", "tolerance"), [(None, 1e-3), ([1.24139957384, 9.31668053430], 1e-6)])
def test_whittaker_in_two_dimensions_matches_mgcv(smoothing, tolerance):
    fit = graduate(SURFACE, "whittaker", terms="sojourn + age", smoothing=smoothing)
    assert fit.size == pytest.approx(18.2537011628, rel=tolerance)
    at = {"age": [40.5, 43.5, 47.5], "sojourn": [0.5, 2.5, 4.5]}
    np.testing.assert_allclose(np.log(fit(**at)), [-0.397474120131, -1.873349042471, -3.699053834335], rtol=tolerance)
    errors = np.log(fit.band(**at)[1] / fit(**at)) / 1.959963985
    np.testing.assert_allclose(errors, [0.115703638946, 0.155668135696, 0.447348743643], rtol=tolerance)


def test_heavy_smoothing_gives_gompertz_even_across_gaps():
    data = counts([3, 0, 9, 7, 30], [40, 41, 42, 50, 63])
    smooth, straight = graduate(data, "whittaker", smoothing=1e9), graduate(data, "GM(0,2)")
    np.testing.assert_allclose(smooth.band(age=[40, 47, 64]), straight.band(age=[40, 47, 64]), rtol=1e-4)


@pytest.mark.parametrize("criterion", ["AIC", "bic", "likelihood ratio"])
def test_best_picks_the_true_law_of_each_group(criterion):
    truths = {"f": lambda x: 0.004 + np.exp(-11 + 0.1 * x), "m": lambda x: np.exp(-5 - ((x - 60) / 20) ** 2)}
    data = pd.concat([exact(truth, "counts").assign(sex=sex) for sex, truth in truths.items()])
    fit = graduate(data, "best", criterion=criterion, by="sex")
    assert fit.candidates.query("chosen")[["sex", "law"]].to_numpy().tolist() == [["f", "GM(1,2)"], ["m", "GM(0,3)"]]
    assert list(fit.parameters["law"].unique()) == ["GM(1,2)", "GM(0,3)"]
    assert fit.candidates.query("chosen")[["aic", "bic"]].sum().tolist() == pytest.approx([fit.aic, fit.bic])


def test_best_lists_the_laws_that_the_data_cannot_bear():
    table = graduate(counts([4, 9, 30]), "best").candidates.set_index("law")
    assert "4 ages or more" in table.loc["GM(2,2)", "note"]
    assert table.loc["GM(0,2)", "chosen"]


def test_sparse_counts_get_a_true_maximum_or_are_told_that_none_exists():
    random, ages = np.random.default_rng(5), np.arange(20, 90)
    exposure, fitted = 300 * np.exp(-(((ages - 45) / 15) ** 2)), 0
    for size in [3, 4, 5] * 50:
        data = counts(random.poisson(exposure * np.exp(-11 + 0.08 * ages)), ages, exposure)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            try:
                table = graduate(data, f"GM(0,{size})").table
            except InputError as error:
                assert "no events" in str(error)
                continue
        score = (table["events"] - table["expected"]).to_numpy() @ np.vander((ages - 55) / 35, size)
        np.testing.assert_allclose(score, 0, atol=1e-5)
        fitted += 1
    assert fitted > 120


def test_a_turn_is_pointed_out_only_to_those_who_use_the_curve_past_it():
    data = exact(lambda x: np.exp(-4 - ((x - 80) / 30) ** 2), "counts", np.arange(30, 70))
    fit = graduate(data, "GM(0,3)", extend=True, name="a -> b")
    fit(age=[0, 79])
    with pytest.warns(ModelWarning, match=r"a -> b: .* turns at age 80\.0, a peak above its data, which ends at 70"):
        fit(age=[50, 81])


def test_a_negative_rate_is_taken_as_zero_with_a_caution_and_a_break():
    fit = graduate(exact(lambda x: 0.4 - 0.004 * x, "rates", np.arange(30, 70)), "GM(2,0)", extend=True)
    assert fit(age=99) == pytest.approx(0.004)
    assert np.abs(fit.breaks("age") - 100).min() < 1e-9
    with pytest.warns(ModelWarning, match=r"goes negative above age 100\.0, and is used there as 0"):
        assert fit(age=101) == 0


def test_a_law_with_no_proper_maximum_says_so():
    with pytest.warns(ModelWarning, match=r"does not settle all the parameters of GM\(1,2\)"):
        fit = graduate(exact(lambda x: 0.01 * np.sqrt(x), "counts"), "GM(1,2)")
    assert fit.log_likelihood == pytest.approx(graduate(fit.cells, "GM(2,0)").log_likelihood, abs=0.05)


@pytest.mark.parametrize("law", ["constant", "crude", "loglinear", "GM(0,3)", "GM(2,2)", "perks", "whittaker"])
def test_draws_centre_on_the_fit_and_spread_as_its_band_does(law):
    ages = np.arange(30, 95, 5)
    fit = graduate(pd.concat([exact(perks, "counts", ages).assign(sex=sex) for sex in "fm"]), law, by="sex")
    at = {"age": 60.7, "sex": "m"}
    assert fit.drawn(np.zeros(fit.dimension))(**at) == pytest.approx(fit(**at), rel=1e-12)
    error = np.linalg.norm([(fit.drawn(0.01 * z)(**at) - fit(**at)) / 0.01 for z in np.eye(fit.dimension)])
    assert np.ptp(fit.band(**at)) == pytest.approx(2 * 1.96 * error, rel=0.03)
    assert fit.drawn(np.full(fit.dimension, -40.0))(age=ages, sex="f").min() >= 0


@pytest.mark.parametrize(
    ("law", "settings", "message"),
    [
        ("GM(1,1)", {}, "two constants"),
        ("GM(9,2)", {}, "r is at most 5"),
        ("perks(H)", {}, "Did you mean"),
        ("GM(0,2)", {"blend": 65}, 'blend goes with fit = "perks"'),
        ("perks", {"degree": 3}, "as in blend = 65"),
        ("perks", {"blnd": 65}, 'Did you mean "blend"'),
        ("whittaker", {"terms": "age * year"}, "one variable or two"),
        ("whittaker", {"smoothing": -1}, "above 0"),
        ("best", {"criterion": "aicc"}, 'Did you mean "AIC"'),
        ("best", {"candidates": ["best"]}, "cannot be a candidate"),
        ("best", {"candidates": ["GM(0,2)", "perks"], "criterion": "LR"}, "perks is not known to contain"),
    ],
)
def test_settings_are_checked_without_data(law, settings, message):
    with pytest.raises(InputError, match=message):
        check_law(law, **settings)


@pytest.mark.parametrize("law", ["GM(1,2)", "GM(2,2)", "GM(1,3)", "LGM(1,2)", "perks", "whittaker"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (counts([0] * 9), "no events in 9,000 years"),
        (counts([0] * 9, exposure=0), "no exposure"),
        (counts([3, 4]), "or more, and the data has 2"),
    ],
)
def test_no_events_no_exposure_and_too_few_ages_are_named(law, data, message):
    with pytest.raises(InputError, match=message):
        graduate(data, law)


def test_every_kind_of_fit_plots():
    from msmodel.graduation.plots import plot_fits

    rates = graduate(exact(perks, "rates", AGES[::10]), "loglinear", extend=True)
    surface = graduate(SURFACE, "whittaker", terms="age + sojourn")
    assert surface.plot("sojourn").axes[1].get_xlabel() == "Years in the state"
    chart = plot_fits({"a": rates, "b": surface}, (10, 110))
    assert [line.get_xdata()[-1] for line in chart.axes[0].lines if line.get_linestyle() == "--"] == [20, 110]
    assert chart.png().startswith(b"\x89PNG")
