from contextlib import suppress

import nbformat
import pytest

from msmodel import bundled
from msmodel.report import Step


class Stopped(Exception):
    pass


@pytest.fixture
def run_cells(tmp_path, monkeypatch):
    """Runs a notebook in this process, which is quicker than a kernel. `stopped` holds its reason for ending early."""

    def run_cells(notebook, study):
        names = {"stopped": None}

        def stop(self, sentence):
            names["stopped"] = sentence
            raise Stopped

        monkeypatch.setattr(Step, "stop", stop)
        with suppress(Stopped):
            for cell in nbformat.read(bundled.root() / "notebooks" / f"{notebook}.ipynb", 4).cells:
                if cell.cell_type == "code":
                    exec(cell.source, names)
                if "parameters" in cell.metadata.get("tags", []):
                    names.update(study=study, out=tmp_path)
        return names

    return run_cells
