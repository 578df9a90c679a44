"""Draw the stays of individual lives. With U and U' uniform, a stay in state j from time s ends at the t for which

    integral from s to t of sum_k mu_jk = -log U,

and U' picks the state k that it ends in, with probabilities in proportion to mu_jk(t).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msmodel.engine.compiled import Floats, Integers, kernel

Flags = NDArray[np.bool_]
Keys = NDArray[np.uint64]

TIE = 1e-9
MOST_STAYS = 1 << 16
_BATCH = 1024  # stays, which are paid for while they are still in the processor's cache
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class StepGrid(NamedTuple):
    """The steps of one kind of life. The last step starts as cover ends, and holds the payments due then.

    Whatever depends on sojourn has rows: one for stays entered by a move in each step, then one for each stay that
    is under way today. A row's step n is at `origin[row] + n`, up to `last[row]`.
    """

    edges: Floats
    months: Integers  # the step in which each month from today begins
    discount: Floats  # to today, at each edge
    discrete: bool  # whether moves take effect as their step ends
    entry: Floats
    origin: Integers
    last: Integers


class HazardTables(NamedTuple):
    """The moves out of state i are numbers `first[i]` up to `first[i + 1]`.

    A state's table is at `base + scenario * stride` in `hazards`. Each band holds the cumulative hazard at its start,
    then each move's hazard within it. Bands are steps, except on a continuous clock in states that are `timed`, where
    they lie between the `sojourns`.
    """

    first: Integers
    target: Integers
    at_step_end: Flags
    timed: Flags
    base: Integers
    stride: Integers
    hazards: Floats
    sojourns: Floats
    band_origin: Integers  # by row
    band_end: Integers
    in_claim: Flags  # [claim, state]
    deferred: Floats  # by claim
    linked: Floats
    keeps_link: Flags  # [claim, move]: where only the other of joint lives moves


class SimulatedLives(NamedTuple):
    """One entry for each policy. The last five are also by stream."""

    key: Keys
    number: Floats
    state: Integers
    row: Integers
    sojourn: Floats
    clock: Floats  # [policy, claim]
    group: Integers  # under which its present values are added up
    weights: Floats
    reserved: Floats  # the weights of the policy reserve
    paid: Floats  # so far, for a weight of 1
    used: Floats  # years of payment so far
    pending: Floats  # a lump sum in its survival period today, for a weight of 1


class Stays(NamedTuple):
    policy: Integers
    opening: Flags  # whether it is a life's first
    state: Integers
    move: Integers  # that ended it, or -1
    row: Integers
    start: Floats
    end: Floats
    moment: Floats  # of the move, before a discrete clock puts it off
    clock: Floats  # [stay, claim]: each claim clock at its start
    key: Keys  # for any further random numbers


@kernel
def empty_stays(claims: int) -> Stays:
    whole, real = np.empty((4, MOST_STAYS), np.int64), np.empty((3, MOST_STAYS))
    opening, key = np.empty(MOST_STAYS, np.bool_), np.empty(MOST_STAYS, np.uint64)
    return Stays(
        whole[0], opening, whole[1], whole[2], whole[3], real[0], real[1], real[2], np.empty((MOST_STAYS, claims)), key
    )


@kernel
def step_at(edges: Floats, months: Integers, time: float) -> int:
    step = months[min(max(int((time - edges[0]) * 12), 0), len(months) - 1)]
    while step < len(edges) - 2 and edges[step + 1] <= time + TIE:
        step += 1
    return step


@kernel
def row_of_claim(grid: StepGrid, began: float) -> int:
    """The row of a stay that began then, or of the nearest of those under way today."""
    steps = len(grid.edges) - 2
    if began > grid.edges[0] + TIE:
        return min(max(step_at(grid.edges, grid.months, began) - grid.discrete, 0), steps - 1)
    low, high = steps, len(grid.entry) - 1
    while low < high:  # These rows run back in time.
        middle = (low + high) // 2
        if began < (grid.entry[middle] + grid.entry[middle + 1]) / 2:
            low = middle + 1
        else:
            high = middle
    return low


@kernel(inline="always")
def _advance_clocks(moves: HazardTables, state: int, move: int, lasted: float, clock: Floats, links: Floats) -> None:
    """Apply the rule of `Claim`. `links[claim]` is the reading that a relapse would resume, and the time since then."""
    target = moves.target[move]
    for claim in range(len(clock)):
        reading, stays_in = clock[claim] + lasted, moves.in_claim[claim, target]
        if moves.in_claim[claim, state]:
            clock[claim] = reading if stays_in else 0.0
            links[claim, 0], links[claim, 1] = reading if reading > moves.deferred[claim] + TIE else 0.0, 0.0
        else:
            links[claim, 1] += lasted
            linked = stays_in and moves.linked[claim] > 0 and links[claim, 1] < moves.linked[claim] + TIE
            clock[claim] = links[claim, 0] if linked else 0.0
            links[claim, 0] *= moves.keeps_link[claim, move]


@kernel
def _mix(bits: Any) -> Any:
    """The output function of Steele, Lea and Flood's SplitMix generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _bits(key: Any, counter: int) -> Any:
    """Random bits that depend on the key and the counter alone, so that no order of work can change them."""
    return _mix(key + np.uint64(counter + 1) * _GOLDEN)


@kernel
def _uniform(bits: Any) -> float:
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def uniform(key: Any, counter: int) -> float:
    return _uniform(_bits(_mix(key), counter))


@kernel
def normal(key: Any, counter: int) -> float:
    """Box and Muller's transform. Its numbers are apart from those that `uniform` gives for counters from 0."""
    return np.sqrt(-2 * np.log(uniform(~key, 2 * counter))) * np.cos(2 * np.pi * uniform(~key, 2 * counter + 1))


@kernel
def draw(
    grid: StepGrid,
    moves: HazardTables,
    lives: SimulatedLives,
    scenario: int,
    key: Any,
    points: Keys,
    policy: int,
    life: int,
    stays: Stays,
) -> tuple[int, int, int]:
    """Fill `stays` with whole lives, from this `life` of this `policy` on. Return how many, and where to go on.

    `points[life]` is a low-discrepancy point, if any, whose random shift gives that life's first uniform numbers.
    A life with too many stays returns -1.
    """
    edges, months, hazards, sojourns = grid.edges, grid.months, moves.hazards, moves.sojourns
    steps, end, filled = len(edges) - 2, edges[-2], 0
    clock, links = np.empty(len(moves.linked)), np.empty((len(moves.linked), 2))
    while policy < len(lives.number):
        policy_key = _mix(key ^ _mix(lives.key[policy] + _GOLDEN))
        # A fraction of a policy is one more life, with that probability.
        count = int(lives.number[policy] + _uniform(_mix(policy_key)))
        while life < count:
            if filled >= _BATCH:
                return filled, policy, life
            life_key, drawn = _bits(policy_key, life), 0
            state, row, time, step = lives.state[policy], lives.row[policy], edges[0], 0
            sojourn, opening = lives.sojourn[policy], True
            for claim in range(len(clock)):
                clock[claim], links[claim, 0], links[claim, 1] = lives.clock[policy, claim], 0.0, 0.0
            while True:
                if filled == MOST_STAYS:
                    return -1, policy, life
                move, moment, leaves, exits = -1, end, end, moves.first[state + 1] - moves.first[state]
                if exits and step < steps:
                    if drawn < points.shape[1]:
                        when = points[life, drawn] ^ _bits(~policy_key, drawn)
                        which = points[life, drawn + 1] ^ _bits(~policy_key, drawn + 1)
                    else:
                        when, which = _bits(life_key, drawn), _bits(life_key, drawn + 1)
                    drawn += 2
                    width, by_sojourn = exits + 1, moves.timed[state] and not grid.discrete
                    table, band, beyond = moves.base[state] + scenario * moves.stride[state], step, steps
                    if moves.timed[state]:
                        table, beyond = table + moves.band_origin[row] * width, moves.band_end[row]
                    if by_sojourn:
                        band = 0
                        while band + 1 < beyond and sojourns[band + 1] <= sojourn:
                            band += 1
                        part = (sojourn - sojourns[band]) / (sojourns[band + 1] - sojourns[band])
                    else:
                        part = (time - edges[band]) / (edges[band + 1] - edges[band])
                    low, high = hazards[table + band * width], hazards[table + (band + 1) * width]
                    level = low + max(part, 0.0) * (high - low) - np.log(_uniform(when))
                    if level < hazards[table + beyond * width]:
                        size = beyond - band
                        while size > 1:
                            half = size >> 1
                            band += half if hazards[table + (band + half) * width] <= level else 0
                            size -= half
                        at = table + band * width
                        total = hazards[at + width] - hazards[at]
                        part = (level - hazards[at]) / total
                        if by_sojourn:
                            moment = time - sojourn + sojourns[band] + part * (sojourns[band + 1] - sojourns[band])
                        else:
                            moment = edges[band] + part * (edges[band + 1] - edges[band])
                        if moment < end or not by_sojourn:
                            left = _uniform(which) * total
                            for way in range(exits):
                                if hazards[at + 1 + way] > 0 and left > 0:
                                    move, left = moves.first[state] + way, left - hazards[at + 1 + way]
                            step = min(step_at(edges, months, moment), steps - 1) if by_sojourn else band
                            leaves = edges[step + 1] if grid.discrete else max(moment, time)
                            moment = leaves if moves.at_step_end[move] else moment
                stays.policy[filled], stays.opening[filled], stays.state[filled] = policy, opening, state
                stays.move[filled], stays.row[filled] = move, row
                for claim in range(len(clock)):
                    stays.clock[filled, claim] = clock[claim]
                stays.start[filled], stays.end[filled], stays.moment[filled] = time, leaves, moment
                stays.key[filled] = life_key + np.uint64(2 * drawn + (move < 0))
                filled += 1
                if move < 0:
                    break
                _advance_clocks(moves, state, move, leaves - time, clock, links)
                state, row, time, sojourn, opening = moves.target[move], step, leaves, 0.0, False
                step += grid.discrete
            life += 1
        policy, life = policy + 1, 0
    return filled, policy, life
