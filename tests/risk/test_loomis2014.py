"""Loomis and others (2014): the derived tables follow from the printed ones, and the price from an exact recursion."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import msmodel as ms
from benchmarks.simulation import monthly_tables
from msmodel import bundled

FOLDER = bundled.root() / "data" / "papers" / "loomis2014"


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def test_terminations_follow_from_appendix_1():
    by_age = read("continuance_age_factors").pivot(index="days", columns="age_band", values="factor")
    days = 30 * np.arange(61)
    baseline = np.where(days < 30 * 48, np.exp(-0.0010807 * days), np.exp(-0.0008678 * days - 0.2961))
    factors = {
        "female": 0.000083 * days + 0.994,
        "male": 1.01 * 0.99985**days,
        "married": np.maximum(0.10576 * (1 - np.exp(0.0005498 * days)) + 1, 0.4),
        "unmarried": np.minimum(0.056257 + 0.95904 * np.exp(7.9013e-7 * days**1.68771), 2),
    }
    for (sex, marital, age), rows in read("derived_terminations").groupby(["sex", "marital", "entry_age"]):
        band = by_age.filter(regex=f"^{age}").loc[days].to_numpy().ravel()
        staying = baseline * factors[sex] * factors[marital] * band
        assert rows.rate.to_numpy() == pytest.approx(np.maximum(1 - staying[1:] / staying[:-1], 0), abs=6e-7)


def test_mortality_is_the_adjusted_1994_table():
    rows = read("derived_mortality").merge(read("gam_1994_static"), on=["sex", "age"], suffixes=("", "_gam"))
    adjustment = read("mortality_adjustment").set_index(["attained_age_band", "gender"]).pct_of_1994_gam
    decade = np.minimum(rows.age // 10 * 10, 90)
    shares = [adjustment[f"{low}-{low + 9}", sex] for low, sex in zip(decade, rows.sex, strict=True)]
    expected = rows.rate_gam * shares / 100 * rows.sex.map({"female": 80 / 54, "male": 80 / 50})
    assert len(rows) == 140
    assert rows.rate.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-8)


def test_incidence_is_as_printed_and_then_logistic():
    def logistic(age, ceiling, slope, midpoint):
        return ceiling / (1 + np.exp(-slope * (age - midpoint)))

    printed, derived = read("incidence_glm").query("factor == 'attained_age'").estimate, read("derived_incidence")
    curve = curve_fit(logistic, [34.5, 44.5, 54.5, 62, 67, 72, 77, 82, 87, 94], printed, [0.2, 0.2, 90])[0]
    assert derived.rate.tolist() == pytest.approx([*printed, *logistic(derived.age[10:], *curve)], abs=2e-6)


def test_lapses_selection_and_lives_are_as_printed():
    assert (100 * read("derived_lapses").rate).tolist() == pytest.approx(read("lapse_rates").lapse_pct.tolist())
    printed = read("mortality_select_factors").factor_pct
    assert (100 * read("derived_select_factors").rate).tolist() == pytest.approx(printed.tolist())
    lives = read("derived_policies")
    shares = [*lives.groupby("sex")["count"].sum()[["male", "female"]], *lives.groupby("age")["count"].sum()]
    assert shares == (400 * read("demographics").share_pct).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
def test_the_simulated_premiums_match_a_recursion_over_the_pool_used():
    study = ms.load_study(FOLDER / "basic.toml")
    study.policies = study.policies[-2:]
    found = ms.price(study.model, study.contract, study.policies, study.basis).premiums
    assert (np.abs(found.net_premium - 12 * monthly_tables(study).premium) < 4 * found.net_premium_std_error).all()


def test_the_study_reads_the_continuance_curves_as_those_terminations():
    model, rows = ms.load_study(FOLDER / "basic.toml").model, read("derived_terminations")
    sojourn = (rows.groupby(["sex", "marital", "entry_age"]).cumcount() + 0.5) / 12
    at = {"sex": rows.sex, "marital": rows.marital, "sojourn": sojourn, "age": rows.entry_age + 1 + sojourn}
    at |= {"time": 1 + sojourn, "issue_age": rows.entry_age}
    monthly = sum(-np.expm1(-model.rates[move](**at) / 12) for move in ("claim -> active", "claim -> dead"))
    assert monthly == pytest.approx(rows.rate.to_numpy(), abs=1e-6)
