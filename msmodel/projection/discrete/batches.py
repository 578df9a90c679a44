"""A book in batches that the kernels can run: policies that start alike, in order of the steps that they have left."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import psutil

from msmodel.engine import steps
from msmodel.engine.lanes import LANES
from msmodel.engine.sums import Calendar, sums
from msmodel.errors import InputError, located
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.discrete.graph import Row, Wiring
from msmodel.projection.discrete.packing import from_blocks, in_blocks, packed, worked_out
from msmodel.projection.discrete.sheets import Coefficients, SteppedBook, tabulate
from msmodel.projection.discrete.states import ExpandedStates, Scheme, memory, steps_until_paid
from msmodel.projection.timeline import Timeline, batches, members
from msmodel.projection.work import LARGE_BOOK, progress

_BATCH_NUMBERS = 4e6
_ROOMY = 1e9  # bytes that any machine has
_FEWEST, _MOST = 4096, 32768  # policies in a batch, unless they need too many numbers
_NO_LIST, _NO_NUMBERS = np.empty((0, 0), np.int64), np.empty((0, 0, 0))
NO_CALENDAR = Calendar(_NO_LIST, _NO_LIST, _NO_NUMBERS, _NO_NUMBERS, _NO_LIST, 0.0, _NO_NUMBERS)

Reading = tuple[steps.Terms, dict[Row, int]]


@dataclass(frozen=True, eq=False)
class Batch:
    """Some policies on one plan. `rows` are their positions in the whole book."""

    wiring: Wiring
    tables: list[Coefficients]
    numbers: Floats
    lattice: SteppedBook
    rows: Integers
    name: str | None

    @property
    def book(self) -> Book:
        return self.lattice.book

    @cached_property
    def sheets(self) -> steps.Sheets:
        wiring = self.wiring
        start = np.array(wiring.states.start)[self.book.state]
        with located(self.name) if self.name else nullcontext():
            return packed(wiring.sheets, self.tables, self.numbers, self.lattice, wiring.registers, wiring.graph, start)

    def parts(self, numbers: float, budget: float) -> Iterator[slice]:
        """Runs of whole blocks, for work that needs `numbers` for each policy and period."""
        for blocks in batches((self.sheets.spans.max(axis=1) + 1) * numbers * LANES, budget):
            yield slice(blocks.start * LANES, min(blocks.stop * LANES, len(self.rows)))

    def sums(self, reading: Reading, calendar: Calendar = NO_CALENDAR) -> dict[Row, Floats]:
        """Each row's total over the periods, by policy. A row ("paid", stream, timing) is discounted to today."""
        terms, rows = reading
        factors = np.array([rows["discount", key[2]] if key[0] == "paid" else rows["one",] for key in rows])
        found = sums(self.wiring.graph, self.sheets, terms, factors, calendar)
        return dict(zip(rows, from_blocks(found, len(self.rows)), strict=True))

    def present_values(self, sums: dict[Row, Floats] | None = None) -> Floats:
        """[policy, stream]."""
        values = np.zeros((len(self.rows), len(self.wiring.plan.streams)), order="F")
        for key, each in (sums or self.sums(self.wiring.reading(paid_rows))).items():
            if key[0] == "paid":
                values[:, key[1]] += each
        return values

    def forward(
        self, reading: Reading, part: slice, values: Callable[[int], Floats] | None = None
    ) -> tuple[dict[Row, Floats], Floats]:
        """Each row by [policy, period]; and as `steps.forward` says, [kind, 2, period, state, policy].

        `values(block)` gives the values whose expectation is wanted.
        """
        (terms, rows), graph, blocks = reading, self.wiring.graph, _blocks(part)
        periods = int(self.sheets.spans[blocks.start : blocks.stop].max()) + 1
        out, held = np.zeros((len(blocks), periods, len(rows), LANES)), []
        for k, block in enumerate(blocks):
            given = values(block) if values else np.empty((0, 0, 0, 0))
            held.append(np.zeros((len(given), 2, periods, graph.states, LANES)))
            steps.forward(graph, self.sheets, terms, block, out[k], given, held[-1])
        count = part.stop - part.start
        by_row = out.transpose(2, 0, 3, 1).reshape(len(rows), -1, periods)[:, :count]
        return dict(zip(rows, by_row, strict=True)), from_blocks(np.array(held), count)

    def backward(
        self, part: slice, weights: Floats, order: int = 1, least: float = -np.inf, before: bool = False
    ) -> Callable[[int], Floats]:
        """A function that gives a block's [moment, node, expanded state, lane], where a life can be by that node.

        `weights` is by period (or one for all), stream and policy of the part.
        """
        graph, payments, blocks = self.wiring.graph, self.wiring.payments(order, before), _blocks(part)
        nodes, sizes = int(self.sheets.spans[blocks.start : blocks.stop].max()) + 1, in_blocks(weights)
        shape = order, nodes, len(graph.class_of), LANES
        if (size := 8 * math.prod(shape)) > _ROOMY and size > psutil.virtual_memory().available:
            raise InputError(
                f"reserves through time would need {size / 1e9:,.0f} GB, as a life may have {shape[2]:,} pairs of "
                "sojourn and claim duration. Use a clock with longer steps, or `price` and `value`, which need little."
            )
        values = np.zeros(shape)

        def solve(block: int) -> Floats:
            steps.backward(graph, self.sheets, payments, block, sizes[block - blocks.start], least, values)
            return values

        return solve


def _blocks(part: slice) -> range:
    return range(part.start // LANES, -(-part.stop // LANES))


def no_rows(kind: str, what: int, timing: int, state: int) -> Iterable[Row]:
    return []


def paid_rows(kind: str, what: int, timing: int, state: int) -> Iterable[Row]:
    return [("paid", what, timing)] if kind == "payment" else []


def make_batches(
    plans: Sequence[Plan],
    book: Book,
    scheme: Scheme | None = None,
    rank: Integers | None = None,
    names: Sequence[str] = (),
) -> Iterator[list[Batch]]:
    """The same policies on each of `plans`, which have the same moves and streams, until the book is covered.

    Policies of one `rank` stay together. A plan that is listed twice is worked out once. `names` are for messages.
    """
    with progress(len(book), "Projecting", len(book) >= LARGE_BOOK) as bar:
        for found in _batches(plans, book, scheme or Scheme(plans[0].basis.step), rank, names):
            yield found
            bar.update(len(found[0].rows))


def _batches(
    plans: Sequence[Plan], book: Book, scheme: Scheme, rank: Integers | None, names: Sequence[str]
) -> Iterator[list[Batch]]:
    limits, line = memory(plans), Timeline.of(book, scheme.step)
    own = np.where(limits.max(axis=1)[book.state] > 0, book.state, -1)
    until_paid = steps_until_paid(plans[0], book, scheme.step)
    # Policies whose dates fall alike within a month add up faster by month.
    phase = line.on_step(book.today) + 2 * (np.floor(12 * book.delay) + 12 * 200 * (0 if rank is None else rank))
    # Neighbours of one age read the same places in the tables.
    age = np.floor(book.issue_age / scheme.step).astype(np.int64) + line.first
    order = np.argsort((phase * (line.spans.max() + 1) - line.spans).astype(np.int64) * (np.ptp(age) + 1) + age)
    for group in members(book.groups((), own, *until_paid)[order]) if own.max() >= 0 else [slice(None)]:
        rows = order[group]
        first, longest, part = rows[0], int(line.spans[rows].max()), book.take(rows)
        waits = [int(each[first]) for each in until_paid]
        states = ExpandedStates(plans[0], limits, scheme, longest, None if own[first] < 0 else int(own[first]), waits)
        whole: dict[int, Batch] = {}
        for plan, name in zip_longest(plans, names):
            if id(plan) not in whole:
                whole[id(plan)] = _whole(Wiring(plan, states, longest), SteppedBook.of(plan, scheme, part), rows, name)
        cost = sum(worked_out(each.wiring.sheets, each.tables, each.lattice.line) for each in whole.values())
        size = np.clip(len(book) / 2, _FEWEST, _MOST)
        for some in batches(np.maximum(cost, _BATCH_NUMBERS / size), _BATCH_NUMBERS):
            taken = {key: _taken(each, some) for key, each in whole.items()}
            yield [taken[id(plan)] for plan in plans]


def _whole(wiring: Wiring, lattice: SteppedBook, rows: Integers, name: str | None) -> Batch:
    tables = tabulate(wiring.sheets, lattice)
    zeros = np.zeros(max(sheet.width * table.terms for sheet, table in zip(wiring.sheets, tables, strict=True)))
    starts = np.cumsum([len(zeros), *(len(table.numbers) for table in tables)])
    numbers = np.concatenate([zeros, *(table.numbers for table in tables)])
    moved = [
        table._replace(numbers=zeros, base=table.base + start) for table, start in zip(tables, starts, strict=False)
    ]
    return Batch(wiring, moved, numbers, lattice, rows, name)


def _taken(batch: Batch, some: slice) -> Batch:
    tables = [Coefficients(*table[:3], *(each[some] for each in table[3:])) for table in batch.tables]  # type: ignore[arg-type]
    return replace(batch, tables=tables, lattice=batch.lattice.take(some), rows=batch.rows[some])
