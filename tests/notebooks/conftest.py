import json
from contextlib import suppress
from pathlib import Path

import nbformat
import pytest

from msmodel import bundled
from msmodel.report import Step


class Stopped(Exception):
    pass


@pytest.fixture(scope="session")
def released():
    """The code cells of each notebook that `msmodel init` copied under version 0.1.0. Never edit them."""
    cells = json.loads((Path(__file__).parent / "released.json").read_text(encoding="utf-8"))
    return {name: list(map("".join, sources)) for name, sources in cells.items()}


@pytest.fixture(scope="session")
def current():
    notebooks = {path.stem: nbformat.read(path, 4) for path in sorted(bundled.root().glob("notebooks/*.ipynb"))}
    return {name: [cell.source for cell in each.cells if cell.cell_type == "code"] for name, each in notebooks.items()}


@pytest.fixture
def run_cells(tmp_path, monkeypatch, current):
    """Runs a notebook's cells in this process, which is quicker than a kernel. `stopped` holds why it ended early.

    Figures are built, but painted only if `paint`: that takes most of the time.
    """

    def run_cells(notebook, study, paint=False):
        names = {"stopped": None}

        def stop(self, sentence):
            names["stopped"] = sentence
            raise Stopped

        parameters, *cells = current[notebook] if isinstance(notebook, str) else notebook
        with monkeypatch.context() as patch, suppress(Stopped):
            patch.setattr(Step, "stop", stop)
            if not paint:
                patch.setattr("msmodel.charts.Chart.png", lambda *_: b"")
            exec(parameters, names)
            names.update(study=study, out=tmp_path)
            for cell in cells:
                exec(cell, names)
        return names

    return run_cells
