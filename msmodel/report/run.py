"""From a study to its report, and from the papers' notebooks to the scorecard."""

import os
import platform
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from msmodel import bundled
from msmodel.report.kernel import execute
from msmodel.report.notebooks import Notebook, paper_notebooks, workflow_notebooks
from msmodel.report.pages import files_written, write_pages
from msmodel.report.scorecard import COLUMNS
from msmodel.report.sequence import run_steps
from msmodel.report.staging import sha256, staged
from msmodel.report.step import collected_warnings
from msmodel.report.workbook import WORKBOOK, write_workbook

if TYPE_CHECKING:
    from msmodel.study.study import Study

SCORECARD = "scorecard.csv"
_LIBRARIES = ("msmodel", "numpy", "scipy", "pandas", "numba", "statsmodels", "matplotlib", "papermill")


@dataclass(frozen=True)
class Job:
    """All that is needed to write one study's report, here or on another machine."""

    study: Path
    overrides: list[str]
    notebooks: list[Notebook]
    record: dict[str, Any]
    inputs: list[Path]
    cautions: list[str]
    sections: frozenset[str]

    @property
    def files(self) -> list[str]:
        return [WORKBOOK, *files_written(self.notebooks)]


def run_study(source: str, out: Path | None, only: list[str], overrides: list[str]) -> tuple[Path, list[str]]:
    """Write the study's report, showing progress. Return its folder and its warnings."""
    job = prepare(source, only, overrides)
    out = out or Path("reports") / study_name(job.study)
    print(job.record["title"], flush=True)
    for notebook in job.notebooks:
        if notebook.path.parent in (job.study.parent, job.study.parent / "notebooks"):
            print(f"  using {notebook.path}")
    with staged(out, job.record, job.files) as folder:
        write_report(job, folder, progress=True)
    return out, job.record["warnings"]


def study_name(path: Path) -> str:
    return path.parent.name if path.stem == "study" else path.stem


def prepare(source: str, only: list[str], overrides: list[str]) -> Job:
    """Check the study's keys and find its steps. Its files are read, and its laws fitted, once, in the kernel."""
    from msmodel.study import load_study

    with collected_warnings() as cautions:
        study = load_study(source, overrides)
        notebooks = workflow_notebooks(study.path.absolute().parent, only)
    record = record_of(study, notebooks)
    return Job(study.path.absolute(), overrides, notebooks, record, study.inputs, cautions, frozenset(study.document))


def record_of(study: "Study", notebooks: list[Notebook]) -> dict[str, Any]:
    """What a report's results depend on."""
    return {
        "title": study.title,
        "study": study.path.name,
        "overrides": study.overrides,
        "seed": study.risk.seed,
        "inputs": {_relative(each, study.path.absolute().parent): sha256(each) for each in study.inputs},
        **provenance(notebooks),
    }


def write_report(job: Job, folder: Path, copy: Path | None = None, progress: bool = False) -> None:
    """Fill `folder`, and add the warnings to the job's record. The notebooks read the study's `copy`, if given."""
    record = job.record
    parameters = {"study": str(copy or job.study), "overrides": job.overrides}
    run = run_steps(job.notebooks, {**parameters, "out": str(folder)}, job.sections, progress)
    _show_parameters(run.steps, {**parameters, "study": str(job.study)})
    record["warnings"] = cautions = list(dict.fromkeys([*job.cautions, *run.warnings]))
    record["edits"] = run.edits
    facts = [*run.assumptions, *(("Warning", text) for text in cautions)]
    tables = write_workbook(folder, record["title"], facts, [each.path.stem[3:] for each in run.steps])
    write_pages(folder, record["title"], run.steps, "study.html", record=record, facts=run.assumptions, tables=tables)


def reproduce_papers(only: list[str], out: Path) -> pd.DataFrame:
    """Run the papers' notebooks, write the scorecard and its page, and return the scorecard."""
    notebooks = paper_notebooks(only)
    record = provenance(notebooks)
    with staged(out, record, [SCORECARD, *files_written(notebooks)]) as folder:
        executed = execute(notebooks, {"out": str(folder)}, progress=True)
        _show_parameters(executed, {})
        scores = [score for notebook in executed for score, _ in notebook.marked("score")]
        scorecard = pd.DataFrame(scores, columns=COLUMNS)
        scorecard.to_csv(folder / SCORECARD, index=False, lineterminator="\n", float_format="%.3g")
        write_pages(folder, "Published results, reproduced", executed, "papers.html", record=record, scores=scores)
    return scorecard


def _show_parameters(executed: list[Notebook], shown: dict[str, Any]) -> None:
    """Replace the parameters in executed notebooks, which name folders that are about to go."""
    lines = [f"{name} = {value!r}" for name, value in {**shown, "out": None}.items()]
    for notebook in executed:
        for cell in notebook.content.cells:
            if "injected-parameters" in cell.metadata.get("tags", ()):
                cell.source = "\n".join(["# Parameters", *lines])


def provenance(notebooks: list[Notebook]) -> dict[str, Any]:
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}},
        "source": bundled.source_hash(),
        "notebooks": {notebook.path.name: sha256(notebook.path) for notebook in notebooks},
    }


def _relative(path: Path, folder: Path) -> str:
    same_drive = path.absolute().anchor == folder.anchor
    return Path(os.path.relpath(path, folder) if same_drive else path).as_posix()
