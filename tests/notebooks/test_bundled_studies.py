import subprocess
import sys

import nbformat
import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled

NOTEBOOKS = sorted(bundled.root().glob("notebooks/*.ipynb"))
STEPS = [path.stem for path in NOTEBOOKS if path.stem[0].isdigit()]
RESULTS = {
    "rates": ["rate"],
    "occupancy": ["probability"],
    "premiums": ["single_premium", "premium_annuity", "net_premium"],
    "reserves": ["reserve", "sd"],
    "sensitivity": ["net_premium"],
    "risk_simulations": ["pv_benefits", "pv_premiums"],
}


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
@pytest.mark.parametrize("name", bundled.studies())
def test_a_bundled_study_runs_through_every_step(run_cells, tmp_path, monkeypatch, name):
    # To save time the steps share their fits, and of the nine like designs only the fullest has its figures painted.
    study = ms.load_study(name)
    monkeypatch.setattr("msmodel.study.load_study", lambda *_: study.with_overrides({}))
    if name.endswith("aci") and name != "reaci":
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    for step in STEPS:
        run_cells(step, name)
    tables = {table: pd.read_csv(tmp_path / "tables" / f"{table}.csv") for table in RESULTS}
    for table, columns in RESULTS.items():
        assert len(tables[table]) and np.isfinite(tables[table][columns]).all(axis=None), table

    premiums = ms.price(study.model, study.contract, study.policies, study.basis).premiums
    assert tables["premiums"].net_premium.tolist() == pytest.approx(premiums.net_premium.tolist())


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_alone_under_plain_papermill(path, tmp_path):
    parameters = ["-p", "study", "starter", "-p", "overrides", "basis.interest=0.03", "-p", "out", "results"]
    command = [sys.executable, "-m", "papermill", path, "executed.ipynb", *parameters]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    cells = [cell for cell in nbformat.read(tmp_path / "executed.ipynb", 4).cells if cell.cell_type == "code"]
    assert any("data" in output for cell in cells for output in cell.outputs)
    assert path.stem not in STEPS or any((tmp_path / "results" / "tables").glob("*.csv"))
