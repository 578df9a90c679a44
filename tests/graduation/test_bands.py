"""Where in its band a cell is fitted, and what strays and blends do."""

import numpy as np
import pandas as pd
import pytest

from msmodel.errors import InputError, ModelWarning
from msmodel.experience import split_exposure
from msmodel.graduation import check_law, graduate

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")


def gompertz(age):
    return np.exp(-10 + 0.09 * age)


def expected_counts(ages, exposure=1e5, truth=gompertz):
    return pd.DataFrame({"age": ages, "exposure": exposure, "events": exposure * truth(np.asarray(ages) + 0.5)})


@pytest.mark.parametrize("law", ["gompertz", "makeham", "whittaker", "loglinear"])
def test_four_days_of_one_very_old_life_move_nothing(law):
    random = np.random.default_rng(1)
    start = random.uniform(50, 85, 50_000)
    death = np.log(np.exp(0.09 * start) + 0.09 * np.exp(10) * random.exponential(size=len(start))) / 0.09
    ends = {"to": np.where(death < start + 5, "dead", ""), "end_age": np.minimum(death, start + 5)}
    stays = pd.DataFrame({"from": "alive", "start_age": start, **ends})
    old = pd.DataFrame({"from": ["alive"], "to": [""], "start_age": [104.0], "end_age": [104.01]})
    plain, with_old = (
        graduate(split_exposure(each, [("alive", "dead")], {"age": range(50, 85, 5)}), law)(age=[70, 80])
        for each in (stays, pd.concat([stays, old], ignore_index=True))
    )
    np.testing.assert_allclose(with_old, plain, rtol=1e-4)
    np.testing.assert_allclose(plain, gompertz(np.array([70, 80])), rtol=0.08)


def test_centres_are_pooled_by_exposure_and_a_summed_one_is_not_believed():
    rows = pd.DataFrame({"age": [60, 70, 70], "width": [10, 30, 30], "centre": [None, 74, 78], "exposure": [1, 3, 1]})
    rows["events"] = rows["exposure"] * gompertz(np.array([65, 75, 75]))
    assert graduate(rows, "gompertz").parameters["estimate"].tolist() == pytest.approx([-10, 0.09])
    with pytest.warns(ModelWarning, match="centre is 152 in the band from 70"):
        graduate(rows.groupby(["age", "width"], as_index=False).sum(min_count=1), "gompertz")


def test_a_wide_last_band_with_no_centre_draws_a_remark():
    rows = expected_counts([60, 65, 70, 75]).assign(width=[5, 5, 5, 30])
    graduate(rows.assign(centre=[None, None, None, 81]), "gompertz")
    with pytest.warns(ModelWarning, match="ages 75-104 are fitted at their midpoint, 90"):
        graduate(rows, "gompertz")


def test_evenly_spaced_ages_are_bands_and_uneven_ones_draw_a_remark():
    single = expected_counts(range(40, 80))
    banded = single.groupby(single["age"] // 5 * 5)[["events", "exposure"]].sum().reset_index()
    assert graduate(banded, "gompertz")(age=60) == graduate(banded.assign(width=5), "gompertz")(age=60)
    assert graduate(banded, "gompertz")(age=60) == pytest.approx(gompertz(60), rel=0.01)
    with pytest.warns(ModelWarning, match="each age is read as one year"):
        graduate(banded.drop(index=3), "gompertz")
    with pytest.warns(ModelWarning, match="add year_width"):
        graduate(single.assign(year=[2000, 2005, 2010, 2015] * 10), "glm", terms="age + year")


def test_ages_may_be_written_as_bands():
    plain = expected_counts([40, 45, 50]).assign(width=5)
    written = plain.drop(columns="width").assign(age=["40-44", "45-49", "50-54"]).rename(columns=str.title)
    cut = plain.drop(columns="width").assign(age=pd.cut(plain["age"], [40, 45, 50, 55], right=False))
    for rows in (written, cut):
        pd.testing.assert_frame_equal(graduate(rows, "gompertz").table, graduate(plain, "gompertz").table)
    with pytest.raises(InputError, match="no upper end"):
        graduate(written.assign(Age=["40-44", "45-49", "50+"]), "gompertz")


def test_a_stay_of_no_length_can_be_fitted():
    ages = {"start_age": [40, 40, 40, 50.5], "end_age": [41.5, 43.2, 45, 50.5]}
    stays = pd.DataFrame({"from": "well", "to": ["ill", "ill", "", "ill"], **ages})
    fit = graduate(split_exposure(stays, [("well", "ill")]), "constant")
    assert fit(age=42) == pytest.approx(3 / (9.7 + 0.5 / 365.25))


@pytest.mark.parametrize("width", [1, 5])
def test_stray_ages_leave_the_knots_of_a_spline_and_are_named(width):
    rows = expected_counts(range(15, 66, width), 300 * width, lambda age: 0.5 + 0.3 * np.sin(age / 8))
    strays = pd.DataFrame({"age": np.array([1, 148]) // width * width, "exposure": 0.2, "events": 0})
    with pytest.warns(ModelWarning, match="far from the rest, at age [01], 14[58]"):
        fit = graduate(pd.concat([rows, strays]).assign(width=width), "glm", terms="spline(age, 4)")
    clean = graduate(rows, "glm", terms="spline(age, 4)")
    assert list(fit.parameters["parameter"]) == list(clean.parameters["parameter"])
    np.testing.assert_allclose(fit(age=range(20, 66)), clean(age=range(20, 66)), rtol=0.02)


def perks(age):
    return (0.002 + 1e-4 * 1.1**age) / (1 + 3e-4 * 1.1**age + 110 * 1.1**-age) + 0.001


def test_two_stages_fit_perks_to_the_young_alone_and_a_polynomial_to_the_rest():
    ages = np.arange(100)
    rows = pd.DataFrame({"age": ages, "rate": perks(ages) * np.exp((np.maximum(ages - 65, 0) / 35) ** 3)})
    fit = graduate(rows, "perks(K=110,H)", blend=65, stages=2)
    np.testing.assert_allclose(fit(age=ages[:66]), perks(ages[:66]), rtol=1e-6)
    beyond, slope = ages[66:] - 65.0, (perks(65 + 1e-4) - perks(65 - 1e-4)) / 2e-4
    powers, tangent = beyond[:, None] ** np.arange(2, 6), perks(65) + slope * beyond
    bend = powers @ np.linalg.lstsq(powers, rows["rate"][66:] - tangent)[0]
    np.testing.assert_allclose(fit(age=ages[66:]), tangent + bend, rtol=1e-5)
    with pytest.raises(InputError, match="blend = 65, stages = 2"):
        check_law("perks", stages=2)


@pytest.mark.slow
def test_the_covariance_of_two_stages_is_that_of_their_response_to_each_count():
    rows = expected_counts(range(30, 95, 5), 1e7, perks).assign(width=1)

    def fitted(counts):
        return graduate(counts, "perks(K=110,H)", blend=72, degree=3, stages=2)

    fit, ages, steps = fitted(rows), [50, 80, 90], 0.01 * np.diag(np.sqrt(rows["events"]))
    moved = [(fitted(rows.assign(events=rows["events"] + step))(age=ages) - fit(age=ages)) / 0.01 for step in steps]
    np.testing.assert_allclose(np.ptp(fit.band(age=ages), axis=0), 2 * 1.96 * np.linalg.norm(moved, axis=0), rtol=0.02)
