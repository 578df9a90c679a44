import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import msmodel as ms
from msmodel.errors import InputError
from msmodel.model import RateTable
from msmodel.projection import claim_probabilities, path_probabilities

CHAIN = ms.Model({"a -> b": 0.3, "a -> dead": 0.05, "b -> c": 0.7, "b -> dead": 0.2, "c -> dead": 1.1})


def by_path(*arguments, **options):
    return path_probabilities(*arguments, **options).set_index("path").probability


def closed_form(rates, exits, years):
    """A path's probability, where its states have distinct constant forces of exit."""
    terms = [np.exp(-own * years) / np.prod([each - own for each in exits if each != own]) for own in exits]
    return np.prod(rates) * sum(terms)


def test_paths_of_one_two_and_three_moves_match_their_closed_forms():
    paths = by_path(CHAIN, [40])
    assert paths["a"] == pytest.approx(np.exp(-0.35), rel=1e-7)
    assert paths["a -> dead"] == pytest.approx(closed_form([0.05], [0.35, 0], 1), rel=1e-7)
    assert paths["a -> b -> c"] == pytest.approx(closed_form([0.3, 0.7], [0.35, 0.9, 1.1], 1), rel=1e-7)
    assert paths["a -> b -> c -> dead"] == pytest.approx(closed_form([0.3, 0.7, 1.1], [0.35, 0.9, 1.1, 0], 1), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_with_recovery_the_paths_add_up_to_the_transition_matrix(seed):
    rates = np.random.default_rng(seed).uniform(0.01, 0.4, 4).tolist()
    model = ms.Model(dict(zip(["a -> b", "b -> a", "a -> dead", "b -> dead"], rates, strict=True)))
    totals = path_probabilities(model, [40], moves=10).pivot_table("probability", "from", "to", aggfunc="sum")
    assert totals.to_numpy() == pytest.approx(expm(model.generator(40).to_numpy())[:2], abs=1e-8)
    assert by_path(model, [40], moves=1)["a -> b"] < totals.loc["a", "b"]


def test_rates_follow_age_and_covariates_through_the_year():
    model = ms.Model({"a -> dead": "where(sex == 'f', 0.001, 0.002) * age"})
    ages = np.linspace(20, 80, 250)
    stay = path_probabilities(model, ages, "6 months", sex="f").query("moves == 0")
    assert stay.probability.to_numpy() == pytest.approx(np.exp(-0.001 * (ages + 0.25) / 2), rel=1e-7)


def test_a_held_path_is_complete_early_and_then_stays_put():
    held, early = by_path(CHAIN, [40], held=0.25), by_path(CHAIN, [40], 0.75)
    assert held["a -> b"] == pytest.approx(early["a -> b"] * np.exp(-0.9 * 0.25), rel=1e-7)
    assert held["a -> b -> dead"] == pytest.approx(early["a -> b -> dead"], rel=1e-7)
    assert held["a"] == pytest.approx(np.exp(-0.35), rel=1e-7)


def test_a_claim_is_lost_only_to_death_within_the_survival_period():
    alive = 1 - expm(CHAIN.generator(40).to_numpy() * 0.25)[1, CHAIN.states.index("dead")]
    moved = 0.3 / 0.35 * (1 - np.exp(-0.35))
    assert claim_probabilities(CHAIN, "a -> b", [40], 0).item() == pytest.approx(moved, rel=1e-6)
    # A move on to c ends the period, as it does for a benefit.
    not_straight_to_death = 1 - 0.2 / 0.9 * (1 - np.exp(-0.9 * 0.25))
    assert claim_probabilities(CHAIN, "a -> b", [40], 0.25).item() == pytest.approx(moved * not_straight_to_death, 1e-4)
    assert alive < not_straight_to_death


def test_the_survival_period_runs_into_the_next_year_of_age():
    model = ms.Model({"a -> b": 0.1, "b -> dead": "where(age < 41, 0, 3)"})
    expected = quad(lambda t: 0.1 * np.exp(-0.1 * t - 3 * max(0, t - 0.5)), 0, 1, points=[0.5])[0]
    assert claim_probabilities(model, "a -> b", [40], "6 months").item() == pytest.approx(expected, rel=1e-4)


def test_faults_are_told_in_the_users_names():
    short = ms.Model({"a -> dead": RateTable(pd.DataFrame({"age": [40], "rate": [0.1]}), "intensity")})
    with pytest.raises(InputError, match=r'"a -> dead".*outside'):
        path_probabilities(short, [50])
    with pytest.raises(InputError, match="shorter than years"):
        path_probabilities(CHAIN, [40], held=1)
    with pytest.raises(InputError, match="Ask for fewer moves"):
        path_probabilities(ms.Model({"a -> b, c": 1, "b -> a, c": 1, "c -> a, b": 1}), [40], moves=50)
    with pytest.raises(InputError, match="leaves several states"):
        claim_probabilities(CHAIN, "* -> dead", [40], 0.1)
