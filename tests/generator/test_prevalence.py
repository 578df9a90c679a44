import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.generator import solve_prevalence

STATES, AGES = ["able", "mild", "severe", "dead"], [60, 61, 63, 68]
DEATHS = {"able, mild -> dead": "0.01 * exp(0.1 * (age - 60))"}


def population(onset, worsening, recovery, severe_death):
    """The lives in each state at each age, by scipy."""

    def slope(age, lives):
        death = 0.01 * np.exp(0.1 * (age - 60))
        cells = np.array([[0, onset, 0, death], [recovery, 0, worsening, death], [0, 0, 0, severe_death], [0] * 4])
        return lives @ (cells - np.diag(cells.sum(axis=1)))

    lives = solve_ivp(slope, (60, 68), [0.85, 0.1, 0.05, 0], t_eval=AGES, rtol=1e-12, atol=1e-14, method="DOP853").y
    return pd.DataFrame(lives.T, pd.Index(AGES, name="age"), pd.Index(STATES, name="state"))


def shares_of(lives, listed):
    return lives.div(lives[STATES[:3]].sum(axis=1), axis=0)[listed].stack().reset_index(name="share")


@pytest.mark.parametrize("seed", range(5))
def test_inceptions_are_recovered_from_their_own_prevalence(seed):
    onset, worsening, recovery, death = truth = np.random.default_rng(seed).uniform(0.01, 0.3, 4)
    table = shares_of(population(*truth), STATES[seed % 2 : 3])
    known = {**DEATHS, "mild -> able": recovery, "severe -> dead": death}
    found = solve_prevalence(table, ["able -> mild", "mild -> severe"], known, states=STATES)
    assert found.rates["rate"].tolist() == pytest.approx([onset, worsening] * 3, rel=1e-6)
    assert found.rates["width"].tolist() == [1, 1, 2, 2, 5, 5]
    expected = found.expected(ms.Model({**known, "able -> mild": onset, "mild -> severe": worsening}, STATES))
    assert expected["expected"].to_numpy() == pytest.approx(expected["share"], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_mortality_of_disabled_lives_is_recovered_given_the_rest(seed):
    onset, worsening, recovery, death = truth = np.random.default_rng(seed).uniform(0.01, 0.3, 4)
    known = {**DEATHS, "able -> mild": onset, "mild -> able": recovery, "mild -> severe": worsening}
    found = solve_prevalence(shares_of(population(*truth), STATES[1:3]), ["severe -> dead"], known, states=STATES)
    assert found.rates["rate"].to_numpy() == pytest.approx(death, rel=1e-6)


def test_the_mortality_of_the_whole_population_fixes_one_more_rate():
    lives = population(0.05, 0.1, 0.08, 0.2).loc[:61]
    known, moves = {**DEATHS, "mild -> able": 0.08}, ["able -> mild", "mild -> severe", "severe -> dead"]
    table, mortality = shares_of(lives, STATES[:3]), -np.log(1 - lives.at[61, "dead"])
    found = solve_prevalence(table, moves, known, states=STATES, mortality=mortality)
    assert found.rates["rate"].tolist() == pytest.approx([0.05, 0.1, 0.2], rel=1e-6)
    with pytest.raises(InputError, match=r'cannot identify .*"severe -> dead".*fix 2 of the rates'):
        solve_prevalence(table, moves, known, states=STATES)


def solve(shares, ages=(60, 61), moves=("able -> ill",), known=None, **options):
    table = pd.DataFrame({"age": ages, "state": "ill", "share": shares})
    return solve_prevalence(table, moves, known or {"able, ill -> dead": 0.02}, **options)


def test_shares_that_need_a_negative_rate_are_refused_or_held_at_a_floor():
    with pytest.raises(InputError, match=r'row 1: from age 60 to 61.*"able -> ill".*negative, at about -0.118'):
        solve([0.2, 0.1])
    with pytest.warns(ModelWarning, match="held there, and a share is missed by 0.1"):
        assert solve([0.2, 0.1], floor=0).rates["rate"].tolist() == [0]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"shares": [10, 20]}, "row 0: share is 10.*Write 5% as 0.05"),
        ({"shares": [0.1, np.nan]}, "row 1: share is empty"),
        ({"shares": [0.1, 0.2], "ages": [60, 60]}, "row 1: an earlier row has the same age and state"),
        ({"shares": [0.1], "ages": [60]}, "this group has one age"),
        ({"shares": [0.1, 0.2], "known": {"ill -> dead": "0.1 * bmi"}}, "depends on bmi"),
        ({"shares": [0.1, 0.2], "known": {"ill -> worse": 0.1, "worse -> dead": 0.1}}, "no shares for able or worse"),
        ({"shares": [0.1, 0.2], "floor": -1}, "the floor is a small intensity"),
        ({"shares": [0.1, 1]}, 'row 1: .*cannot identify "able -> ill"'),
        ({"shares": [0, 0], "moves": ["ill -> dead"], "known": {"able -> ill": 0}}, 'cannot identify "ill -> dead"'),
    ],
)
def test_bad_input_is_refused_by_row_or_move(inputs, message):
    with pytest.raises(InputError, match=message):
        solve(**inputs)


def test_shares_must_sum_to_one_and_be_complete():
    table = pd.DataFrame({"age": [60, 60, 61, 61], "state": ["able", "ill"] * 2, "share": [0.9, 0.1, 0.8, 0.1]})
    with pytest.raises(InputError, match=r"row 2: the shares at this age sum to 0\.9"):
        solve_prevalence(table, ["able -> ill"])
    with pytest.raises(InputError, match='row 2: age 61 has no share for "ill"'):
        solve_prevalence(table[:3], ["able -> ill"])
