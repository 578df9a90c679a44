"""Each table that the scorecard calls a test must notice a 10% error in the package's results."""

import inspect
import sys
from unittest.mock import Mock

import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled, charts, experience, generator, graduation, pricing, projection, report, risk
from msmodel.generator import embedding, matrices
from msmodel.report import scorecard
from msmodel.report.notebooks import paper_notebooks
from msmodel.report.scores import PLANTED_ERROR, failed

KEPT = pd.read_csv(bundled.root() / "reports/scorecard.csv")
# Labels stay as they are. So does the annuity, or its error would cancel that of the benefits in a premium.
UNCHANGED = {"age", "time", "year", "width", "policy", "premium_annuity"}
FUNCTIONS = {
    projection: ["path_probabilities"],
    experience: ["in_force", "exposure_shares", "backcast", "central_exposure", "actual_expected"],
    experience.SettlementPattern: ["settled", "factor"],
    generator: ["dash_grimshaw"],
    graduation.Fit: ["__call__"],
    matrices.Matrices: ["compare_repairs"],
    risk.Simulation: ["by_period"],
    ms.Basis: ["discount"],
}
ATTRIBUTES = {
    pricing.Prices: ["premiums", "by_benefit"],
    pricing.Reserves: ["reserves"],
    pricing.Profits: ["summary"],
    projection.Projection: ["occupancy"],
    embedding.Embedding: ["logarithm", "eigenvalues"],
    matrices.Matrices: ["rates"],
}


def spoiled(result):
    if isinstance(result, dict):
        return {name: spoiled(each) for name, each in result.items()}
    if isinstance(result, pd.DataFrame):
        return result.assign(
            **{name: spoiled(result[name]) for name in result.select_dtypes("number") if name not in UNCHANGED}
        )
    return result * (1 + PLANTED_ERROR)


def plant(monkeypatch, notebook_globals):
    """Only what the package hands to the notebook is wrong, so that each error is made once."""

    def wrong(function):
        def call(*arguments, **options):
            result = function(*arguments, **options)
            return spoiled(result) if sys._getframe(1).f_globals is notebook_globals else result

        return call

    def attribute(owner, name):
        found = inspect.getattr_static(owner, name, None)
        read = found.__get__ if hasattr(found, "__get__") else lambda self: vars(self)[name]
        return property(wrong(read), lambda self, value: vars(self).update({name: value}))

    for owner, names in FUNCTIONS.items():
        for name in names:
            monkeypatch.setattr(owner, name, wrong(getattr(owner, name)))
    for owner, names in ATTRIBUTES.items():
        for name in names:
            monkeypatch.setattr(owner, name, attribute(owner, name), raising=False)


def draw_nothing(monkeypatch):
    monkeypatch.setattr(charts, "figure", lambda *_, **__: (Mock(), Mock()))
    monkeypatch.setattr(charts, "panels", lambda _, names, *__, **___: (Mock(), [Mock() for _ in names]))
    silent = [(charts, "legend"), (charts, "log_axis_if_wide"), (report, "show"), (report.Scorecard, "redrawn")]
    for owner, name in [*silent, (ms.Model, "plot")]:
        monkeypatch.setattr(owner, name, Mock())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
@pytest.mark.parametrize("notebook", paper_notebooks([]), ids=lambda notebook: notebook.path.stem)
def test_every_test_notices_a_tenth(notebook, monkeypatch):
    tests = set(KEPT.table[KEPT.test & (KEPT.paper == notebook.path.stem)])
    scores, names = {}, {}
    monkeypatch.delenv(scorecard.RECORD, raising=False)
    monkeypatch.setattr(
        scorecard, "emit", lambda *_, score=None, **__: score and scores.update({score["table"]: score})
    )
    draw_nothing(monkeypatch)
    plant(monkeypatch, names)
    for cell in notebook.content.cells:
        if cell.cell_type == "code" and not tests <= set(scores):
            exec(cell.source, names)

    assert tests
    assert [table for table in tests if not failed(scores[table])] == []
    disputed = [score for score in scores.values() if score["class"] == "disagrees" and score["money"]]
    assert [score["table"] for score in disputed if not failed(score)] == []
