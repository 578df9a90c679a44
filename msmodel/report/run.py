"""From a study to its report, and from the papers' notebooks to the scorecard."""

import os
import platform
import re
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from msmodel.report.kernel import execute
from msmodel.report.notebooks import Notebook, paper_notebooks, workflow_notebooks
from msmodel.report.pages import files_written, write_pages
from msmodel.report.scorecard import COLUMNS
from msmodel.report.staging import sha256, staged
from msmodel.report.step import collected_warnings
from msmodel.report.workbook import WORKBOOK, write_workbook

SCORECARD = "scorecard.csv"
_ANSWER = "Premiums"
_LIBRARIES = ("msmodel", "numpy", "scipy", "pandas", "numba", "statsmodels", "matplotlib", "papermill")


def run_study(source: str, out: Path | None, only: list[str], overrides: list[str]) -> tuple[Path, list[str]]:
    """Write the study's report, showing progress. Return its folder and its warnings."""
    from msmodel.study import load_study

    with collected_warnings() as cautions:
        study = load_study(source, overrides)
        path = study.path.absolute()
        notebooks = workflow_notebooks(path.parent, only)
        assumptions = study.describe()
    out = out or Path("reports") / (path.parent.name if path.stem == "study" else path.stem)
    record = {
        "title": study.title,
        "study": path.name,
        "overrides": study.overrides,
        "seed": study.risk.seed,  # No step draws random numbers.
        "inputs": {_relative(each, path.parent): sha256(each) for each in study.inputs},
        **_provenance(notebooks),
    }
    print(study.title, flush=True)
    for notebook in notebooks:
        if notebook.path.parent in (path.parent, path.parent / "notebooks"):
            print(f"  using {notebook.path}")
    with staged(out, record, [WORKBOOK, *files_written(notebooks)]) as folder:
        executed = _execute_into(folder, notebooks, study=str(path), overrides=overrides)
        cautions += [text for notebook in executed for text, _ in notebook.marked("warning")]
        record["warnings"] = cautions = list(dict.fromkeys(cautions))
        facts = [*assumptions, *(("Warning", text) for text in cautions)]
        tables = write_workbook(folder, study.title, facts, [each.path.stem[3:] for each in executed])
        sections = _front_sections(executed)
        answer = {_ANSWER: sections.pop(_ANSWER)} if _ANSWER in sections else {}
        write_pages(
            folder,
            study.title,
            executed,
            "study.html",
            record=record,
            answer=answer,
            sections=sections,
            assumptions=assumptions,
            tables=tables,
        )
    return out, cautions


def reproduce_papers(only: list[str], out: Path) -> pd.DataFrame:
    """Run the papers' notebooks, write the scorecard and its page, and return the scorecard."""
    notebooks = paper_notebooks(only)
    record = _provenance(notebooks)
    with staged(out, record, [SCORECARD, *files_written(notebooks)]) as folder:
        executed = _execute_into(folder, notebooks)
        scores = [score for notebook in executed for score, _ in notebook.marked("score")]
        scorecard = pd.DataFrame(scores, columns=COLUMNS)
        scorecard.to_csv(folder / SCORECARD, index=False, lineterminator="\n", float_format="%.3g")
        write_pages(folder, "Published results, reproduced", executed, "papers.html", record=record, scores=scores)
    return scorecard


def _execute_into(folder: Path, notebooks: list[Notebook], **parameters: Any) -> list[Notebook]:
    executed = execute(notebooks, {**parameters, "out": str(folder)}, progress=True)
    for notebook in executed:
        for cell in notebook.content.cells:
            if "injected-parameters" in cell.metadata.get("tags", ()):
                # The staging folder is about to go, and a reader who runs this copy should not write to it.
                cell.source = re.sub(r"(?m)^out = .*$", "out = None", cell.source)
    return executed


def _front_sections(notebooks: list[Notebook]) -> dict[str, dict[str, Any]]:
    sections: dict[str, dict[str, Any]] = {}
    for notebook in notebooks:
        for heading, output in notebook.marked("front"):
            sections.setdefault(heading, {"notebook": notebook, "outputs": []})["outputs"].append(output)
    return sections


def _provenance(notebooks: list[Notebook]) -> dict[str, Any]:
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}},
        "notebooks": {notebook.path.name: sha256(notebook.path) for notebook in notebooks},
    }


def _relative(path: Path, folder: Path) -> str:
    same_drive = path.absolute().anchor == folder.anchor
    return Path(os.path.relpath(path, folder) if same_drive else path).as_posix()
