"""Each notebook's saved outputs are a regression test, which nbval checks strictly."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted([*ROOT.glob("notebooks/[0-9]*.ipynb"), *ROOT.glob("notebooks/papers/*.ipynb")])
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def nbval(path, *options):
    # Other plugins, and a grammar of URLs that no notebook needs, would take most of the time to start.
    start = "import sys, pytest; sys.modules['rfc3987_syntax'] = None; sys.exit(pytest.main())"
    plugins = ["-p", "nbval.plugin", "-p", "no:cacheprovider", "--nbval", "--nbval-current-env"]
    command = [sys.executable, "-c", start, *plugins, *options, path.name]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return subprocess.run(command, cwd=path.parent, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("path", [*NOTEBOOKS, ROOT / "notebooks/tour.ipynb"], ids=lambda path: path.stem)
def test_a_notebook_gives_its_saved_outputs(path):
    result = nbval(path)
    assert result.returncode == 0, result.stdout


@each_notebook
def test_a_notebook_is_saved_clean_with_no_cell_excused(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert [tag for cell in cells for tag in cell.metadata.get("tags", [])] == ["parameters"]
    assert not any("NBVAL_" in cell.source for cell in cells)
    outputs = [output for cell in cells for output in cell.outputs]
    assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in outputs)
    assert all(output.metadata["image/png"]["alt"] for output in outputs if "image/png" in output.get("data", {}))
    assert str(ROOT / "data") not in path.read_text(encoding="utf-8")


def test_nbval_fails_when_the_premium_moves_by_a_tenth_of_a_percent(tmp_path):
    """Only the net premium moves: the notebook, its study and every other column stay as they were."""
    path = Path(shutil.copy(ROOT / "notebooks" / "05_pricing.ipynb", tmp_path))
    notebook = nbformat.read(path, 4)
    parameters = next(cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    parameters.source += """
import msmodel.pricing

def price_with_a_fault(*arguments, price=msmodel.pricing.price, **options):
    result = price(*arguments, **options)
    result.premiums["net_premium"] *= 1.001
    return result

msmodel.pricing.price = price_with_a_fault
"""
    nbformat.write(notebook, path)
    result = nbval(path, "--exitfirst")
    assert result.returncode == 1
    assert "Cell outputs differ" in result.stdout
    assert "Cell execution caused an exception" not in result.stdout
    assert re.search(r"\d+ failed, \d+ passed", result.stdout)
