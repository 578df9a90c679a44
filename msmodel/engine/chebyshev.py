"""Polynomials through eight samples, and a test of whether eight were enough."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from msmodel.engine.compiled import Floats, Integers, kernel

NODES = 8
POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
"""Where to sample, from -1 to 1. The ends are included, so that a jump near one cannot hide."""

TO_POWERS = np.linalg.inv(np.vander(POINTS, increasing=True))
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(POINTS, NODES - 1))[-2:].copy()
# The polynomial's own error is smaller still: it is of the size of the first term that is left out.
CONVERGED = 2e-8


@kernel
def mark_rough(samples: Floats, floor: Floats, tolerance: float, rough: NDArray[np.bool_]) -> None:
    """Mark each column of `samples[node, column]` whose last two Chebyshev terms are not negligible."""
    for column in range(samples.shape[1]):
        sixth = seventh = size = 0.0
        for node in range(NODES):
            value = samples[node, column]
            sixth += _TO_TAIL[0, node] * value
            seventh += _TO_TAIL[1, node] * value
            size += abs(value)
        rough[column] |= abs(sixth) + abs(seventh) > tolerance / NODES * size + floor[column]


@kernel
def polynomial(powers: Floats, row: int, column: int, x: float) -> float:
    """The value of `powers[row, power, column]`. Written out, so that a caller's loop over columns vectorises."""
    high = ((powers[row, 7, column] * x + powers[row, 6, column]) * x + powers[row, 5, column]) * x
    middle = (((high + powers[row, 4, column]) * x + powers[row, 3, column]) * x + powers[row, 2, column]) * x
    return (middle + powers[row, 1, column]) * x + powers[row, 0, column]


@kernel
def read_surfaces(
    powers: Floats, surface: Integers, scaling: Floats, cell: Integers, first: Floats, second: Floats, values: Floats
) -> None:
    """`values[point]` from `powers[surface[cell[point]], second's power, first's power and value]`, unless it is -1.

    `scaling[cell]` holds the middle and half the range of each coordinate.
    """
    along = np.empty((1, NODES, values.shape[1]))
    flat = along.reshape(-1)
    for point in range(len(cell)):
        own = cell[point]
        row = surface[own]
        if row >= 0:
            x = (first[point] - scaling[own, 0]) / max(scaling[own, 1], 1e-9)
            y = (second[point] - scaling[own, 2]) / max(scaling[own, 3], 1e-9)
            for column in range(len(flat)):
                flat[column] = polynomial(powers, row, column, y)
            for column in range(values.shape[1]):
                values[point, column] = polynomial(along, 0, column, x)


@kernel
def extents(values: Floats, cell: Integers, cells: int) -> Floats:
    """The middle and half the range of each cell's values."""
    low, high = np.full(cells, 1e300), np.full(cells, -1e300)
    for point in range(len(cell)):
        low[cell[point]], high[cell[point]] = (
            min(low[cell[point]], values[point]),
            max(high[cell[point]], values[point]),
        )
    result = np.empty((cells, 2))
    for own in range(cells):
        result[own, 0], result[own, 1] = (low[own] + high[own]) / 2, max(high[own] - low[own], 0.0) / 2
    return result
