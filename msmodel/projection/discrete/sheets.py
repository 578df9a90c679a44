"""Each quantity tabulated once for a whole book, over only the variables that it reads.

Steps lie on a lattice that starts at issue, so a policy's exact age is a lattice point plus a fixed fraction f. A
quantity is then a polynomial in f: a straight line, exactly, for a table that steps on birthdays. What the table cannot
give is worked out for each policy: short first and last steps, today's stay while its duration still matters, and any
quantity whose polynomial does not converge or that too few policies share.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import CLOCKS, FROM_TODAY, Floats, Integers, all_breaks
from msmodel.projection.discrete.quantities import Quantity, StepCells
from msmodel.projection.discrete.states import OWN, Scheme, last_edge, todays_reading
from msmodel.projection.timeline import Timeline, members, ranges

_MOST_CELLS = 25_000  # evaluated at once
_FEWEST_WITH_LABELS = 300  # cells for each kind of life, below which a call for each kind costs more than it saves
_FEWEST_TABULATED = 2_000  # cells
_LARGEST_TABLE = 4e7  # numbers
_ON_LATTICE = 1e-8
_NODES = (chebyshev.chebpts2(5) * (1 - 2e-6) + 1) / 2
_CONVERGED, _NEGLIGIBLE = 1e-9, 1e-12  # coefficients, as shares of the value
_ORIGINS = {"age": "issue_age", "year": "issue_year", FROM_TODAY: "today"}  # the field of a book that sets each clock
FAR = 1e4  # years: beyond every break


@dataclass(frozen=True, eq=False)
class Sheet:
    """A quantity for some values of its timers. It fills `quantity.outputs` registers for each row of `keys`."""

    quantity: Quantity
    keys: Integers  # [key, timer of the quantity]
    depth: Integers  # the first period that reads each key

    @property
    def width(self) -> int:
        return len(self.keys) * self.quantity.outputs

    @property
    def own(self) -> list[int]:
        return [timer for timer, value in zip(self.quantity.timers, self.keys[0], strict=True) if value < 0]


class Coefficients(NamedTuple):
    """A sheet's coefficients. The last four are by policy, and are those of `steps.Sheets`."""

    numbers: Floats
    terms: int
    stride: int
    base: Integers
    low: Integers
    high: Integers
    fraction: Floats


@dataclass(frozen=True)
class SteppedBook:
    """Some policies on the steps of one scheme."""

    plan: Plan
    scheme: Scheme
    book: Book
    line: Timeline
    codes: dict[str, Integers]  # of each covariate that has been asked for

    @classmethod
    def of(cls, plan: Plan, scheme: Scheme, book: Book) -> Self:
        return cls(plan, scheme, book, Timeline.of(book, scheme.step), {})

    def take(self, rows: Any) -> Self:
        part = self.of(self.plan, self.scheme, self.book.take(rows))
        return replace(part, codes={name: codes[rows] for name, codes in self.codes.items()})

    def kinds(self, names: Sequence[str]) -> Integers:
        """A code shared by the policies that agree on these covariates, or on where these clocks stood at issue."""
        found = np.zeros(len(self.book), np.int64)
        for name in names:
            if name not in self.codes:
                self.codes[name] = pd.factorize(self.book.covariates.get(name, self.book.origin(name)))[0]
            found = found * (self.codes[name].max() + 1) + self.codes[name]
            found = pd.factorize(found)[0] if found.max() > len(found) else found
        return found


class _Rows(NamedTuple):
    """How policies share a table. Each row serves those of one kind and key, over the indices that any reaches."""

    sample: Integers  # these four are by row: one of its policies
    first: Integers
    beyond: Integers
    earliest: Integers  # the least index that stands for today
    kind: Integers  # these three are of the samples
    key: Integers
    point: Integers
    place: Integers  # by policy: the entry that stands for today
    fraction: Floats


def tabulate(sheets: Sequence[Sheet], lattice: SteppedBook) -> list[Coefficients]:
    """Sheets that read the same variables over the same periods share the sorting of policies into rows."""
    periods: dict[Hashable, tuple[Integers, Integers]] = {}
    rows: dict[Hashable, _Rows] = {}
    tables = []
    for sheet in sheets:
        quantity, table = sheet.quantity, None
        when = (quantity.head, quantity.closing, _shock_length(quantity), sheet if sheet.own else None)
        if when not in periods:
            periods[when] = _regular_periods(sheet, lattice)
        low, high = periods[when]
        if (high - low).sum() * len(sheet.keys) >= _FEWEST_TABULATED:
            if ((reads := _Reads.of(quantity)), when) not in rows:
                rows[reads, when] = _rows(reads, lattice, low, high)
            with suppress(InputError):  # The fault may lie where no policy goes. Working out each alone will tell.
                table = _table(sheet, lattice, rows[reads, when], low, high)
        tables.append(table or Coefficients(np.empty(0), 1, 0, 0 * low, low, low, np.zeros(len(low))))
    return tables


def _regular_periods(sheet: Sheet, lattice: SteppedBook) -> tuple[Integers, Integers]:
    """From which period, and up to which, each policy has whole steps that do not depend on where it stands today."""
    quantity, line, book = sheet.quantity, lattice.line, lattice.book
    low = np.where(line.on_step(line.start), 1, 2 + quantity.head)
    waits = [last_edge(quantity.timers[timer]) - todays_reading(lattice.plan, book, timer) for timer in sheet.own]
    if (shock := _shock_length(quantity)) is not None:
        waits.append(shock - book.delay)
    for wait in waits:
        low = np.maximum(low, np.ceil((line.start + wait.clip(-1, FAR)) / line.step).astype(np.int64) + 2 - line.first)
    high = line.spans + (line.on_step(line.end) & (not quantity.closing))
    low = np.minimum(low, line.spans + 1)
    return low, low if (sheet.keys < OWN).any() else np.maximum(high, low)


def _shock_length(quantity: Quantity) -> float | None:
    """The time from today after which it no longer depends on that time, if it does at all and there is one."""
    breaks = quantity.breaks(FROM_TODAY) if FROM_TODAY in quantity.variables else None
    return None if breaks is None else last_edge(breaks)


class _Reads(NamedTuple):
    """What makes a quantity differ between policies and between steps."""

    covariates: tuple[str, ...]
    clocks: tuple[str, ...]
    timed: bool
    by_issue: bool  # whether a row counts its steps from issue, and not by the first clock

    @classmethod
    def of(cls, quantity: Quantity) -> Self:
        names = quantity.variables - ({FROM_TODAY} if _shock_length(quantity) is not None else set())
        ages = {"age"} if "issue_age" in names else set()
        clocks = tuple(name for name in ("age", "year", FROM_TODAY) if name in names | ages)
        timed = quantity.dated or "time" in names
        covariates = tuple(sorted(names - {*CLOCKS, FROM_TODAY, "issue_age"}))
        return cls(covariates, clocks, timed, timed or bool(ages) or len(clocks) > 1)

    @property
    def moves(self) -> bool:
        return self.by_issue or bool(self.clocks)


def _cell(step: float) -> tuple[float, int]:
    """The first clock stands at (point + fraction) * cell at issue. Returns the cell, and the cells in a step."""
    return min(step, 1 / 12), round(step / min(step, 1 / 12))


def _rows(reads: _Reads, lattice: SteppedBook, low: Integers, high: Integers) -> _Rows:
    book, (cell, pace) = lattice.book, _cell(lattice.scheme.step)
    origin = book.origin(reads.clocks[0]) / cell if reads.clocks else np.zeros(len(book))
    point = np.floor(origin + _ON_LATTICE).astype(np.int64)
    between = origin - point > _ON_LATTICE  # A threshold may count an age that is on the lattice either way.
    kind = 2 * lattice.kinds(reads.covariates + reads.clocks[1:]) + between
    offset = lattice.line.first - 1 + (0 if reads.by_issue else point // pace)  # a period's index, less the period
    key = point - point.min() if reads.by_issue else point % pace
    used = np.flatnonzero(high > low)
    row = pd.factorize((kind * (key.max() + 1) + key)[used])[0]
    sample = np.empty(row.max() + 1, np.int64)
    sample[row] = used
    first, beyond, earliest = (
        extreme(pick, row, (offset + period)[used])
        for pick, period in ((np.minimum, low), (np.maximum, high), (np.minimum, 0))
    )
    first, place = first if reads.moves else beyond - 1, np.zeros(len(book), np.int64)
    place[used] = (np.cumsum(beyond - first) - beyond)[row] + offset[used] if reads.moves else row
    return _Rows(
        sample, first, beyond, earliest, kind[sample], key[sample], point[sample], place, (origin - point) * between
    )


def _table(sheet: Sheet, lattice: SteppedBook, rows: _Rows, low: Integers, high: Integers) -> Coefficients | None:
    quantity, step, reads = sheet.quantity, lattice.scheme.step, _Reads.of(sheet.quantity)
    (cell, pace), clocks, variables, between = _cell(step), reads.clocks, quantity.variables, rows.kind % 2
    if (rows.beyond - rows.first).sum() * sheet.width > _LARGEST_TABLE / len(_NODES):
        return None
    row, index = ranges(rows.beyond - rows.first)
    index = index + rows.first[row]
    period, steps_done = index - rows.earliest[row], index - (0 if reads.by_issue else rows.point[row] // pace)
    shared = np.arange(len(row))
    select = quantity.integral and reads.timed and len(clocks) == 1 and not {"issue_age", "age"} <= variables
    if select and (times := quantity.breaks("time")) is not None:  # Within a band of time, only the age counts.
        band, end = (np.searchsorted(times, (steps_done + side) * step) for side in (_ON_LATTICE, 1 - _ON_LATTICE))
        band = np.where(band == end, band, len(times) + 1 + steps_done)
        place = rows.key[row] + steps_done * pace * ("issue_age" not in variables)
        shared = pd.factorize((rows.kind[row] * (place.max() + 1) + place) * (band.max() + 1) + band)[0]
        chosen = np.empty(shared.max() + 1, np.int64)
        chosen[shared] = np.arange(len(shared))
        row, steps_done, period = row[chosen], steps_done[chosen], extreme(np.maximum, shared, period)
    nodes = _nodes(quantity, clocks[0], cell) if between.any() else np.zeros(1)
    if nodes is None or len(row) * len(nodes) > (high - low).sum():
        return None

    def at(node: float) -> Floats:
        """[entry, register], for a policy of each row that has run for ever, with its clock at this fraction."""
        lives, standing = lattice.book.take(rows.sample), (rows.point + node * between) * cell
        fields: dict[str, Any] = {"start": np.full(len(lives), -FAR)}
        if clocks:
            fields[_ORIGINS[clocks[0]]] = -standing if clocks[0] == FROM_TODAY else standing
        if _shock_length(quantity) is not None:
            fields["today"] = fields["start"]
        codes = {name: each[rows.sample] for name, each in lattice.codes.items()}
        part, start = replace(lattice, book=replace(lives, **fields), codes=codes), steps_done * step
        return evaluated(sheet, part, row, period, start, start + step, np.zeros(len(row), bool))

    series = _polynomials(nodes, np.array([at(node) for node in nodes]))
    if series is None:
        return None
    stride = series[0].size
    return Coefficients(
        series[shared].ravel(), series.shape[2], stride * reads.moves, rows.place * stride, low, high, rows.fraction
    )


def extreme(pick: np.ufunc, codes: Integers, values: Integers) -> Integers:
    found = np.empty(codes.max() + 1, np.int64)
    found[codes] = values
    pick.at(found, codes, values)
    return found


def _nodes(quantity: Quantity, clock: str, cell: float) -> Floats | None:
    """The fractions at which to work a quantity out. One that breaks between lattice points has no polynomial."""
    names = [clock, "issue_age"] if clock == "age" else [clock]
    breaks = np.concatenate([all_breaks(quantity.reads, name) for name in names]) / cell
    if (np.abs(breaks - breaks.round()) > _ON_LATTICE).any():
        return None
    level = all(quantity.breaks(name) is not None for name in quantity.variables.intersection([*CLOCKS, *names]))
    straight = quantity.integral and level and not quantity.timers and len(quantity.reads) == 1
    return np.array([0.25, 0.75]) if straight and not {"year", "age"} <= quantity.variables else _NODES


def _polynomials(nodes: Floats, values: Floats) -> Floats | None:
    """[entry, register, power of the fraction], from values by node, or None if the last term is not small."""
    series = np.tensordot(np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1)), values, 1)
    size = np.abs(series[0])
    if len(nodes) == len(_NODES) and not (np.abs(series[-1]) <= _CONVERGED * size).all():
        return None
    while len(series) > 1 and (np.abs(series[-1]) <= _NEGLIGIBLE * size).all():
        series = series[:-1]
    spaced = np.linspace(0, 1, len(series))
    to_powers = np.linalg.solve(
        np.vander(spaced, increasing=True), chebyshev.chebvander(2 * spaced - 1, len(series) - 1)
    )
    return np.tensordot(series, to_powers, (0, 1))


def evaluated(
    sheet: Sheet,
    lattice: SteppedBook,
    rows: Integers,
    period: Integers,
    start: Floats,
    end: Floats,
    closing: NDArray[np.bool_],
) -> Floats:
    """[step, register]. A key that no life can have reached by a step's period is left at 0."""
    quantity = sheet.quantity
    found = np.zeros((len(rows), len(sheet.keys), quantity.outputs))

    def evaluate(book: Book, step: Integers | slice, key: Integers | int) -> None:
        count = len(rows[step])
        timers = {timer: np.broadcast_to(sheet.keys[key, k], count) for k, timer in enumerate(quantity.timers)}
        cells = StepCells(lattice.plan, lattice.scheme, book, rows[step], start[step], end[step], closing[step], timers)
        if count:
            found[step, key] = np.atleast_2d(quantity.evaluate(cells)).T

    for book, chosen in _by_label(quantity, lattice, rows, len(sheet.keys)):
        if len(chosen) < _MOST_CELLS / 10:  # Few steps go together, and many key by key.
            for some in np.array_split(chosen, -(-len(chosen) * len(sheet.keys) // _MOST_CELLS)):
                place, keys = np.nonzero(sheet.depth <= period[some, None])
                evaluate(book, some[place], keys)
            continue
        for first in range(0, len(chosen), _MOST_CELLS):
            some = chosen[first : first + _MOST_CELLS]
            periods = period[some]
            earliest, in_order = periods.min(), len(chosen) == len(rows)
            for key, depth in enumerate(sheet.depth):
                every = slice(first, first + _MOST_CELLS) if in_order else some
                evaluate(book, every if depth <= earliest else some[periods >= depth], key)
    return found.reshape(len(rows), sheet.width)


def _by_label(quantity: Quantity, lattice: SteppedBook, rows: Integers, keys: int) -> Iterator[tuple[Book, Integers]]:
    """Tables and formulas read one label far faster than an array of them."""
    book = lattice.book
    labels = [
        name for name in sorted(quantity.variables) if name in book.covariates and book.covariates[name].dtype == object
    ]
    groups = members(lattice.kinds(labels)[rows]) if labels and len(rows) else []
    if not groups or len(rows) * keys < _FEWEST_WITH_LABELS * (len(groups) - 1):
        yield from [(book, np.arange(len(rows)))] * bool(len(rows))
        return
    for group in groups:
        single = {name: np.array(book.covariates[name][rows[group[0]]], dtype=object) for name in labels}
        yield replace(book, covariates=book.covariates | single), group
