from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from msmodel.graduation import graduate, theil
from msmodel.graduation.evidence import Evidence
from msmodel.graduation.goodness import run_tests


def results(actual, expected, parameters=1):
    """Tests against expected events that were fixed beforehand."""
    cells = len(actual)
    evidence = Evidence(np.array(actual, float), np.ones(cells), True, True)
    found = run_tests(evidence, np.array(expected, float), np.arange(cells), np.zeros((cells, 0)), parameters)
    return found.set_index("test")


def test_chi_square_and_signs_agree_with_scipy():
    actual, expected = [12, 25, 33, 41, 39], [10, 20, 30, 40, 50]
    found, reference = results(actual, expected, 2), stats.chisquare(actual, expected, ddof=1)
    assert list(found.loc["chi-square", ["statistic", "p_value"]]) == pytest.approx(list(reference))
    assert found.loc["signs", "p_value"] == pytest.approx(stats.binomtest(4, 5).pvalue)


@pytest.mark.parametrize("signs", ["++++---", "++---++", "+--++-+", "+-+-+-+"])
def test_the_chance_of_so_few_runs_agrees_with_listing_every_order(signs):
    def runs(order):
        return 1 + np.count_nonzero(np.diff(order))

    observed = np.array([sign == "+" for sign in signs])
    every = [runs(np.isin(range(7), chosen)) for chosen in combinations(range(7), 4)]
    found = results(99 + 2 * observed, [100] * 7)
    assert found.loc["runs", "p_value"] == pytest.approx(np.mean(np.array(every) <= runs(observed)))


def test_thin_cells_are_merged_before_testing():
    thin, merged = results([1, 7, 9, 2, 0], [2, 4, 7, 5, 1]), results([8, 9, 2], [6, 7, 6])
    np.testing.assert_allclose(thin["p_value"], merged["p_value"])


def test_a_flat_fit_to_rising_counts_is_called_too_stiff():
    found = results(np.arange(22, 80, 3), [50.5] * 20)
    assert found.loc["runs", "p_value"] < 0.001
    assert "too stiff" in found.loc["runs", "reading"]
    assert (found.loc[["serial correlation", "Kolmogorov-Smirnov", "cumulative deviations"], "p_value"] < 0.01).all()
    assert "too low" in found.loc["cumulative deviations", "reading"]


def test_kolmogorov_smirnov_has_the_tail_of_a_brownian_motion_when_nothing_is_fitted():
    expected = np.full(400, 100.0)
    found = results(expected + np.repeat([2, -2], 200), expected, 0)  # 400 too many, in a total with an error of 200
    assert found.loc["Kolmogorov-Smirnov", "p_value"] == pytest.approx(4 * stats.norm.sf(2), abs=0.02)


def test_the_statistics_are_the_textbook_ones():
    expected = np.linspace(20, 60, 400)
    actual = np.random.default_rng(3).poisson(expected)
    found, z = results(actual, expected, 0), (actual - expected) / np.sqrt(expected)
    assert len(found) == 8
    centred, older = z - z.mean(), slice(200, None)
    assert found["statistic"].drop(["chi-square", "signs", "runs"]).to_dict() == pytest.approx(
        {
            "standardised deviations": np.abs(z).max(),
            "serial correlation": (r := centred[1:] @ centred[:-1] / (centred @ centred)),
            "Kolmogorov-Smirnov": np.abs(np.cumsum(actual - expected)).max() / expected.sum(),
            "cumulative deviations": (actual - expected)[older].sum() / np.sqrt(expected[older].sum()),
            "Theil's coefficient": theil(actual, expected),
        }
    )
    assert found.loc["serial correlation", "p_value"] == pytest.approx(stats.norm.sf(r * 20), abs=0.05)
    assert theil([1, 2, 2], [0, 3, 4]) == pytest.approx(6**0.5 / (3 + 5))


def test_tests_that_fitting_would_blunt_still_reject_a_true_law_as_often_as_they_claim():
    random, ages = np.random.default_rng(11), np.arange(40, 60)
    rejected = []
    for _ in range(150):
        counts = pd.DataFrame({"age": ages, "events": random.poisson(np.exp(0.08 * ages)), "exposure": 1000})
        rejected.append(graduate(counts, "GM(0,3)").tests.set_index("test")["p_value"] < 0.3)
    shares = pd.DataFrame(rejected).mean()[["serial correlation", "Kolmogorov-Smirnov", "cumulative deviations"]]
    np.testing.assert_allclose(shares, 0.3, atol=3 * np.sqrt(0.3 * 0.7 / 150))
