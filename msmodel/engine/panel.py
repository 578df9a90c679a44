"""The likelihood of lives seen at visits, with its exact gradient, by uniformisation.

Over a piece of time with constant intensities, exp(Qt) is the sum of Poisson(k; ct) B^k, where B = I + Q / c and c is
the fastest exit. No term is negative, so the smallest probabilities keep their precision, and equal eigenvalues do no
harm. One sweep forwards and one back give the expected moves and exposure, whose difference is the gradient.

Pieces are worked side by side, in lanes along the last axis, so that the inner loops vectorise.
"""

import math

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel

MOST_EXITS = 600.0
"""The most that a state's total intensity times a piece's length may be. Past it, exp(-ct) underflows."""
_LANES = 64
_TAIL = 1e-11


@kernel
def _flow(
    start: Floats,
    later: Floats,
    rates: Floats,
    lengths: Floats,
    sources: Integers,
    targets: Integers,
    unseen: Floats,
    depth: int,
    backwards: bool,
) -> tuple[Floats, Floats, Floats]:
    """start exp(Qt). Or `backwards`, exp(Qt) later, with the expected moves and each state's exposure on the way."""
    (size, lanes), moves = start.shape, len(sources)
    stay, jump, fastest = np.zeros((size, lanes)), np.zeros((moves, lanes)), np.zeros(lanes)
    for move in range(moves):
        for lane in range(lanes):
            stay[sources[move], lane] += rates[move, lane]
    largest = 0.0
    for lane in range(lanes):
        fastest[lane] = 1e-8
        for state in range(size):
            fastest[lane] = max(fastest[lane], stay[state, lane])
        for state in range(size):
            stay[state, lane] = 1 - stay[state, lane] / fastest[lane]
        for move in range(moves):
            jump[move, lane] = unseen[move] * rates[move, lane] / fastest[lane]
        largest = max(largest, min(fastest[lane] * lengths[lane], MOST_EXITS))
    terms, weight = 1, math.exp(-largest)
    while terms <= largest or weight > _TAIL:
        weight *= largest / terms
        terms += 1
    terms += depth  # the longest path needs this many terms before it has any probability at all

    powers, weights = np.empty((terms, size, lanes)), np.empty((terms, lanes))
    for lane in range(lanes):
        mean = fastest[lane] * lengths[lane]
        weights[0, lane] = math.exp(-mean) if mean <= MOST_EXITS else np.nan
        for state in range(size):
            powers[0, state, lane] = start[state, lane]
    for term in range(1, terms):
        for lane in range(lanes):
            weights[term, lane] = weights[term - 1, lane] * fastest[lane] * lengths[lane] * (1 / term)
        for state in range(size):
            for lane in range(lanes):
                powers[term, state, lane] = powers[term - 1, state, lane] * stay[state, lane]
        for move in range(moves):
            source, target = sources[move], targets[move]
            for lane in range(lanes):
                powers[term, target, lane] += powers[term - 1, source, lane] * jump[move, lane]

    sums, spare = np.zeros((size, lanes)), np.zeros((size, lanes))
    events, exposure = np.zeros((moves, lanes)), np.zeros((size, lanes))
    for term in range(terms - 1, -1, -1):
        if not backwards:
            for state in range(size):
                for lane in range(lanes):
                    sums[state, lane] += weights[term, lane] * powers[term, state, lane]
            continue
        for state in range(size):  # Horner's rule: sums becomes weights[term] later + B sums
            for lane in range(lanes):
                exposure[state, lane] += powers[term, state, lane] * sums[state, lane]
            for lane in range(lanes):
                spare[state, lane] = weights[term, lane] * later[state, lane] + stay[state, lane] * sums[state, lane]
        for move in range(moves):
            source, target = sources[move], targets[move]
            for lane in range(lanes):
                flow = jump[move, lane] * sums[target, lane]
                spare[source, lane] += flow
                events[move, lane] += powers[term, source, lane] * flow
        for state in range(size):
            for lane in range(lanes):
                sums[state, lane] = spare[state, lane]
    for state in range(size):
        for lane in range(lanes):
            exposure[state, lane] /= fastest[lane]
    return sums, events, exposure


@kernel
def _sweep(
    vectors: Floats,
    starts: Floats,
    pieces: Integers,
    rates: Floats,
    lengths: Floats,
    sources: Integers,
    targets: Integers,
    unseen: Floats,
    depth: int,
    backwards: bool,
    events: Floats,
    exposure: Floats,
) -> Floats:
    """Carry vectors[lane] through pieces[lane], either way. A negative length is a move seen as it happens."""
    lanes, size, moves = len(pieces), starts.shape[1], len(sources)
    start, later, rate = np.zeros((size, lanes)), np.zeros((size, lanes)), np.zeros((moves, lanes))
    length, result = np.zeros(lanes), np.zeros((lanes, size))
    for lane in range(lanes):
        length[lane] = max(lengths[pieces[lane]], 0.0)
        for state in range(size):
            start[state, lane], later[state, lane] = starts[pieces[lane], state], vectors[lane, state]
        for move in range(moves):
            rate[move, lane] = rates[pieces[lane], move]
    sums, moved, exposed = _flow(start, later, rate, length, sources, targets, unseen, depth, backwards)
    for lane in range(lanes):
        piece = pieces[lane]
        for state in range(size):
            result[lane, state] = sums[state, lane] if lengths[piece] >= 0 else 0.0
        for move in range(moves):
            source, target = sources[move], targets[move]
            if lengths[piece] >= 0 and backwards:
                events[piece, move], exposure[piece, move] = moved[move, lane], exposed[source, lane]
            elif backwards:
                events[piece, move] = start[source, lane] * rate[move, lane] * later[target, lane]
                result[lane, source] += rate[move, lane] * later[target, lane]
            elif lengths[piece] < 0:
                result[lane, target] += start[source, lane] * rate[move, lane]
    return result


@kernel
def expectations(
    rates: Floats,
    lengths: Floats,
    seen: Integers,
    opens: Integers,
    counts: Integers,
    first: Integers,
    masks: Floats,
    sources: Integers,
    targets: Integers,
    unseen: Floats,
    depth: int,
) -> tuple[Floats, Floats, Floats]:
    """Each chain's log-likelihood, and each piece's expected moves and years exposed to them, given all that was seen.

    Chain c starts in state first[c] and runs through counts[c] pieces from opens[c]. Like chains should be neighbours.
    A piece ends in one of the states masks[seen[piece]]. `unseen` is 0 for the moves that are always seen as they
    happen, and else 1. An impossible chain has a log-likelihood of minus infinity, and one that is too fast NaN.
    """
    (total, moves), size = rates.shape, masks.shape[1]
    logs, events, exposure = np.zeros(len(first)), np.zeros((total, moves)), np.zeros((total, moves))
    starts, scales = np.zeros((total, size)), np.ones(total)
    low = 0
    while low < len(first):
        high, count = low + 1, counts[low]
        while high < min(low + _LANES, len(first)) and counts[high] == count:
            high += 1
        lanes = high - low
        pieces, vectors = np.zeros(lanes, np.int64), np.ones((lanes, size))
        for lane in range(lanes):
            starts[opens[low + lane], first[low + lane]] = 1.0
        # The last piece needs no pass of its own forwards: its pass backwards finds the same likelihood.
        for turn in range(2 * count - 1):
            backwards = turn >= count - 1
            for lane in range(lanes):
                pieces[lane] = piece = opens[low + lane] + min(turn, 2 * count - 2 - turn)
                for state in range(size):
                    mask = masks[seen[piece], state] * scales[piece]
                    vectors[lane, state] = mask * (vectors[lane, state] if turn >= count else 1.0)
            vectors = _sweep(
                vectors, starts, pieces, rates, lengths, sources, targets, unseen, depth, backwards, events, exposure
            )
            for lane in range(lanes if turn < count else 0):
                piece, chance = pieces[lane], 0.0
                for state in range(size):
                    chance += vectors[lane, state] * (starts[piece, state] if backwards else masks[seen[piece], state])
                logs[low + lane] += math.log(chance)
                scales[piece] = scale = 1 / chance if chance > 0 else 0.0
                for state in range(size):
                    vectors[lane, state] *= scale
                    if not backwards:
                        starts[piece + 1, state] = vectors[lane, state] * masks[seen[piece], state]
                for move in range(moves if backwards else 0):
                    events[piece, move] *= scale
                    exposure[piece, move] *= scale
        low = high
    return logs, events, exposure


def advance(shares: Floats, rates: Floats, length: float, sources: Integers, targets: Integers) -> Floats:
    """Each row of state probabilities after `length` years at its own row of intensities."""
    rates = rates.clip(max=MOST_EXITS / shares.shape[1] / (length or 1))  # a state this fast is empty all the same
    after, every = np.empty_like(shares), np.ones(len(sources))
    for low in range(0, len(shares), 4 * _LANES):
        start, rate = (each[low : low + 4 * _LANES].T.copy() for each in (shares, rates))
        lengths = np.full(start.shape[1], float(length))
        reached, _, _ = _flow(start, start, rate, lengths, sources, targets, every, len(start), False)
        after[low : low + 4 * _LANES] = reached.T
    return after
