"""Scenarios of simulated lives: draw their stays in batches, and add up what they pay and hold in reserve."""

from typing import NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.lives import (
    MOST_STAYS,
    Flags,
    HazardTables,
    Keys,
    SimulatedLives,
    Stays,
    StepGrid,
    draw,
    empty_stays,
    row_of_claim,
)
from msmodel.engine.payments import AmountTables, Receipts, first_edge, pay_annuities, pay_lump_sums


class ReserveTables(NamedTuple):
    """`values[0]` and `values[1]` are policy and claim reserves by stream, from each state's `base` (-1 for none)."""

    base: Integers
    timed: Flags
    claim: Integers  # by state: the claim by whose start its rows go, or -1 for the stay's
    values: Floats


class ScenarioTotals(NamedTuple):
    """Each is by scenario first. One with no scenarios is not wanted."""

    values: Floats  # [group, stream], then for each stream the part that is in proportion to the premium
    cash: Floats  # [stream, step]
    reserves: Floats  # [policy or claim, stream, edge]
    occupancy: Floats  # [state, edge]


@kernel
def empty_receipts(totals: ScenarioTotals, factors: Floats, edges: int) -> Receipts:
    """Receipts that want present values alone."""
    none, kinds = np.zeros((0, 0)), len(factors)
    by_stream = np.empty((2, MOST_STAYS, kinds))
    stop, ended = np.empty(MOST_STAYS), np.empty(MOST_STAYS, np.bool_)
    flows, life = np.zeros((kinds, edges)), np.zeros((3, kinds))
    return Receipts(factors, totals.values[0], none, flows, none, life, stop, ended, by_stream[0], by_stream[1])


@kernel
def _count_lives(grid: StepGrid, stays: Stays, count: int, stop: Floats, occupancy: Floats) -> None:
    """Note each stay where it starts and stops, in `occupancy[state, edge]`."""
    for stay in range(count):
        if stays.state[stay] >= 0:
            occupancy[stays.state[stay], first_edge(grid.edges, grid.months, stays.start[stay])] += 1
            occupancy[stays.state[stay], first_edge(grid.edges, grid.months, stop[stay])] -= 1


@kernel
def _hold_reserves(
    grid: StepGrid,
    reserves: ReserveTables,
    lives: SimulatedLives,
    stays: Stays,
    count: int,
    stop: Floats,
    total: Floats,
    held: Floats,
) -> None:
    """Add to `total[policy or claim, stream, edge]`, or where lives in a state are alike, note the stay in `held`."""
    edges, months = grid.edges, grid.months
    for stay in range(count):
        policy, state, start, claim_row = stays.policy[stay], stays.state[stay], stays.start[stay], stays.row[stay]
        if state < 0 or reserves.base[state] < 0:
            continue
        if reserves.claim[state] >= 0 and stays.clock[stay, reserves.claim[state]] > 0:
            claim_row = row_of_claim(grid, start - stays.clock[stay, reserves.claim[state]])
        first, last = first_edge(edges, months, start), first_edge(edges, months, stop[stay])
        for k in range(total.shape[1]):
            for kind in range(2):
                weight = lives.weights[policy, k] if kind else lives.reserved[policy, k]
                if not reserves.timed[state]:
                    held[kind, state, k, first] += weight
                    held[kind, state, k, last] -= weight
                    continue
                table = reserves.base[state] + grid.origin[claim_row] + first
                # Unsigned positions spare a test for negative ones, which would keep the loop from vectorising.
                for step in range(max(min(last, grid.last[claim_row] + 1) - first, 0)):
                    total[kind, k, np.uint64(first + step)] += (
                        weight * reserves.values[kind, k, np.uint64(table + step)]
                    )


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
    grid: StepGrid,
    moves: HazardTables,
    streams: AmountTables,
    reserves: ReserveTables,
    lives: SimulatedLives,
    keys: Keys,
    points: Keys,
    factors: Floats,
    totals: ScenarioTotals,
) -> bool:
    """Simulate all the lives once for each of the `keys`, with `factors[scenario, stream]` on their amounts.

    False means that a life had too many stays.
    """
    stays, kinds, states = empty_stays(len(moves.linked)), len(streams.base), len(moves.timed)
    spare, held = empty_receipts(totals, factors[0], len(grid.edges)), np.zeros((2, states, kinds, len(grid.edges)))
    for scenario in range(len(keys)):
        cash = totals.cash[scenario] if len(totals.cash) else spare.cash
        pending = totals.reserves[scenario, 1] if len(totals.reserves) else spare.pending
        receipts = Receipts(factors[scenario], totals.values[scenario], cash, spare.flows, pending, *spare[5:])
        policy = life = np.int64(0)
        while policy < len(lives.number):
            count, policy, life = draw(grid, moves, lives, scenario, keys[scenario], points, policy, life, stays)
            if count < 0:
                return False
            pay_annuities(grid, streams, lives, stays, count, receipts)
            pay_lump_sums(grid, moves, streams, lives, stays, count, receipts)
            if len(totals.occupancy):
                _count_lives(grid, stays, count, receipts.stop, totals.occupancy[scenario])
            if len(totals.reserves):
                _hold_reserves(grid, reserves, lives, stays, count, receipts.stop, totals.reserves[scenario], held)
        for k in range(kinds):
            if len(cash) and not streams.timed[k]:
                _settle(receipts.flows[k], streams.paid[streams.base[k] :], np.bool_(True), cash[k])
            for state in range(states):
                if len(totals.reserves) and reserves.base[state] >= 0 and not reserves.timed[state]:
                    for kind in range(2):
                        values = reserves.values[kind, k, reserves.base[state] :]
                        _settle(held[kind, state, k], values, np.bool_(False), totals.reserves[scenario, kind, k])
    return True
