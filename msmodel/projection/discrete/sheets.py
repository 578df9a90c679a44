"""Each quantity tabulated once for a whole book, over only the variables that it reads.

Steps lie on a lattice that starts at issue, so a policy's exact age is a lattice point plus a fixed fraction f. A
quantity is then a polynomial in f: a straight line, exactly, for a table that steps on birthdays. What the table cannot
give is worked out for each policy: short first and last steps, today's stay while its duration still matters, and any
quantity whose polynomial does not converge or that too few policies share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from msmodel.engine import steps
from msmodel.engine.lanes import LANES
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import CLOCKS, FROM_TODAY, Floats, Integers, all_breaks
from msmodel.projection.discrete.quantities import Cells, Quantity, to_today
from msmodel.projection.discrete.states import OWN, Scheme, last_edge, todays_reading
from msmodel.projection.timeline import Timeline, members, ranges

_MOST_CELLS = 25_000  # evaluated at once
_FEWEST_WITH_LABELS = 300  # cells for each kind of life, below which a call for each kind costs more than it saves
_FEWEST_TABULATED = 2_000  # cells
_LARGEST_TABLE = 4e7  # numbers
_ON_LATTICE = 1e-8
_NODES = (chebyshev.chebpts2(5) * (1 - 2e-6) + 1) / 2
_CONVERGED, _NEGLIGIBLE = 1e-9, 1e-12  # coefficients, as shares of the value
_FAR = 1e4  # years: beyond every break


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


class Table(NamedTuple):
    """A sheet's coefficients. The last four are by policy, and are those of `steps.Sheets`."""

    numbers: Floats
    terms: int
    stride: int
    base: Integers
    low: Integers
    high: Integers
    fraction: Floats


@dataclass(frozen=True)
class Lattice:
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


def tabulate(sheet: Sheet, lattice: Lattice) -> Table:
    low, high = _regular_periods(sheet, lattice)
    if (high - low).sum() * len(sheet.keys) >= _FEWEST_TABULATED:
        try:
            if (table := _table(sheet, lattice, low, high)) is not None:
                return table
        except InputError:  # The fault may lie where no policy goes. Working out each on its own will tell.
            pass
    return Table(np.empty(0), 1, 0, 0 * low, low, low, np.zeros(len(low)))


def _regular_periods(sheet: Sheet, lattice: Lattice) -> tuple[Integers, Integers]:
    """From which period, and up to which, each policy has whole steps that do not depend on where it stands today."""
    quantity, line, book = sheet.quantity, lattice.line, lattice.book
    low = np.where(line.on_step(line.start), 1, 2 + quantity.head)
    waits = [last_edge(quantity.timers[timer]) - todays_reading(lattice.plan, book, timer) for timer in sheet.own]
    if (shock := _shock_length(quantity)) is not None:
        waits.append(shock - book.delay)
    for wait in waits:
        low = np.maximum(low, np.ceil((line.start + wait.clip(-1, _FAR)) / line.step).astype(np.int64) + 2 - line.first)
    high = line.spans + (line.on_step(line.end) & (not quantity.closing))
    low = np.minimum(low, line.spans + 1)
    return low, low if (sheet.keys < OWN).any() else np.maximum(high, low)


def _shock_length(quantity: Quantity) -> float | None:
    """The time from today after which it no longer depends on that time, if it does at all and there is one."""
    breaks = quantity.breaks(FROM_TODAY) if FROM_TODAY in quantity.variables else None
    return None if breaks is None else last_edge(breaks)


def _table(sheet: Sheet, lattice: Lattice, low: Integers, high: Integers) -> Table | None:
    quantity, book, step = sheet.quantity, lattice.book, lattice.scheme.step
    variables = quantity.variables - ({FROM_TODAY} if _shock_length(quantity) is not None else set())
    clocks = [
        name
        for name in ("age", "year", FROM_TODAY)
        if name in variables | ({"age"} if "issue_age" in variables else set())
    ]
    kind = lattice.kinds(sorted(variables - {*CLOCKS, FROM_TODAY, "issue_age"}) + clocks[1:])
    # The first clock stands at (point + fraction) * cell at issue, and a step is `pace` cells.
    cell = min(step, 1 / 12)
    pace, origin = round(step / cell), book.origin(clocks[0]) / cell if clocks else np.zeros(len(book))
    point = np.floor(origin + _ON_LATTICE).astype(np.int64)
    fraction = origin - point
    between = fraction > _ON_LATTICE  # A threshold may count an age that is on the lattice either way.
    timed = quantity.dated or "time" in variables
    by_issue = timed or "issue_age" in variables or len(clocks) > 1
    moves = by_issue or bool(clocks)
    offset = lattice.line.first - 1 + (0 if by_issue else point // pace)  # a period's index in its row, less the period
    key = point - point.min() if by_issue else point % pace

    # Each row serves the policies of one kind and key, over the indices that any of them reaches.
    used = np.flatnonzero(high > low)
    row = pd.factorize(((2 * kind + between) * (key.max() + 1) + key)[used])[0]
    sample = np.empty(row.max() + 1, np.int64)
    sample[row] = used
    first, beyond, earliest = (
        _extreme(pick, row, (offset + period)[used])
        for pick, period in ((np.minimum, low), (np.maximum, high), (np.minimum, 0))
    )
    lengths = beyond - first if moves else np.ones(len(first), np.int64)
    if lengths.sum() * sheet.width > _LARGEST_TABLE / len(_NODES):
        return None
    owner, index = ranges(lengths)
    policy, index = sample[owner], index + (first if moves else beyond - 1)[owner]
    period, steps_done = index - earliest[owner], index - (0 if by_issue else point[policy] // pace)
    shared = np.arange(len(policy))
    if quantity.integral and timed and len(clocks) == 1 and (times := quantity.breaks("time")) is not None:
        # Select tables: within a band of time, only the age counts.
        band, end = (np.searchsorted(times, (steps_done + side) * step) for side in (_ON_LATTICE, 1 - _ON_LATTICE))
        band = np.where(band == end, band, len(times) + 1 + steps_done)
        place = key[policy] + steps_done * pace * ("issue_age" not in variables)
        if not {"issue_age", "age"} <= variables:
            codes = ((2 * kind + between)[policy] * (place.max() + 1) + place) * (band.max() + 1) + band
            shared = pd.factorize(codes)[0]
            chosen = np.empty(shared.max() + 1, np.int64)
            chosen[shared] = np.arange(len(shared))
            policy, steps_done, period = policy[chosen], steps_done[chosen], _extreme(np.maximum, shared, period)
    nodes = _nodes(quantity, clocks[0], cell) if between[used].any() else np.zeros(1)
    if nodes is None or len(policy) * len(nodes) > (high - low).sum():
        return None

    def at(node: float) -> Floats:
        """[entry, register], for a policy of each row that has run for ever, with its clock at this fraction."""
        lives, standing = book.take(sample), (point + node * between)[sample] * cell
        clock: dict[str, Any] = {
            "age": {"issue_age": standing},
            "year": {"issue_year": standing},
            FROM_TODAY: {"today": -standing},
        }
        lives = replace(lives, start=np.full(len(lives), -_FAR), **(clock[clocks[0]] if clocks else {}))
        if _shock_length(quantity) is not None:
            lives = replace(lives, today=lives.start)
        rows, start = _positions(sample, policy, len(book)), steps_done * step
        part = replace(lattice, book=lives, codes={name: each[sample] for name, each in lattice.codes.items()})
        return _evaluated(sheet, part, rows, period, start, start + step, np.zeros(len(rows), bool))

    series = _polynomials(nodes, np.array([at(node) for node in nodes]))
    if series is None:
        return None
    stride, base = series[0].size, np.zeros(len(book), np.int64)
    base[used] = ((np.cumsum(lengths) - lengths)[row] + (offset[used] - first[row]) * moves) * stride
    return Table(series[shared].ravel(), series.shape[2], stride * moves, base, low, high, fraction * between)


def _positions(sample: Integers, policies: Integers, count: int) -> Integers:
    place = np.empty(count, np.int64)
    place[sample] = np.arange(len(sample))
    return place[policies]


def _extreme(pick: np.ufunc, codes: Integers, values: Integers) -> Integers:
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


def _evaluated(
    sheet: Sheet,
    lattice: Lattice,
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
        cells = Cells(lattice.plan, lattice.scheme, book, rows[step], start[step], end[step], closing[step], timers)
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


def _by_label(quantity: Quantity, lattice: Lattice, rows: Integers, keys: int) -> Iterator[tuple[Book, Integers]]:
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


def worked_out(sheets: Sequence[Sheet], tables: Sequence[Table], line: Timeline) -> Floats:
    """About how many numbers each policy needs beside the tables."""
    found = np.zeros(len(line.spans))
    for sheet, table in zip(sheets, tables, strict=True):
        found += (line.spans + 1 - sheet.quantity.opens - (table.high - table.low)) * sheet.width
    return found


def in_blocks(values: NDArray[Any]) -> NDArray[Any]:
    """[..., policy] as [block, ..., lane]. The last policy fills the last block."""
    padded = np.concatenate([values, values[..., -1:].repeat(-values.shape[-1] % LANES, axis=-1)], axis=-1)
    return np.ascontiguousarray(
        np.moveaxis(padded.reshape(*values.shape[:-1], padded.shape[-1] // LANES, LANES), -2, 0)
    )


def from_blocks(values: NDArray[Any], count: int) -> NDArray[Any]:
    """[block, ..., lane] as [..., policy]."""
    return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], len(values) * LANES)[..., :count]


def packed(
    sheets: Sequence[Sheet],
    tables: Sequence[Table],
    numbers: Floats,
    lattice: Lattice,
    registers: Sequence[int],
    graph: steps.Graph,
    start: Integers,
) -> steps.Sheets:
    """For the kernels. `numbers` holds every table, which each `base` already allows for."""
    line, pointers = lattice.line, []
    exact: list[Floats] = [np.zeros(max(sheet.width for sheet in sheets))]
    steps_of: dict[tuple[int, bytes, bytes], tuple[Any, ...]] = {}  # Most sheets leave the same steps out.
    for sheet, table in zip(sheets, tables, strict=True):
        if (key := (sheet.quantity.opens, table.low.tobytes(), table.high.tobytes())) not in steps_of:
            before = table.low - sheet.quantity.opens
            counts = before + line.spans + 1 - table.high
            rows, rank = ranges(counts)
            period = rank + np.where(rank < before[rows], sheet.quantity.opens, (table.high - before)[rows])
            times = line.time(rows, np.maximum(period - 1, 0)), line.time(rows, period)
            steps_of[key] = np.cumsum(counts) - counts, rows, period, *times, period == line.spans[rows]
        pointers.append(sum(map(len, exact)) + steps_of[key][0] * sheet.width)
        exact.append(_evaluated(sheet, lattice, *steps_of[key][1:]).ravel())
    steady = np.array(
        [
            not table.stride and not sheet.own and (table.high > table.low).any()
            for sheet, table in zip(sheets, tables, strict=True)
        ]
    )
    layout = [
        (first, sheet.width, table.terms, table.stride, sheet.quantity.opens, same)
        for first, sheet, table, same in zip(registers, sheets, tables, steady, strict=True)
    ]
    # A stage that follows another reads what that left, so it is never taken as steady.
    moving = np.append(0, np.cumsum(~steady[np.searchsorted(registers, graph.rivals[:, 0], side="right") - 1]))
    steady_stages = (moving[graph.stages[:, 0]] == moving[graph.stages[:, 1]]) & (graph.stages[:, 2] == steps.OPEN)
    base, low, high, fraction = (in_blocks(np.array([table[k] for table in tables])) for k in range(3, 7))
    opens, closes = low.max(axis=2), high.min(axis=2)
    opens = np.column_stack([opens, opens[:, steady].max(axis=1, initial=1)])
    closes = np.column_stack([closes, closes[:, steady].min(axis=1, initial=line.spans.max())])
    return steps.Sheets(
        numbers,
        np.concatenate(exact),
        np.array(layout, np.int64),
        steady_stages.astype(np.int64),
        base,
        low,
        high,
        in_blocks(np.array(pointers)),
        fraction,
        np.stack([opens, closes, np.pad(np.ptp(base, axis=2) == 0, ((0, 0), (0, 1)))], axis=2),
        in_blocks(to_today(lattice.plan, lattice.book)),
        in_blocks(line.spans.astype(float)),
        in_blocks(start),
    )
