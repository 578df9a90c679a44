from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import InputError
from msmodel.generator import Nonparametric

HERE = Path(__file__).parent
STATES = ["well", "ill", "dead"]


def stays_of(*rows):
    return pd.DataFrame(rows, columns=["id", "from", "to", "start_age", "end_age"])


@pytest.fixture(scope="module")
def tied():
    stays = pd.read_csv(HERE / "etm_stays.csv").rename(columns={"entry": "start_age", "exit": "end_age"})
    return stays.replace({"to": {"cens": ""}})


@pytest.mark.parametrize("state", STATES[:2])
@pytest.mark.parametrize("start", [60, 63.5])
def test_aalen_johansen_agrees_with_etm_under_ties_and_late_entry(tied, start, state):
    theirs = pd.read_csv(HERE / "etm.csv").query("start == @start and `from` == @state")
    ours = Nonparametric(tied, STATES).aalen_johansen(start, state, ages=theirs["age"].unique())
    both = theirs.merge(ours, on=["age", "state"], suffixes=("_etm", ""))
    assert len(both) == len(theirs) > 45
    assert both["probability"].to_numpy() == pytest.approx(both["probability_etm"], abs=1e-10)
    assert both["std_error"].to_numpy() == pytest.approx(np.sqrt(both["variance"]), abs=1e-10)
    assert both["probability"].between(both["lower"], both["upper"]).all()


def test_neither_the_order_of_rows_nor_a_coarse_grid_changes_an_estimate(tied):
    fine = Nonparametric(tied, STATES).aalen_johansen().query("age == 70")
    coarse = Nonparametric(tied.sample(frac=1, random_state=1), STATES).aalen_johansen(ages=[70.2])
    assert coarse["probability"].tolist() == pytest.approx(fine["probability"].tolist(), abs=1e-14)


def test_nelson_aalen_by_hand():
    """A life that enters at 61 is not at risk of the moves at 61, and one that is censored then is."""
    rows = [("dead", 60, 61), ("dead", 60, 61), ("", 60, 61), ("dead", 60, 63), ("", 61, 64)]
    found = Nonparametric(stays_of(*[(n, "well", *row) for n, row in enumerate(rows)])).nelson_aalen()
    assert found["age"].tolist() == [60, 61, 63]
    assert found["cumulative_intensity"].tolist() == pytest.approx([0, 2 / 4, 2 / 4 + 1 / 2])
    assert (found["std_error"] ** 2).tolist() == pytest.approx([0, 2 / 16, 2 / 16 + 1 / 4])


def test_a_stay_of_no_length_comes_just_after_the_move_into_it():
    stays = stays_of((1, "well", "ill", 60, 61), (1, "ill", "dead", 61, 61), (2, "well", "", 60, 62))
    assert Nonparametric(stays, STATES).aalen_johansen(ages=[61])["probability"].tolist() == [0.5, 0, 0.5]


def test_the_model_is_averaged_over_the_lives_at_risk():
    rng, lives = np.random.default_rng(3), 6000
    smoker, start = rng.random(lives) < 0.5, rng.uniform(50, 52, lives).clip(51)
    end = start + rng.exponential(np.where(smoker, 1 / 0.4, 1 / 0.05))
    columns = {"from": "well", "to": np.where(end < 60, "dead", ""), "start_age": start, "end_age": end.clip(max=60)}
    estimates = Nonparametric(pd.DataFrame(columns).assign(smoker=smoker * 1))
    model = ms.Model({"well -> dead": "where(smoker == 1, 0.4, 0.05)"})
    for column, method in {
        "probability": estimates.aalen_johansen,
        "cumulative_intensity": estimates.nelson_aalen,
    }.items():
        table = method(ages=[53, 56, 60], model=model)
        assert ((table[column] - table["model"]).abs() < 3 * table["std_error"]).all()
        table = method(ages=[53, 56, 60], model=model.scaled({"* -> dead": 1.25}))
        assert ((table[column] - table["model"]).abs() > 3 * table["std_error"]).all()


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        (("well", "dead", 61, 60), {}, "row 0: the stay ends before it starts"),
        (("well", "dead", 60, np.nan), {}, "row 0: .* lacks an age"),
        (("well", "ded", 60, 61), {}, 'row 0: to "ded" names no state.*"dead"'),
        (("well", "", 60, 61), {}, "no moves after that age"),
        (("well", "dead", 60, 61), {"ages": [59]}, "starts at age 60"),
        (("well", "dead", 60, 61), {"model": ms.Model({"well -> dead": "0.1 * bmi"})}, "depends on bmi"),
    ],
)
def test_bad_input_is_refused(row, options, message):
    with pytest.raises(InputError, match=message):
        Nonparametric(stays_of((1, *row)), STATES).nelson_aalen(**options)
