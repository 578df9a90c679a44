"""The steps of a report, run in order in one kernel, so that each works on what the last handed on."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nbformat.v4 import new_code_cell, new_notebook, new_output
from papermill.parameterize import parameterize_notebook

from msmodel.display import as_html
from msmodel.report.display import MARK
from msmodel.report.kernel import execute_joined
from msmodel.report.notebooks import Notebook


@dataclass(frozen=True)
class Executed:
    """`assumptions` are those that the last step had, and `edits` say what each step changed."""

    steps: list[Notebook]
    assumptions: list[tuple[str, str, str]]
    warnings: list[str]
    edits: list[str]


def run_steps(
    notebooks: list[Notebook], parameters: dict[str, Any], sections: Collection[str], progress: bool = False
) -> Executed:
    """Run the steps that a study with these `sections` needs. Each other one gives its reason in place of results."""
    reasons = {each.path: [why for key, why in each.needs.items() if key not in sections] for each in notebooks}
    wanted = [each for each in notebooks if not reasons[each.path]]
    study, overrides = Path(parameters["study"]), parameters["overrides"]
    parts, captions = [_between(study, f"begin({str(study)!r}, {overrides!r})")], ["Reading and fitting"]
    for place, each in enumerate(wanted, start=1):
        opening = _between(each.path, f"start_step({each.path.stem[3:]!r}, {str(each.path.parent)!r})")
        parts += [opening, _with_parameters(each, parameters), _between(each.path, "end_step()")]
        captions += ["", f"[{place}/{len(wanted)}] {each.path.stem}", ""]
    first, *middle, last = execute_joined([*parts, _between(study, "finish()")], [*captions, ""], progress)
    if progress and (unwanted := [each.path.stem for each in notebooks if reasons[each.path]]):
        print(f"  Not needed: {', '.join(unwanted)}", flush=True)

    done = {}
    for step, closing in zip(middle[1::3], middle[2::3], strict=True):
        # What was found as the step closed bears on all of its page, so it goes at the top.
        top = next(cell for cell in step.content.cells if "injected-parameters" in cell.metadata.get("tags", ()))
        top.outputs += closing.content.cells[0].outputs
        done[step.path] = step
    steps = [done.get(each.path) or _not_run(each, reasons[each.path][0]) for each in notebooks]
    ((summary, _),) = last.marked("summary")
    cautions = [text for each in (first, *steps) for text, _ in each.marked("warning")]
    return Executed(steps, list(map(tuple, summary["assumptions"])), cautions, summary["edits"])


def _between(path: Path, call: str) -> Notebook:
    return Notebook(path, new_notebook(cells=[new_code_cell(f"from msmodel.report import handover\nhandover.{call}")]))


def _with_parameters(notebook: Notebook, parameters: dict[str, Any]) -> Notebook:
    content = new_notebook(metadata={**notebook.content.metadata, "papermill": {}})
    content.cells = [
        type(cell)(cell, metadata=type(cell)({"tags": [], **cell.metadata})) for cell in notebook.content.cells
    ]
    return Notebook(notebook.path, parameterize_notebook(content, parameters, kernel_name="python3", language="python"))


def _not_run(notebook: Notebook, reason: str) -> Notebook:
    data = {"text/plain": reason, "text/html": f"<p>{as_html(reason)}</p>"}
    stop = new_code_cell(outputs=[new_output("display_data", data, metadata={MARK: {"stop": reason}})])
    content = new_notebook()
    content.cells = [*[cell for cell in notebook.content.cells if cell.cell_type == "markdown"][:1], stop]
    return Notebook(notebook.path, content)
