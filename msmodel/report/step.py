"""One notebook's part in a report: its parameters, its tables, its warnings and what it hands on."""

import json
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from IPython.core.getipython import get_ipython

from msmodel.errors import InputError, ModelWarning
from msmodel.files.safe_csv import write_csv
from msmodel.report.display import Exhibit, as_html, emit, emit_warning

_AFRESH = re.compile(r"^(study|overrides) *=(?! *step\b)|\bStep\(|\bhandover\.end_step\(", re.MULTILINE)
_python_showwarning = warnings.showwarning


class Step:
    """The opening of a workflow notebook. Its first cell, tagged `parameters`, is

        study = "critical_illness"
        overrides = {}
        out = None

    and its second is

        from msmodel.report import Step, say, show

        step = Step("pricing", study, overrides, out)
        if step.study.contract is None:
            step.stop("This study has no contract, so there is nothing to price.")

    `name` is that of the step, `study` a file or a bundled study, `overrides` changes to its keys, and `out` a folder
    for tables. `step.study` is the study with whatever earlier steps have handed on. From here on each `ModelWarning`
    is shown once in plain words, and the report's front page lists it.

    >>> Step("pricing", "disability_income", {"basis.interest": 0.03}).study.basis.describe()
    'interest of 3% a year'
    """

    def __init__(self, name: str, study: str | os.PathLike[str], overrides: Any = None, out: Any = None) -> None:
        from msmodel.report.handover import handover_for

        self.name = name
        self.out = output_folder(out)
        show_warnings_plainly()
        if not isinstance(study, str | os.PathLike):
            raise InputError(f"study must be a file or the name of a bundled study, not {study!r}.")
        self._handover, self.study = handover_for(name, study, _checked_overrides(overrides), self.out)

    def hand_on(self, **parts: Any) -> None:
        """Make these the `experience`, `fits`, `model`, `contract`, `policies` or `basis` of `study` and later steps.

        Whatever is unchanged is passed over, so a step hands on all that its user might edit. The front page lists
        each change, and warns of one that comes after other steps have used the study's own.

        >>> step = Step("generator", "disability_income")
        >>> step.hand_on(basis=step.study.basis.with_interest_shifted(-0.01))
        The generator step changed the basis to interest of 3.5% a year. Later steps use this.
        """
        self.study = self._handover.take(self.name, self.study, parts)

    def save(self, name: str, frame: pd.DataFrame, about: str = "") -> None:
        """Add a table to `tables/` and the workbook, whose contents sheet shows `about`. The index is not saved."""
        if not re.fullmatch(r"[A-Za-z]\w{0,30}", name, re.ASCII) or name.casefold() in ("contents", "history"):
            raise InputError(f'"{name}" cannot name a table. Use up to 31 letters, digits and underscores.')
        self._handover.note_saved(name)
        if self.out is not None:
            save_table(self.out, name, frame, self.name, about)

    def show(self, exhibit: Exhibit) -> None:
        """Show one of `msmodel.report.exhibits`, and save its tables."""
        exhibit._ipython_display_()
        for name, (frame, about) in exhibit.tables.items():
            self.save(name, frame, about)

    def stop(self, sentence: str) -> None:
        """Say why this step has nothing more to do, and skip the later cells. Call it last in its cell.

        Running the parameters cell or the cell that makes the `Step` starts afresh.
        """
        emit({"text/plain": sentence, "text/html": f"<p>{as_html(sentence)}</p>"}, stop=sentence)
        if (shell := get_ipython()) is None:
            return
        stopped = True

        # Raising would halt the notebook too, but JupyterLab and nbval would both report it as a failure.
        def skip(lines: list[str]) -> list[str]:
            nonlocal stopped
            stopped = stopped and not _AFRESH.search("".join(lines))
            return [f"print({f'Skipped. {sentence}'!r})\n"] if stopped else lines

        shell.input_transformers_post.append(skip)


def save_table(out: Path, name: str, frame: pd.DataFrame, step: str, about: str) -> None:
    folder = out / "tables"
    folder.mkdir(parents=True, exist_ok=True)
    # The workbook is made from Parquet, which keeps the policy "007" apart from the number 7.
    typed = frame.rename(columns=str)
    for column in typed.columns[typed.dtypes.map(pd.api.types.is_object_dtype)]:
        if pd.api.types.infer_dtype(typed[column]).startswith("mixed"):
            typed[column] = typed[column].astype("string")
    write_csv(typed, folder / f"{name}.csv", copy=False)
    typed.attrs = {"step": step, "about": about}
    typed.to_parquet(folder / f"{name}.parquet", index=False)
    pa.default_memory_pool().release_unused()


def output_folder(out: Any) -> Path | None:
    """The `out` parameter, checked: papermill injects whatever it is given."""
    if out is None or out == "":
        return None
    if isinstance(out, bool) or not isinstance(out, str | int | os.PathLike):
        raise InputError(f"out must be a folder or None, not {out!r}.")
    return Path(str(out)).expanduser()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the warnings of a `with` block from being shown.

    Returns:
        A list that holds, once the block ends, each distinct `ModelWarning` raised in it.

    >>> from msmodel.report import warn
    >>> with collected_warnings() as texts:
    ...     warn("Thin data.")
    >>> texts
    ['Thin data.']
    """
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        yield texts
    texts.extend(dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, ModelWarning)))


def show_warnings_plainly() -> None:
    if get_ipython() is None:
        return
    seen = set()

    def show_warning(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        text = str(message)
        if not issubclass(category, ModelWarning):
            _python_showwarning(message, category, *place, **more)
        elif text not in seen:
            seen.add(text)
            emit_warning(text)

    warnings.simplefilter("always", ModelWarning)
    warnings.showwarning = show_warning


def _checked_overrides(overrides: Any) -> Any:
    """On papermill's command line a dict or a list arrives as text."""
    if isinstance(overrides, str) and overrides.strip():
        try:
            overrides = json.loads(overrides) if overrides.lstrip()[0] in "{[" else [overrides]
        except json.JSONDecodeError as error:
            raise InputError(f'overrides is not JSON ({error}). Write it as {{"basis.interest": 0.03}}.') from None
    if overrides is None or overrides == "":
        return {}
    if isinstance(overrides, Mapping):
        return dict(overrides)
    if isinstance(overrides, list | tuple) and all(isinstance(each, str) for each in overrides):
        return list(overrides)
    raise InputError(f'overrides must be like {{"basis.interest": 0.03}}, not {overrides!r}.')
