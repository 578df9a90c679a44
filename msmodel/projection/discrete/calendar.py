"""A book's expected cash flows and moves, added up by calendar month from today."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from msmodel.engine import steps
from msmodel.engine.sums import Calendar
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.discrete.batches import Batch, make_batches, paid_rows
from msmodel.projection.discrete.graph import Row
from msmodel.projection.discrete.packing import in_blocks
from msmodel.projection.discrete.states import Scheme
from msmodel.projection.work import run


@dataclass(frozen=True)
class Columns:
    """Line k adds `weights[policy, k]` times stream `streams[k]` to column `columns[k]`.

    After those columns come one for the value today of all the lines, and one for each move.
    """

    streams: Sequence[int]
    columns: Sequence[int]
    width: int  # how many columns the lines fill
    months: int


class ByMonth(NamedTuple):
    shapes: Floats  # [policy, stream]: present values
    moves: Floats  # [policy, move]: how often each is expected in all
    totals: Floats  # [group, month, column], by count


def by_month(
    plan: Plan,
    book: Book,
    request: Columns,
    weights: Floats,
    group: Integers,
    groups: int,
    scheme: Scheme | None = None,
) -> ByMonth:
    shapes, moves = np.empty((len(book), len(plan.streams)), order="F"), np.empty((len(book), len(plan.sources)))
    totals = np.zeros((groups, request.months, request.width + 1 + len(plan.sources)))
    tasks = ((batch, weights[batch.rows], group[batch.rows]) for (batch,) in make_batches([plan], book, scheme, group))
    for rows, first, found in run(partial(_by_month, request), tasks, len(book)):
        shapes[rows], moves[rows] = found.shapes, found.moves
        totals[first : first + len(found.totals)] += found.totals
    return ByMonth(shapes, moves, totals)


def _rows(kind: str, what: int, timing: int, state: int) -> Iterable[Row]:
    return [("move", what)] if kind == "move" else paid_rows(kind, what, timing, state)


def _by_month(request: Columns, task: tuple[Batch, Floats, Integers]) -> tuple[Integers, int, ByMonth]:
    batch, weights, group = task
    book, line, moves = batch.book, batch.lattice.line, range(len(batch.wiring.plan.sources))
    reading = batch.wiring.reading(_rows)
    rows, one, entries = reading[1], reading[1]["one",], []
    for k, (stream, column) in enumerate(zip(request.streams, request.columns, strict=True)):
        for timing in (timing for timing in range(steps.SPREAD + 1) if ("paid", stream, timing) in rows):
            row = rows["paid", stream, timing]
            entries += [(row, one, k, (timing, column)), (row, rows["discount", timing], k, (timing, request.width))]
    timing = steps.SPREAD if batch.wiring.scheme.centred else steps.END
    entries += [
        (rows["move", k], one, weights.shape[1], (timing, request.width + 1 + k)) for k in moves if ("move", k) in rows
    ]
    entries.sort(key=lambda entry: entry[3])
    slots = {entry[3]: beyond for beyond, entry in enumerate(entries, 1)}
    sizes = in_blocks(np.vstack([weights.T * book.count, book.count]))
    sizes[-1, :, len(book) - (len(sizes) - 1) * sizes.shape[2] :] = 0  # The lanes that only fill the last block.
    calendar = Calendar(
        np.array([entry[:3] for entry in entries], np.int64).reshape(-1, 3),
        np.array([(*slot, beyond) for slot, beyond in slots.items()], np.int64).reshape(-1, 3),
        sizes,
        in_blocks(np.array([book.today, book.start, book.end, line.first * line.step])),
        in_blocks(group - group.min()),
        line.step,
        np.zeros((np.ptp(group) + 1, request.months, request.width + 1 + len(moves))),
    )
    sums = batch.sums(reading, calendar)
    made = np.array([sums.get(("move", k), np.zeros(len(book))) for k in moves]).T
    return batch.rows, int(group.min()), ByMonth(batch.present_values(sums), made, calendar.totals)
