"""Expected values on the simulation's own tables, by stepping back from the end of cover.

They know the state, the time and the start of the claim, and nothing else of a life's history. That makes them quick
enough to serve as reserves along every path, and to show how a price moves with each draw of the rates.
"""

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.lives import TIE, Flags, HazardTables, StepGrid
from msmodel.engine.payments import AmountTables, share_before
from msmodel.engine.scenarios import ReserveTables

_ROUNDS = 4  # of moves within one step


@kernel
def _chances(grid: StepGrid, moves: HazardTables, scenario: int, state: int, by_row: bool) -> Floats:
    """By row and step: the probability of staying, the mean share of the step spent, then each move's probability."""
    edges, steps, exits = grid.edges, len(grid.edges) - 2, moves.first[state + 1] - moves.first[state]
    result = np.zeros((grid.origin[-1] + grid.last[-1] + 2 if by_row else steps + 2, exits + 2))
    by_sojourn = moves.timed[state] and not grid.discrete
    knots = moves.sojourns if by_sojourn else edges
    for row in range(len(grid.entry) if by_row else 1):
        table, beyond = moves.base[state] + scenario * moves.stride[state], steps
        if moves.timed[state]:
            table, beyond = table + moves.band_origin[row] * (exits + 1), moves.band_end[row]
        origin, entry, first, last = 0, edges[0], 0, steps - 1
        if by_row:
            origin, entry, last = grid.origin[row], grid.entry[row], min(grid.last[row], steps - 1)
            first = row if row < steps else 0
        shift, band = (entry, 0) if by_sojourn else (0.0, first)
        for step in range(first, last + 1):
            low, high = max(edges[step], entry) - shift, edges[step + 1] - shift
            staying, spent, now = 1.0, 0.0, low
            while exits > 0 and now < high - TIE and band < beyond:
                if knots[band + 1] <= now + TIE:
                    band += 1
                    continue
                at, length = table + band * (exits + 1), min(knots[band + 1], high) - now
                total = 0.0
                for way in range(exits):
                    total += moves.hazards[at + 1 + way]
                hazard = total * length / (knots[band + 1] - knots[band])
                leaving = -np.expm1(-hazard)
                spent += staying * length * (leaving / hazard if hazard > 0 else 1.0)
                for way in range(exits if total > 0 else 0):
                    result[origin + step, 2 + way] += staying * leaving * moves.hazards[at + 1 + way] / total
                staying, now = staying * (1 - leaving), now + length
            result[origin + step, 0] = staying
            result[origin + step, 1] = (spent + staying * (high - now)) / (high - low) if high > low else 1.0
    return result


@kernel
def step_back(
    grid: StepGrid,
    moves: HazardTables,
    streams: AmountTables,
    scenario: int,
    claims: Flags,
    fatal: Floats,
    reserves: ReserveTables,
) -> None:
    """Fill `reserves.values` with the whole value, and the part that is the present claim's, discounted to today.

    `claims[stream, state]` says where a stream is a claim in payment. A stay ends the policy at the clock `fatal`.
    """
    edges, steps, kinds, states = grid.edges, len(grid.edges) - 2, len(streams.base), len(moves.timed)
    values, base, timed, cover = reserves.values, reserves.base, reserves.timed, streams.cover
    chances = [_chances(grid, moves, scenario, state, timed[state]) for state in range(states)]
    entering, found = np.zeros((2, states, kinds)), np.zeros((2, kinds))
    rounds, rows, today = 1 if grid.discrete else _ROUNDS, len(grid.entry), len(grid.entry) - steps
    oldest: Integers = np.searchsorted(grid.last[:steps], np.arange(steps + 1))
    for step in range(steps, -1, -1):
        at_move = grid.discount[step + 1] if grid.discrete else (grid.discount[step] + grid.discount[step + 1]) / 2
        for state in range(states if step < steps else 0):
            if base[state] >= 0:
                at = base[state] + (grid.origin[step] if timed[state] else 0) + step + 1
                for k in range(kinds):
                    entering[0, state, k], entering[1, state, k] = values[0, k, at], values[1, k, at]
        # The rounds settle the values of entering each state in this step. Stays that began earlier come last.
        for turn in range(rounds + 1):
            for state in range(states):
                if base[state] < 0 or (turn == rounds and not timed[state]):
                    continue
                if timed[state] and turn < rounds and (grid.discrete or step == steps):
                    continue
                chance, earlier = chances[state], step - oldest[step]
                for number in range(earlier + today if turn == rounds else 1):
                    row = (
                        step
                        if turn < rounds
                        else step - 1 - number
                        if number < earlier
                        else rows - 1 - number + earlier
                    )
                    if timed[state] and step > grid.last[row]:
                        continue
                    here = (grid.origin[row] if timed[state] else 0) + step
                    entry = grid.entry[row] if timed[state] else -np.inf
                    if timed[state] and edges[step] - entry > fatal[state] - TIE:
                        continue
                    found[:] = 0.0
                    for place in range(streams.annuities.shape[1]):
                        k = streams.annuities[state, place]
                        if k < 0:
                            break
                        length, per_year, share = cover[k, step + 1] - cover[k, step], streams.per_year[k], 0.0
                        for window in range(streams.windows.shape[1]):
                            low, high = streams.windows[k, window, 0], streams.windows[k, window, 1]
                            offset = entry - edges[step] + streams.lag[k]
                            high = min(high, low + streams.lifetime_limit[k])
                            if high > low:
                                share += 1.0 if high == np.inf else share_before(offset + high, per_year, length)
                                share -= share_before(offset + low, per_year, length)
                        at = streams.base[k] + (here if streams.timed[k] else step)
                        share *= chance[here, 1] if per_year == 0 and not grid.discrete else 1.0
                        found[0, k] = share * (streams.worth[at + 1] - streams.worth[at])
                        found[1, k] = found[0, k] * claims[k, state]
                    for place in range(streams.maturities.shape[1] if step == steps else 0):
                        k = streams.maturities[state, place]
                        if k >= 0:
                            at = streams.base[k] + (here if streams.timed[k] else step)
                            found[0, k] = streams.worth[at + 1] - streams.worth[at]
                    for k in range(kinds):
                        whole, claim = found[0, k], found[1, k]
                        dated = streams.per_year[k] > 0
                        if step < steps:
                            whole += chance[here, 0] * values[0, k, base[state] + here + 1]
                            claim += chance[here, 0] * values[1, k, base[state] + here + 1]
                        for move in range(moves.first[state], moves.first[state + 1] if step < steps else 0):
                            target, probability = moves.target[move], chance[here, 2 + move - moves.first[state]]
                            if 0 <= reserves.claim[state] == reserves.claim[target] and timed[state] and timed[target]:
                                whole += probability * values[0, k, base[target] + here + 1]
                                claim += probability * values[1, k, base[target] + here + 1] * claims[k, state]
                            else:
                                whole += probability * entering[0, target, k]
                                claim += probability * entering[1, target, k] * claims[k, state]
                            for place in range(streams.lumps.shape[1]):
                                if streams.lumps[move, place] == k:
                                    at = streams.base[k] + (here if streams.timed[k] else step)
                                    amount = streams.timing[k, step] * (streams.paid[at + 1] - streams.paid[at])
                                    whole += probability * at_move * amount
                        at = base[state] + here
                        values[0, k, at], values[1, k, at] = whole, claim
                        if turn < rounds and not grid.discrete and step < steps:
                            if not timed[state]:
                                whole = (whole - dated * found[0, k] + values[0, k, at + 1]) / 2
                                claim = (claim - dated * found[1, k] + values[1, k, at + 1]) / 2
                            entering[0, state, k], entering[1, state, k] = whole, claim
