"""The product integral of counted moves, with its covariance."""

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel


@kernel
def product_integral(
    start: Floats, bounds: Integers, sources: Integers, targets: Integers, events: Floats, at_risk: Floats
) -> tuple[Floats, Floats]:
    """State probabilities after each moment, and their variances by Greenwood's multinomial formula.

    The moves from bounds[t] to bounds[t + 1] happen together, and are in order of source.
    """
    size, moments = len(start), len(bounds) - 1
    probabilities, variances = np.zeros((moments, size)), np.zeros((moments, size))
    now, covariance = start.copy(), np.zeros((size, size))
    before, earlier, shares = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for moment in range(moments):
        low, high = bounds[moment], bounds[moment + 1]
        for _ in range(2):  # multiply by the step's matrix and transpose, twice
            for row in range(size):
                for column in range(size):
                    earlier[row, column] = covariance[column, row]
            for row in range(size):
                for column in range(size):
                    covariance[row, column] = earlier[row, column]
                for move in range(low, high):
                    flow = earlier[row, sources[move]] * events[move] / at_risk[move]
                    covariance[row, targets[move]] += flow
                    covariance[row, sources[move]] -= flow
        for state in range(size):
            before[state] = now[state]
        moved = 0.0
        for move in range(low, high):
            source = sources[move]
            shares[targets[move]] = events[move] / at_risk[move]
            moved += events[move]
            if move + 1 < high and sources[move + 1] == source:
                continue
            shares[source], weight, moved = 1 - moved / at_risk[move], before[source] ** 2 / at_risk[move], 0.0
            now[source] -= before[source]
            for row in range(size):
                now[row] += before[source] * shares[row]
                covariance[row, row] += weight * shares[row]
                for column in range(size):
                    covariance[row, column] -= weight * shares[row] * shares[column]
            for state in range(size):
                shares[state] = 0.0
        for state in range(size):
            probabilities[moment, state], variances[moment, state] = (
                max(now[state], 0),
                max(covariance[state, state], 0),
            )
    return probabilities, variances
