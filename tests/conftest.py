from html.parser import HTMLParser
from types import SimpleNamespace

import pandas as pd
import pytest
import tomli_w

# Folders, files and tests that count as marked `slow`, by the start of their id under tests/.
SLOW = (
    "browser/",
    "notebooks/",
    "cli/test_run.py",
    "cli/test_wheel.py",
    "cli/test_batch.py::test_a_failed_row",
    "cli/test_batch.py::test_a_changed_input",
    "cli/test_commands.py::test_reproduce",
    "report/test_kernel.py",
    "risk/test_workers.py",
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
