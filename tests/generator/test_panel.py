import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from msmodel import bundled
from msmodel.errors import InputError, ModelWarning
from msmodel.generator import fit_panel

STATES, MOVES = ["well", "ill", "dead"], ["well -> ill, dead", "ill -> well, dead"]
ALIVE = {"alive": ["well", "ill"]}


def generators(rates):
    cells = np.zeros((*np.shape(rates)[:-1], 3, 3))
    cells[..., [0, 0, 1, 1], [1, 2, 0, 2]] = rates
    return cells - cells.sum(axis=-1)[..., None] * np.eye(3)


def simulated(rates, lives, seed, ratio=1.0, hidden=0.0):
    """Irregular visits and exact deaths. Smokers fall ill `ratio` times as fast."""
    rng, rows = np.random.default_rng(seed), []
    for life in range(lives):
        smoker, state, now = life % 2, int(rng.random() < 0.3), 0.0
        generator = generators(rates * np.array([ratio**smoker, 1, 1, 1]))
        rows.append((life, 0.0, STATES[state], smoker))
        for visit in np.cumsum(rng.choice([0.5, 1, 2.25], 4)):
            while state < 2 and (now := now + rng.exponential(-1 / generator[state, state])) < visit:
                state = 2 if rng.random() < generator[state, 2] / -generator[state, state] else 1 - state
            now = min(now, visit)
            rows.append((life, now, "alive" if state < 2 and rng.random() < hidden else STATES[state], smoker))
            if state == 2:
                break
    return pd.DataFrame(rows, columns=["id", "time", "state", "smoker"])


def log_likelihood(visits, logs, exact):
    """From the definition, with scipy's exponential. `logs` has each move's intercept and slope."""
    rates = np.exp(logs[::2] + logs[1::2] * visits[["smoker"]].shift().fillna(0).to_numpy())
    generator, gaps = generators(rates), visits.groupby("id")["time"].diff().to_numpy()
    matrices, total = expm(generator * np.nan_to_num(gaps)[:, None, None]), 0
    masks = dict(zip(STATES, np.eye(3), strict=True)) | {"alive": np.array([1, 1, 0])}
    for state, gap, matrix, instant in zip(visits["state"], gaps, matrices, generator, strict=True):
        if np.isnan(gap):
            chances = masks[state]
            continue
        chances = chances @ matrix @ (instant if exact and state == "dead" else np.eye(3)) * masks[state]
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


@pytest.fixture(scope="module")
def visits():
    return simulated(np.array([0.25, 0.08, 0.3, 0.25]), 200, seed=1, ratio=1.5, hidden=0.15)


@pytest.fixture(scope="module")
def fitted(visits):
    return fit_panel(visits, MOVES, exact=["dead"], censored=ALIVE, terms="smoker")


@pytest.mark.parametrize("seed", range(4))
def test_a_generator_is_recovered_from_its_own_panel(seed):
    rates = np.random.default_rng(seed).uniform(0.05, 0.4, 4)
    visits = simulated(rates, 3000, seed, ratio=2, hidden=0.1)
    found = fit_panel(visits, MOVES, exact="dead", censored=ALIVE, terms={"well -> ill": "smoker"}).parameters
    assert ((found["estimate"] - np.log(np.insert(rates, 1, 2))).abs() < 3.5 * found["std_error"]).all()
    assert found["std_error"].max() < 0.15


def test_rates_that_change_with_age_are_recovered():
    script = runpy.run_path(str(bundled.root() / "data" / "studies" / "dementia_panel" / "simulate.py"))
    states = script["STATES"].tolist()
    moves = [(states[source], states[target]) for source, target, *_ in script["MOVES"]]
    options = {"exact": ["dead"], "censored": {"alive": states[:3]}, "terms": "age + sex"}
    fit = fit_panel(script["simulate"](6000, seed=1), moves, **options)
    truth = [each for *_, rate, growth, men in script["MOVES"] for each in (np.log(rate) - 75 * growth, growth, men)]
    gaps = fit.parameters["estimate"].to_numpy() - truth
    assert gaps @ np.linalg.solve(fit.covariance, gaps) < 42.3  # chi-square on 18 degrees of freedom, at 99.9%
    assert (fit.prevalence["observed"] - fit.prevalence["expected"]).abs().max() < 0.02


@pytest.mark.parametrize("exact", [["dead"], []])
def test_the_fit_is_the_maximum_of_the_likelihood_as_defined(visits, exact):
    fit = fit_panel(visits, MOVES, exact=exact, censored=ALIVE, terms="smoker")
    logs = fit.parameters["estimate"].to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(visits, logs, exact), abs=1e-7)
    assert np.abs(approx_fprime(logs, lambda each: log_likelihood(visits, each, exact), centered=True)).max() < 1e-3


def test_the_covariance_is_the_inverse_of_the_curvature(visits, fitted):
    logs = fitted.parameters["estimate"].to_numpy()
    curvature = approx_hess(logs, lambda each: -log_likelihood(visits, each, True), epsilon=1e-3)
    assert fitted.covariance.to_numpy() == pytest.approx(np.linalg.inv(curvature), abs=1e-4)


def test_hazard_ratios_and_sojourns_carry_their_errors(fitted):
    logs, covariance = fitted.parameters["estimate"].to_numpy(), fitted.covariance.to_numpy()
    assert fitted.hazard_ratios["hazard_ratio"].to_numpy() == pytest.approx(np.exp(logs[1::2]))
    upper = np.exp(logs + 1.959964 * np.sqrt(np.diag(covariance)))[1::2]
    assert fitted.hazard_ratios["upper"].to_numpy() == pytest.approx(upper)

    def log_stay(logs):
        return -np.log(np.exp(logs[4] + logs[5]) + np.exp(logs[6] + logs[7]))

    slopes, ill = approx_fprime(logs, log_stay, centered=True), fitted.sojourns(smoker=1).iloc[1]
    assert ill["years"] == pytest.approx(np.exp(log_stay(logs)))
    assert ill["upper"] == pytest.approx(ill["years"] * np.exp(1.959964 * np.sqrt(slopes @ covariance @ slopes)))


def test_neither_the_order_of_rows_nor_the_units_of_a_covariate_matter(visits, fitted):
    changed = visits.assign(smoker=5e6 + 1e5 * visits["smoker"], time=visits["time"] + 2000)
    fit = fit_panel(changed.sample(frac=1, random_state=0), MOVES, exact=["dead"], censored=ALIVE, terms="smoker")
    assert fit.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-6)


def test_when_every_entry_is_exact_the_rates_are_events_over_exposure():
    visits = panel(("well", 0, "ill", 2, "dead", 3), ("well", 0, "ill", 1, "ill", 4), ("well", 0, "well", 5))
    found = fit_panel(visits, ["well -> ill", "ill -> dead"], exact=["ill", "dead"])
    assert found.intensities()["intensity"].tolist() == pytest.approx([2 / 8, 1 / 4], rel=1e-4)
    assert found.parameters["std_error"].tolist() == pytest.approx([2**-0.5, 1], rel=1e-3)


def test_a_known_rate_at_its_estimate_leaves_the_others_alone(visits):
    whole = fit_panel(visits, MOVES, exact=["dead"], censored=ALIVE).intensities()["intensity"].tolist()
    part = fit_panel(visits, [MOVES[0], "ill -> well"], exact="dead", censored=ALIVE, known={"ill -> dead": whole[3]})
    assert part.intensities()["intensity"].tolist() == pytest.approx(whole[:3], rel=1e-4)


def panel(*lives):
    rows = [(life, *each) for life, seen in enumerate(lives) for each in zip(seen[::2], seen[1::2], strict=True)]
    return pd.DataFrame(rows, columns=["id", "state", "time"])


USUAL = [("well", 0, "ill", 1, "dead", 2), ("well", 0, "well", 1, "well", 3), ("ill", 0, "ill", 2)]


@pytest.mark.parametrize(
    ("life", "options", "message"),
    [
        (("ill", 0, "well", 1), {}, r'row 9: id 3 is "ill" at time 0 \(row 8\) and "well" at time 1, but no path'),
        (("dead", 0, "ill", 1), {}, "row 9: id 3 .* no path"),
        (("ill", 0, "alive", 1, "well", 2), {"censored": ALIVE}, "row 10: .* no path .* through the visits between"),
        (("well", 1, "ill", 1), {}, "row 9: id 3 .* one state at a time"),
        (("well", 0, "il", 1), {}, 'row 9: state "il" names no state.*"ill"'),
        (("well", 0, "ill", np.nan), {}, "row 9: time is empty"),
        (("well", 0, "ill", 730), {}, "row 9: .* Time is in years"),
        ((), {"moves": ["well -> ill", "ill -> well, dead"]}, r'cannot identify "ill -> well" \(0 events\)'),
        ((), {"moves": ["well -> ill", "ill, away -> dead"]}, 'cannot identify "away -> dead".*spend time in "away"'),
        ((), {"terms": "bmi"}, 'no column "bmi"'),
        ((), {"terms": "sojourn"}, "cannot depend on sojourn"),
        ((), {"exact": ["ded"]}, 'exact: .*"dead"'),
        ((), {"censored": {"ill": ["well"]}}, "a name that no state has"),
        ((), {"hold": ["bmi"]}, 'hold names "bmi"'),
    ],
)
def test_bad_input_is_refused_by_row_or_move(life, options, message):
    with pytest.raises(InputError, match=message):
        fit_panel(panel(*USUAL, life), **{"moves": ["well -> ill", "ill -> dead"], **options})


def test_moves_too_fast_for_the_visits_are_named():
    lives = [(a, 0, b, 1) for a in ("well", "ill") for b in ("well", "ill")] * 20
    with pytest.raises(InputError, match=r'cannot identify "well -> ill" \(.* events\) and "ill -> well"'):
        fit_panel(panel(*lives), ["well -> ill", "ill -> well"])


def test_a_group_with_no_events_is_named_and_has_no_finite_error():
    visits = panel(*[("well", 0, "ill", 1), ("well", 0, "well", 1), ("well", 0, "well", 1)] * 5)
    visits["sex"] = np.where(visits["id"] % 3 == 2, "male", "female")
    with pytest.warns(ModelWarning, match=r'cannot identify "sex\[male\]" of "well -> ill"'):
        fit = fit_panel(visits, ["well -> ill"], terms="sex")
    assert fit.intensities(sex="female")["intensity"].item() == pytest.approx(np.log(2), rel=1e-4)
    assert np.isinf(fit.parameters["std_error"]).tolist() == [False, True]
    assert not fit.hazard_ratios.isna().any(axis=None)


def test_terms_that_move_in_step_and_ages_that_stand_still_are_refused(visits):
    with pytest.raises(InputError, match='cannot tell "twice" from the terms before it'):
        fit_panel(visits.assign(twice=2 * visits["smoker"]), MOVES, censored=ALIVE, terms="smoker + twice")
    with pytest.raises(InputError, match=r"row \d+: the age of id \d+ does not keep pace"):
        fit_panel(visits.assign(age=60 + visits["id"] % 9), MOVES, censored=ALIVE, terms="age")


@pytest.mark.parametrize(
    ("life", "why"),
    [
        (("well", 0, "well", 0), "which repeat a visit: 9"),
        (("well", 0, "", 1), "with no state: 9"),
        (("alive", 0, "well", 1), "which are censored .*: 8"),
    ],
)
def test_no_row_is_left_out_silently(life, why):
    with pytest.warns(ModelWarning, match=f"left out 1 of the rows, {why}"):
        fit_panel(panel(*USUAL, life), ["well -> ill", "ill -> dead"], censored=ALIVE)


def test_a_move_that_rests_on_almost_nothing_gets_a_caution():
    lives = [("well", 0, state, 1) for state in ["well"] * 20 + ["ill"] * 6 + ["dead"] * 2]
    lives += [("ill", 0, state, 1) for state in ["ill"] * 6 + ["dead"] * 4]
    with pytest.warns(ModelWarning, match='barely identifies "well -> dead"'):
        fit_panel(panel(*lives), ["well -> ill, dead", "ill -> dead"])


def test_a_known_rate_too_fast_for_the_visits_is_named():
    with pytest.raises(InputError, match='"ill -> dead" is too fast'):
        fit_panel(panel(*USUAL), ["well -> ill"], known={"ill -> dead": 1e4})


def test_whole_ages_are_taken_as_rounded_down(visits):
    ages = 60 + visits["id"] * 0.137 + visits["time"]
    options = {"exact": "dead", "censored": ALIVE, "terms": "age"}
    exact = fit_panel(visits.assign(age=ages), MOVES, **options).intensities(age=75)
    with pytest.warns(ModelWarning, match="age was taken as rounded down"):
        whole = fit_panel(visits.assign(age=np.floor(ages)), MOVES, **options).intensities(age=75)
    assert whole["intensity"].to_numpy() == pytest.approx(exact["intensity"], rel=0.005)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"state": ""}, "state is empty in every row"),
        ({"id": range(8)}, "no life with two visits"),
        ({"id": [0, 0, 0, 1, 1, None, 2, 2]}, "row 5: id is empty"),
        ({"sex": ["f"] * 7 + [""]}, "row 7: sex is empty"),
    ],
)
def test_empty_cells_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        fit_panel(panel(*USUAL).assign(sex="f").assign(**columns), ["well -> ill", "ill -> dead"], terms="sex")
