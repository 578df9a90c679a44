"""The data of one fit: its rows as they were given, and those rows pooled into the cells that a law can tell apart."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files import name_key
from msmodel.files.bands import age_bands
from msmodel.graduation.cells import CENTRES, NOT_VARIABLES, OFFSET, WIDTHS, band_name, centres, level_key, widths
from msmodel.model.rates import Floats, Integers, Rate, as_points

_SLACK = 0.03
"""How far outside its band, in years, the calendar can put a centre."""
_MOST_NODES = 20


@dataclass(frozen=True, eq=False)
class Sample:
    """Counts have the columns events and exposure. Rates have rate and weight, and std_error if they came with one.

    Laws are fitted to `cells`, which are in order of age within each kind of life. They are judged on `rows`, which
    are the same for every law, so that likelihoods can be compared.
    """

    cells: pd.DataFrame
    rows: pd.DataFrame
    cell: Integers
    """The position in `cells` of each row."""
    total: int
    """The number of rows in all groups: the n of BIC."""

    @classmethod
    def of(
        cls, data: pd.DataFrame, variables: Sequence[str], name: str, relative: bool, offset: Rate | None = None
    ) -> "Sample":
        """One cell for each age band and value of `variables`. Cells with no exposure or weight are left out."""
        counted = "rate" not in data or {"events", "exposure"} <= set(data.columns)
        if missing := [each for each in ("age", *(("events", "exposure") if counted else ())) if each not in data]:
            raise InputError(f"the data needs a column {missing[0]}. Give age with events and exposure, or with rate.")
        if counted and relative:
            raise InputError("weights goes with rates that come without counts. Counts are weighted by their exposure.")
        rows, keys = _keyed(data, variables, counted, name)
        if counted:
            # Stays of no length are given some exposure where a cell has no other.
            exposure = np.fmax(_numbers(data["exposure"]), np.asarray(data.get("least_exposure", 0), dtype=float))
            rows = _exposed(rows.assign(events=_numbers(data["events"]), exposure=exposure), keys)
        else:
            rows = _weighted(data, rows, keys, name, relative)
        rows = rows.reset_index(drop=True)
        if offset is not None:
            with located("offset"):
                rows[OFFSET] = _standard_rates(offset, rows)
        cell = rows.groupby(keys).ngroup().to_numpy()
        cells = rows[keys].iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True)
        weight = rows["exposure" if counted else "weight"].to_numpy()
        for column in rows.columns.difference(keys, sort=False):
            if column in ("events", "exposure", "weight"):
                cells[column] = np.bincount(cell, rows[column])
            else:
                cells[column] = np.bincount(cell, weight * rows[column]) / np.bincount(cell, weight)
        if "std_error" in cells:
            cells["std_error"] = cells["weight"] ** -0.5
        return cls(cells, rows, cell, len(rows))

    def groups(self, by: Sequence[str]) -> Iterator[tuple[dict[str, Any], "Sample"]]:
        for values, cells in self.cells.groupby(list(by)) if by else [((), self.cells)]:
            place = cells.index.get_indexer(pd.Index(self.cell))
            rows = self.rows[place >= 0].reset_index(drop=True)
            own = Sample(cells.reset_index(drop=True), rows, place[place >= 0], self.total)
            yield dict(zip(by, values, strict=True)), own

    def shrunk(self, dispersion: float) -> "Sample":
        """The smaller study that overdispersed data is worth."""
        amounts = ["events", "exposure"] if "events" in self.cells else ["weight"]
        cells, rows = (
            each.assign(**{name: each[name] / dispersion for name in amounts}) for each in (self.cells, self.rows)
        )
        return replace(self, cells=cells, rows=rows)


def tidied(data: pd.DataFrame) -> pd.DataFrame:
    """Headings such as "Age", and ages such as "40-44" or the intervals of `pd.cut`, as a file may have them."""
    if len(repeated := data.columns[data.columns.duplicated()]):
        raise InputError(f'the data has two columns named "{repeated[0]}". Keep one.')
    spelt = {name_key(each): each for each in data.columns}
    absent = [name for name in ("age", "events", "exposure", "rate") if name not in data and name in spelt]
    data = data.rename(columns={spelt[name]: name for name in absent}).reset_index(drop=True)
    if "age" not in data or pd.to_numeric(data["age"].astype(object), errors="coerce").count() == data["age"].count():
        return data
    if isinstance(getattr(data["age"].dtype, "categories", data["age"]).dtype, pd.IntervalDtype):
        bands = pd.IntervalIndex(data["age"].astype(object))
        if bands.closed != "left":
            raise InputError(f"ages such as {bands[0]} leave out their first birthday. Use pd.cut(..., right=False).")
        return data.assign(age=bands.left, width=bands.length)
    start, width = age_bands("the data", data["age"].astype(str), data.get("width"))
    return data.assign(age=start, width=width.fillna(float("events" in data)))


def _keyed(data: pd.DataFrame, variables: Sequence[str], counted: bool, name: str) -> tuple[pd.DataFrame, list[str]]:
    """The columns that tell cells apart, with any centres of exposure, and the names of the former."""
    rows = pd.DataFrame({"age": _numbers(data["age"])})
    rows["width"] = (
        _numbers(data["width"]) if "width" in data else _implied_width(rows["age"], name) if counted else 0.0
    )
    available = {name_key(each): each for each in data.columns if each not in NOT_VARIABLES}
    keys = []
    for each in dict.fromkeys(variable for variable in variables if variable != "age"):
        if name_key(each) not in available:
            raise InputError(f'the data has no column "{each}" to fit by. {suggest(each, available.values())}')
        column = data[available[name_key(each)]].rename(each)
        rows[each] = _numbers(column) if each in WIDTHS else _one_spelling(column)
        keys.append(each)
        if WIDTHS.get(each) in data.columns:
            rows[WIDTHS[each]] = _numbers(data[WIDTHS[each]])
            keys.append(WIDTHS[each])
        elif each in WIDTHS and each != "issue_age" and counted and has_gaps(rows[each]):
            warn(f"{name}: each {each} is read as one year, with gaps between. For bands, add {WIDTHS[each]}.")
    for scale, centre in CENTRES.items():
        if centre in data and WIDTHS[scale] in rows and data[centre].notna().any():
            rows[centre] = _centres(data[centre], rows[scale].to_numpy(), rows[WIDTHS[scale]].to_numpy(), name)
    return rows, [*keys, "age", "width"]


def has_gaps(starts: pd.Series) -> bool:
    """Whether no two of these whole years are neighbours, as when each stands for a band."""
    steps = np.diff(np.unique(starts))
    return bool(len(steps) > 1 and steps.min() >= 2 and (starts % 1 == 0).all())


def _implied_width(ages: pd.Series, name: str) -> float:
    """Counts at 40, 45, 50 and so on are bands of five years. Otherwise each age is one year."""
    if has_gaps(ages):
        if len(steps := np.unique(np.diff(np.unique(ages)))) == 1:
            return float(steps[0])
        warn(f"{name}: each age is read as one year, with gaps between. For bands, add a column width.")
    return 1.0


def _centres(given: pd.Series, start: Floats, width: Floats, name: str) -> Floats:
    values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float)
    if (outside := (values < start - _SLACK) | (values > start + width + _SLACK)).any():
        warn(
            f"{name}: {given.name} is {values[outside][0]:g} in the band from {start[outside][0]:g}, outside it, so "
            "midpoints are used. To merge rows, average that column by exposure, or drop it."
        )
        return start + width / 2
    return np.where(np.isnan(values), start + width / 2, np.clip(values, start, start + width * (1 - 1e-9)))


def _exposed(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The rows with exposure. Events of the others go to the fullest row of their cell."""
    if not (exposed := rows["exposure"] > 0).any():
        raise InputError("the data has no exposure for this move. Add its counts, or give its rate as a number.")
    if (stray := ~exposed & (rows["events"] > 0)).any():
        fullest = rows.groupby(keys)["exposure"].transform("idxmax")
        if len(alone := rows[stray & ~exposed.to_numpy()[fullest]]):
            band = band_name(alone["age"].iloc[0], alone["width"].iloc[0])
            raise InputError(f"age {band} has events but no exposure. Correct it, or merge it with the next age.")
        rows = rows.assign(events=rows["events"] + np.bincount(fullest[stray], rows["events"][stray], len(rows)))
    return rows[exposed]


def _weighted(data: pd.DataFrame, rows: pd.DataFrame, keys: list[str], name: str, relative: bool) -> pd.DataFrame:
    rates, absolute = _numbers(data["rate"]), "std_error" in data and not relative
    if relative or absolute:
        errors = rates if relative else _numbers(data["std_error"])
        if not errors.all():
            what = 'rate is 0, so weights = "relative" cannot' if relative else "std_error is 0, so it cannot"
            raise InputError(f"at age {rows['age'][errors == 0].iloc[0]:g} the {what} weight the rate.")
        weights = errors**-2.0
    else:
        weights = _numbers(data["weight"]) if "weight" in data else np.ones(len(data))
    if not weights.any():
        raise InputError("the data has no rates with any weight for this move.")
    if not (absolute or "weight" in data) and (repeated := rows.duplicated(keys)).any():
        warn(
            f"{name}: several rates at age {rows['age'][repeated].iloc[0]:g} are averaged, with no exposure to "
            "weight them. To keep groups apart, add by = [...]."
        )
    return rows.assign(rate=rates, weight=weights, **({"std_error": errors} if absolute else {}))[weights > 0]


def _standard_rates(standard: Rate, rows: pd.DataFrame) -> Floats:
    """The mean over each row's ages, a year at a time, as far either side of its centre as its band allows."""
    at = dict(as_points(centres(rows)))
    centre, start, width = at["age"], rows["age"].to_numpy(), widths(rows, "age")
    reach = 2 * np.minimum(centre - start, start + width - centre)
    nodes = np.ceil(reach - 1e-9).clip(1, _MOST_NODES)
    mean = np.zeros(len(rows))
    for node in range(int(nodes.max())):
        at["age"] = centre + reach * ((np.minimum(node, nodes - 1) + 0.5) / nodes - 0.5)
        mean += np.where(node < nodes, standard.evaluate(at), 0) / nodes
    if not (usable := np.isfinite(mean) & (mean > 0)).all():
        raise InputError(
            f"it is {mean[~usable][0]:g} at age {start[~usable][0]:g}, and must be above 0 in all the data. Give the "
            "standard's rate itself, not its logarithm."
        )
    return mean


def _numbers(column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        raise InputError(f'{column.name} must be a number, 0 or more, but the data has "{column[~valid].iloc[0]}".')
    return values


def _one_spelling(column: pd.Series) -> NDArray[Any]:
    if (empty := column.isna() | (column == "")).any():
        raise InputError(f"{column.name} is empty in {empty.sum():,} of the {len(column):,} rows for this move.")
    first: dict[float | str, Any] = {}
    spelling = {value: first.setdefault(level_key(value), value) for value in column.unique()}
    return np.asarray(column.map(spelling))
