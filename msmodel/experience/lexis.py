"""The compiled walk of each stay through the cells of several time scales. Arrays in, arrays out."""

import numpy as np
from numpy.typing import NDArray

from msmodel.engine.compiled import kernel
from msmodel.model.rates import Floats, Integers

SLOT_BITS = 19
"""Cells are gathered in a hash table, since most combinations of bands and covariates never occur."""

_TOLERANCE = 1e-9
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel(fastmath=False, inline="always")
def _reached(edge: float, origin: float, month: int, unit: float, month_starts: Floats) -> float:
    """When a scale reaches `edge` years. With a `month` of origin, it is an anniversary, derived from the origin."""
    if month < 0:
        return origin + edge * unit
    day, whole = origin - month_starts[month], int(edge * 12 + _TOLERANCE)
    at, part = month + whole, edge * 12 - whole
    date = min(month_starts[at] + day, month_starts[at + 1] - 1)
    if part > _TOLERANCE:
        date += part * (min(month_starts[at + 1] + day, month_starts[at + 2] - 1) - date)
    return date


@kernel(fastmath=False)
def walk(
    first: int,
    start: Floats,
    end: Floats,
    group: Integers,
    origins: Floats,
    intercepts: Floats,
    slopes: Floats,
    by_calendar: NDArray[np.bool_],
    edges: Floats,
    bands: Integers,
    unit: float,
    month_starts: Floats,
    month_of_day: NDArray[np.int32],
    cells: Integers,
    sums: Floats,
    last_cell: Integers,
) -> int:
    """Add the stays from `first` on to the table `cells` and `sums`, and note the cell in which each one ends.

    A cell's sums are the time spent in it, then the integral over that time of each line, intercept + slope * moment.
    Returns the next stay to add: short of the last, if the table is half full.
    """
    scales = len(bands)
    band, month, until = np.empty(scales, np.int64), np.empty(scales, np.int64), np.empty(scales)
    stride = np.ones(scales + 1, np.int64)
    for scale in range(scales):
        stride[scale + 1] = stride[scale] * bands[scale]
    filled = 0
    for stay in range(first, len(start)):
        if 2 * filled > len(cells):
            return stay
        now, cell = start[stay], group[stay] * stride[scales]
        for scale in range(scales):
            origin = origins[scale, stay]
            month[scale] = month_of_day[int(origin - month_starts[0])] if by_calendar[scale] else -1
            # Start a little low by the mean length of a year, then step up by the true edges.
            guess, low, span = (now - origin) / unit - 0.02, 0, bands[scale]
            while span > 1:
                half = span // 2
                low += half * (edges[scale, low + half] <= guess)
                span -= half
            while True:
                until[scale] = np.inf
                if low + 1 < bands[scale]:
                    until[scale] = _reached(edges[scale, low + 1], origin, month[scale], unit, month_starts)
                if until[scale] > now + _TOLERANCE:
                    break
                low += 1
            band[scale] = low
            cell += low * stride[scale]
        while True:
            soonest = 0
            for scale in range(1, scales):
                if until[scale] < until[soonest]:
                    soonest = scale
            last = until[soonest] >= end[stay] - _TOLERANCE
            stop = end[stay] if last else until[soonest]
            if last or stop > now + _TOLERANCE:
                slot = np.int64((np.uint64(cell) * _GOLDEN) >> np.uint64(64 - SLOT_BITS))
                while cells[slot] != cell and cells[slot] >= 0:
                    slot = (slot + 1) & (len(cells) - 1)
                filled += cells[slot] < 0
                cells[slot] = cell
                sums[slot, 0] += stop - now
                for line in range(len(slopes)):
                    sums[slot, 1 + line] += (stop - now) * (intercepts[line, stay] + slopes[line] * (now + stop) / 2)
                now = stop
            if last:
                break
            band[soonest] += 1
            cell += stride[soonest]
            until[soonest] = np.inf
            if band[soonest] + 1 < bands[soonest]:
                edge = edges[soonest, band[soonest] + 1]
                until[soonest] = _reached(edge, origins[soonest, stay], month[soonest], unit, month_starts)
        last_cell[stay] = cell
    return len(start)
