"""Rates, and other numbers, that are looked up in a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.model.fields import as_years, period_name
from msmodel.model.lattice import (
    CLOSING_INTENSITY,
    EDGE,
    Interpolation,
    Lattice,
    closing_steps,
    constant_force,
    uniform_force,
)
from msmodel.model.rates import CLOCKS, Floats, Points, Rate, describe_point, select

__all__ = ["AGE_KEYS", "AGE_SHIFT", "CLOSING_INTENSITY", "HELD", "AgeBasis", "Holds", "RateTable", "width_column"]

AGE_KEYS = ("age", "issue_age", "entry_age")
"""`entry_age` is the age on entering the present state, as termination tables are keyed."""

AGE_SHIFT = {"last": 0.0, "nearest": -0.5, "next": -1.0}
"""Where the row for an age starts, from that birthday."""

HELD = "held since the anniversary"
"""Among the points, this marks those whose age and year stand still, so that a table's upper edge is beyond it."""

Holds = Literal["intensity", "probability", "survivors", "value"]
AgeBasis = Literal["last", "nearest", "next"]

_MAX_CELLS = 20_000_000
_ALWAYS_NUMBERS = (*CLOCKS, *AGE_KEYS)
_RUNNING = ("sojourn", "time", "age")  # what survivors or a band's probability run along: the first that is a key
_OLD_AGE = 100


def width_column(key: str) -> str:
    """The name of the column that gives the width of each band of `key`."""
    return "width" if key == "age" else f"{key}_width"


class RateTable(Rate):
    """The column `rate` of a DataFrame, keyed by all its other columns.

    A numeric key covers the range up to the next key; the last is as wide as the one before it, unless a column
    such as `width` (for age) or `time_width` says otherwise. A text key must match, in any letter case.
    An empty rate is an error only if it is used.

    Args:
        table: One row for each rate.
        holds: "intensity", a year; "probability", single-decrement, read as a constant intensity; "survivors", the
            number or share still there at each exact age or duration; or "value", any number, given back as it is.
        extend: Whether the edge rows hold beyond the table, or the keys along which they do.
        age_basis: Whether age 40 is age "last", "nearest" or "next" birthday.
        name: What messages call the table.
        period: The time that each probability is for, or "band" for the width of its own row.
        interpolate: "linear" or "geometric" between rows. Probabilities are filled in for each whole year.
        along: The keys to interpolate along, if not every numeric one.
        allow_rises: Whether a rise in survivors counts as nobody leaving, and not as an error.

    >>> lives = pd.DataFrame({"age": [60, 61, 62], "rate": [1000, 990, 970]})
    >>> RateTable(lives, "survivors")(age=[60.5, 61.5]).round(5)
    array([0.01005, 0.02041])
    >>> RateTable(lives, "value", interpolate="linear")(age=61.5)
    array(980.)
    """

    notes: tuple[str, ...] = ()
    """What a reader made of the file's layout."""

    def __init__(
        self,
        table: pd.DataFrame,
        holds: Holds,
        *,
        extend: bool | str | Sequence[str] = False,
        age_basis: AgeBasis = "last",
        name: str = "the table",
        period: float | str = 1,
        interpolate: Interpolation | None = None,
        along: str | Sequence[str] | None = None,
        allow_rises: bool = False,
    ) -> None:
        self.arguments = {key: value for key, value in locals().items() if key != "self"}
        self.name, self.holds, self.extend, self.age_basis = name, holds, extend, age_basis
        self.interpolate, self._allow_rises = interpolate, allow_rises
        for given, kind in ((holds, Holds), (age_basis, AgeBasis), (interpolate or "linear", Interpolation)):
            if given not in get_args(kind):
                raise InputError(f'"{given}" is not known. {suggest(given, get_args(kind))}')
        keys = [column for column in table.columns if column not in ("rate", *map(width_column, _ALWAYS_NUMBERS))]
        self._check(table, keys)
        self.keys = frozenset(keys)
        self.variables = self.keys - {"entry_age"} | {"age", "sojourn"} if "entry_age" in keys else self.keys
        self._labels = [key for key in keys if not pd.api.types.is_numeric_dtype(table[key])]
        self._ranges = [key for key in keys if key not in self._labels]
        self.runs_along = next((key for key in _RUNNING if key in keys), None)
        table = table.assign(**{key: table[key].astype(str).str.strip().str.casefold() for key in self._labels})
        if (repeated := table.duplicated(keys)).any():
            raise InputError(
                f"{name}, row {repeated.idxmax()}: its {', '.join(keys)} repeats an earlier row. Keep one."
            )
        for key in self.keys.intersection(AGE_KEYS):
            table[key] = table[key] + AGE_SHIFT[age_basis]
        groups = table.groupby(self._labels) if self._labels else [((), table)]
        with located(name):
            self.period = None if period == "band" else as_years(period)
            self.extended = self._named("extend", extend if isinstance(extend, str | Sequence) else bool(extend))
            self._along = self._named("along", interpolate is not None if along is None else along)
            if holds == "survivors" and along is None:
                self._along &= {self.runs_along}
            self._check_settings(along)
            self._uniform = holds == "survivors" and interpolate == "linear" and self.runs_along in self._along
            self._lattices = {labels: self._lattice(rows) for labels, rows in groups if rows["rate"].notna().any()}

    def _check(self, table: pd.DataFrame, keys: list[str]) -> None:
        if "rate" not in table or not keys or table["rate"].isna().all():
            raise InputError(f'{self.name} needs a column "rate", a key column such as "age", and at least one row.')
        for column in table:
            if column != "rate" and (empty := table[column].isna()).any():
                raise InputError(f"{self.name}, row {empty.idxmax()}: {column} is empty. Fill it in.")
            if column in ("rate", "width", *_ALWAYS_NUMBERS) and not pd.api.types.is_numeric_dtype(table[column]):
                raise InputError(f'{self.name}: column "{column}" must hold numbers.')
        rates = table["rate"].dropna()
        most = {"probability": 1, "intensity": CLOSING_INTENSITY}.get(self.holds, 1e300)
        if (wrong := ~rates.between(-most if self.holds == "value" else 0, most)).any():
            value = rates[wrong].iloc[0]
            cause = (
                'is negative. A look-up that may be, such as a factor, has holds = "value"'
                if value < 0
                else f"is above {most:g}, which no {self.holds} is. For rates per thousand, add per = 1000. For lives "
                'or amounts, set holds to "survivors" or "value"'
            )
            raise InputError(f"{self.name}, row {wrong.idxmax()}: the rate {value:g} {cause}.")

    def _named(self, setting: str, given: bool | str | Sequence[str]) -> frozenset[str]:
        """All the numeric keys, none, or those listed."""
        if isinstance(given, bool):
            return frozenset(self._ranges if given else ())
        names = frozenset([given] if isinstance(given, str) else given)
        for name in sorted(names - set(self._ranges)):
            raise InputError(f'{setting} names "{name}", which is no numeric key. {suggest(name, self._ranges)}')
        return names

    def _check_settings(self, along: object) -> None:
        if self.period != 1 and self.holds != "probability":
            raise InputError('period is the time that a probability is for. Remove it, or set holds = "probability".')
        if self.period == 0:
            raise InputError("the period of a probability should be above 0.")
        if self._allow_rises and self.holds != "survivors":
            raise InputError('allow_rises is for holds = "survivors". Remove it.')
        if along is not None and self.interpolate is None:
            raise InputError('along needs interpolate = "linear" or "geometric".')
        if self.runs_along is None and (self.holds == "survivors" or self.period is None):
            raise InputError("it needs a key to run along: age, time or sojourn. Name that column in columns.")
        if self.holds == "survivors" and self.runs_along != "age" and "age" in self.keys:
            entry = "issue_age" if self.runs_along == "time" else "entry_age"
            raise InputError(f'survivors follow lives from one age. Say so with columns = {{ {entry} = "age" }}.')
        if self.period is None and self.runs_along in self._along:
            raise InputError("probabilities over whole bands cannot be interpolated. Remove interpolate.")

    def _lattice(self, rows: pd.DataFrame) -> Lattice:
        """Intensities, or values, from the rows of one kind of life."""
        lattice, method = self._as_written(rows), self.interpolate or "linear"
        running = self._ranges.index(self.runs_along) if self.runs_along else None
        smooth = [key for key in self._ranges if key in self._along]
        if self.holds == "survivors" and running is not None:
            lattice = self._from_survivors(lattice, running)
            smooth = [key for key in smooth if key != self.runs_along]
        elif self.holds == "probability":
            for key in (key for key in smooth if key in _ALWAYS_NUMBERS):
                step = min(self.period or 1, 1) if key in ("time", "sojourn") else 1
                lattice = lattice.filled_in(self._ranges.index(key), method, width_column(key) in rows, step)
            smooth = [key for key in smooth if key not in _ALWAYS_NUMBERS]
            years = self.period or lattice.widths(running or 0)
            # An open last band, which everyone leaves some day, says nothing of how fast.
            unknown = (self.period is None) & (np.isinf(years) | ((years > 1 + EDGE) & (lattice.values == 1)))
            lattice = replace(lattice, values=constant_force(np.where(unknown, np.nan, lattice.values), years))
        if np.isnan(lattice.values).all():
            raise InputError("it has too few rows to give a rate.")
        lattice = lattice.trimmed()
        if self.holds != "value" and running is not None and self.runs_along not in smooth:
            lattice = lattice.closed(running)
        if smooth and method == "geometric" and (lattice.values <= 0).any():
            raise InputError('geometric interpolation needs values above 0. Use interpolate = "linear".')
        for key in smooth:
            if key in AGE_KEYS and self.age_basis != "last" and width_column(key) not in rows:
                raise InputError('interpolated values stand at exact ages. Set age_basis = "last".')
            lattice = lattice.interpolated(self._ranges.index(key), method, width_column(key) in rows)
        return lattice

    def _as_written(self, rows: pd.DataFrame) -> Lattice:
        edges, cells = [], []
        for key in self._ranges:
            starts, cell = np.unique(rows[key].to_numpy(float), return_inverse=True)
            width = starts[-1] - starts[-2] if len(starts) > 1 else 1.0
            if width_column(key) in rows:
                width = rows[width_column(key)][cell == cell.max()].max()
            edges.append(np.append(starts, starts[-1] + width))
            cells.append(cell)
        shape = [len(each) - 1 for each in edges]
        if np.prod(shape, dtype=float) > _MAX_CELLS:
            raise InputError(f"its keys {', '.join(self._ranges)} form no grid. Remove the columns that are not keys.")
        values, rates = np.full(shape, np.nan), rows["rate"].to_numpy(float, na_value=np.nan)
        values[tuple(cells)] = rates if cells else rates[0]
        return Lattice(edges, values)

    def _from_survivors(self, lattice: Lattice, axis: int) -> Lattice:
        """mu = ln(l(x) / l(x + n)) / n. The last row only ends the band before it."""
        starts = lattice.edges[axis][:-1]
        before, after = (lattice.values.take(np.arange(len(starts) - 1) + each, axis) for each in (0, 1))
        if (rises := after > before).any() and not self._allow_rises:
            cell = tuple(np.argwhere(rises)[0])
            raise InputError(
                f"its survivors rise from {before[cell]:g} to {after[cell]:g} after {self.runs_along} "
                f"{starts[cell[axis]]:g}. Check holds, or add allow_rises = true to count a rise as nobody leaving."
            )
        bands = lattice.with_axis(axis, starts, before)
        with np.errstate(divide="ignore", invalid="ignore"):
            leaving = np.where(before == 0, 1, np.maximum(1 - after / before, 0))
        return replace(bands, values=constant_force(leaving, bands.widths(axis)))

    def describe(self) -> str:
        kind = {"intensity": "intensities", "value": "values", "survivors": "survivors"}.get(self.holds)
        over = "each band" if self.period is None else period_name(self.period)
        kind = kind or ("annual probabilities" if self.period == 1 else f"probabilities over {over}")
        basis = "" if self.age_basis == "last" else f" (age {self.age_basis} birthday)"
        between = f", {self.interpolate} in {' and '.join(sorted(self._along))}" if self._along else ""
        some = "" if self.extended == set(self._ranges) else f" in {' and '.join(sorted(self.extended))}"
        extended = f", extended{some}" if self.extend else ""
        return f"{kind} by {', '.join(sorted(self.keys))} from {self.name}{basis}{between}{extended}"

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value that the rows cover, for each numeric key."""
        ends = [[each.extent(axis) for each in self._lattices.values()] for axis in range(len(self._ranges))]
        return {key: (float(np.min(each)), float(np.max(each))) for key, each in zip(self._ranges, ends, strict=True)}

    def samples(self) -> list[dict[str, Any]]:
        """Three points spread over the table, at which it has values."""
        found = []
        for number, share in enumerate((0.3, 0.55, 0.8)):
            labels, lattice = list(self._lattices.items())[number % len(self._lattices)]
            filled = np.argwhere(~np.isnan(np.atleast_1d(lattice.values)))
            cell = filled[np.abs(filled / np.maximum(filled.max(axis=0), 1) - share).sum(axis=1).argmin()]
            point = dict(zip(self._labels, labels, strict=True))
            for axis, key in enumerate(self._ranges):
                start = lattice.knots.get(axis, lattice.edges[axis])[cell[axis]]
                point[key] = start + 0.5 * (key in AGE_KEYS and self.age_basis == "nearest")
            if "entry_age" in point:
                point["age"] = point.pop("entry_age") + point.setdefault("sojourn", 0.0)
            found.append(point)
        return found

    def breaks(self, clock: str) -> Floats:
        edges = self.edges(clock)
        held = clock == "sojourn" and clock in self._ranges and clock in self.extended
        # Nothing changes where a held row would have ended, and engines follow a stay up to its last break.
        return edges[:-1] if held and self.level(clock) and edges[-1] not in self._starts(clock) else edges

    def _starts(self, key: str) -> Floats:
        return np.concatenate([each.edges[self._ranges.index(key)][:-1] for each in self._lattices.values()])

    def edges(self, clock: str) -> Floats:
        if clock not in self._ranges:
            return np.empty(0)
        found = [each.breaks(self._ranges.index(clock)) for each in self._lattices.values()]
        if self._uniform and clock == self.runs_along:
            found.append(closing_steps(*self.closing_bands()))
        edges = np.concatenate(found)
        return np.unique(edges[np.isfinite(edges)])

    def level(self, variable: str) -> bool:
        if "entry_age" in self.keys and variable in ("age", "sojourn"):
            return False
        if variable not in self._ranges:
            return True
        smooth = any(self._ranges.index(variable) in each.knots for each in self._lattices.values())
        return not smooth and not (self._uniform and variable == self.runs_along)

    def closing_bands(self) -> tuple[Floats, Floats]:
        """The start and width of each band, along the table's age or duration, in which the last lives leave."""
        bands = set()
        for lattice in self._lattices.values() if self.runs_along else ():
            axis = self._ranges.index(self.runs_along)
            first = np.cumsum(closing := lattice.values == CLOSING_INTENSITY, axis=axis) == closing
            edges = lattice.edges[axis]
            bands |= {(edges[cell], edges[cell + 1] - edges[cell]) for cell in np.nonzero(first & closing)[axis]}
        starts, widths = np.array(sorted(bands)).reshape(-1, 2).T
        return starts, np.nan_to_num(widths, posinf=1)

    def guards(self) -> list[Rate]:
        return [_EntryBand(self.breaks("entry_age"))] if "entry_age" in self.keys else []

    def evaluate(self, at: Points, *, lenient: bool = False) -> Floats:
        """If `lenient`, a point for which the table has no value gives NaN, and not an error."""
        if "entry_age" in self.keys:
            at = {**at, "entry_age": at["age"] - at["sojourn"]}
        if not self._labels:
            return self._look_up((), at, lenient)
        labels = np.broadcast_arrays(*(np.asarray(at[key], dtype=object) for key in self._labels))
        names = (self.keys | self.variables | {HELD}) & at.keys()
        shape = np.broadcast_shapes(*(np.shape(at[key]) for key in names))
        if labels[0].size == 1:  # One kind of life, as engines mostly ask. Grouping would cost more than the look-up.
            return np.array(np.broadcast_to(self._look_up(tuple(each.item() for each in labels), at, lenient), shape))
        codes, distinct = pd.MultiIndex.from_arrays([each.ravel() for each in labels]).factorize()
        result = np.empty(shape)
        for code, group in enumerate(distinct):
            mask = np.broadcast_to((codes == code).reshape(labels[0].shape), result.shape)
            result[mask] = self._look_up(group, select(at, names, mask), lenient)
        return result

    def _look_up(self, group: tuple[Any, ...], at: Points, lenient: bool) -> Floats:
        labels = tuple(str(label).strip().casefold() for label in group)
        if labels not in self._lattices:
            asked = ", ".join(f'{key} "{label}"' for key, label in zip(self._labels, group, strict=True))
            raise InputError(
                f"{self.name} has no rows for {asked}. {suggest(', '.join(labels), map(', '.join, self._lattices))}"
            )
        lattice, points, beyond = self._lattices[labels], [np.asarray(at[key]) for key in self._ranges], np.False_
        for axis, (key, each, edges) in enumerate(zip(self._ranges, points, lattice.edges, strict=True)):
            if each.dtype.kind in "OUS":
                raise InputError(f"{self.name} holds numbers for {key}, but it was asked about text.")
            if key in self.extended:
                continue
            slack = 1e-6 if key == "entry_age" else EDGE  # A solver reads a new stay a moment after it began.
            below, above = each < edges[0] - slack, each > edges[-1] + EDGE
            if axis not in lattice.knots and (edge := each >= edges[-1] - EDGE / 100).any():
                above = above | (edge & _stands_still(key, at))
            if not lenient and (below.any() or above.any()):
                raise InputError(self._outside(key, each.min() if below.any() else each.max(), edges))
            if lenient:
                beyond = beyond | below | above
        result = lattice.at(points)
        if self._uniform:
            axis = self._ranges.index(self.runs_along)
            cell, edges = lattice.cell(axis, points[axis]), lattice.edges[axis]
            into, years = points[axis] - edges[cell], np.diff(edges)[cell]
            within = np.isfinite(years) & (into >= -EDGE) & (into <= years + EDGE)
            result = np.where(within, uniform_force(result, into, np.where(within, years, 1)), result)
        if lenient:
            return np.where(beyond, np.nan, result)
        if (missing := np.isnan(result)).any():
            raise InputError(f"{self.name} has no row{describe_point(at, self.keys, missing)}, or no value in it.")
        return result

    def _outside(self, key: str, value: float, edges: Floats) -> str:
        """Extending is offered only where the edge row is a fair guess at what lies beyond it."""
        late, entry = value > edges[0], self.keys & {"issue_age", "entry_age"}
        extend = f'set extend = "{key}" to hold the {"last" if late else "first"} row'
        if key == "year" and late:
            fix = f"Add rows, or {extend} in all later years, with no further change."
        elif key in ("time", "sojourn") and late and entry and "age" not in self.keys:
            fix = "Add rows, or the ultimate rates by attained age that follow these."
        elif key in ("time", "sojourn") and late:
            fix = f"Add rows, or {extend} at all later durations."
        elif key == "sojourn":
            fix = f"If the table starts after an elimination period, {extend} during that period too."
        elif key == "entry_age" and late:
            fix = f"It needs every age of the cover. If no stay starts so late, {extend} for those ages."
        elif key == "time":
            fix = "Time is 0 at issue. If the first row is the first policy year, add counts_from = 1."
        elif key == "age" and late and edges[-1] >= _OLD_AGE and self.holds != "value":
            fix = f"End the cover by then, or {extend} at all later ages, which lets the few left live a little long."
        elif key == "age":
            fix = "Add rows for those ages, or keep the policies and their terms within the table."
        else:
            fix = f"Add rows, or check the policies' {key}."
        return (
            f"{key} {round(value, 4):g} is outside {self.name}, which covers {key} {edges[0]:g} up to {edges[-1]:g}. "
            + fix
        )


def _stands_still(key: str, at: Points) -> Any:
    """A clock may touch a table's upper edge as cover ends. A key that stays there needs a row of its own."""
    if key == "entry_age":
        return at["sojourn"] > 1e-6
    return at.get(HELD, False) if key in ("age", "year") else key not in CLOCKS


class _EntryBand(Rate):
    """The number of the band that holds the age at entry. Its steps lie across both age and sojourn."""

    variables = frozenset({"age", "sojourn"})

    def __init__(self, edges: Floats) -> None:
        self.edges = edges

    def evaluate(self, at: Points) -> Floats:
        return np.searchsorted(self.edges, at["age"] - at["sojourn"] + EDGE / 100, side="right").astype(float)

    def describe(self) -> str:
        return "the band of the age at entry"
