"""A folder to start from: a bundled study, the files that it reads, and the notebooks."""

import os
import re
from pathlib import Path

import nbformat

from msmodel import bundled
from msmodel.errors import InputError, suggest
from msmodel.report.notebooks import read_notebook
from msmodel.study import load_study
from msmodel.study.json_schema import SCHEMA_FILE, schema_text

STUDY = "study.toml"
_WORKINGS = "workings"
_BORROWED = "base"  # The folder for what the example takes from other studies.


def copy_example(example: str, folder: Path) -> Path:
    """Fill `folder` and return its study file. Nothing is written if any file is in the way."""
    if example not in (studies := bundled.studies()):
        raise InputError(f'"{example}" is no bundled study. {suggest(example, studies)}')
    folder = folder.expanduser()
    files = {**_study_files(studies[example]), SCHEMA_FILE: schema_text().encode(), **_notebooks()}
    for path in (folder / name for name in files):
        taken = [path] if os.path.lexists(path) else [each for each in path.parents if each.is_file()]
        if taken:
            raise InputError(f"{taken[0]} is in the way, and init replaces nothing. Choose another folder.")
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / STUDY


def _study_files(study: Path) -> dict[str, bytes]:
    inputs = load_study(study).inputs
    top = os.path.commonpath([study.parents[1], *inputs])

    def place(path: Path) -> str:
        own = path.is_relative_to(study.parent)
        return (path.relative_to(study.parent) if own else _BORROWED / path.relative_to(top)).as_posix()

    text = re.sub(
        r'"(\.\./[^"]+)"',
        lambda found: f'"{place(Path(os.path.normpath(study.parent / found[1])))}"',
        study.read_text(encoding="utf-8"),
    )
    return {place(path): path.read_bytes() for path in inputs} | {STUDY: f"#:schema {SCHEMA_FILE}\n{text}".encode()}


def _notebooks() -> dict[str, bytes]:
    """Each points at the new study, and so loses the outputs of the old one."""
    files = {}
    for path in sorted((bundled.root() / "notebooks").glob("*.ipynb")):
        notebook = read_notebook(path).content
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.update(outputs=[], execution_count=None)
            if "parameters" in cell.metadata.get("tags", ()):
                cell.source = re.sub(r'(?m)^study = "[^"]*"', f'study = "../{STUDY}"', cell.source)
                if path.name[0].isdigit():  # Through this folder, a step run in JupyterLab hands its fits on.
                    cell.source = re.sub(r"(?m)^out = None", f'out = "../{_WORKINGS}"', cell.source)
        if path.stem == "tour":
            first = next(cell for cell in notebook.cells if cell.cell_type == "code")
            first.source = (
                f'# The tour needs no files. The other notebooks here read study = "../{STUDY}".\n{first.source}'
            )
        files[f"notebooks/{path.name}"] = (nbformat.writes(notebook) + "\n").encode()
    return files
