from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from msmodel.graduation.goodness import run_tests


def results(actual, expected, parameters=1):
    return run_tests(np.array(actual, float), np.array(expected, float), parameters).set_index("test")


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
    assert results([1, 7, 9, 2, 0], [2, 4, 7, 5, 1]).equals(results([8, 9, 2], [6, 7, 6]))


def test_a_flat_fit_to_rising_counts_is_called_too_stiff():
    found = results(np.arange(41, 61), [50.5] * 20)
    assert found.loc["runs", "p_value"] < 0.001
    assert "too stiff" in found.loc["runs", "reading"]
