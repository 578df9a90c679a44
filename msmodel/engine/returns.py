"""The forces of interest at which series of payments are worth nothing."""

import numpy as np

from msmodel.engine.compiled import Floats, kernel

MOST_ROOTS = 6


@kernel
def roots(times: Floats, amounts: Floats, grid: Floats) -> Floats:
    """[series, root], from the highest down and padded with NaN. At most one is found in each gap of `grid`."""
    result = np.full((len(times), MOST_ROOTS), np.nan)
    for row in range(len(times)):
        changes, last = 0, 0.0
        for amount in amounts[row]:
            if amount != 0:
                changes += amount * last < 0
                last = amount
        if changes == 0:
            continue
        stride = len(grid) - 1 if changes == 1 else 1  # By Descartes' rule, one change of sign allows one root.
        found, above = 0, _is_positive(times[row], amounts[row], grid[-1])
        for point in range(len(grid) - 1 - stride, -1, -stride):
            below = _is_positive(times[row], amounts[row], grid[point])
            if below != above and found < MOST_ROOTS:
                low, high = grid[point], grid[point + stride]
                while high - low > 1e-12:
                    middle = (low + high) / 2
                    if _is_positive(times[row], amounts[row], middle) == below:
                        low = middle
                    else:
                        high = middle
                result[row, found] = (low + high) / 2
                found += 1
            above = below
    return result


@kernel
def _is_positive(times: Floats, amounts: Floats, force: float) -> bool:
    value, gap, factor = amounts[-1], 0.0, 1.0
    for k in range(len(times) - 2, -1, -1):
        if abs(times[k + 1] - times[k] - gap) > 1e-12:
            gap = times[k + 1] - times[k]
            factor = np.exp(-force * gap)
        value = value * factor + amounts[k]
    return value > 0
