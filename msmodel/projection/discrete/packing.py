"""A batch's tables, and the steps that they leave out, laid out in blocks of lanes for the kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msmodel.engine import steps
from msmodel.engine.lanes import LANES
from msmodel.model.rates import Floats, Integers
from msmodel.projection.discrete.last_steps import with_last_steps
from msmodel.projection.discrete.quantities import to_today
from msmodel.projection.discrete.sheets import Coefficients, Sheet, SteppedBook
from msmodel.projection.timeline import Timeline, ranges


def worked_out(sheets: Sequence[Sheet], tables: Sequence[Coefficients], line: Timeline) -> Floats:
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
    tables: Sequence[Coefficients],
    numbers: Floats,
    lattice: SteppedBook,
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
        exact.append(with_last_steps(sheet, lattice, *steps_of[key][1:]).ravel())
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
