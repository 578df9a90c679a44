"""`python -m msmodel.report.refresh FILE...` runs notebooks with their defaults and saves their outputs in place."""

import sys
from pathlib import Path

import nbformat

from msmodel.errors import InputError
from msmodel.report.kernel import NotebookError, execute
from msmodel.report.notebooks import read_notebook


def refresh(paths: list[Path]) -> None:
    for notebook in execute([read_notebook(path.absolute()) for path in paths], {}, progress=True):
        for cell in notebook.content.cells:
            for output in cell.get("outputs", ()):
                if output.get("name") == "stderr":
                    # Such text names files on this machine, and nbval would compare it.
                    raise NotebookError(f"{notebook.path} was not saved, because it wrote to stderr:\n{output.text}")
        nbformat.write(notebook.content, notebook.path)


if __name__ == "__main__":
    try:
        refresh([Path(name) for name in sys.argv[1:]])
    except (InputError, NotebookError) as error:
        sys.exit(str(error))
