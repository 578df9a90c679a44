"""Run notebooks with papermill, side by side, on the calling interpreter."""

import copy
import logging
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any
from weakref import WeakSet

import papermill
import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode
from tqdm import tqdm

from msmodel.errors import InputError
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


def execute(
    notebooks: list[Notebook], parameters: dict[str, Any], progress: bool = False, at_once: int | None = None
) -> list[Notebook]:
    """Executed copies of the notebooks. If several fail, the error is that of the first in order."""
    cells = sum(cell.cell_type == "code" for notebook in notebooks for cell in notebook.content.cells)
    bar = tqdm(
        total=cells + len(notebooks) * bool(parameters),
        bar_format="  {percentage:3.0f}% |{bar:30}| {elapsed}{postfix}",
        file=sys.stdout,
        leave=False,
        disable=None if progress else True,
    )
    kernels = _Kernels(parameters, on_cell=bar.update, on_bar=bar.set_postfix_str)
    _started.add(kernels)
    executed = []
    with bar, ThreadPoolExecutor(at_once or most_kernels()) as pool:
        try:
            for place, future in enumerate([pool.submit(kernels.run, each) for each in notebooks], start=1):
                notebook, seconds = future.result()
                executed.append(notebook)
                if progress:
                    bar.write(f"  [{place}/{len(notebooks)}] {notebook.path.stem:<18} {seconds:5.1f} s")
                    sys.stdout.flush()
        except BaseException:
            kernels.abandon()
            raise
    return executed


class _Kernels:
    def __init__(
        self, parameters: dict[str, Any], on_cell: Callable[[], object], on_bar: Callable[[str], object]
    ) -> None:
        self.parameters, self.on_cell, self.on_bar = parameters, on_cell, on_bar
        self.abandoned = threading.Event()
        self.managers: list[AsyncKernelManager] = []
        # Failures reach the user once, as exceptions.
        logging.getLogger("papermill").setLevel(logging.CRITICAL)

    def run(self, notebook: Notebook) -> tuple[Notebook, float]:
        began, failure = time.perf_counter(), None
        for _ in range(START_ATTEMPTS):
            if self.abandoned.is_set():
                break
            started = threading.Event()
            try:
                content = self._papermill(notebook, started)
            except papermill.PapermillExecutionError as error:
                if error.ename == InputError.__name__:
                    raise InputError(error.evalue) from None
                cause = f"{error.ename}: {error.evalue}"
                raise NotebookError(f"{notebook.path} failed with {cause}\nin this cell:\n{error.source}") from None
            except Exception as error:
                if started.is_set():
                    raise NotebookError(f"{notebook.path} stopped: {error}. Memory may have run out.") from error
                failure = error  # Kernels that start together can pick the same port.
            else:
                return Notebook(notebook.path, _cleaned(content)), time.perf_counter() - began
        raise NotebookError(
            f"No Jupyter kernel would start ({failure}). To see why, run: {sys.executable} -m ipykernel"
        )

    def _relay(self, text: str) -> None:
        """Pass on the words of a progress bar that a notebook draws, such as that of a long simulation."""
        if text.startswith("\r"):
            self.on_bar(re.sub(r"\|.*\|", ",", text.rpartition("\r")[2]).strip())

    def abandon(self) -> None:
        self.abandoned.set()
        for manager in self.managers:
            if process := getattr(manager.provisioner, "process", None):
                process.kill()

    def _papermill(self, notebook: Notebook, started: threading.Event) -> NotebookNode:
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

        def before_cell(cell: NotebookNode, **_: Any) -> None:
            started.set()
            if self.abandoned.is_set():
                raise NotebookError("the run was abandoned")
            if cell.cell_type == "code":
                self.on_cell()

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


def kernel_command() -> list[str]:
    return [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]


def _is_bar(output: NotebookNode) -> bool:
    return output.get("name") == "stderr" and output.text.startswith("\r")


def _cleaned(content: NotebookNode) -> NotebookNode:
    """Drop timings and versions, so that the same results give the same file."""
    content.metadata = NotebookNode(
        kernelspec=NotebookNode(display_name="Python 3", language="python", name="python3"),
        language_info=NotebookNode(name="python"),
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
