import shutil
import subprocess
import sys
from importlib.metadata import version

import pandas as pd
from typer.testing import CliRunner

from msmodel import bundled
from msmodel.cli import app


def test_help_imports_nothing_heavy(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *command[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "critical_illness" in result.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "IPython", "papermill"}


def test_the_version_is_the_installed_one():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"msmodel {version('msmodel')}\n"


def test_check_says_what_it_understood():
    result = CliRunner().invoke(app, ["check", "disability_income", "--set", "basis.interest=0.0325"])
    assert result.exit_code == 0
    assert all(text in result.stdout for text in ("healthy -> disabled", "3.25%", "ready to run"))


def test_a_misspelt_step_is_refused_before_anything_runs(tmp_path):
    result = CliRunner().invoke(app, ["run", "disability_income", "--only", "prcing", "--out", str(tmp_path / "out")])
    assert result.exit_code == 2
    assert 'Did you mean "pricing"?' in result.output
    assert not list(tmp_path.iterdir())


def test_reproduce_gives_the_scorecard_in_the_repository(msmodel, tmp_path):
    result = msmodel("reproduce", "dickson2006", "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    found = pd.read_csv(tmp_path / "scorecard.csv")
    kept = pd.read_csv(bundled.root() / "reports/scorecard.csv").query("paper == 'dickson2006'")
    columns = ["paper", "table", "class", "cells", "within"]
    assert found[columns].values.tolist() == kept[columns].values.tolist()
    assert (found.worst_error <= found.tolerance).all()
    assert "Misprints found" in (tmp_path / "index.html").read_text(encoding="utf-8")


def test_reproduce_fails_when_a_table_leaves_its_tolerance(tmp_path, monkeypatch):
    papers = shutil.copytree(bundled.root() / "notebooks/papers", tmp_path / "notebooks/papers")
    notebook = papers / "dickson2006.ipynb"
    text = notebook.read_text(encoding="utf-8")
    notebook.write_text(text.replace("100_000", "100_300"), encoding="utf-8")
    monkeypatch.setattr(bundled, "root", lambda: tmp_path)
    result = CliRunner().invoke(app, ["reproduce", "dickson2006", "--out", str(tmp_path / "out")])
    assert result.exit_code == 1
    assert "Outside tolerance: dickson2006, Example 4.4: premium" in result.output
    scores = pd.read_csv(tmp_path / "out/scorecard.csv", index_col="table")
    assert scores.within["Example 4.4: premium and value of benefits"] == 0
