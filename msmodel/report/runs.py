"""The table of a batch: one row a run, with a name and the keys of the study that it changes."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msmodel.errors import InputError
from msmodel.files import name_key
from msmodel.files.grids import Cells, read_grid
from msmodel.files.numbers import Readings
from msmodel.study.overrides import respelt

MAX_RUNS = 2000
_NAME_COLUMNS = ("run", "name", "run_name", "scenario")
_NOTE_COLUMNS = ("note", "notes", "remark", "remarks", "comment", "comments")
_LONGEST_FOLDER = 60
# The batch's own files, and the names that Windows keeps for devices.
_TAKEN = re.compile(r"index\.html|run\.json|results\.xlsx|tables|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Run:
    name: str
    row: int
    folder: str
    changes: dict[str, str]

    @property
    def overrides(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.changes.items()]


def read_runs(path: Path, document: Mapping[str, Any]) -> list[Run]:
    """An empty cell leaves the study's value. Without a name, a run is called by its position."""
    if not path.is_file():
        raise InputError(f"the table of runs, {path}, does not exist.")
    grid = read_grid(path, [*_NAME_COLUMNS, "title", "basis.interest"], None, None, None)
    header = [respelt(name.replace("\ufeff", "").strip(), document) for name in grid.header]
    header += [""] * (len(grid.columns) - len(header))
    used = np.any([~column.equal("") for column in grid.columns], axis=0)
    filled = np.flatnonzero(used)
    if not len(filled):
        raise InputError(f"{path.name} has no runs. It needs a header such as run,basis.interest and a row for each.")
    if len(filled) > MAX_RUNS:
        raise InputError(f"{path.name} has {len(filled):,} runs, and the limit is {MAX_RUNS:,}.")
    rows = [grid.first_row + int(place) for place in filled]
    columns = _named_columns(path, header, [column.keep(used) for column in grid.columns], rows)
    label = next((key for name in _NAME_COLUMNS for key in columns if name_key(key) == name), None)
    names = columns.pop(label).text.to_pylist() if label else [""] * len(rows)
    names = [name or f"run {place}" for place, name in enumerate(names, start=1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        first, second, *_ = (row for row, name in zip(rows, names, strict=True) if name == repeated[0])
        raise InputError(f'{path.name}: rows {first} and {second} are both named "{repeated[0]}". Rename one.')
    columns = {key: column for key, column in columns.items() if name_key(key) not in _NOTE_COLUMNS}
    values = _values(path, columns, rows, grid.usual_decimal)
    return [
        Run(name, row, folder, {key: cells[place] for key, cells in values.items() if cells[place]})
        for place, (name, row, folder) in enumerate(zip(names, rows, _folders(names), strict=True))
    ]


def _named_columns(path: Path, header: list[str], columns: list[Cells], rows: list[int]) -> dict[str, Cells]:
    named: dict[str, Cells] = {}
    for key, column in zip(header, columns, strict=False):
        if key in named:
            raise InputError(f'{path.name}: two columns are both named "{key}". Remove one.')
        if key:
            named[key] = column
        elif (used := ~column.equal("")).any():
            raise InputError(
                f"{path.name}, row {rows[used.argmax()]}: a value stands in a column with no name. "
                'Put a value that holds commas in quotes, as in "[30, 40]".'
            )
    return named


def _values(path: Path, columns: dict[str, Cells], rows: list[int], usual: str | None) -> dict[str, list[str]]:
    """Each cell as `--set` would take it: 4% and 0,04 both become 0.04."""
    readings = {key: Readings.of(column) for key, column in columns.items() if key != "title"}
    proven = set().union(*(each.proven for each in readings.values()))
    values = {key: column.text.to_pylist() for key, column in columns.items()}
    for key, reading in readings.items():
        marks = reading.proven or proven or set(usual or ())
        for place, text in enumerate(values[key]):
            if text.casefold() in ("true", "false"):
                values[key][place] = text.casefold()
            elif not (reading.invalid[place] or reading.missing[place] or re.fullmatch(r"0\d+", text)):
                cell = Readings.of(columns[key].keep(np.arange(len(rows)) == place))
                mark = next(iter(cell.proven or marks)) if len(cell.proven or marks) == 1 else None
                if mark is None and cell.marked[0]:
                    raise InputError(
                        f'{path.name}, row {rows[place]}: {key} is "{text}", which may have decimals or thousands. '
                        "Write it with no thousands mark, or with another number of decimals."
                    )
                values[key][place] = repr(float(cell.values(mark or ".")[0])).removesuffix(".0")
    return values


def _folders(names: list[str]) -> list[str]:
    """A run's folder bears its name where every system allows that. Any other gets a plain one that no run shares."""
    spellings = Counter(unicodedata.normalize("NFC", name).casefold() for name in names)
    folders = []
    for name in names:
        plain = re.sub(r"[^\w %+,.()-]+", "_", name)[:_LONGEST_FOLDER].strip(". ")
        if plain != name or _TAKEN.fullmatch(name) or spellings[unicodedata.normalize("NFC", name).casefold()] > 1:
            plain = (
                f"{re.sub(r'[_.]+', '_', plain).strip('_') or 'run'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
            )
        folders.append(plain)
    return folders
