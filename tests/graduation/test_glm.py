import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import tomli_w
from matplotlib.figure import Figure
from scipy import stats

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import band_table, check_law, compare_fits, fit_tables, graduate, load_fits, save_fits
from msmodel.model import Formula, RateTable
from msmodel.model.fractional import Held
from msmodel.model.improvement import Improved
from msmodel.model.select import SelectTable

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")


def grid(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def simulated(spread=0.0, seed=1):
    random = np.random.default_rng(seed)
    rows = grid(age=range(40, 70), sex=["f", "m"], smoker=["no", "yes"], region=list("abc"))
    rows["exposure"] = random.uniform(1000, 3000, len(rows))
    rate = np.exp(-9 + 0.08 * (rows["age"] + 0.5) + 0.3 * (rows["sex"] == "m") + 0.5 * (rows["smoker"] == "yes"))
    mixing = random.gamma(1 / spread, spread, len(rows)) if spread else 1
    return rows.assign(events=random.poisson(rows["exposure"] * rate * mixing))


DATA = simulated()
STANDARD = grid(age=range(30, 90), sex=["f", "m"]).eval("rate = 0.0001 * 1.08 ** age * (1 + 0.4 * (sex == 'm'))")


def by_hand(terms, rows=DATA, offset=None, **options):
    centred = rows.assign(age=rows["age"] + 0.5)
    model = smf.glm(f"events ~ {terms}", centred, family=sm.families.Poisson(), exposure=rows.exposure, offset=offset)
    return model.fit(**options)


def rates(fit, rows=DATA):
    return fit(**{**rows.drop(columns=["events", "exposure"]), "age": rows["age"] + 0.5})


def test_a_summary_and_the_statsmodels_result_are_those_of_a_regression_on_the_same_frame():
    fit = graduate(DATA, "glm", terms="sex + smoker + age", base={"sex": "M"})
    reference, summary = by_hand("C(sex, Treatment('m')) + smoker + age"), fit.summary(0.9)
    table = summary.coefficients
    assert (
        list(table["parameter"]) == ["intercept", "sex[f]", "smoker[yes]", "age"] == list(fit.statsmodels.params.index)
    )
    np.testing.assert_allclose(table["rate_ratio"], np.exp(reference.params), rtol=1e-7)
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(reference.conf_int(0.1)), rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], reference.pvalues, rtol=1e-2)
    assert summary.statistics[["deviance", "freedom"]].iloc[0].tolist() == pytest.approx([reference.deviance, 356])
    assert (fit.statsmodels.aic, fit.statsmodels.nobs) == pytest.approx((reference.aic, 360))
    assert "rate ratio" in repr(summary) and "sex[f]" in summary._repr_html_()
    assert list(graduate(DATA, "GM(0,2)", by="sex").statsmodels) == ["sex f", "sex m"]


@pytest.mark.parametrize(
    "terms",
    [
        "age + sex:smoker",
        "age + age:sex:region",
        "sex:smoker + smoker:region + sex:region",
        "sex + sex:smoker:region",
        "(age + sex + smoker + region) ** 2",
        "age * (sex + region)",
    ],
)
def test_any_interaction_has_the_parameters_and_rates_of_a_formula_library(terms):
    fit, reference = graduate(DATA, "glm", terms=terms), by_hand(terms)
    assert fit.size == reference.df_model + 1
    np.testing.assert_allclose(rates(fit) * DATA["exposure"], reference.fittedvalues, rtol=1e-7)


def test_levels_that_never_occur_together_get_no_rate():
    rows = DATA.query("sex == 'm' or region != 'a'")
    fit = graduate(rows, "glm", terms="age + sex * region")
    np.testing.assert_allclose(rates(fit, rows), rates(graduate(rows, "glm", terms="age + sex:region"), rows))
    assert fit.size == 6
    with pytest.raises(InputError, match="no lives with sex f, region a"):
        fit(age=50, sex="f", region=["b", "a"])


def test_an_offset_gives_ratios_to_a_standard_table_and_keeps_its_shape():
    table = RateTable(STANDARD, "intensity")
    fit = graduate(DATA, "glm", terms="smoker", offset=table, extend=True)
    reference = by_hand("smoker", offset=np.log(table(age=DATA["age"], sex=DATA["sex"])))
    np.testing.assert_allclose(fit.parameters[["estimate", "std_error"]].T, [reference.params, reference.bse], 1e-6)
    at = {"age": [35.2, 80.9], "sex": "m"}
    np.testing.assert_allclose(fit(**at, smoker="no"), np.exp(reference.params.iloc[0]) * table(**at))
    assert 85 in fit.breaks("age")
    assert list(fit.extended(age=[35, 50, 80])) == [True, False, True]


def test_an_offset_is_averaged_over_a_band():
    table = RateTable(STANDARD.query("sex == 'f'").drop(columns="sex"), "intensity")
    events = 0.9 * 1000 * table(age=np.arange(40, 60)).reshape(2, 10).sum(axis=1)
    fit = graduate(pd.DataFrame({"age": [40, 50], "width": 10, "events": events, "exposure": 1e4}), "glm", offset=table)
    assert fit(age=43) == pytest.approx(0.9 * table(age=43))


def test_negative_binomial_counts_match_the_joint_maximum_and_pass_their_tests():
    rows = simulated(0.1)
    fit = graduate(rows, "glm", terms="sex + smoker + age", family="negative binomial")
    centred = rows.assign(age=rows["age"] + 0.5)
    model = smf.negativebinomial("events ~ sex + smoker + age", centred, exposure=rows.exposure)
    reference = model.fit([-9, 0.3, 0.5, 0.08, 0.1], method="newton", disp=0)
    found = [*fit.parameters["estimate"], fit.summary().statistics["alpha"].item()]
    np.testing.assert_allclose(found, reference.params, rtol=1e-4)
    np.testing.assert_allclose(fit.parameters["std_error"], reference.bse[:4], rtol=0.02)
    poisson = graduate(rows, "glm", terms="sex + smoker + age")
    table = compare_fits({"poisson": poisson, "mixed": fit})
    assert table["delta_aic"][0] == pytest.approx(by_hand("sex + smoker + age", rows).aic - reference.aic)
    assert table["against"][1] == "poisson"
    assert poisson.rejected and not fit.rejected
    assert fit.residuals["quantile"].std() == pytest.approx(1, abs=0.15)


def test_counts_that_scatter_less_than_poisson_get_an_alpha_of_0():
    rows = grid(age=range(40, 50)).assign(exposure=1000, events=[10, 11] * 5)
    assert graduate(rows, "glm", terms="age", family="negative binomial").summary().statistics["alpha"].item() == 0


def test_sparse_counts_reach_the_same_maximum_with_statsmodels_as_without():
    random, ages = np.random.default_rng(5), np.arange(20, 90)
    exposure, fitted = 300 * np.exp(-(((ages - 45) / 15) ** 2)), 0
    for _ in range(25):
        rows = pd.DataFrame({"age": ages, "exposure": exposure})
        rows["events"] = random.poisson(exposure * np.exp(-11 + 0.08 * ages))
        if np.count_nonzero(rows["events"]) >= 5:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                table = graduate(rows, "glm", terms="poly(age, 4)").table
            score = (table["events"] - table["expected"]).to_numpy() @ np.vander((ages - 55) / 35, 5)
            np.testing.assert_allclose(score, 0, atol=1e-5)
            fitted += 1
    assert fitted > 10


def test_criteria_and_tests_compare_fits_however_they_pool():
    terms = ["age", "age + sex", "age * sex", "age + smoker"]
    fits, references = [graduate(DATA, "glm", terms=each) for each in terms], list(map(by_hand, terms))
    table = compare_fits(dict(zip(terms, fits, strict=True)))
    for found in (table["bic"], [fit.bic for fit in fits]):
        np.testing.assert_allclose(np.diff(found), np.diff([each.bic_llf for each in references]), rtol=1e-8)
    assert list(table["against"]) == ["", "age", "age + sex", "age"]
    assert table["p_value"][2] == pytest.approx(stats.chi2.sf(references[1].deviance - references[2].deviance, 1))
    apart = graduate(DATA, "GM(0,2)", by="sex")
    assert apart.bic == pytest.approx(fits[2].bic)
    assert compare_fits([fits[1], apart])["p_value"][1] == pytest.approx(table["p_value"][2])
    with pytest.raises(InputError, match="different data"):
        compare_fits([fits[0], graduate(DATA.iloc[1:], "GM(0,2)")])


def test_dispersion_is_measured_before_pooling():
    rows = grid(age=range(40, 80), year=range(2010, 2020)).assign(exposure=5000.0)
    random = np.random.default_rng(1)
    years = np.exp(random.normal(0, 0.2, 10))[rows["year"] - 2010]
    rows["events"] = random.poisson(5000 * np.exp(-9 + 0.08 * rows["age"]) * years)
    fit, reference = graduate(rows, "glm", terms="age", overdispersion=True), by_hand("age", rows, scale="X2")
    np.testing.assert_allclose(fit.parameters["std_error"], reference.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.statsmodels.bse, reference.bse, rtol=1e-6)


def test_one_event_in_a_sliver_of_exposure_does_not_set_the_dispersion():
    rows = pd.concat([DATA, DATA.iloc[[0]].assign(exposure=0.01, events=1)])
    fit = graduate(rows, "glm", terms="age + sex + smoker", overdispersion=True)
    assert fit.summary().statistics["dispersion"].item() < 1.3


def test_quantile_residuals_are_normal_where_counts_are_sparse():
    rows = grid(age=range(40, 70), year=range(2000, 2020)).assign(exposure=30)
    rows["events"] = np.random.default_rng(2).poisson(0.3, len(rows))
    residuals = graduate(rows, "glm", terms="age + year").residuals
    assert stats.kstest(residuals["quantile"], "norm").pvalue > 0.05 > stats.kstest(residuals["pearson"], "norm").pvalue
    np.testing.assert_allclose((residuals["deviance"] ** 2).sum(), by_hand("age + year", rows).deviance)


def test_plots_draw_on_the_axes_that_they_are_given():
    fit, figure = graduate(DATA, "glm", terms="age + sex"), Figure()
    left, right = figure.subplots(1, 2)
    assert fit.plot_residuals("normal", ax=left) is figure is fit.plot(ax=right)
    np.testing.assert_allclose(left.lines[-1].get_ydata(), np.sort(fit.residuals["quantile"]))
    assert len(fit.plot_residuals().axes) == 3
    assert [each.get_text() for each in fit.plot_residuals("sex").axes[0].get_xticklabels()] == ["f", "m"]


@pytest.mark.parametrize(
    "settings",
    [
        {"offset": RateTable(STANDARD, "probability", age_basis="nearest"), "base": {"smoker": "yes"}},
        {"offset": Formula("k * t", {"k": 2, "t": RateTable(STANDARD, "intensity", extend=True)})},
        {"offset": SelectTable(None, RateTable(STANDARD, "intensity"))},
        {"offset": graduate(DATA, "GM(0,3)", extend=True), "overdispersion": True},
        {"offset": Held(Improved(RateTable(STANDARD, "probability"), 0.01, 2020)), "base": {"smoker": "no"}},
        {"family": "negative binomial"},
    ],
)
def test_a_saved_glm_keeps_its_standard_its_family_and_its_criteria(settings, tmp_path):
    rows = simulated(0.1).assign(time=0, time_width=1, year=2022, issue_age=lambda rows: rows["age"])
    fit = graduate(rows, "glm", terms="age + smoker", extend=True, **settings)
    save_fits({"a -> b": fit}, tmp_path / "fits.json")
    again = load_fits(tmp_path / "fits.json")["a -> b"]
    at = {
        "age": [33.3, 50, 84.7],
        "sex": "m",
        "smoker": "yes",
        "time": 1.5,
        "year": 2030.5,
        "issue_age": [31.8, 48.5, 83.2],
    }
    assert (again.describe(), again.bic, again.variables) == (fit.describe(), fit.bic, fit.variables)
    np.testing.assert_array_equal(again(**at), fit(**at))
    np.testing.assert_allclose(again.band(**at), fit.band(**at))
    np.testing.assert_array_equal(again.breaks("age"), fit.breaks("age"))
    pd.testing.assert_frame_equal(again.tests, fit.tests)
    assert repr(again.summary()) == repr(fit.summary())
    np.testing.assert_allclose(again.statsmodels.bse, fit.parameters["std_error"], rtol=1e-5)


def test_a_study_takes_its_offset_from_its_rates_and_refits_when_they_change(tmp_path):
    DATA.assign(**{"from": "alive", "to": "dead"}).to_csv(tmp_path / "counts.csv", index=False)
    document = {
        "states": ["alive", "dead"],
        "parameters": {"slope": 0.08},
        "data": [{"kind": "counts", "file": "counts.csv"}],
        "rates": {"standard": "exp(-9 + slope * age)"},
        "transitions": {"alive -> dead": {"fit": "glm", "terms": "sex", "offset": "standard", "base": {"sex": "m"}}},
    }
    (tmp_path / "study.toml").write_text(tomli_w.dumps(document))
    study = ms.load_study(tmp_path / "study.toml")
    for each, slope in (study, 0.08), (study.with_overrides({"parameters.slope": 0.1}), 0.1):
        reference = by_hand("C(sex, Treatment('m'))", offset=-9 + slope * (DATA["age"] + 0.5))
        np.testing.assert_allclose(each.fits["alive -> dead"].parameters["estimate"], reference.params, rtol=1e-6)


def test_rivals_keep_the_other_terms_and_tables_cover_all_fits():
    fits = {"a -> b": graduate(DATA, "glm", terms="sex + smoker", extend=True), "a -> c": graduate(DATA, "crude")}
    table = fit_tables(fits, "comparison")
    assert set(table["to"]) == {"b"}
    assert table.loc[table["bic"].idxmin(), "fit"] == "GLM of age + sex + smoker"
    crossed = graduate(DATA, "glm", terms="spline(age, 3) * sex + age:smoker").rivals()
    assert [crossed[name].size for name in list(crossed)[:3]] == [2, 5, 7]
    assert "rejects" in fits["a -> b"].verdict()
    assert band_table(fits, (20, 60))["extended"].tolist() == [True] + [False] * 6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"terms": "age", "family": "negative binomal"}, 'Did you mean "negative binomial"'),
        ({"terms": "sex", "base": {"sexx": "m"}}, 'Did you mean "sex"'),
        ({"terms": "sex", "base": {"sex": "x"}}, 'no lives with sex "x"'),
        ({"terms": "age", "base": {"age": 50}}, r"needs factor\(age\)"),
        ({"offset": "log(0.01)"}, "not its logarithm"),
        ({"offset": "__import__('os').getcwd()"}, "^offset"),
        ({"terms": "(" * 900 + "age" + ")" * 900}, "is not a term"),
        ({"terms": "(age)^2"}, "without brackets"),
        ({"terms": "age", "family": "negative binomial", "overdispersion": True}, "one or the other"),
    ],
)
def test_faulty_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        graduate(DATA, "glm", **settings)


def test_an_offset_goes_only_with_a_glm():
    with pytest.raises(InputError, match='offset goes with fit = "glm"'):
        check_law("GM(0,2)", offset=0.01)


@pytest.mark.slow
def test_other_laws_never_load_statsmodels():
    program = (
        "import sys, pandas, msmodel, msmodel.graduation as g\n"
        "rows = pandas.DataFrame({'age': range(40, 46), 'events': [3, 4, 6, 9, 14, 22], 'exposure': 900})\n"
        "g.graduate(rows, 'GM(0,2)').summary(), msmodel.load_study('disability_income').model\n"
        "sys.exit('statsmodels' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
