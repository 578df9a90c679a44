"""Events and exposure as written: in one table, or in two as the Human Mortality Database publishes them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from msmodel.errors import InputError
from msmodel.experience.cells import AMOUNTS, SCALES
from msmodel.files import name_key, require
from msmodel.files.grids import read_grid
from msmodel.files.tables import TableSource, lower_names, read_records, source_path

_TEXT = ("from", "to", "age")


def read_figures(
    source: TableSource,
    exposure: TableSource | Mapping[str, Any] | None,
    across: Mapping[str, Sequence[str]] | None,
    settings: Mapping[str, Any],
) -> pd.DataFrame:
    """A table with age, events and exposure, whose index is the rows of the first file."""
    if exposure is None:
        if across:
            raise InputError("across names columns that hold events in one file and exposure in another. Add exposure.")
        numbers = ("events", "exposure", "width", *AMOUNTS)
        try:
            table = read_records(
                source, required=("age", "events", "exposure"), numbers=numbers, text=_TEXT, **settings
            )
        except InputError as error:
            elsewhere = ' If it is in a second file, add exposure = "Its name".' * (
                'no column "exposure"' in str(error)
            )
            raise InputError(f"{error}{elsewhere}") from None
        return table.pipe(lower_names)
    own = dict(exposure) if isinstance(exposure, Mapping) else {"file": exposure}
    if "file" not in own:
        raise InputError('exposure needs its table, under "file".')
    second = own.pop("file")
    # Two files from one publisher are laid out alike, down to the name of the column that holds the figures.
    alike = {key: each for key, each in settings.items() if key != "sheet"}
    alike |= {key: each for key, each in own.items() if each is not None}
    if not own.get("columns") and (renames := settings.get("columns")):
        header = _header(second, ["age", "exposure", *renames.values()], alike)
        renames = {"exposure" if ours == "events" else ours: theirs for ours, theirs in renames.items()}
        alike["columns"] = {
            ours: theirs for ours, theirs in renames.items() if name_key(theirs) in header and ours not in header
        }
    events, lived = _one_figure(source, "events", across, settings), _one_figure(second, "exposure", across, alike)
    return _joined(source_path(source), events, source_path(second), lived)


def _header(source: TableSource, wanted: list[str], settings: Mapping[str, Any]) -> set[str]:
    if isinstance(source, pd.DataFrame):
        return {*map(name_key, source.columns)}
    grid = read_grid(
        source_path(source), wanted, settings.get("sheet"), settings.get("separator"), settings.get("encoding")
    )
    return {*map(name_key, grid.header)}


def _one_figure(
    source: TableSource, figure: str, across: Mapping[str, Sequence[str]] | None, settings: Mapping[str, Any]
) -> pd.DataFrame:
    if across and len(across) > 1:
        raise InputError('across names one covariate and its columns, as in { sex = ["Female", "Male"] }.')
    covariate, levels = next(iter(across.items())) if across else ("", [figure])
    table = read_records(source, required=["age", *levels], numbers=[*levels, "width"], text=_TEXT, **settings)
    if across:
        shared = table.drop(columns=list(levels))
        table = pd.concat([shared.assign(**{covariate: level, figure: table[level]}) for level in levels])
    return table.pipe(lower_names)


def _joined(path: Path, events: pd.DataFrame, second: Path, exposure: pd.DataFrame) -> pd.DataFrame:
    """Rows are matched by the columns that both have. Shared columns of other figures, such as Total, are dropped."""
    shared = [name for name in events if name in exposure and name not in ("events", "exposure")]
    keys = [name for name in shared if name in (*SCALES, "width") or events[name].dtype.kind not in "if"]
    for name in (each for each in shared if each not in keys):
        if exposure.duplicated(keys).any() and set(events[name].dropna()) == set(exposure[name].dropna()):
            keys.append(name)  # codes, such as 1 and 2 for the sexes
    for name in exposure.columns.difference([*shared, "exposure"]):
        if exposure.duplicated(keys).any():
            raise InputError(f'{second.name} is split by "{name}", but {path.name} has no such column.')

    def cells(table: pd.DataFrame) -> pd.MultiIndex:
        spelt = (table[key].map({each: name_key(each) for each in table[key].unique()}) for key in keys)
        return pd.MultiIndex.from_arrays([each.str.removesuffix(".0") for each in spelt])

    ours, theirs, named = cells(events), cells(exposure), " and ".join(keys)
    require(second, pd.Series(~theirs.duplicated(), exposure.index), f"an earlier row has the same {named}.")
    found = theirs.get_indexer(ours)
    require(path, pd.Series(found >= 0, events.index), f"{second.name} has no row with its {named}.")
    problem = f"{path.name} has no row with its {named}. Add one, with 0 if there were no events."
    require(second, pd.Series(theirs.isin(ours), exposure.index), problem)
    kept = [name for name in events if name in keys or name not in shared]
    if ours.duplicated().any() and not {"from", "to", "cause"}.intersection(kept).difference(keys):
        require(path, pd.Series(~ours.duplicated(), events.index), f"an earlier row has the same {named}.")
    return events[kept].assign(exposure=exposure["exposure"].to_numpy()[found])
