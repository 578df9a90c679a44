"""One report for each row of a table of overrides, side by side on this machine or on a cluster."""

import tempfile
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from msmodel.cluster import ordered_map
from msmodel.errors import InputError
from msmodel.report.batch_page import FILES, write_comparison
from msmodel.report.kernel import abandon_all, most_kernels
from msmodel.report.notebooks import workflow_notebooks
from msmodel.report.run import Job, prepare, provenance, record_of, study_name, write_report
from msmodel.report.runs import Run, read_runs
from msmodel.report.staging import is_current, sha256, staged
from msmodel.report.step import collected_warnings
from msmodel.study import load_study


@dataclass(frozen=True)
class _Task:
    run: Run
    job: Job
    inputs: dict[tuple[str, ...], bytes] = field(default_factory=dict)  # For a worker that shares no disk.
    study: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Result:
    run: Run
    record: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    failure: str | None = None


def run_batch(
    source: str, table: Path, out: Path | None, only: list[str], overrides: list[str], remote: bool = False
) -> tuple[Path, list[str]]:
    """Write the reports that are missing or out of date, and the comparison. Return its folder and the failures."""
    with collected_warnings():  # Each report gives its own.
        study = load_study(source, overrides)
        runs = read_runs(table, study.document)
        notebooks = workflow_notebooks(study.path.absolute().parent, only)
    out = (out or Path("reports") / f"{study_name(study.path)}_batch").expanduser()
    record = {"title": study.title, "study": study.path.name, "overrides": study.overrides, **provenance(notebooks)}
    record["inputs"] = {table.name: sha256(table)}
    failures: dict[str, str] = {}
    finished = 0

    def finish(run: Run, outcome: str, failure: str | None = None) -> None:
        nonlocal finished
        finished += 1
        if failure is not None:
            failures[run.name] = failure
        print(f"  [{finished}/{len(runs)}] {run.name}: {outcome}", flush=True)

    def tasks() -> Iterator[_Task]:
        for run in runs:
            changes = [*overrides, *run.overrides]
            try:
                with collected_warnings():
                    wanted = record_of(load_study(source, changes), notebooks)
                if is_current(out / run.folder, wanted):
                    finish(run, "up to date")
                    continue
                task = _Task(run, prepare(source, only, changes))
                if remote:
                    inputs = {_parts(path): path.read_bytes() for path in task.job.inputs}
                    task = replace(task, inputs=inputs, study=_parts(task.job.study))
            except Exception as error:
                finish(run, "failed", _cause(error))
            else:
                yield task

    print(study.title, flush=True)
    with staged(out, record, FILES) as folder:
        with closing(ordered_map(_make_report, tasks(), None) if remote else _on_this_machine(tasks())) as results:
            for result in results:
                failure = result.failure or _publish(result, out / result.run.folder)
                finish(result.run, "failed" if failure else "done", failure)
        record["runs"] = {run.name: {"folder": run.folder, "failure": failures.get(run.name)} for run in runs}
        write_comparison(folder, out, runs, failures, record)
    return out, [
        f'{table.name}, row {run.row} ("{run.name}"): {failures[run.name]}' for run in runs if run.name in failures
    ]


def _parts(path: Path) -> tuple[str, ...]:
    return path.absolute().parts[1:]


def _on_this_machine(tasks: Iterator[_Task]) -> Generator[_Result, None, None]:
    at_once = most_kernels()
    running: set[Future[_Result]] = set()
    with ThreadPoolExecutor(at_once) as pool:
        try:
            while True:
                for task in islice(tasks, at_once - len(running)):
                    running.add(pool.submit(_make_report, None, task))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            while running:  # Only if the batch is being stopped.
                abandon_all()
                running = wait(running, timeout=0.1).not_done


def _make_report(_: None, task: _Task) -> _Result:
    try:
        with tempfile.TemporaryDirectory(prefix="msmodel-") as scratch:
            inputs, folder = Path(scratch, "inputs"), Path(scratch, "report")
            for parts, content in task.inputs.items():
                inputs.joinpath(*parts[:-1]).mkdir(parents=True, exist_ok=True)
                inputs.joinpath(*parts).write_bytes(content)
            folder.mkdir()
            write_report(task.job, folder, inputs.joinpath(*task.study) if task.study else None)
            paths = [path for path in folder.rglob("*") if path.is_file()]
            files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        return _Result(task.run, task.job.record, files)
    except Exception as error:  # Whatever stops one row must not stop the rest.
        return _Result(task.run, failure=_cause(error))


def _publish(result: _Result, out: Path) -> str | None:
    """Put a report in its folder, or else say why not."""
    try:
        with staged(out, result.record) as folder:
            for name, content in result.files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
    except (InputError, OSError) as error:
        return _cause(error)
    return None


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
