import numpy as np
import pandas as pd
import pytest

from msmodel.report import Scorecard, scorecard


@pytest.fixture
def score(monkeypatch):
    def scored(published, computed, tolerance, **options):
        scores = []
        monkeypatch.setattr(scorecard, "emit", lambda data, score: scores.append(score))
        cells = pd.DataFrame({"published": published, "computed": computed})
        Scorecard("paper").compare("Table 1", cells, tolerance, **options)
        return [scores[0][name] for name in ("cells", "within", "worst_error", "tolerance", "left_out")]

    return scored


def test_the_worst_cell_is_the_one_that_uses_most_of_its_tolerance(score):
    assert score([100, 1], [101, 1.5], [2, 0.25]) == [2, 1, 0.5, 0.25, 0]


def test_a_relative_error_is_a_share_of_the_published_value(score):
    assert score([200, 0], [201, 0], 0.01, relative=True) == [2, 2, 0.005, 0.01, 0]


def test_a_value_that_was_not_computed_fails(score):
    assert score([1, 2], [1, np.nan], 0.1) == [2, 1, None, 0.1, 0]


def test_a_misprinted_cell_is_left_out_and_counted(score):
    assert score([1, 20], [1, 2], 0.1, leave_out=[False, True]) == [1, 1, 0, 0.1, 1]
