"""The forward recursion of `steps`, added up as it runs: over time for each policy, and over policies by month."""

from typing import NamedTuple

import numpy as np

from msmodel.engine import steps
from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.lanes import LANES, add, any_less, each, floor, load, store, total, where_less
from msmodel.engine.steps import END, MIDDLE, SPREAD, YEAR_END, Graph, Sheets, Terms, inlined, loop, zero_rows

_TIE = 1e-7


class Calendar(NamedTuple):
    """How rows of results add up by calendar month. With no slots, they are not added up."""

    entries: Integers  # row, row of its factor, weight; in order of slot
    slots: Integers  # timing, column, and where its entries end; in order of timing
    weights: Floats  # [block, weight, lane]
    times: Floats  # [block; today, start, end, and the lattice point before the start; lane], since issue
    group: Integers  # [block, lane]
    step: float
    totals: Floats  # [group, month, column]


@kernel
def sums(graph: Graph, sheets: Sheets, terms: Terms, factors: Integers, calendar: Calendar) -> Floats:
    """[block, row, lane]: each row of results times the row `factors[row]`, summed over the periods."""
    width, blocks = len(factors), len(sheets.spans)
    result, space = zero_rows(blocks * width), (zero_rows(width), zero_rows(3), *steps.workspace(graph))
    for block in range(blocks):
        one_group = len(calendar.slots) > 0 and calendar.group[block].min() == calendar.group[block].max()
        _block(graph, sheets, terms, factors, calendar, block, int(sheets.spans[block].max()), one_group, result, space)
    return result.reshape(blocks, width, LANES)


@loop
def _block(
    graph: Graph,
    sheets: Sheets,
    terms: Terms,
    factors: Integers,
    calendar: Calendar,
    block: int,
    last: int,
    one_group: bool,
    result: Floats,
    space: tuple[Floats, Floats, Floats, Integers, Floats, Floats],
) -> None:
    out, scratch, registers, places, now, after = space
    steps.begin(graph, sheets, block, registers, now, after)
    usual = False
    for period in range(last + 1):
        usual = steps.fill(graph, sheets, block, period, registers, places, usual)
        if period:
            steps.advance(graph, period, registers, now, after)
        steps.read(terms, period, registers, now, out, 0)
        for row in range(len(factors)):
            add(result, block * len(factors) + row, load(out, row) * load(out, factors[row]))
        if len(calendar.slots):
            _add_by_month(calendar, block, period, out, one_group, scratch)
        if period:
            now, after = after, now


@inlined
def _add_by_month(calendar: Calendar, block: int, period: int, out: Floats, one_group: bool, scratch: Floats) -> None:
    """The rows of `scratch` are each lane's month, the share that spills into the next, and an amount."""
    entries, slots, totals, group = calendar.entries, calendar.slots, calendar.totals, calendar.group
    today, start = load(calendar.times, 4 * block), load(calendar.times, 4 * block + 1)
    end, origin = load(calendar.times, 4 * block + 2), load(calendar.times, 4 * block + 3)
    opens, closes = origin + (period - 1) * calendar.step, origin + period * calendar.step
    opens = where_less(opens, end, opens, end) if period > 1 else start
    closes = where_less(closes, end, closes, end) if period else start
    weights, last = block * calendar.weights.shape[1], totals.shape[1] - 1.0
    timing, together, spills, first = -1, False, False, np.uint64(0)
    for slot in range(len(slots)):
        if slots[slot, 0] != timing:
            timing = slots[slot, 0]
            # What closes a step on a month's last instant belongs to that month.
            if timing == END:
                month = 12.0 * (closes - today) - _TIE
            elif timing == YEAR_END:
                month = 12.0 * (floor(opens + _TIE) + 1.0 - today) - _TIE
            else:
                month = 12.0 * ((opens + closes) * 0.5 - today if timing == MIDDLE else opens - today) + _TIE
            month = floor(where_less(month, 0.0, 0.0, where_less(month, last, month, last)))
            store(scratch, 0, month)
            together = one_group and not (any_less(month, scratch[0]) or any_less(scratch[0], month))
            spill = 12.0 * (closes - today) - (month + 1.0)
            spills = timing == SPREAD and any_less(_TIE, spill)
            if spills:
                store(scratch, 1, where_less(_TIE, spill, spill / (12.0 * (closes - opens)), 0.0))
        value, column, beyond = each(0.0), np.uint64(slots[slot, 1]), np.uint64(slots[slot, 2])
        for k in range(first, beyond):
            weight = load(calendar.weights, weights + entries[k, 2])
            value += load(out, entries[k, 0]) * load(out, entries[k, 1]) * weight
        first = beyond
        if together and not spills:
            totals[np.uint64(group[block, 0]), np.uint64(scratch[0]), column] += total(value)
            continue
        for ahead in range(1 + spills):
            store(scratch, 2, value * (load(scratch, 1) if ahead else 1.0 - load(scratch, 1)) if spills else value)
            if together:
                totals[group[block, 0], int(min(scratch[0] + ahead, last)), column] += total(load(scratch, 2))
                continue
            for lane in range(LANES):
                totals[group[block, lane], int(min(scratch[lane] + ahead, last)), column] += scratch[2 * LANES + lane]
