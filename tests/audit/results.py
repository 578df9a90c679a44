"""What each step makes of a study, worked out when first asked for, and how two sets of results are compared."""

import io
import json
import warnings
from contextlib import contextmanager, redirect_stdout
from functools import cached_property
from unittest.mock import patch

import numpy as np
import pandas as pd

import msmodel as ms
from msmodel import bundled
from msmodel.errors import ModelWarning
from msmodel.pricing import sensitivities
from msmodel.risk import premium_risk, simulate
from msmodel.study.sources import sourced_assumptions

NOTEBOOKS = {"capital": "09_capital.ipynb", "review": "10_review.ipynb"}


class Fault(AssertionError):
    """Something that must always hold does not."""


def require_close(found, expected, what, rel=1e-7, slack=0.0):
    """`rel` is a share of the largest figure, since a reserve or a profit may be near 0."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        raise Fault(f"{what}: {found.shape} figures, and not {expected.shape}")
    allowed = rel * np.nanmax(np.abs(expected), initial=0) + slack + 1e-7
    if (wrong := ~((np.abs(found - expected) <= allowed) | (np.isnan(found) & np.isnan(expected)))).any():
        raise Fault(f"{what}: {found[wrong][:3].tolist()}, and not {expected[wrong][:3].tolist()}")


@contextmanager
def remarks_into(remarks):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            yield
        finally:
            remarks.update(str(each.message) for each in caught if issubclass(each.category, ModelWarning))


def _numbers(*tables):
    frames = [pd.DataFrame(each).select_dtypes(["number", "bool"]) for each in tables if each is not None]
    return np.concatenate([np.empty(0), *(each.to_numpy(float).ravel() for each in frames)])


def _tables_saved_by(notebook, study):
    """For the steps whose method is in their notebook. Its figures are not painted."""
    cells = json.loads((bundled.root() / "notebooks" / notebook).read_text(encoding="utf-8"))["cells"]
    _, *code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    names = {"study": study, "overrides": {}, "out": study.parent / "out"}
    with patch("msmodel.charts.Chart.png", lambda *_: b""), redirect_stdout(io.StringIO()):
        for cell in code:
            exec(cell, names)
    return [pd.read_csv(path) for path in sorted((study.parent / "out" / "tables").glob("*.csv"))]


class Results:
    def __init__(self, study):
        self.study = study

    def parts(self, policies=None):
        study = self.study
        return study.model, study.contract, study.policies if policies is None else policies, study.basis

    @cached_property
    def prices(self):
        return ms.price(*self.parts())

    @cached_property
    def reserves(self):
        return ms.reserve(*self.parts()).reserves

    @cached_property
    def value(self):
        return ms.value(*self.parts(), terms=self.study.profit)

    @cached_property
    def profits(self):
        return self.study.profit and ms.profit_test(*self.parts(), self.study.profit)

    @cached_property
    def scenarios(self):
        return sensitivities(*self.parts(), self.study.scenarios, terms=self.study.profit)

    @property
    def _risk(self):
        return {key: getattr(self.study.risk, key) for key in ("simulations", "seed")} | {
            "uncertainty": self.study.uncertainty
        }

    @cached_property
    def simulation(self):
        return simulate(*self.parts(), economy=self.study.economy, **self._risk)

    @cached_property
    def premium_risk(self):
        return premium_risk(*self.parts(), confidence=self.study.risk.confidence, **self._risk)

    def money(self):
        """The main figures, each of which is an amount."""
        columns = ["single_premium", "net_premium", "premium", "reserve"]
        found = {
            "prices": self.prices.premiums[columns],
            "benefits": self.prices.by_benefit.iloc[:, 1:].sort_index(axis=1),
        }
        if self.profits:
            found["profits"] = self.profits.summary[["premium", "npv", "pv_premiums"]]
        if self.study.scenarios:
            found["sensitivities"] = self.scenarios.summary.filter(regex="net_premium|reserve|npv|best")
        return {name: table.to_numpy(float) for name, table in found.items()}

    def step(self, name):
        """All the figures of one step."""
        study = self.study
        if name == "data":
            fits = [table for fit in study.fits.values() for table in (fit.parameters, fit.covariance)]
            expected = [table for each in study.actual_expected.values() for table in each.values()]
            return _numbers(study.experience, *fits, *expected, study.policy_extract.reconciliation)
        if name == "prices":
            return _numbers(self.prices.premiums, self.prices.by_benefit)
        if name == "profits":
            return _numbers(self.profits.summary, self.profits.totals) if self.profits else np.empty(0)
        if name == "reserves":
            return _numbers(self.reserves)
        if name == "scenarios":
            return _numbers(self.scenarios.summary, *(each.premiums for each in study.comparisons.values()))
        if name == "risk":
            found = [self.simulation.simulations, self.simulation.measures(study.risk.confidence)]
            if study.actual_results is not None:
                found.append(self.simulation.monitor(study.actual_results, study.risk.actual.period))
            return _numbers(*found)
        if name in NOTEBOOKS:
            return _numbers(*_tables_saved_by(NOTEBOOKS[name], study.path))
        return np.frombuffer(repr((study.title, [line[2] for line in sourced_assumptions(study)])).encode(), np.uint8)
