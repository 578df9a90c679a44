"""Find the notebooks of a report by file name, and read what their outputs say to the report."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from msmodel import bundled
from msmodel.errors import InputError, suggest, warn
from msmodel.report.display import MARK
from msmodel.report.staging import files_of_report

_STEP_FILES = "[0-9][0-9]_*.ipynb"


@dataclass(frozen=True)
class Notebook:
    path: Path
    content: NotebookNode

    @property
    def page(self) -> str:
        return f"{self.path.stem}.html"

    @property
    def title(self) -> str:
        first = self._opening()[0]
        return first.splitlines()[0].lstrip("# ") if first.startswith("# ") else self.path.stem

    @property
    def summary(self) -> str:
        """The Markdown paragraph under the title."""
        return next((block for block in self._opening() if not block.startswith("#")), "")

    @property
    def has_parameters(self) -> bool:
        return any("parameters" in cell.metadata.get("tags", ()) for cell in self.content.cells)

    @property
    def needs(self) -> dict[str, str]:
        """From the notebook's metadata: each section that a study needs for this step, and what to say without it."""
        return dict(self.content.metadata.get(MARK, {}).get("needs", {}))

    @property
    def idle(self) -> str | None:
        """The reason that the step gave, if it stopped before it had anything to show."""
        marks = (marks_of(output) for cell in self.content.cells for output in cell.get("outputs", ()))
        return next((each for each in marks if each.keys().isdisjoint({"warning", "handed"})), {}).get("stop")

    def marked(self, mark: str) -> Iterator[tuple[Any, NotebookNode]]:
        """Each output that carries this mark, after the mark's value."""
        for cell in self.content.cells:
            for output in cell.get("outputs", ()):
                if mark in (marks := marks_of(output)):
                    yield marks[mark], output

    def _opening(self) -> list[str]:
        text = next((cell.source for cell in self.content.cells if cell.cell_type == "markdown"), "")
        return [block.strip() for block in text.strip().split("\n\n")]


def marks_of(output: NotebookNode) -> dict[str, Any]:
    return output.get("metadata", {}).get(MARK, {})


def read_notebook(path: Path) -> Notebook:
    try:
        return Notebook(path, nbformat.reads(path.read_text(encoding="utf-8-sig"), as_version=4))
    except (OSError, ValueError, AttributeError, nbformat.ValidationError) as error:
        raise InputError(f"{path}: cannot be read as a notebook ({error}). Save it again from JupyterLab.") from None


def workflow_notebooks(study_folder: Path, only: list[str]) -> list[Notebook]:
    """The steps in order. One that lies beside the study, or in `notebooks/` there, replaces ours or adds to them."""
    steps: dict[str, Notebook] = {}
    for folder in (bundled.root() / "notebooks", study_folder / "notebooks", study_folder):
        executed = files_of_report(folder)
        for path in sorted(folder.glob(_STEP_FILES)):
            if path.name in executed:
                continue
            if (notebook := read_notebook(path)).has_parameters:
                steps[path.stem[3:]] = notebook
            else:
                warn(f'{path.name} was not run as a step, because it has no cell tagged "parameters".')
    return _chosen(steps, only, "step of the report")


def paper_notebooks(only: list[str]) -> list[Notebook]:
    paths = sorted((bundled.root() / "notebooks" / "papers").glob("*.ipynb"))
    return _chosen({path.stem: read_notebook(path) for path in paths}, only, "paper")


def _chosen(known: dict[str, Notebook], only: list[str], kind: str) -> list[Notebook]:
    spellings = {
        spelling.casefold(): name
        for name, notebook in known.items()
        for spelling in (name, notebook.path.stem, notebook.path.name, notebook.path.stem.partition("_")[0])
    }
    names = set()
    for asked in (part.strip() for each in only for part in each.split(",")):
        if asked.casefold() not in spellings:
            raise InputError(f'"{asked}" names no {kind}. {suggest(asked, known)}')
        names.add(spellings[asked.casefold()])
    return sorted((known[name] for name in names or known), key=lambda notebook: notebook.path.name)
