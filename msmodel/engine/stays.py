"""Semi-Markov kernels. They follow *stays*: lives who remain in one state, from some time and sojourn, piece by piece.

The value of a stay is what it pays, plus the value of the state that each exit enters. Those entry values are the
unknowns. They are cubics on each *panel* of time, held at four Gauss points, with a fifth value at the panel's start.
Unknowns are numbered by panel, then kind of stay, then those five. A piece lies within one panel.
"""

from typing import NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel

NODES = 4
SLOTS = NODES + 1
POINTS, _WEIGHTS = (each / 2 for each in np.polynomial.legendre.leggauss(NODES))
POINTS = POINTS + 0.5
_TO_POWERS = np.linalg.inv(np.vander(POINTS, increasing=True))
# _SO_FAR @ values integrates the cubic through the values, from 0 up to each point.
_SO_FAR = (POINTS[:, None] ** np.arange(1, NODES + 1) / np.arange(1, NODES + 1)) @ _TO_POWERS
_MOST_EXITS = 2.5  # expected within one application of the Gauss rule


class Exits(NamedTuple):
    """Stays cut into pieces. A *channel* is one way out, and may carry a signed share of a move."""

    first: Integers  # each stay's first piece, then the number of pieces
    heir: Integers  # the unknown that takes over when each stay's pieces end, or -1
    rates: Floats  # [channel, node, piece]
    targets: Integers  # [channel, piece]: the first unknown of the panel and kind entered, or -1 for none
    low: Floats  # where each piece starts within its panel, from 0 to 1
    high: Floats
    weights: Floats  # [node, piece]: integrates against the chance of staying from the piece's start
    through: Floats  # the chance of staying through each piece
    alive: Floats  # the chance of staying up to each piece's start


@kernel
def _basis(at: float, node: int) -> float:
    return _TO_POWERS[0, node] + at * (_TO_POWERS[1, node] + at * (_TO_POWERS[2, node] + at * _TO_POWERS[3, node]))


@kernel
def _steep_weights(total: Floats, width: float, weights: Floats) -> None:
    """Weights for a piece that most lives leave early: the same four nodes, integrated over short parts."""
    part = min(1.0, _MOST_EXITS / (width * total.max()))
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
        if exits < _MOST_EXITS / 4:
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
    least = np.exp(-_MOST_EXITS)
    for stay in range(len(first) - 1):
        chance = 1.0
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
            alive[piece] = chance
            chance = chance * through if chance > 1e-200 else 0.0
    return alive


@kernel
def coupling(exits: Exits) -> tuple[Integers, Integers, Floats]:
    """Sparse rows, one for each stay, of the weight that it gives each unknown: row ends, columns and values."""
    channels = len(exits.targets)
    most = NODES * np.count_nonzero(exits.targets >= 0) + len(exits.heir)
    ends, columns, values = np.zeros(len(exits.first), np.int64), np.empty(most, np.int64), np.empty(most)
    size, shares = 0, np.empty((NODES, NODES))
    for stay in range(len(exits.heir)):
        for piece in range(exits.first[stay], exits.first[stay + 1]):
            low, span = exits.low[piece], exits.high[piece] - exits.low[piece]
            for point in range(NODES):
                for node in range(NODES):
                    shares[node, point] = (
                        exits.alive[piece] * exits.weights[point, piece] * _basis(low + span * POINTS[point], node)
                    )
            for channel in range(channels):
                if exits.targets[channel, piece] >= 0:
                    for node in range(NODES):
                        value = 0.0
                        for point in range(NODES):
                            value += shares[node, point] * exits.rates[channel, point, piece]
                        columns[size], values[size] = exits.targets[channel, piece] + node, value
                        size += 1
        if exits.heir[stay] >= 0:
            last = exits.first[stay + 1] - 1
            columns[size], values[size] = exits.heir[stay], exits.alive[last] * exits.through[last]
            size += 1
        ends[stay + 1] = size
    return ends, columns[:size], values[:size]


@kernel
def add_later(
    ends: Integers, columns: Integers, values: Floats, known: Floats, rows: Integers, before: int, result: Floats
) -> None:
    """Add to `result[rows[stay]]` each stay's weights times `known[unknown]`, for the unknowns from `before` on."""
    width = known.shape[1]
    for stay in range(len(rows)):
        total = result[rows[stay]]
        for entry in range(ends[stay], ends[stay + 1]):
            if columns[entry] >= before:
                value, source = values[entry], known[columns[entry]]
                for column in range(width):
                    total[column] += value * source[column]


@kernel
def solve_panels(
    ends: Integers, columns: Integers, values: Floats, rows: Integers, block: int, unknowns: Floats
) -> None:
    """Turn `unknowns[rows]` from what each stay pays into its whole value, panel by panel from the last."""
    panels = rows // block
    matrix = np.empty((block, block))
    for panel in range(panels.max(), panels.min() - 1, -1):
        base = panel * block
        matrix.fill(0.0)
        for row in range(block):
            matrix[row, row] = 1.0
        for stay in range(len(rows)):
            if panels[stay] == panel:
                add_later(
                    ends[stay : stay + 2], columns, values, unknowns, rows[stay : stay + 1], base + block, unknowns
                )
                for entry in range(ends[stay], ends[stay + 1]):
                    if columns[entry] < base + block:
                        matrix[rows[stay] - base, columns[entry] - base] -= values[entry]
        _eliminate(matrix, unknowns[base : base + block])


@kernel
def _eliminate(matrix: Floats, right: Floats) -> None:
    """Gauss-Jordan in place. It skips zeros, which most entries are, and short panels keep its pivots near 1."""
    for pivot in range(len(matrix)):
        for row in range(len(matrix)):
            if row != pivot and matrix[row, pivot] != 0:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                for column in range(pivot, len(matrix)):
                    matrix[row, column] -= factor * matrix[pivot, column]
                for column in range(right.shape[1]):
                    right[row, column] -= factor * right[pivot, column]
    for row in range(len(matrix)):
        for column in range(right.shape[1]):
            right[row, column] /= matrix[row, row]


@kernel
def moments_along(exits: Exits, width: Floats, opening: Floats, flow: Floats, lumps: Floats, entered: Floats) -> Floats:
    """[moment, piece]: the mean, variance and third central moment of later payments, at each piece's start.

    The stay pays `opening[piece]`, `flow[node, piece]` a year and `lumps[channel, node, piece]`. `entered[unknown]`
    holds the three moments of the entry values. Each moment is linear in the same moment of those.
    """
    channels = len(exits.rates)
    result = np.empty((3, len(width)))
    paid, basis = np.empty(NODES), np.empty(NODES)
    outcomes = np.empty((channels * NODES + 1, 4))  # chance, then three moments
    for stay in range(len(exits.heir)):
        for moment in range(3):
            outcomes[-1, moment + 1] = entered[exits.heir[stay], moment] if exits.heir[stay] >= 0 else 0.0
        for piece in range(exits.first[stay + 1] - 1, exits.first[stay] - 1, -1):
            mean, whole = exits.through[piece] * outcomes[-1, 1], 0.0
            for point in range(NODES):
                mean += exits.weights[point, piece] * flow[point, piece]
                whole += _WEIGHTS[point] * flow[point, piece]
                paid[point] = 0.0
                for node in range(NODES):
                    paid[point] += _SO_FAR[point, node] * flow[node, piece] * width[piece]
                    basis[node] = _basis(
                        exits.low[piece] + (exits.high[piece] - exits.low[piece]) * POINTS[point], node
                    )
                for channel in range(channels):
                    row, target = channel * NODES + point, exits.targets[channel, piece]
                    outcomes[row, 0] = exits.weights[point, piece] * exits.rates[channel, point, piece]
                    for moment in range(3):
                        value = 0.0
                        if target >= 0:
                            for node in range(NODES):
                                value += basis[node] * entered[target + node, moment]
                        outcomes[row, moment + 1] = value
                    mean += outcomes[row, 0] * (outcomes[row, 1] + lumps[channel, point, piece])
                    outcomes[row, 1] += lumps[channel, point, piece] + paid[point]
            outcomes[-1, 0] = exits.through[piece]
            outcomes[-1, 1] += whole * width[piece]
            variance = third = 0.0
            for row in range(len(outcomes)):
                gap = outcomes[row, 1] - mean
                variance += outcomes[row, 0] * (gap * gap + outcomes[row, 2])
                third += outcomes[row, 0] * (gap**3 + 3 * gap * outcomes[row, 2] + outcomes[row, 3])
            result[0, piece] = outcomes[-1, 1] = mean + opening[piece]
            result[1, piece] = outcomes[-1, 2] = variance
            result[2, piece] = outcomes[-1, 3] = third
    return result
