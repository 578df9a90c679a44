"""What simulated stays pay. With C the cumulative table of a stream's amounts, an annuity pays a stay

    C(min(end, start + high - clock)) - C(max(start, start + low - clock))

for each of its windows [low, high) of the claim clock. That is the deferred-period rule of `model.streams`.
"""

from typing import Any, NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.lives import (
    TIE,
    Flags,
    HazardTables,
    SimulatedLives,
    Stays,
    StepGrid,
    normal,
    row_of_claim,
    step_at,
    uniform,
)

Span = tuple[int, int, int, int]
"""A stream, where its table starts, and the first and last steps that it pays."""

_SAME_COUNT = 1e-7
_JUST_AFTER = 1e-6
_MOST_CLAIMS = 1 << 40
_loop = kernel(_nrt=False)  # It allocates nothing. Counting references to the tables would take most of its time.


class AmountTables(NamedTuple):
    """`paid` and `worth` hold each stream's cumulative amounts, plain and discounted, from its `base`.

    They run by step, or by row and step if it is `timed`. A lump sum's amount is the difference across its step.
    """

    base: Integers
    timed: Flags
    claim: Integers  # whose clock its windows read, or -1 for the sojourn
    by_claim: Flags  # whether its rows go by the start of that claim, and not of the stay
    paid: Floats
    worth: Floats
    counts: Floats  # likewise, the expected number of claims that leave the state unchanged
    at_rate: Flags  # whether it pays such claims
    timing: Floats  # [stream, step]: the value, as a step ends, of a lump sum of 1 for a move in it
    cover: Floats  # [stream, edge]: cumulative years of payment
    per_year: Floats
    lag: Floats  # puts an instalment in arrears just before its date
    windows: Floats  # [stream, window, start and end]
    # [state or move, place]: the streams of each kind that it sets off, then -1.
    annuities: Integers
    lumps: Integers
    maturities: Integers
    waiting: Integers  # in their survival period as a stay in the state begins
    survival: Floats
    deadlines: Floats  # [stream, move, row]: on a discrete clock, the last moment of a move within a survival period
    forfeits: Flags  # [stream, state]
    backdated: Flags
    is_premium: Flags
    lifetime_limit: Floats
    pool: Integers  # the first stream of its benefit, under which the years paid are counted
    ends_policy: Flags
    of_premiums: Flags
    of_unused: Integers
    less: Flags  # [stream, other stream]
    deducts: Flags  # whether its row of `less` names any
    needs_history: bool  # whether any lump sum depends on what was paid before
    claim_sd: Floats  # of the logarithm of a random factor on each payment


class Receipts(NamedTuple):
    """What one scenario's stays have been paid."""

    factors: Floats  # on each stream's amounts
    values: Floats  # [group, stream], then for each stream the part that is in proportion to the premium
    cash: Floats  # [stream, step], or empty if it is not wanted
    # What is the same for all lives in a step is noted only where it starts and stops: [stream, edge].
    flows: Floats
    pending: Floats  # [stream, edge]: lump sums in their survival period, or empty
    life: Floats  # [3, stream]: room for one life's running totals
    # The rest are for each stay in hand.
    stop: Floats  # when it stops being paid
    ended: Flags  # whether it used up a lifetime limit that ends the policy
    paid: Floats  # [stay, stream]: annuities so far
    used: Floats  # [stay, stream]: years of them


@kernel
def _share_before(offset: float, per_year: float, length: float) -> float:
    """The share of a step's `length` years of payment that falls due in its first `offset` years."""
    if per_year > 0:
        offset = np.ceil(offset * per_year - _SAME_COUNT) / per_year
    return 0.0 if offset <= 0 else 1.0 if offset >= length else offset / length


@kernel
def _between(table: Floats, at: int, share: float) -> float:
    return table[at] + share * (table[at + 1] - table[at])


@kernel
def first_edge(edges: Floats, months: Integers, time: float) -> int:
    step = step_at(edges, months, time)
    return step + (time > edges[step] + TIE)


@kernel(inline="always")
def _luck(key: Any, stream: int, sd: float) -> float:
    return np.exp(sd * normal(key, stream) - sd * sd / 2)


@kernel(inline="always")
def _pay_steps(
    streams: AmountTables, span: Span, begun: float, done: float, weight: float, receipts: Receipts
) -> tuple[float, float]:
    """An annuity, plain and discounted, from the share `begun` of the first step to the share `done` of the last."""
    k, table, first, last = span
    if len(receipts.cash) and streams.timed[k]:
        for step in range(first, last + 1):
            share = (done if step == last else 1.0) - (begun if step == first else 0.0)
            receipts.cash[k, step] += weight * share * (streams.paid[table + step + 1] - streams.paid[table + step])
    elif len(receipts.cash):
        receipts.flows[k, first] += weight * (1 - begun)
        receipts.flows[k, first + 1] += weight * begun
        receipts.flows[k, last] -= weight * (1 - done)
        receipts.flows[k, last + 1] -= weight * done
    amount = _between(streams.paid, table + last, done) - _between(streams.paid, table + first, begun)
    worth = _between(streams.worth, table + last, done) - _between(streams.worth, table + first, begun)
    return weight * amount, weight * worth


@kernel
def _draw_claims(
    streams: AmountTables, span: Span, begun: float, done: float, weight: float, key: Any, cash: Floats
) -> tuple[float, float]:
    """As `_pay_steps`, for claims that come as a Poisson process."""
    (k, table, step, last), paid, worth = span, 0.0, 0.0
    level, most = _between(streams.counts, table + step, begun), _between(streams.counts, table + last, done)
    for claim in range(_MOST_CLAIMS):
        number = claim * len(streams.base) + k
        level -= np.log(uniform(key, number))
        if level >= most:
            break
        step += np.searchsorted(streams.counts[table + step + 1 : table + last + 1], level)
        at = table + step
        size = weight / (streams.counts[at + 1] - streams.counts[at])
        size *= _luck(key, number, streams.claim_sd[k]) if streams.claim_sd[k] else 1.0
        paid += size * (streams.paid[at + 1] - streams.paid[at])
        worth += size * (streams.worth[at + 1] - streams.worth[at])
        if len(cash):
            cash[k, step] += size * (streams.paid[at + 1] - streams.paid[at])
    return paid, worth


@kernel
def _within_limit(
    cover: Floats, first: int, begun: float, last: int, done: float, left: float
) -> tuple[int, float, float]:
    """The last step and the share of it that `left` years of payment reach, and the years that they pay."""
    before, after = _between(cover, first, begun), _between(cover, last, done)
    if after <= before + left - TIE:
        return last, done, after - before
    most, last = before + left, first
    while last < len(cover) - 2 and cover[last + 1] < most - TIE:
        last += 1
    length = cover[last + 1] - cover[last]
    return last, min((most - cover[last]) / length, 1.0) if length > 0 else begun, left


@_loop
def pay_annuities(
    grid: StepGrid, streams: AmountTables, lives: SimulatedLives, stays: Stays, count: int, receipts: Receipts
) -> None:
    """Where a policy ends early, its stay is cut short and later ones get state -1. So this comes first."""
    edges, months, cover, kinds = grid.edges, grid.months, streams.cover, len(streams.base)
    paid, used, ended = receipts.life[0], receipts.life[1], False
    for stay in range(count):
        policy, state, opening = stays.policy[stay], stays.state[stay], stays.opening[stay]
        if opening:
            ended = False
            for k in range(kinds):
                paid[k], used[k] = lives.paid[policy, k] * lives.weights[policy, k], lives.used[policy, k]
        elif ended:
            stays.state[stay] = -1
            continue
        start, sojourn = stays.start[stay], lives.sojourn[policy] if opening else 0.0
        stop = stays.end[stay] if stays.move[stay] >= 0 else edges[-1]
        for place in range(streams.annuities.shape[1]):
            k = streams.annuities[state, place]
            if k < 0:
                break
            weight, per_year, lag = lives.weights[policy, k] * receipts.factors[k], streams.per_year[k], streams.lag[k]
            if streams.claim_sd[k] and not streams.at_rate[k]:
                weight *= _luck(stays.key[stay], k, streams.claim_sd[k])
            clock = stays.clock[stay, streams.claim[k]] if streams.claim[k] >= 0 else sojourn
            row = row_of_claim(grid, start - clock) if streams.by_claim[k] and clock != sojourn else stays.row[stay]
            table = streams.base[k] + (grid.origin[row] if streams.timed[k] else 0)
            for window in range(streams.windows.shape[1]):
                low, high = streams.windows[k, window, 0], streams.windows[k, window, 1]
                since = start - opening  # An instalment in arrears that is due today is still to be paid.
                since = (max(since, start + low - clock) if low > 0 else since) + lag
                until = min(stop, start + high - clock) + lag
                if until <= since:
                    continue
                first, last = step_at(edges, months, since), step_at(edges, months, until)
                begun = _share_before(since - edges[first], per_year, cover[k, first + 1] - cover[k, first])
                done = _share_before(until - edges[last], per_year, cover[k, last + 1] - cover[k, last])
                if streams.lifetime_limit[k] < np.inf:
                    left = max(streams.lifetime_limit[k] - used[streams.pool[k]], 0.0)
                    last, done, years = _within_limit(cover[k], first, begun, last, done, left)
                    used[streams.pool[k]] += years
                    if years >= left and streams.ends_policy[k]:
                        over = edges[last] + (_JUST_AFTER if lag > 0 else done * (cover[k, last + 1] - cover[k, last]))
                        over, ended = edges[first_edge(edges, months, over)] if grid.discrete else over, True
                        if stop > over + TIE:
                            stop = max(over, start)
                            stays.end[stay], stays.move[stay] = min(stop, edges[-2]), -1
                if streams.timed[k] and last > grid.last[row]:
                    last, done = grid.last[row], 1.0
                span = k, table, first, last
                if streams.at_rate[k]:
                    amount, worth = _draw_claims(streams, span, begun, done, weight, stays.key[stay], receipts.cash)
                else:
                    amount, worth = _pay_steps(streams, span, begun, done, weight, receipts)
                paid[k] += amount
                receipts.values[lives.group[policy], k] += worth
        receipts.stop[stay], receipts.ended[stay] = stop, ended
        for k in range(kinds if streams.needs_history else 0):
            receipts.paid[stay, k], receipts.used[stay, k] = paid[k], used[k]


@kernel
def _after_history(
    streams: AmountTables, k: int, amount: float, annuities: Floats, lumps: Floats, used: Floats
) -> tuple[float, float]:
    """A lump sum, given what each stream has paid and `used` so far; and the part in proportion to the premium."""
    premiums = deducted = refund = 0.0
    for other in range(len(used)):
        premiums += (annuities[other] + lumps[other]) * streams.is_premium[other]
        deducted += (annuities[other] + lumps[other]) * streams.less[k, other]
    if streams.of_unused[k] >= 0:
        amount *= max(1 - used[streams.of_unused[k]] / streams.lifetime_limit[streams.of_unused[k]], 0.0)
    if streams.of_premiums[k]:
        amount *= premiums
        refund = amount if amount > deducted else 0.0
    return max(amount - deducted, 0.0) if deducted != 0 else amount, refund


@kernel(inline="always")
def _receive(
    grid: StepGrid,
    timing: float,
    receipts: Receipts,
    group: int,
    k: int,
    step: int,
    due: float,
    amount: float,
    refund: float,
) -> None:
    factor = _between(grid.discount, step, (due - grid.edges[step]) / (grid.edges[step + 1] - grid.edges[step]))
    factor *= timing
    receipts.values[group, k] += factor * amount
    receipts.values[group, len(receipts.factors) + k] += factor * refund
    if len(receipts.cash):
        receipts.cash[k, step] += amount


@kernel(inline="always")
def _end_of_survival(
    grid: StepGrid, moves: HazardTables, streams: AmountTables, stays: Stays, stay: int, k: int, sojourn: float
) -> tuple[float, bool]:
    """When a survival period that has run for `sojourn` is over, and whether the stay leaves its sum unforfeited."""
    move, due = stays.move[stay], stays.start[stay] + streams.survival[k] - sojourn
    lost = move >= 0 and streams.forfeits[k, moves.target[move]]
    lost = lost and stays.moment[stay] < (streams.deadlines[k, move, stays.row[stay]] if grid.discrete else due)
    return grid.edges[step_at(grid.edges, grid.months, due)] if grid.discrete else due, not lost


@_loop
def pay_lump_sums(
    grid: StepGrid,
    moves: HazardTables,
    streams: AmountTables,
    lives: SimulatedLives,
    stays: Stays,
    count: int,
    receipts: Receipts,
) -> None:
    """For each stay: those whose survival period it began with, and then those that its end sets off."""
    edges, months, steps, kinds = grid.edges, grid.months, len(grid.edges) - 2, len(streams.base)
    paid, waiting, refund = receipts.life[0], receipts.life[1], receipts.life[2]
    for stay in range(count):
        policy, state, move, row = stays.policy[stay], stays.state[stay], stays.move[stay], stays.row[stay]
        if state < 0:
            continue
        start, opening, group = stays.start[stay], stays.opening[stay], lives.group[policy]
        stop, sojourn = min(receipts.stop[stay], edges[steps]), lives.sojourn[policy] if opening else 0.0
        for k in range(kinds if opening else 0):
            paid[k] = 0.0
        for place in range(streams.lumps.shape[1]):
            k = streams.waiting[state, place] if opening else streams.lumps[stays.move[stay - 1], place]
            if k < 0:
                break
            if streams.survival[k] == 0 or sojourn > streams.survival[k] + TIE:
                continue
            if opening:
                waiting[k], refund[k] = lives.weights[policy, k] * receipts.factors[k] * lives.pending[policy, k], 0.0
            due, kept = _end_of_survival(grid, moves, streams, stays, stay, k, sojourn)
            due = min(due, stop)
            if len(receipts.pending) and not streams.backdated[k]:
                for step in range(first_edge(edges, months, start), first_edge(edges, months, due)):
                    receipts.pending[k, step] += waiting[k]
            if kept:
                due = start if streams.backdated[k] else due
                paid[k], step = paid[k] + waiting[k], max(first_edge(edges, months, due) - 1, 0)
                _receive(grid, 1.0, receipts, group, k, step, due, waiting[k], refund[k])
        for place in range(0 if move < 0 and receipts.ended[stay] else streams.lumps.shape[1]):
            k = streams.lumps[move, place] if move >= 0 else streams.maturities[state, place]
            if k < 0:
                break
            step = stays.row[stay + 1] if move >= 0 else steps
            at = streams.base[k] + (grid.origin[row] if streams.timed[k] else 0) + step
            amount = lives.weights[policy, k] * receipts.factors[k] * (streams.paid[at + 1] - streams.paid[at])
            amount *= _luck(stays.key[stay], k, streams.claim_sd[k]) if streams.claim_sd[k] else 1.0
            refund[k] = 0.0
            if streams.of_premiums[k] or streams.of_unused[k] >= 0 or streams.deducts[k]:
                amount, refund[k] = _after_history(streams, k, amount, receipts.paid[stay], paid, receipts.used[stay])
            if streams.survival[k] > 0 and not receipts.ended[stay]:
                waiting[k] = amount
            else:
                paid[k] += amount
                _receive(grid, streams.timing[k, step], receipts, group, k, step, stop, amount, refund[k])
