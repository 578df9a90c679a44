"""What simulated stays pay and hold in reserve, added up as they are drawn."""

from typing import NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.lives import TIE, Flags, Grid, Keys, Lives, Moves, Stays, draw, empty_stays, step_at

_SAME_COUNT = 1e-7
_JUST_AFTER = 1e-6


class Streams(NamedTuple):
    """`paid` and `worth` hold each stream's cumulative amounts, plain and discounted, from its `base`.

    They run by step, or by row and step if it is `timed`. A lump sum's amount is the difference across its step.
    """

    base: Integers
    timed: Flags
    paid: Floats
    worth: Floats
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
    ends_policy: Flags
    of_premiums: Flags
    of_unused: Integers
    less: Flags  # [stream, other stream]


class Reserves(NamedTuple):
    """`values[0]` and `values[1]` are policy and claim reserves by stream, from each state's `base` (-1 for none)."""

    base: Integers
    timed: Flags
    values: Floats


class Totals(NamedTuple):
    """Each is by scenario first. One with no scenarios is not wanted."""

    values: Floats  # [group, stream], then for each stream the part that is in proportion to the premium
    cash: Floats  # [stream, step]
    reserves: Floats  # [policy or claim, stream, edge]
    occupancy: Floats  # [state, edge]


@kernel
def share_before(offset: float, per_year: float, length: float) -> float:
    """The share of a step's `length` years of payment that falls due in its first `offset` years."""
    if per_year > 0:
        offset = np.ceil(offset * per_year - _SAME_COUNT) / per_year
    return 0.0 if offset <= 0 else 1.0 if offset >= length else offset / length


@kernel
def _between(table: Floats, at: int, share: float) -> float:
    return table[at] + share * (table[at + 1] - table[at])


@kernel
def _first_edge(edges: Floats, months: Integers, time: float) -> int:
    step = step_at(edges, months, time)
    return step + (time > edges[step] + TIE)


@kernel
def pay(
    grid: Grid,
    moves: Moves,
    streams: Streams,
    reserves: Reserves,
    lives: Lives,
    stays: Stays,
    count: int,
    scenario: int,
    totals: Totals,
    flows: Floats,
    held: Floats,
) -> None:
    """Add `count` stays to the totals. Where a policy ends early, its stay is cut short and later ones get state -1.

    What is the same for all lives in a step is noted only where it starts and stops: in `flows[stream, edge]`, and in
    `held[policy or claim, state, stream, edge]`.
    """
    edges, months, cover, weights = grid.edges, grid.months, streams.cover, lives.weights
    steps, kinds = len(edges) - 2, len(streams.base)
    values, cash, with_cash = totals.values, totals.cash, len(totals.cash) > 0
    with_reserves, with_occupancy = len(totals.reserves) > 0, len(totals.occupancy) > 0
    paid, used, waiting, refund = np.zeros(kinds), np.zeros(kinds), np.zeros(kinds), np.zeros(kinds)
    ended, arrival, claim_row = False, -1, 0
    for stay in range(count):
        policy, state, move, row = stays.policy[stay], stays.state[stay], stays.move[stay], stays.row[stay]
        start, clock, opening, group = stays.start[stay], stays.clock[stay], stays.opening[stay], lives.group[policy]
        if opening:
            ended, arrival, claim_row = False, -1, row
            for k in range(kinds):
                paid[k], used[k] = lives.paid[policy, k] * weights[policy, k], lives.used[policy, k]
        elif ended:
            stays.state[stay] = -1
            continue
        elif clock == 0:
            claim_row = row
        elif start - clock >= edges[0]:
            claim_row = max(step_at(edges, months, start - clock) - grid.discrete, 0)
        stop = stays.end[stay] if move >= 0 else edges[-1]

        for place in range(streams.annuities.shape[1]):
            k = streams.annuities[state, place]
            if k < 0:
                break
            weight, per_year, lag = weights[policy, k], streams.per_year[k], streams.lag[k]
            table = streams.base[k] + (grid.origin[row] if streams.timed[k] else 0)
            for window in range(streams.windows.shape[1]):
                low, high = streams.windows[k, window, 0], streams.windows[k, window, 1]
                since = start - opening  # An instalment in arrears that is due today is still to be paid.
                since = (max(since, start + low - clock) if low > 0 else since) + lag
                until = min(stop, start + high - clock) + lag
                if until <= since:
                    continue
                first, last = step_at(edges, months, since), step_at(edges, months, until)
                begun = share_before(since - edges[first], per_year, cover[k, first + 1] - cover[k, first])
                done = share_before(until - edges[last], per_year, cover[k, last + 1] - cover[k, last])
                if streams.lifetime_limit[k] < np.inf:
                    before = cover[k, first] + begun * (cover[k, first + 1] - cover[k, first])
                    after = cover[k, last] + done * (cover[k, last + 1] - cover[k, last])
                    most = before + max(streams.lifetime_limit[k] - used[k], 0.0)
                    if after > most - TIE:
                        after, last = most, first
                        while last < steps and cover[k, last + 1] < most - TIE:
                            last += 1
                        length = cover[k, last + 1] - cover[k, last]
                        done = min((most - cover[k, last]) / length, 1.0) if length > 0 else begun
                        if streams.ends_policy[k]:
                            over = edges[last] + (_JUST_AFTER if lag > 0 else done * length)
                            over = edges[_first_edge(edges, months, over)] if grid.discrete else over
                            ended = True
                            if stop > over + TIE:
                                stop, move = max(over, start), -1
                                stays.end[stay] = min(stop, edges[steps])
                                stays.move[stay] = -1
                    used[k] += after - before
                if streams.timed[k] and last > grid.last[row]:
                    last, done = grid.last[row], 1.0
                amount = _between(streams.paid, table + last, done) - _between(streams.paid, table + first, begun)
                worth = _between(streams.worth, table + last, done) - _between(streams.worth, table + first, begun)
                paid[k] += weight * amount
                values[scenario, group, k] += weight * worth
                if with_cash and streams.timed[k]:
                    for step in range(first, last + 1):
                        share = (done if step == last else 1.0) - (begun if step == first else 0.0)
                        amount = streams.paid[table + step + 1] - streams.paid[table + step]
                        cash[scenario, k, step] += weight * share * amount
                elif with_cash:
                    flows[k, first] += weight * (1 - begun)
                    flows[k, first + 1] += weight * begun
                    flows[k, last] -= weight * (1 - done)
                    flows[k, last + 1] -= weight * done

        if with_occupancy or (with_reserves and reserves.base[state] >= 0):
            first, last = _first_edge(edges, months, start), _first_edge(edges, months, stop)
            if with_occupancy:
                totals.occupancy[scenario, state, first] += 1
                totals.occupancy[scenario, state, last] -= 1
            if with_reserves and reserves.timed[state]:
                table, last = reserves.base[state] + grid.origin[claim_row], min(last, grid.last[claim_row] + 1)
                for k in range(kinds):
                    for kind in range(2):
                        weight = weights[policy, k] if kind else lives.reserved[policy, k]
                        # Unsigned positions spare a test for negative ones, which would keep the loop from vectorising.
                        for step in range(max(last - first, 0)):
                            value = reserves.values[kind, k, np.uint64(table + first + step)]
                            totals.reserves[scenario, kind, k, np.uint64(first + step)] += weight * value
            elif with_reserves and reserves.base[state] >= 0:
                for k in range(kinds):
                    for kind in range(2):
                        weight = weights[policy, k] if kind else lives.reserved[policy, k]
                        held[kind, state, k, first] += weight
                        held[kind, state, k, last] -= weight

        # Lump sums: those whose survival period this stay began with, then those that its end sets off.
        sojourn = clock if opening else 0.0
        for place in range(streams.lumps.shape[1]):
            k = streams.waiting[state, place] if opening else streams.lumps[arrival, place]
            if k < 0:
                break
            if streams.survival[k] == 0 or sojourn > streams.survival[k] + TIE:
                continue
            if opening:
                at = streams.base[k]
                waiting[k], refund[k] = weights[policy, k] * (streams.paid[at + 1] - streams.paid[at]), 0.0
            due = start + streams.survival[k] - sojourn
            lost = move >= 0 and streams.forfeits[k, moves.target[move]]
            lost = lost and stays.moment[stay] < (streams.deadlines[k, move, row] if grid.discrete else due)
            due = min(edges[step_at(edges, months, due)] if grid.discrete else due, stop, edges[steps])
            if with_reserves and not streams.backdated[k]:
                for step in range(_first_edge(edges, months, start), _first_edge(edges, months, due)):
                    totals.reserves[scenario, 1, k, step] += waiting[k]
            if not lost:
                due = start if streams.backdated[k] else due
                step = max(_first_edge(edges, months, due) - 1, 0)
                factor = _between(grid.discount, step, (due - edges[step]) / (edges[step + 1] - edges[step]))
                paid[k] += waiting[k]
                values[scenario, group, k] += factor * waiting[k]
                values[scenario, group, kinds + k] += factor * refund[k]
                if with_cash:
                    cash[scenario, k, step] += waiting[k]
        arrival = move
        if move < 0 and ended:
            continue
        for place in range(streams.lumps.shape[1]):
            k = streams.lumps[move, place] if move >= 0 else streams.maturities[state, place]
            if k < 0:
                break
            step = stays.row[stay + 1] if move >= 0 else steps
            at = streams.base[k] + (grid.origin[row] if streams.timed[k] else 0) + step
            amount = weights[policy, k] * (streams.paid[at + 1] - streams.paid[at])
            premiums = deducted = 0.0
            for other in range(kinds):
                premiums += paid[other] * streams.is_premium[other]
                deducted += paid[other] * streams.less[k, other]
            if streams.of_unused[k] >= 0:
                amount *= max(1 - used[streams.of_unused[k]] / streams.lifetime_limit[streams.of_unused[k]], 0.0)
            refund[k] = 0.0
            if streams.of_premiums[k]:
                amount *= premiums
                refund[k] = amount if amount > deducted else 0.0
            amount = max(amount - deducted, 0.0) if deducted != 0 else amount
            if streams.survival[k] > 0 and not ended:
                waiting[k] = amount
                continue
            due = min(stop, edges[steps])
            factor = _between(grid.discount, step, (due - edges[step]) / (edges[step + 1] - edges[step]))
            paid[k] += amount
            values[scenario, group, k] += factor * amount
            values[scenario, group, kinds + k] += factor * refund[k]
            if with_cash:
                cash[scenario, k, step] += amount


@kernel
def _settle(changes: Floats, amounts: Floats, cumulative: bool, total: Floats) -> None:
    """Add the running sum of `changes` times each step's amount to `total`, and clear them."""
    weight = largest = 0.0
    for step in range(len(total)):
        weight += changes[step]
        largest = max(largest, abs(weight))
        if abs(weight) > 1e-11 * largest:  # Less than that is the rounding left when the last life has gone.
            total[step] += weight * (amounts[step + 1] - amounts[step] if cumulative else amounts[step])
    changes[:] = 0.0


@kernel
def run(
    grid: Grid,
    moves: Moves,
    streams: Streams,
    reserves: Reserves,
    lives: Lives,
    keys: Keys,
    points: Keys,
    totals: Totals,
) -> bool:
    """Simulate all the lives once for each of the `keys`. False means that a life had too many stays."""
    stays, kinds, states = empty_stays(), len(streams.base), len(moves.timed)
    flows, held = np.zeros((kinds, len(grid.edges))), np.zeros((2, states, kinds, len(grid.edges)))
    for scenario in range(len(keys)):
        policy = life = np.int64(0)
        while policy < len(lives.number):
            count, policy, life = draw(grid, moves, lives, scenario, keys[scenario], points, policy, life, stays)
            if count < 0:
                return False
            pay(grid, moves, streams, reserves, lives, stays, count, scenario, totals, flows, held)
        for k in range(kinds):
            if len(totals.cash) and not streams.timed[k]:
                _settle(flows[k], streams.paid[streams.base[k] :], np.bool_(True), totals.cash[scenario, k])
            for state in range(states):
                if len(totals.reserves) and reserves.base[state] >= 0 and not reserves.timed[state]:
                    for kind in range(2):
                        values = reserves.values[kind, k, reserves.base[state] :]
                        _settle(held[kind, state, k], values, np.bool_(False), totals.reserves[scenario, kind, k])
    return True
