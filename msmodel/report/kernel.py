"""Run notebooks with papermill, side by side or in one kernel, on the calling interpreter."""

import copy
import logging
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from types import SimpleNamespace
from typing import Any
from weakref import WeakSet

import papermill
import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode
from nbformat.v4 import new_notebook
from tqdm import tqdm

from msmodel.errors import InputError
from msmodel.report.display import MARK
from msmodel.report.notebooks import Notebook

START_ATTEMPTS = 3
# Each kernel holds its own copy of the study, so memory limits how many are worth running.
_MOST_KERNELS = 4
_started: WeakSet["_Kernels"] = WeakSet()


class NotebookError(ChildProcessError):
    """A notebook failed for a reason other than bad input."""


def most_kernels() -> int:
    return min(psutil.cpu_count() or 1, _MOST_KERNELS)


def abandon_all() -> None:
    """Kill the kernels that any thread of this process has started."""
    for kernels in list(_started):
        kernels.abandon()


def execute(notebooks: list[Notebook], parameters: dict[str, Any], progress: bool = False) -> list[Notebook]:
    """Executed copies of the notebooks, each from a kernel of its own. If several fail, the error is the first's."""
    executed = []
    with _running(notebooks, parameters, progress, most_kernels()) as (kernels, pool):
        for place, future in enumerate([pool.submit(kernels.run, each) for each in notebooks], start=1):
            notebook, seconds = future.result()
            executed.append(notebook)
            kernels.report(f"[{place}/{len(notebooks)}] {notebook.path.stem:<18} {seconds:5.1f} s")
    return executed


def execute_joined(parts: list[Notebook], captions: list[str], progress: bool = False) -> list[Notebook]:
    """Executed copies of the `parts`, run in order in one kernel. A part's caption, if any, is printed as it ends."""
    owners = [place for place, part in enumerate(parts) for _ in part.content.cells]
    cells = [cell for part in parts for cell in part.content.cells]
    joined = new_notebook()
    joined.cells = [NotebookNode({**cell, "id": f"cell-{place}"}) for place, cell in enumerate(cells)]
    whole, running, began = Notebook(parts[0].path, joined), 0, time.perf_counter()

    def reached(index: int) -> Notebook:
        nonlocal running, began
        if owners[index] != running:
            if captions[running]:
                kernels.report(f"{captions[running]:<26} {time.perf_counter() - began:5.1f} s")
            running, began = owners[index], time.perf_counter()
        return parts[running]

    with _running([whole], {}, progress, 1) as (kernels, pool):
        done = iter(pool.submit(kernels.run, whole, reached).result()[0].content.cells)
    executed = []
    for part in parts:
        content = new_notebook()
        content.cells = list(islice(done, len(part.content.cells)))
        for number, cell in enumerate((cell for cell in content.cells if cell.cell_type == "code"), start=1):
            for counted in (cell, *(each for each in cell.outputs if "execution_count" in each)):
                counted.execution_count = number
        executed.append(Notebook(part.path, _cleaned(content, part.content)))
    return executed


@contextmanager
def _running(
    notebooks: list[Notebook], parameters: dict[str, Any], progress: bool, at_once: int
) -> Iterator[tuple["_Kernels", ThreadPoolExecutor]]:
    """Threads to run kernels from, so that this one stays free to stop them."""
    cells = sum(cell.cell_type == "code" for notebook in notebooks for cell in notebook.content.cells)
    bar = tqdm(
        total=cells + len(notebooks) * bool(parameters),
        bar_format="  {percentage:3.0f}% |{bar:30}| {elapsed}{postfix}",
        file=sys.stdout,
        leave=False,
        disable=None if progress else True,
    )
    kernels = _Kernels(parameters, bar, progress)
    _started.add(kernels)
    with bar, ThreadPoolExecutor(at_once) as pool:
        try:
            yield kernels, pool
        except BaseException:
            kernels.abandon()
            raise


class _Kernels:
    def __init__(self, parameters: dict[str, Any], bar: tqdm, progress: bool) -> None:
        self.parameters, self.bar, self.progress = parameters, bar, progress
        self.abandoned = threading.Event()
        self.managers: list[AsyncKernelManager] = []
        # Failures reach the user once, as exceptions.
        logging.getLogger("papermill").setLevel(logging.CRITICAL)

    def report(self, line: str) -> None:
        if self.progress:
            self.bar.write(f"  {line}")
            sys.stdout.flush()

    def run(self, notebook: Notebook, reached: Callable[[int], Notebook] | None = None) -> tuple[Notebook, float]:
        """`reached` is told of each cell as it starts, and returns the notebook that the cell came from."""
        began, failure = time.perf_counter(), None
        running: list[Notebook] = []

        def before_cell(cell: NotebookNode, cell_index: int) -> None:
            running[:] = [reached(cell_index) if reached else notebook]
            if self.abandoned.is_set():
                raise NotebookError("the run was abandoned")
            if cell.cell_type == "code":
                self.bar.update()

        for _ in range(START_ATTEMPTS):
            if self.abandoned.is_set():
                break
            try:
                content = self._papermill(notebook, before_cell)
            except papermill.PapermillExecutionError as error:
                if error.ename in (InputError.__name__, *(kind.__name__ for kind in InputError.__subclasses__())):
                    raise InputError(error.evalue) from None
                raise _failure(running[0], f"{error.ename}: {error.evalue}", error.source) from None
            except Exception as error:
                if running:
                    raise NotebookError(f"{running[0].path} stopped: {error}. Memory may have run out.") from error
                failure = error  # Kernels that start together can pick the same port.
            else:
                # papermill takes sys.exit() for success, though the later cells never ran.
                for cell in content.cells:
                    if any(output.get("ename") == "SystemExit" for output in cell.get("outputs", ())):
                        raise _failure(running[0], "sys.exit(). To end a step early, call step.stop", cell.source)
                return Notebook(notebook.path, _cleaned(content, notebook.content)), time.perf_counter() - began
        raise NotebookError(
            f"No Jupyter kernel would start ({failure}). To see why, run: {sys.executable} -m ipykernel"
        )

    def _relay(self, text: str) -> None:
        """Pass on the words of a progress bar that a notebook draws, such as that of a long simulation."""
        if text.startswith("\r"):
            self.bar.set_postfix_str(re.sub(r"\|.*\|", ",", text.rpartition("\r")[2]).strip())

    def abandon(self) -> None:
        self.abandoned.set()
        for manager in self.managers:
            if process := getattr(manager.provisioner, "process", None):
                process.kill()

    def _papermill(self, notebook: Notebook, before_cell: Callable[..., None]) -> NotebookNode:
        # Our matrices are small. BLAS threads would only spin, and slow the notebooks that run beside this one.
        single = {name: os.environ.get(name, "1") for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")}
        managers, spec = self.managers, KernelSpec(argv=kernel_command(), language="python", env=single)

        class ThisInterpreter(AsyncKernelManager):
            @property
            def kernel_spec(self) -> KernelSpec:
                return spec

            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                managers.append(self)
                await super().start_kernel(**options, stderr=subprocess.DEVNULL)

        return papermill.execute_notebook(
            copy.deepcopy(notebook.content),
            None,
            self.parameters,
            kernel_name="python3",
            language="python",
            progress_bar=False,
            stderr_file=SimpleNamespace(write=self._relay, flush=lambda: None),
            kernel_manager_class=ThisInterpreter,
            shutdown_kernel="immediate",
            # papermill's own `cwd` changes the folder of this whole process.
            resources={"metadata": {"path": str(folder) if (folder := notebook.path.parent).is_dir() else None}},
            on_cell_start=before_cell,
        )


def _failure(notebook: Notebook, cause: str, source: str) -> NotebookError:
    return NotebookError(f"{notebook.path} failed with {cause}\nin this cell:\n{source}")


def kernel_command() -> list[str]:
    return [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]


def _is_bar(output: NotebookNode) -> bool:
    return output.get("name") == "stderr" and output.text.startswith("\r")


def _cleaned(content: NotebookNode, original: NotebookNode) -> NotebookNode:
    """Drop timings and versions, so that the same results give the same file."""
    content.metadata = NotebookNode(
        kernelspec=NotebookNode(display_name="Python 3", language="python", name="python3"),
        language_info=NotebookNode(name="python"),
        **{key: value for key, value in original.metadata.items() if key == MARK},
    )
    for cell in content.cells:
        for key in ("papermill", "execution"):
            cell.metadata.pop(key, None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if not _is_bar(each)]
        for output in cell.get("outputs", ()):  # A widget ends with its kernel.
            output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
    return content
