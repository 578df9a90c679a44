"""Rates that are looked up in a table."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.model.rates import CLOCKS, Floats, Points, Rate, describe_point, select

CLOSING_INTENSITY = 1e7
"""What a probability of 1 becomes: everyone leaves within seconds of reaching that row."""

AGE_KEYS = ("age", "issue_age", "entry_age")
"""`entry_age` is the age on entering the present state, as termination tables are keyed."""

Holds = Literal["intensity", "probability"]
AgeBasis = Literal["last", "nearest", "next"]

_EDGE = 1e-9
_MAX_CELLS = 20_000_000
_AGE_SHIFT = {"last": 0.0, "nearest": -0.5, "next": -1.0}
_ALWAYS_NUMBERS = (*CLOCKS, *AGE_KEYS)


def width_column(key: str) -> str:
    """The name of the column that gives the width of each band of `key`."""
    return "width" if key == "age" else f"{key}_width"


class RateTable(Rate):
    """Column `rate`, keyed by all the other columns.

    A numeric key covers the range up to the next key; the last is as wide as the one before it, unless a column
    such as `width` (for age) or `time_width` says otherwise. A text key must match, in any letter case.
    `holds="probability"` reads annual single-decrement probabilities, each as a constant intensity. `extend` carries
    the edge rows outwards. `age_basis` says whether age 40 is age last, nearest or next birthday.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        holds: Holds,
        *,
        extend: bool = False,
        age_basis: AgeBasis = "last",
        name: str = "the table",
    ) -> None:
        self.name, self.holds, self.extend, self.age_basis = name, holds, extend, age_basis
        for given, known in ((holds, ("intensity", "probability")), (age_basis, _AGE_SHIFT)):
            if given not in known:
                raise InputError(f'"{given}" is not known. {suggest(given, known)}')
        keys = [column for column in table.columns if column not in ("rate", *map(width_column, _ALWAYS_NUMBERS))]
        self._check(table, keys)
        self._keys = frozenset(keys)
        self.variables = self._keys - {"entry_age"} | {"age", "sojourn"} if "entry_age" in keys else self._keys
        self._labels = [key for key in keys if not pd.api.types.is_numeric_dtype(table[key])]
        self._ranges = [key for key in keys if key not in self._labels]
        table = table.assign(**{key: table[key].astype(str).str.strip().str.casefold() for key in self._labels})
        if (repeated := table.duplicated(keys)).any():
            raise InputError(
                f"{name}, row {repeated.idxmax()}: its {', '.join(keys)} repeats an earlier row. Keep one."
            )
        for key in self._keys.intersection(AGE_KEYS):
            table[key] = table[key] + _AGE_SHIFT[age_basis]
        if holds == "probability":
            with np.errstate(divide="ignore"):
                table["rate"] = np.minimum(-np.log1p(-table["rate"].to_numpy(float)), CLOSING_INTENSITY)
        groups = table.groupby(self._labels) if self._labels else [((), table)]
        with located(name):
            self._grids = {labels: self._grid(rows) for labels, rows in groups}

    def _check(self, table: pd.DataFrame, keys: list[str]) -> None:
        if "rate" not in table or not keys or table.empty:
            raise InputError(f'{self.name} needs a column "rate", a key column such as "age", and at least one row.')
        for column in table:
            if (empty := table[column].isna()).any():
                raise InputError(f"{self.name}, row {empty.idxmax()}: {column} is empty. Fill it in.")
            if column in ("rate", "width", *_ALWAYS_NUMBERS) and not pd.api.types.is_numeric_dtype(table[column]):
                raise InputError(f'{self.name}: column "{column}" must hold numbers.')
        most = 1 if self.holds == "probability" else CLOSING_INTENSITY
        if (wrong := ~table["rate"].between(0, most)).any():
            value = table["rate"][wrong].iloc[0]
            cause = "is negative" if value < 0 else f"is above {most:g}, which no {self.holds} is. Check its unit"
            raise InputError(f"{self.name}, row {wrong.idxmax()}: the rate {value:g} {cause}.")

    def _grid(self, rows: pd.DataFrame) -> tuple[list[Floats], Floats]:
        """The edges along each numeric key, and the rate in each cell, with NaN where the table has no row."""
        edges, cells = [], []
        for key in self._ranges:
            starts, cell = np.unique(rows[key].to_numpy(float), return_inverse=True)
            width = starts[-1] - starts[-2] if len(starts) > 1 else 1.0
            if width_column(key) in rows:
                width = rows[width_column(key)][cell == cell.max()].max()
            if key == "age" and (rows["rate"][cell == cell.max()] == CLOSING_INTENSITY).all():
                width = np.inf
            edges.append(np.append(starts, starts[-1] + width))
            cells.append(cell)
        shape = [len(each) - 1 for each in edges]
        if np.prod(shape, dtype=float) > _MAX_CELLS:
            raise InputError(f"its keys {', '.join(self._ranges)} form no grid. Remove the columns that are not keys.")
        values = np.full(shape, np.nan)
        values[tuple(cells)] = rows["rate"].to_numpy(float) if cells else rows["rate"].iloc[0]
        return edges, values

    def describe(self) -> str:
        kind = "annual probabilities" if self.holds == "probability" else "intensities"
        basis = "" if self.age_basis == "last" else f" (age {self.age_basis} birthday)"
        return f"{kind} by {', '.join(sorted(self._keys))} from {self.name}{basis}{', extended' if self.extend else ''}"

    def breaks(self, clock: str) -> Floats:
        if clock not in self._ranges:
            return np.empty(0)
        edges = np.concatenate([edges[self._ranges.index(clock)] for edges, _ in self._grids.values()])
        return np.unique(edges[np.isfinite(edges)])

    def guards(self) -> list[Rate]:
        return [_EntryBand(self.breaks("entry_age"))] if "entry_age" in self._keys else []

    def evaluate(self, at: Points) -> Floats:
        if "entry_age" in self._keys:
            at = {**at, "entry_age": at["age"] - at["sojourn"]}
        if not self._labels:
            return self._look_up((), at)
        labels = np.broadcast_arrays(*(np.asarray(at[key], dtype=object) for key in self._labels))
        if labels[0].size == 1:  # One kind of life, as engines mostly ask. Grouping would cost more than the look-up.
            shape = np.broadcast_shapes(*(np.shape(at[key]) for key in self.variables))
            return np.array(np.broadcast_to(self._look_up(tuple(each.item() for each in labels), at), shape))
        codes, distinct = pd.MultiIndex.from_arrays([each.ravel() for each in labels]).factorize()
        result = np.empty(np.broadcast_shapes(*(np.shape(at[key]) for key in self.variables)))
        for code, group in enumerate(distinct):
            mask = np.broadcast_to((codes == code).reshape(labels[0].shape), result.shape)
            result[mask] = self._look_up(group, select(at, self._keys, mask))
        return result

    def _look_up(self, group: tuple[Any, ...], at: Points) -> Floats:
        labels = tuple(str(label).strip().casefold() for label in group)
        if labels not in self._grids:
            asked = ", ".join(f'{key} "{label}"' for key, label in zip(self._labels, group, strict=True))
            raise InputError(
                f"{self.name} has no rows for {asked}. {suggest(', '.join(labels), map(', '.join, self._grids))}"
            )
        all_edges, values = self._grids[labels]
        cells = []
        for key, edges in zip(self._ranges, all_edges, strict=True):
            points = np.asarray(at[key])
            if points.dtype.kind in "OUS":
                raise InputError(f"{self.name} holds numbers for {key}, but it was asked about text.")
            outside = (points < edges[0] - _EDGE) | (points > edges[-1] + _EDGE)
            if not self.extend and outside.any():
                furthest = points.min() if points.min() < edges[0] - _EDGE else points.max()
                raise InputError(
                    f"{key} {round(furthest, 4):g} is outside {self.name}, which covers {key} {edges[0]:g} up to "
                    f"{edges[-1]:g}. Add rows, or set extend = true to carry its edge rows outwards."
                )
            cells.append(np.searchsorted(edges[1:-1], points + _EDGE / 100, side="right"))
        result = values[tuple(cells)]
        if (missing := np.isnan(result)).any():
            raise InputError(f"{self.name} has no row{describe_point(at, self._keys, missing)}. Add it.")
        return result


class _EntryBand(Rate):
    """The number of the band that holds the age at entry. Its steps lie across both age and sojourn."""

    variables = frozenset({"age", "sojourn"})

    def __init__(self, edges: Floats) -> None:
        self.edges = edges

    def evaluate(self, at: Points) -> Floats:
        return np.searchsorted(self.edges, at["age"] - at["sojourn"] + _EDGE / 100, side="right").astype(float)

    def describe(self) -> str:
        return "the band of the age at entry"
