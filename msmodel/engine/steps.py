"""The stepped engine's recursions, for a block of `LANES` policies at a time.

Forwards, Chapman-Kolmogorov's equation gives the lives in each expanded state i, and so the cash flows:

    l_j(t + 1) = sum_i l_i(t) p_ij(t)

Backwards, Thiele's difference equation gives the reserves, with a_i paid for certain and b_ij on an outcome:

    V_i(t) = a_i(t) + v(t) sum_j p_ij(t) (b_ij(t) + V_j(t + 1))

Period 0 is today, and period k is the k-th step, which ends at node k. A period's hazards, probabilities and amounts
stand in *registers*. Expanded states that read the same registers form a *class*, and are paid together.
"""

from typing import Any, NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.lanes import LANES, add, any_less, each, exp, gather, load, store, where_less

ONE, OPEN, DISCOUNT = 0, 1, 2
"""Registers: 1; 1 while cover lasts; and the first of the discount factors, one for each timing."""

START, END, MIDDLE, YEAR_END, SPREAD = range(5)
"""When in its step a payment falls. SPREAD is MIDDLE for discounting, but is shared among the step's months."""

loop = kernel(_nrt=False)  # It allocates nothing, so it need not count references to the many arrays that it reads.
inlined = kernel(_nrt=False, forceinline=True)  # A call would copy the descriptions of all those arrays.


class Sheets(NamedTuple):
    """What each period loads into registers. A sheet fills several, and reads each lane from `table` or from `exact`.

    From period `low` up to `high` a lane reads the coefficients of a polynomial in its `fraction`, at `base` plus the
    period times the sheet's stride. Its other periods lie one after another in `exact`, from `pointer`.
    """

    table: Floats
    exact: Floats
    layout: Integers  # [sheet]: first register, width, coefficients, stride, first period, whether it is steady
    steady: Integers  # whether each stage is
    base: Integers  # these five are by [block, sheet, lane]
    low: Integers
    high: Integers
    pointer: Integers
    fraction: Floats
    shared: Integers  # [block, sheet or last all steady ones]: the periods in which every lane reads the table,
    # and whether they then all read the same place
    present: Floats  # [block, lane]: a factor on the first sheet, which holds the discount factors
    spans: Floats  # [block, lane]: the last period
    start: Integers  # [block, lane]: today's expanded state


class Graph(NamedTuple):
    """Every list is in the order in which its items are first needed, and `needed[period]` counts them."""

    states: int
    depth: Integers  # [register]: the first period that reads it
    needed: Integers  # [period]: expanded states, classes, stages, products, edges
    stages: Integers  # first and last entry of `rivals`, and the registers of those left before and after
    rivals: Integers  # the registers of a move's hazard and of its probability
    products: Integers  # registers: result, factor, factor
    state: Integers  # of each class
    first_member: Integers
    members: Integers  # expanded state, and the row that staying fills, if nothing else does
    cleared: Integers  # the expanded states that staying does not fill
    edges: Integers  # row of lives, register of the probability, target
    class_of: Integers
    first_outcome: Integers  # of each class
    chance: Integers  # the register of each outcome
    first_target: Integers  # of each expanded state
    targets: Integers


class Terms(NamedTuple):
    """Rows of results, each a sum of lives times two registers. Period 0 has its own, which come first."""

    first: Integers  # of each row, for period 0 and then for the others
    terms: Integers  # row of lives, two registers, and the first period in which it can count


class Dues(NamedTuple):
    """A payment is a slot, a stream, an amount's register, a timing, and the moment that it adds to.

    The slots are each outcome, then each class.
    """

    closing: Integers  # those that close a step, and are counted at its node
    later: Integers
    needed: Integers


@inlined
def _polynomial(table: Floats, places: Integers, row: int, at: int, terms: int, x: Any) -> Any:
    value = gather(table, places, row, at + terms - 1)
    for power in range(terms - 2, -1, -1):
        value = value * x + gather(table, places, row, at + power)
    return value


@inlined
def fill(
    graph: Graph, sheets: Sheets, block: int, period: int, registers: Floats, places: Integers, held: bool
) -> bool:
    """Load a period's registers. Returns whether the steady ones now hold their usual values, as they did if `held`.

    A sheet is steady if its table is the same in every period, and a stage if it reads only such sheets.
    """
    table, exact, layout, depth, base = sheets.table, sheets.exact, sheets.layout, graph.depth, sheets.base
    store(registers, OPEN, where_less(float(period), load(sheets.spans, block) + 0.5, 1.0, 0.0))
    usual = sheets.shared[block, len(layout), 0] <= period < sheets.shared[block, len(layout), 1]
    for sheet in range(len(layout)):
        first, width, terms, steady = layout[sheet, 0], layout[sheet, 1], layout[sheet, 2], layout[sheet, 5]
        if steady and usual and held:
            continue
        row, offset, opens = block * len(layout) + sheet, period * layout[sheet, 3], layout[sheet, 4]
        mixed = not sheets.shared[block, sheet, 0] <= period < sheets.shared[block, sheet, 1]
        for lane in range(LANES if mixed else 0):
            low, high = sheets.low[block, sheet, lane], sheets.high[block, sheet, lane]
            listed = opens <= period <= sheets.spans[block, lane] and not low <= period < high
            rank = period - opens - (high - low) * (period >= high)
            # Both arrays open with a row of zeros.
            places[0, lane] = base[block, sheet, lane] + offset if low <= period < high else 0
            places[1, lane] = sheets.pointer[block, sheet, lane] + rank * width if listed else 0
        fraction, alike = load(sheets.fraction, row), sheets.shared[block, sheet, 2]
        for column in range(width):
            if depth[first + column] > period and not (steady and usual):
                break
            if mixed:
                value = _polynomial(table, places, 0, column * terms, terms, fraction) + gather(
                    exact, places, 1, column
                )
            elif alike:
                at, value = np.uint64(base[block, sheet, 0] + offset + column * terms), each(0.0)
                for power in range(terms - 1, -1, -1):
                    value = value * fraction + table[at + np.uint64(power)]
            else:
                value = _polynomial(table, base, row, offset + column * terms, terms, fraction)
            store(registers, first + column, value if sheet else value * load(sheets.present, block))
    # Moves that compete at constant forces: p_k = h_k (1 - exp(-H)) / H, where H is the sum of the hazards h.
    stages, rivals, products = graph.stages, graph.rivals, graph.products
    for stage in range(len(stages) if usual and not held else graph.needed[period, 2]):
        if usual and held and sheets.steady[stage]:
            continue
        hazard = each(0.0)
        for rival in range(stages[stage, 0], stages[stage, 1]):
            hazard += load(registers, rivals[rival, 0])
        share = each(1.0)
        for order in range(15 if any_less(0.04, hazard) else 8, 1, -1):  # The series, to the last bit below 0.5.
            share = 1.0 - share * (hazard * _RECIPROCALS[order])
        staying = 1.0 - hazard * share
        if any_less(0.5, hazard):
            staying = where_less(0.5, hazard, exp(0.0 - hazard), staying)
            share = where_less(0.5, hazard, (1.0 - staying) / hazard, share)
        before = load(registers, stages[stage, 2])
        for rival in range(stages[stage, 0], stages[stage, 1]):
            store(registers, rivals[rival, 1], before * share * load(registers, rivals[rival, 0]))
        store(registers, stages[stage, 3], before * staying)
    for k in range(graph.needed[period, 3]):
        store(registers, products[k, 0], load(registers, products[k, 1]) * load(registers, products[k, 2]))
    return usual


_RECIPROCALS = 1 / np.maximum(np.arange(16.0), 1)


@kernel
def zero_rows(count: int) -> Floats:
    """Rows of zeros that do not straddle the processor's cache lines."""
    space = np.zeros(count * LANES + 8)
    skip = -(space.ctypes.data // 8) % 8
    return space[skip : skip + count * LANES]


@inlined
def begin(graph: Graph, sheets: Sheets, block: int, registers: Floats, now: Floats, after: Floats) -> None:
    """The rows of lives are each expanded state, each class, ones, and one that is not read."""
    count, ones = len(graph.class_of), len(graph.class_of) + len(graph.state)
    for row in range(ones + 1):
        store(now, row, each(1.0 * (row == ones)))
        store(after, row, each(1.0 * (row == ones)))
    store(registers, ONE, each(1.0))
    for lane in range(LANES):
        place = sheets.start[block, lane]
        now[place * LANES + lane] = now[(count + graph.class_of[place]) * LANES + lane] = 1.0


@inlined
def advance(graph: Graph, period: int, registers: Floats, now: Floats, after: Floats) -> None:
    """One step of Chapman-Kolmogorov's equation. It also adds up each class's lives in `now`."""
    count, active, members, edges = len(graph.class_of), graph.needed[period, 0], graph.members, graph.edges
    for k in range(len(graph.cleared)):
        store(after, graph.cleared[k], each(0.0))
    for group in range(graph.needed[period, 1]):
        lives, staying = each(0.0), load(registers, graph.chance[np.uint64(graph.first_outcome[group])])
        for k in range(np.uint64(graph.first_member[group]), np.uint64(graph.first_member[group + 1])):
            if members[k, 0] >= active:
                break
            here = load(now, members[k, 0])
            lives += here
            store(after, members[k, 1], here * staying)
        store(now, count + group, lives)
    for k in range(graph.needed[period, 4]):
        add(after, edges[k, 2], load(now, edges[k, 0]) * load(registers, edges[k, 1]))


@inlined
def read(terms: Terms, period: int, registers: Floats, now: Floats, out: Floats, first: int) -> None:
    """Fill the rows of `out` from `first` with the terms' sums."""
    width, listed = len(terms.first) // 2, terms.terms
    for row in range(width):
        value, at = each(0.0), np.uint64(row + width * (period > 0))
        for k in range(np.uint64(terms.first[at]), np.uint64(terms.first[at + np.uint64(1)])):
            if listed[k, 3] > period:
                break
            value += load(now, listed[k, 0]) * load(registers, listed[k, 1]) * load(registers, listed[k, 2])
        store(out, first + row, value)


@kernel
def workspace(graph: Graph) -> tuple[Floats, Integers, Floats, Floats]:
    rows = len(graph.class_of) + len(graph.state) + 2
    return zero_rows(len(graph.depth)), np.zeros((2, LANES), np.int64), zero_rows(rows), zero_rows(rows)


@kernel
def forward(graph: Graph, sheets: Sheets, terms: Terms, block: int, out: Floats, values: Floats, held: Floats) -> None:
    """Fill `out[period, row, lane]` with the terms' sums.

    For any `values[kind, node, expanded state, lane]`, fill `held[kind, 0, period, state, lane]` with their expectation
    as the period ends, by the state then, and `held[kind, 1]` with the same by the state as it starts.
    """
    _forward(graph, sheets, terms, block, int(sheets.spans[block].max()), out, values, held, *workspace(graph))


@loop
def _forward(
    graph: Graph,
    sheets: Sheets,
    terms: Terms,
    block: int,
    last: int,
    out: Floats,
    values: Floats,
    held: Floats,
    registers: Floats,
    places: Integers,
    now: Floats,
    after: Floats,
) -> None:
    count, states, chance, first_outcome = len(graph.class_of), graph.states, graph.chance, graph.first_outcome
    begin(graph, sheets, block, registers, now, after)
    usual = False
    for period in range(last + 1):
        usual = fill(graph, sheets, block, period, registers, places, usual)
        active = graph.needed[period, 0]
        if period:
            advance(graph, period, registers, now, after)
        read(terms, period, registers, now, out, period * out.shape[1])
        for kind in range(len(values)):
            node, closing = (kind * values.shape[1] + period) * count, (2 * kind * held.shape[2] + period) * states
            opening = closing + held.shape[2] * states
            for place in range(active):
                group, later = graph.class_of[place], load(values, node + place)
                if period:
                    later, target = each(0.0), graph.first_target[place] - first_outcome[group]
                    for k in range(first_outcome[group], first_outcome[group + 1]):
                        later += load(registers, chance[k]) * load(values, node + graph.targets[target + k])
                add(held, opening + graph.state[group], load(now, place) * later)
            reached = after if period else now
            for place in range(graph.needed[period + 1, 0]):
                add(
                    held,
                    closing + graph.state[graph.class_of[place]],
                    load(reached, place) * load(values, node + place),
                )
        if period:
            now, after = after, now


@kernel
def backward(
    graph: Graph, sheets: Sheets, payments: Dues, block: int, weights: Floats, least: float, values: Floats
) -> None:
    """Fill `values[moment, node, expanded state, lane]` with the mean and central moments of later payments.

    No mean is below `least`. `weights` is by [period, or one for all; stream; lane].
    """
    space = (
        zero_rows(len(graph.depth)),
        np.zeros((2, LANES), np.int64),
        zero_rows(3 * (len(graph.chance) + len(graph.state))),
    )
    _backward(graph, sheets, payments, block, int(sheets.spans[block].max()), weights, least, values, *space)


@loop
def _backward(
    graph: Graph,
    sheets: Sheets,
    payments: Dues,
    block: int,
    last: int,
    weights: Floats,
    least: float,
    values: Floats,
    registers: Floats,
    places: Integers,
    paid: Floats,
) -> None:
    order, nodes, count, classes = len(values), values.shape[1], len(graph.class_of), len(graph.state)
    chance, first_outcome, outcomes = graph.chance, graph.first_outcome, len(graph.chance)
    slots = outcomes + classes
    store(registers, ONE, each(1.0))
    for moment in range(order):
        for place in range(count):
            store(values, (moment * nodes + last) * count + place, each(0.0))
    # All is discounted to today as the recursion runs, and brought to its own node once it has been used.
    usual, listed = False, payments.later
    for period in range(last, -1, -1):
        usual = fill(graph, sheets, block, period, registers, places, usual)
        weight, later = min(period, len(weights) - 1) * weights.shape[1], period * count
        for group in range(graph.needed[period, 1]):
            for k in range(first_outcome[group], first_outcome[group + 1]):
                store(paid, k, each(0.0))
            for moment in range(order):
                store(paid, moment * slots + outcomes + group, each(0.0))
        for k in range(payments.needed[period] if period else 0):
            slot, stream, amount, timing, moment = listed[k, 0], listed[k, 1], listed[k, 2], listed[k, 3], listed[k, 4]
            size = load(weights, weight + stream) * load(registers, DISCOUNT + timing)
            value = size * load(registers, amount)
            for _ in range(moment):
                value *= size
            add(paid, moment * slots + slot, value)
        for place in range(graph.needed[period, 0] if period else 0):
            group = graph.class_of[place]
            first, beyond = first_outcome[group], first_outcome[group + 1]
            target, mean = graph.first_target[place] - first, each(0.0)
            for k in range(first, beyond):
                mean += load(registers, chance[k]) * (load(paid, k) + load(values, later + graph.targets[target + k]))
            value = mean + load(paid, outcomes + group)
            store(values, later - count + place, where_less(value, least, least, value))
            if order < 2:
                continue
            variance, third = load(paid, slots + outcomes + group), load(paid, 2 * slots + outcomes + group)
            for k in range(first, beyond):
                reached = later + graph.targets[target + k]
                gap, spread = load(paid, k) + load(values, reached) - mean, load(values, nodes * count + reached)
                variance += load(registers, chance[k]) * (gap * gap + spread)
                if order > 2:
                    skew = gap * (gap * gap + 3.0 * spread) + load(values, 2 * nodes * count + reached)
                    third += load(registers, chance[k]) * skew
            noise = 1e-24 * mean * mean  # Anything less is the rounding error of a certain payment.
            store(values, (nodes - 1) * count + later + place, where_less(noise, variance, variance, 0.0))
            if order > 2:
                store(values, (2 * nodes - 1) * count + later + place, where_less(noise, variance, third, 0.0))
        active, discount = graph.needed[period + 1, 0], load(registers, DISCOUNT + END)
        growth, factor = where_less(0.0, discount, 1.0 / discount, 0.0), each(1.0)
        for moment in range(order):
            factor *= growth
            for row in range(moment * nodes * count + later, moment * nodes * count + later + active):
                store(values, row, load(values, row) * factor)
        for k in range(len(payments.closing)):
            group, stream, amount = payments.closing[k, 0] - outcomes, payments.closing[k, 1], payments.closing[k, 2]
            value = load(weights, weight + stream) * load(registers, amount)
            for member in range(graph.first_member[group], graph.first_member[group + 1]):
                if graph.members[member, 0] < active:
                    add(values, later + graph.members[member, 0], value)
