import ast
import importlib
import subprocess
import sys

import nbformat
import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled

NOTEBOOKS = sorted(bundled.root().glob("notebooks/*.ipynb"))
PAPERS = sorted(bundled.root().glob("notebooks/papers/*.ipynb"))
STEPS = [path.stem for path in NOTEBOOKS if path.stem[0].isdigit()]
SUBMODULES = ["charts", "experience"]
RESULTS = {
    "rates": ["rate"],
    "occupancy": ["probability"],
    "premiums": ["single_premium", "premium_annuity", "net_premium"],
    "reserves": ["reserve", "sd"],
    "sensitivity": ["net_premium"],
    "risk_simulations": ["pv_benefits", "pv_premiums"],
}
# nbval paints the figures of the notebooks' own studies. These have the figures that those lack.
PAINTED = {"long_term_care": ["03_generator"], "dementia_panel": ["03_generator"], "profit_test": ["05_pricing"]}
# Nine designs of one product share their data and their laws, so the fullest alone goes through the early steps.
LIKE_DESIGNS = [name for name in bundled.studies() if name.endswith("aci") and name != "reaci"]

pytestmark = pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")


def share_study(monkeypatch, name):
    """As in a report, the steps share one study and its fits. A few scenarios reach all of a simulation."""
    study = ms.load_study(name, {"risk.simulations": 40})
    if "capital" in study.document:
        study = study.with_overrides({"capital.simulations": 40})
    monkeypatch.setattr("msmodel.study.load_study", lambda *_: study)


def read(folder, table):
    return pd.read_csv(folder / "tables" / f"{table}.csv")


@pytest.mark.parametrize("name", [name for name in bundled.studies() if name not in LIKE_DESIGNS])
def test_a_bundled_study_runs_through_every_step_and_the_steps_agree(run_cells, tmp_path, monkeypatch, name):
    share_study(monkeypatch, name)
    for step in STEPS:
        names = run_cells(step, name, paint=step in PAINTED.get(name, ()))
        no_key_rates = (name, step) == ("graded_care", "06_sensitivity")  # It has a lifetime limit.
        if "check" in names or (step[:2] in ("03", "04", "05", "06", "07") and not no_key_rates):
            assert names["check"].holds, (step, names["check"].table)  # scipy, statsmodels or NumPy, by hand
    tables = {table: read(tmp_path, table) for table in RESULTS}
    if "reserve_std_error" in tables["reserves"]:  # A simulated reserve needs lives in its state.
        tables["reserves"] = tables["reserves"].query("probability > 0")
    for table, columns in RESULTS.items():
        assert len(tables[table]) and np.isfinite(tables[table][columns]).all(axis=None), table

    # The simulation shares no solver with the price. Its draws of the rates may move the mean by a little.
    premiums, simulated = tables["premiums"], tables["risk_simulations"]["pv_benefits"]
    exact = (premiums["single_premium"] * premiums.get("count", 1)).sum()
    assert abs(simulated.mean() - exact) < 4 * simulated.sem() + 0.02 * exact


@pytest.mark.parametrize("name", LIKE_DESIGNS)
def test_a_like_design_is_priced_and_its_reserve_is_0_at_issue_and_at_the_end(run_cells, tmp_path, name):
    assert run_cells("05_pricing", name)["check"].holds
    reserves = read(tmp_path, "reserves").query("state == 'healthy'").groupby("policy")["reserve"]
    assert (read(tmp_path, "premiums")["net_premium"] > 0).all()
    assert [*reserves.first(), *reserves.last()] == pytest.approx([0] * 2 * reserves.ngroups, abs=0.01)


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("sickness_histories", "01 02 03 04 05 06 07 ex"),
        ("profit_test", "04 05"),
        ("dementia_panel", "02 03"),
        ("long_term_care", "03"),
        ("aci", "06"),
    ],
)
def test_the_notebooks_that_the_first_release_copied_still_run(run_cells, released, tmp_path, monkeypatch, name, steps):
    share_study(monkeypatch, name)
    for notebook, cells in released.items():
        if notebook[:2] in steps.split():
            assert run_cells(cells, name)["stopped"] is None
    assert any((tmp_path / "tables").glob("*.csv"))


@pytest.mark.parametrize("path", [*NOTEBOOKS, *PAPERS], ids=lambda path: path.stem)
def test_a_notebook_imports_public_names_only(path):
    code = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    for node in ast.walk(ast.parse("\n".join(code))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("msmodel"):
            public = {*importlib.import_module(node.module).__all__, *SUBMODULES * (node.module == "msmodel")}
            assert {each.name for each in node.names} <= public, node.module


def test_a_notebook_runs_alone_under_plain_papermill(tmp_path):
    """nbval runs each of the others alone."""
    parameters = ["-p", "study", "disability_income", "-p", "overrides", "basis.interest=0.03", "-p", "out", "results"]
    command = [sys.executable, "-m", "papermill", bundled.root() / "notebooks/05_pricing.ipynb", "done.ipynb"]
    result = subprocess.run([*command, *parameters], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "interest of 3% a year" in nbformat.writes(nbformat.read(tmp_path / "done.ipynb", 4))
    assert len(read(tmp_path / "results", "premiums")) == 1
