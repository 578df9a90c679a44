"""Kernels for the renewal equation. They follow *stays* in one state, from some time and sojourn, piece by piece.

    W_j(s) = what the stay pays + sum over pieces, nodes t and moves k of weight(t) S_j(s, t) mu_jk(t, t - s) W_k(t)

The entry values W are the unknowns.
They are cubics on each *panel* of time, held at four Gauss points, with a fifth value at the panel's start.
Unknowns are numbered by panel, then expanded state, then those five. A piece lies within one panel.
"""

from typing import NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel

Four = tuple[float, float, float, float]

NODES = 4
SLOTS = NODES + 1
READINGS = 4  # of a claim clock, between which a cubic interpolates
POINTS, _WEIGHTS = (each / 2 for each in np.polynomial.legendre.leggauss(NODES))
POINTS = POINTS + 0.5
_TO_POWERS = np.linalg.inv(np.vander(POINTS, increasing=True))
# _SO_FAR @ values integrates the cubic through the values, from 0 up to each point.
_SO_FAR = (POINTS[:, None] ** np.arange(1, NODES + 1) / np.arange(1, NODES + 1)) @ _TO_POWERS
MOST_EXITS = 2.5  # expected within one application of the Gauss rule


class Exits(NamedTuple):
    """Stays cut into pieces. The arrays after `block` are by piece."""

    first: Integers  # each stay's first piece, then the number of pieces
    successor: Integers  # the unknown that takes over when each stay's pieces end, or -1
    rates: Floats  # [move, node, piece]
    edges: Floats  # of the panels. The last panel has no exits.
    block: int  # unknowns in a panel
    panel: Integers
    start: Floats
    width: Floats
    sojourn: Floats  # at its start
    band: Integers
    weights: Floats  # [node, piece]: integrates against the probability of staying from the piece's start
    through: Floats  # the probability of staying through it
    alive: Floats  # the probability of staying up to its start


class Branches(NamedTuple):
    """Where moves lead from the expanded states that share some stays: [member, move, band of sojourn, reading]."""

    targets: Integers  # expanded states: none, one, or four to interpolate between; then -1
    readings: Floats  # the sojourn at which each of four is exactly right
    factors: Floats  # of Lagrange's polynomials through those
    differs: np.ndarray  # [member, move, band]: whether it leads elsewhere than from the first member
    reach: Integers  # the band from which each member is the same as the first


class StayPayments(NamedTuple):
    """What each stream pays in each piece, discounted, if the claim clock allows."""

    opening: Floats  # [stream, piece], at its start
    band: Integers  # [stream, piece]
    flow: Floats  # [stream, node, piece], a year
    lump: Floats  # [stream, node, piece]
    moves: np.ndarray  # [stream, move]: those that pay the lump
    size: Floats  # [stream, node, piece]: of each claim, where the flow is the mean of a Poisson process of them


@kernel
def _basis(at: float, node: int) -> float:
    return _TO_POWERS[0, node] + at * (_TO_POWERS[1, node] + at * (_TO_POWERS[2, node] + at * _TO_POWERS[3, node]))


@kernel
def _steep_weights(total: Floats, width: float, weights: Floats) -> None:
    """Weights for a piece that most lives leave early: the same four nodes, integrated over short parts."""
    part = min(1.0, MOST_EXITS / (width * total.max()))
    low, staying, rate = 0.0, 1.0, np.empty(NODES)
    weights.fill(0.0)
    while low < 1 and staying > 1e-14:
        size = min(part, 1 - low)
        for point in range(NODES):
            rate[point] = 0.0
            for node in range(NODES):
                rate[point] += total[node] * _basis(low + size * POINTS[point], node)
            rate[point] = max(rate[point], 0.0) * width * size
        exits = 0.0
        for point in range(NODES):
            hazard = 0.0
            for node in range(NODES):
                hazard += _SO_FAR[point, node] * rate[node]
            share = staying * np.exp(-hazard) * _WEIGHTS[point] * width * size
            for node in range(NODES):
                weights[node] += share * _basis(low + size * POINTS[point], node)
            exits += _WEIGHTS[point] * rate[point]
        low, staying = low + size, staying * np.exp(-exits)
        if exits < MOST_EXITS / 4:
            part *= 2


@kernel
def hazards(total: Floats, width: Floats) -> Floats:
    """Minus the exits expected from each piece's start up to each node, and then to its end."""
    result = np.empty((SLOTS, len(width)))
    for point in range(SLOTS):
        row = _SO_FAR[point] if point < NODES else _WEIGHTS
        for piece in range(len(width)):
            hazard = 0.0
            for node in range(NODES):
                hazard += row[node] * total[node, piece]
            result[point, piece] = -hazard * width[piece]
    return result


@kernel
def stay_weights(total: Floats, width: Floats, first: Integers, staying: Floats) -> Floats:
    """Turn the first rows of `staying`, the exponential of `hazards`, into `Exits.weights`. Returns `Exits.alive`."""
    alive, rate, steep = np.empty(len(width)), np.empty(NODES), np.empty(NODES)
    least = np.exp(-MOST_EXITS)
    for stay in range(len(first) - 1):
        probability = 1.0
        for piece in range(first[stay], first[stay + 1]):
            through = staying[NODES, piece]
            if through < least:
                for node in range(NODES):
                    rate[node] = total[node, piece]
                _steep_weights(rate, width[piece], steep)
            leaving = 0.0
            for node in range(NODES):
                weight = steep[node] if through < least else staying[node, piece] * _WEIGHTS[node] * width[piece]
                staying[node, piece] = weight
                leaving += weight * total[node, piece]
            if leaving > 1e-3:  # Exits and stayers then sum to 1 exactly, so errors do not grow with each move.
                for node in range(NODES):
                    staying[node, piece] *= (1 - through) / leaving
            alive[piece] = probability
            probability = probability * through if probability > 1e-200 else 0.0
    return alive


@kernel(inline="always")
def _four(values: Floats, at: int) -> Four:
    """Unsigned positions spare a test for negative ones."""
    return values[np.uint64(at)], values[np.uint64(at + 1)], values[np.uint64(at + 2)], values[np.uint64(at + 3)]


@kernel(inline="always")
def _lagrange(readings: Floats, factors: Floats, at: int, sojourn: float) -> Four:
    """The share of an exit at `sojourn` that goes to each of the four readings from `at`."""
    where, factor = _four(readings, at), _four(factors, at)
    a, b, c, d = sojourn - where[0], sojourn - where[1], sojourn - where[2], sojourn - where[3]
    return b * c * d * factor[0], a * c * d * factor[1], a * b * d * factor[2], a * b * c * factor[3]


@kernel
def _exit_weights(exits: Exits, stay: int, result: Floats) -> None:
    """[piece of the stay, move, point, node]: the probability of leaving there, times that node's cubic."""
    edges, rates, weights, first = exits.edges, exits.rates, exits.weights, exits.first[stay]
    for piece in range(first, exits.first[stay + 1]):
        panel = exits.panel[piece]
        size = edges[panel + 1] - edges[panel]
        low, span = (exits.start[piece] - edges[panel]) / size, exits.width[piece] / size
        for point in range(NODES):
            weight, at = exits.alive[piece] * weights[point, piece], low + span * POINTS[point]
            for node in range(NODES):
                share = weight * _basis(at, node)
                for move in range(len(rates)):
                    result[piece - first, move, point, node] = share * rates[move, point, piece]


class _Gathered(NamedTuple):
    """A panel's pieces mostly lead to the same few expanded states, so their weights are added up before use."""

    leaving: Floats  # `_exit_weights`, flat
    weights: Floats  # [expanded state, node], flat
    listed: np.ndarray  # by expanded state: whether it is among those `touched`
    touched: Integers


@kernel(inline="always")
def _gather(room: _Gathered, count: int, target: int, place: int, sign: float, shares: Four) -> int:
    """Send these `shares` of the exits at the four points from `place` to the target. Returns the number touched."""
    if target < 0:
        return count
    if not room.listed[np.uint64(target)]:
        room.listed[np.uint64(target)], room.touched[np.uint64(count)], count = True, target, count + 1
    a, b = _four(room.leaving, place), _four(room.leaving, place + NODES)
    c, d = _four(room.leaving, place + 2 * NODES), _four(room.leaving, place + 3 * NODES)
    for node in range(NODES):
        weight = shares[0] * a[node] + shares[1] * b[node] + shares[2] * c[node] + shares[3] * d[node]
        room.weights[np.uint64(target * NODES + node)] += sign * weight
    return count


@kernel(inline="always")
def _use_gathered(
    room: _Gathered, count: int, first: int, row: int, known: Floats, base: int, matrix: Floats, result: Floats
) -> None:
    """Apply the weights to the panel whose unknowns start at `first`, and clear them."""
    for number in range(count):
        target = room.touched[np.uint64(number)]
        unknown, weights = first + target * SLOTS, _four(room.weights, target * NODES)
        room.listed[np.uint64(target)] = False
        for node in range(NODES):
            room.weights[np.uint64(target * NODES + node)] = 0.0
        if unknown < base + len(matrix):
            for node in range(NODES):
                matrix[row - base, unknown + node - base] += weights[node]
            continue
        for column in range(known.shape[1]):
            value = 0.0
            for node in range(NODES):
                value += weights[node] * known[np.uint64(unknown + node), np.uint64(column)]
            result[np.uint64(row), np.uint64(column)] += value


@kernel(_nrt=False)  # It allocates nothing. Counting references to the tables would take much of its time.
def _add_member(
    exits: Exits,
    branches: Branches,
    flat: tuple[Integers, Floats, Floats],
    room: _Gathered,
    which: tuple[int, int, int],
    known: Floats,
    base: int,
    matrix: Floats,
    result: Floats,
) -> None:
    """`add_exits` for one stay, member and row. `flat` holds the branches' targets, readings and factors."""
    (stay, member, row), (targets, readings, factors) = which, flat
    moves, bands, band, panels = branches.targets.shape[1], branches.targets.shape[2], exits.band, exits.panel
    first, last, reach, count = exits.first[stay], exits.first[stay + 1] - 1, branches.reach[member], 0
    for piece in range(first, last + 1):
        for move in range(moves):
            place = ((piece - first) * moves + move) * NODES * NODES
            for side in range((2 if member else 1) if branches.differs[member, move, band[piece]] else 0):
                at = (((0 if side else member) * moves + move) * bands + band[piece]) * READINGS
                sign, start, width = -1.0 if side else 1.0, exits.sojourn[piece], exits.width[piece]
                if targets[at + 1] < 0:
                    count = _gather(room, count, targets[at], place, sign, (1.0, 1.0, 1.0, 1.0))
                    continue
                a = _lagrange(readings, factors, at, start + POINTS[0] * width)
                b = _lagrange(readings, factors, at, start + POINTS[1] * width)
                c = _lagrange(readings, factors, at, start + POINTS[2] * width)
                d = _lagrange(readings, factors, at, start + POINTS[3] * width)
                for k in range(READINGS):
                    count = _gather(room, count, targets[np.uint64(at + k)], place, sign, (a[k], b[k], c[k], d[k]))
        done = piece == last or band[piece + 1] >= reach
        if done or panels[piece + 1] != panels[piece]:
            _use_gathered(room, count, panels[piece] * exits.block, row, known, base, matrix, result)
            count = 0
        if done:
            break


@kernel
def add_exits(
    exits: Exits,
    branches: Branches,
    low: int,
    high: int,
    rows: Integers,
    known: Floats,
    base: int,
    matrix: Floats,
    result: Floats,
) -> None:
    """Add to `result[rows[member, stay]]` the entry values of the exits of stays `low` up to `high`.

    The unknowns that `matrix` spans from `base` are not `known` yet, so their weights go there instead. Each later
    member takes the first member's value, and adds only the exits in which it differs.
    """
    flat, longest = (branches.targets.ravel(), branches.readings.ravel(), branches.factors.ravel()), 0
    for stay in range(low, high):
        longest = max(longest, exits.first[stay + 1] - exits.first[stay])
    leaving, states = np.empty((longest, branches.targets.shape[1], NODES, NODES)), exits.block // SLOTS
    room = _Gathered(leaving.ravel(), np.zeros(states * NODES), np.zeros(states, np.bool_), np.empty(states, np.int64))
    for stay in range(low, high):
        _exit_weights(exits, stay, leaving)
        for member in range(len(rows)):
            _add_member(exits, branches, flat, room, (stay, member, rows[member, stay]), known, base, matrix, result)
            if member:
                matrix[rows[member, stay] - base, rows[0, stay] - base] += 1.0
        last, successor = exits.first[stay + 1] - 1, exits.successor[stay]
        for column in range(known.shape[1] if successor >= 0 else 0):
            result[rows[0, stay], column] += exits.alive[last] * exits.through[last] * known[successor, column]


@kernel
def solve_panel(matrix: Floats, values: Floats) -> None:
    """Solve x = values + matrix @ x in place, and clear the matrix.

    This is Gaussian elimination. It skips zeros, which most entries are, and short panels keep its pivots near 1.
    """
    size, places = len(matrix), np.empty(len(matrix), np.uint64)
    for pivot in range(size - 1, -1, -1):
        count, scale = 0, 1 / (1 - matrix[pivot, pivot])
        for column in range(pivot):
            if matrix[pivot, column] != 0:
                matrix[pivot, column] *= scale
                places[count] = column
                count += 1
        for column in range(values.shape[1]):
            values[pivot, column] *= scale
        matrix[pivot, pivot] = 0.0
        for row in range(pivot):
            factor = matrix[row, pivot]
            if factor != 0:
                matrix[row, pivot] = 0.0
                for place in range(count):
                    matrix[row, places[place]] += factor * matrix[pivot, places[place]]
                for column in range(values.shape[1]):
                    values[row, column] += factor * values[pivot, column]
    for row in range(size):
        for earlier in range(row):
            if matrix[row, earlier] != 0:
                for column in range(values.shape[1]):
                    values[row, column] += matrix[row, earlier] * values[earlier, column]
                matrix[row, earlier] = 0.0


@kernel
def moments_along(
    exits: Exits, branches: Branches, payments: StayPayments, paying: Floats, entered: Floats, wanted: Integers
) -> Floats:
    """[member, moment, wanted piece]: the mean, variance and third central moment of later payments, at its start.

    `paying[member, stream, band]` weights the streams. `entered[unknown]` holds the three moments of the entry values.
    Each moment is linear in the same moment of those.
    """
    moves, bands = branches.targets.shape[1], branches.targets.shape[2]
    targets, readings, factors = branches.targets.ravel(), branches.readings.ravel(), branches.factors.ravel()
    edges, weights, width, band = exits.edges, exits.weights, exits.width, exits.band
    result, along = np.empty((len(paying), 3, len(wanted))), np.empty((len(width), 3))
    cumulants = np.empty((2, NODES))  # a year: the second and third of the Poisson claims
    flow, lumps, basis = np.empty(NODES), np.empty((moves, NODES)), np.empty(NODES)
    outcomes = np.empty((moves * NODES * READINGS + 1, 4))  # probability, then three moments
    for member in range(len(paying)):
        if member:  # Beyond its reach a member is the same as the first.
            result[member] = result[0]
        place = len(wanted) - 1
        for stay in range(len(exits.successor) - 1, -1, -1):
            first, last, successor = exits.first[stay], exits.first[stay + 1] - 1, exits.successor[stay]
            mean = variance = third = 0.0
            # An instalment in arrears at the edge of a band belongs to the band before, so one more piece is taken.
            end = min(first + np.searchsorted(band[first : last + 1], branches.reach[member]), last)
            if end < last:
                mean, variance, third = along[end + 1, 0], along[end + 1, 1], along[end + 1, 2]
            elif successor >= 0:
                mean, variance, third = entered[successor, 0], entered[successor, 1], entered[successor, 2]
            for piece in range(end, first - 1, -1):
                opening, panel = 0.0, exits.panel[piece]
                for node in range(NODES):
                    flow[node] = cumulants[0, node] = cumulants[1, node] = 0.0
                    for move in range(moves):
                        lumps[move, node] = 0.0
                for stream in range(paying.shape[1]):
                    weight = paying[member, stream, payments.band[stream, piece]]
                    if weight != 0:
                        opening += weight * payments.opening[stream, piece]
                        for node in range(NODES):
                            rate, size = (
                                weight * payments.flow[stream, node, piece],
                                weight * payments.size[stream, node, piece],
                            )
                            flow[node] += rate
                            cumulants[0, node] += rate * size
                            cumulants[1, node] += rate * size * size
                            for move in range(moves):
                                if payments.moves[stream, move]:
                                    lumps[move, node] += weight * payments.lump[stream, node, piece]
                expected, whole, count = exits.through[piece] * mean, 0.0, 1
                stayed = stayed_third = 0.0
                for point in range(NODES):
                    expected += weights[point, piece] * flow[point]
                    whole += _WEIGHTS[point] * flow[point] * width[piece]
                    stayed += _WEIGHTS[point] * cumulants[0, point] * width[piece]
                    stayed_third += _WEIGHTS[point] * cumulants[1, point] * width[piece]
                    paid, spread, skew, since = 0.0, 0.0, 0.0, POINTS[point] * width[piece]
                    within = (exits.start[piece] + since - edges[panel]) / (edges[panel + 1] - edges[panel])
                    for node in range(NODES):
                        paid += _SO_FAR[point, node] * flow[node] * width[piece]
                        spread += _SO_FAR[point, node] * cumulants[0, node] * width[piece]
                        skew += _SO_FAR[point, node] * cumulants[1, node] * width[piece]
                        basis[node] = _basis(within, node)
                    for move in range(moves):
                        at = ((member * moves + move) * bands + band[piece]) * READINGS
                        shared = targets[at + 1] >= 0
                        shares = _lagrange(readings, factors, at, exits.sojourn[piece] + since)
                        for reading in range(READINGS if shared else 1):
                            probability = weights[point, piece] * exits.rates[move, point, piece]
                            outcomes[count, 0] = probability * shares[reading] if shared else probability
                            unknown = panel * exits.block + targets[at + reading] * SLOTS
                            for moment in range(3):
                                value = 0.0
                                for node in range(NODES if targets[at] >= 0 else 0):
                                    value += basis[node] * entered[unknown + node, moment]
                                outcomes[count, moment + 1] = value
                            expected += outcomes[count, 0] * (outcomes[count, 1] + lumps[move, point])
                            outcomes[count, 1] += lumps[move, point] + paid
                            outcomes[count, 2] += spread
                            outcomes[count, 3] += skew
                            count += 1
                outcomes[0, 0], outcomes[0, 1] = exits.through[piece], mean + whole
                outcomes[0, 2], outcomes[0, 3] = variance + stayed, third + stayed_third
                mean, (variance, third) = expected + opening, _central(outcomes, count, expected)
                if not member:
                    along[piece, 0], along[piece, 1], along[piece, 2] = mean, variance, third
                while place >= 0 and wanted[place] >= piece:
                    if wanted[place] == piece:
                        result[member, 0, place], result[member, 1, place] = mean, variance
                        result[member, 2, place] = third
                    place -= 1
    return result


@kernel(inline="always")
def _central(outcomes: Floats, count: int, mean: float) -> tuple[float, float]:
    """The second and third central moments of a mixture, from each part's probability and first three moments."""
    variance = third = 0.0
    for row in range(count):
        gap = outcomes[row, 1] - mean
        variance += outcomes[row, 0] * (gap * gap + outcomes[row, 2])
        third += outcomes[row, 0] * (gap**3 + 3 * gap * outcomes[row, 2] + outcomes[row, 3])
    return variance, third
