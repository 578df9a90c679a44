import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import pandas as pd
import pytest
import tomli_w

sys.modules.setdefault("rfc3987_syntax", None)  # As the command does: jsonschema would spend two seconds on it.

# Folders, files and tests that count as marked `slow`, by the start of their id under tests/.
SLOW = (
    "browser/",
    "notebooks/",
    "cli/test_run.py",
    "cli/test_wheel.py",
    "cli/test_batch.py::test_a_failed_row",
    "cli/test_batch.py::test_a_changed_input",
    "cli/test_commands.py::test_reproduce",
    "cli/test_init.py::test_a_copied_example",
    "generator/test_panel.py::test_rates_that_change_with_age",
    "generator/test_panel.py::test_the_covariance_is",
    "graduation/test_laws.py::test_fits_reach_the_peak",
    "graduation/test_laws.py::test_sparse_counts",
    "graduation/test_laws.py::test_best_picks",
    "model/test_diagram.py::test_each_move_is_an_arrow",
    "pricing/test_against_scipy.py::test_premiums_reserves_and_their_moments",
    "projection/test_clocks.py::test_discrete_clocks_converge",
    "projection/test_semimarkov.py::test_a_rate_that_ignores_sojourn",
    "projection/test_semimarkov.py::test_portfolio_totals",
    "projection/test_sharing.py::test_a_book_in_parts",
    "projection/test_sharing.py::test_sharing_changes",
    "projection/test_sharing.py::test_surfaces_change",
    "report/test_explorer.py",
    "report/test_kernel.py",
    "risk/test_engines.py::test_each_payments_mean",
    "risk/test_path_benefits.py::test_the_premium_and_the_spread",
    "risk/test_workers.py",
    "study/test_critical_illness.py",
    "test_docs.py::test_a_pages_examples_run",
    "test_notebooks.py::test_a_notebook_gives",
    "test_notebooks.py::test_nbval",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker(pytest.mark.slow)


class Parsed(HTMLParser):
    """A page's tags, and the text that a reader sees with the code hidden."""

    def __init__(self, page):
        super().__init__()
        self.tags, self.text, self.hidden_until = [], "", None
        self.feed(str(page))
        self.close()

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "style" or ("class", "code") in attributes:
            self.hidden_until = tag

    def handle_endtag(self, tag):
        if tag == self.hidden_until:
            self.hidden_until = None

    def handle_data(self, data):
        self.text += "" if self.hidden_until else data


@pytest.fixture
def parsed():
    return Parsed


@pytest.fixture(scope="session")
def odd_study(tmp_path_factory):
    """A study whose title, states, scenarios, benefit and policy ids look like markup, formulas or TeX."""
    folder = tmp_path_factory.mktemp("odd")
    # As TeX the last has a double subscript, so a plot that took it for a formula would fail.
    script, formula, tex = texts = ["<script>alert(1)</script>", "=1+1", "$5_a_b $6"]
    policies = pd.DataFrame({"policy": texts, "age": [40, 45, 50], "*kind*": texts})
    policies.to_csv(folder / "policies.csv", index=False)
    counts = pd.DataFrame({"from": tex, "to": formula, "age": range(35, 65), "exposure": 1000})
    counts.assign(events=[10 + age // 2 + age * 7 % 5 for age in range(30)]).to_csv(folder / "counts.csv", index=False)
    study = {
        "title": " ".join(texts) + " </style></title>",
        "states": [tex, formula, script],
        "data": [{"kind": "counts", "file": "counts.csv"}],
        "transitions": {f"{tex} -> {formula}": {"fit": "GM(0,2)"}, f"{tex}, {formula} -> {script}": 0.01},
        "contract": {"term": 5, "benefits": {script: {"while_in": [formula], "amount": 1000}}},
        "basis": {"interest": 0.03, "expenses": {"initial": 10}},
        "policies": {"file": "policies.csv"},
        "sensitivities": {text: {"interest": place / 100} for place, text in enumerate(texts)},
        "profit": {"target": {"margin": 0.1}},
        "risk": {"simulations": 50, "seed": 1},
        "sources": {"basis": formula, "contract": script},
    }
    (folder / "study.toml").write_text(tomli_w.dumps(study), encoding="utf-8")
    return SimpleNamespace(path=folder / "study.toml", title=study["title"], texts=texts)
