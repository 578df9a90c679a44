import json
import sys

import pytest
from nbformat.v4 import new_code_cell, new_notebook

from msmodel.report import kernel
from msmodel.report.notebooks import Notebook


def run(folder, *sources):
    content = new_notebook(cells=[new_code_cell(source) for source in sources])
    (executed,) = kernel.execute([Notebook(folder / "07_mine.ipynb", content)], {})
    return executed


def printed(notebook):
    return ["".join(output.get("text", "") for output in cell.outputs).strip() for cell in notebook.content.cells]


def test_notebooks_run_on_this_interpreter_whatever_the_users_kernel_is_and_a_start_is_retried(tmp_path, monkeypatch):
    users = tmp_path / "kernels" / "python3"
    users.mkdir(parents=True)
    (users / "kernel.json").write_text(
        json.dumps({"argv": ["no-such-python"], "display_name": "", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    commands = iter([[sys.executable, "-c", "pass"], kernel.kernel_command()])
    monkeypatch.setattr(kernel, "kernel_command", lambda: next(commands))
    assert printed(run(tmp_path, "import sys; print(sys.prefix)")) == [sys.prefix]


def test_a_fault_names_the_notebook_and_its_cell(tmp_path):
    with pytest.raises(kernel.NotebookError, match=r"(?s)07_mine.ipynb failed with ZeroDivisionError.*1 / 0"):
        run(tmp_path, "1 / 0")


def test_a_stopped_step_skips_its_cells_until_it_starts_afresh_and_warns_once(tmp_path):
    start = "from msmodel.report import Step; step = Step('mine', 'disability_income')"
    warn = "from msmodel.errors import warn; warn('Thin data.'); warn('Thin data.')"
    notebook = run(tmp_path, start, warn, "step.stop('No data.')", "1 / 0", start, "print('again')")
    assert printed(notebook)[3:] == ["Skipped. No data.", "", "again"]
    assert [text for text, _ in notebook.marked("warning")] == ["Thin data."]


def test_a_notebooks_progress_bar_is_passed_on_and_not_kept(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(kernel.tqdm, "set_postfix_str", lambda self, text: shown.append(text))
    executed = run(tmp_path, r'import sys; print("\rLives: 40%|##  | 5 s left", end="", file=sys.stderr); print("a")')
    assert shown == ["Lives: 40%, 5 s left"]
    assert printed(executed) == ["a"]
