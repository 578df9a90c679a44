"""Tests of a graduation: are actual and expected events as close, and as unpatterned, as chance would leave them?"""

from math import comb

import numpy as np
import pandas as pd

from msmodel.experience import crude_rates
from msmodel.model.rates import Floats

COLUMNS = ["test", "statistic", "p_value", "reading"]
LEAST_EXPECTED = 5
"""Neighbouring cells are merged until they expect this many events, so that their deviations are near normal."""
SIGNIFICANCE = 0.05


def compare(cells: pd.DataFrame, fitted: Floats) -> pd.DataFrame:
    """`cells` with their crude intensities and 95% limits, and how far their events lie from those expected."""
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    expected = fitted * exposure
    deviation = np.divide(events - expected, np.sqrt(expected), out=np.zeros(len(events)), where=expected > 0)
    crude = crude_rates(cells)
    return crude.assign(fitted=np.broadcast_to(fitted, events.shape), expected=expected, deviation=deviation)


def run_tests(actual: Floats, expected: Floats, parameters: int) -> pd.DataFrame:
    """One row for each test, on cells in order of age. It is empty if the fit leaves no freedom to test."""
    from scipy.special import bdtr, chdtrc, ndtr

    actual, expected = _merge_thin_cells(actual, expected)
    cells, freedom = len(actual), len(actual) - parameters
    if freedom < 1:
        return pd.DataFrame(columns=COLUMNS).astype({"statistic": float, "p_value": float})
    deviations = (actual - expected) / np.sqrt(expected)
    chi_square, largest = (deviations**2).sum(), np.abs(deviations).max()
    # A cell that the fit meets exactly has no sign; rounding error must not give it one.
    above = deviations[np.abs(deviations) > 1e-6] > 0
    positive, negative = int(above.sum()), int((~above).sum())
    runs = int(np.count_nonzero(np.diff(above))) + bool(len(above))
    results = [
        (
            ("chi-square", chi_square, chdtrc(freedom, chi_square)),
            f"The deviations are no larger than chance explains ({freedom} degrees of freedom).",
            f"The deviations are larger than chance explains ({freedom} degrees of freedom).",
        ),
        (
            ("largest deviation", largest, 1 - (1 - 2 * ndtr(-largest)) ** cells),
            "No cell stands out.",
            "At least one cell lies far from the fit.",
        ),
        (
            ("signs", positive, min(1.0, 2 * bdtr(min(positive, negative), len(above), 0.5))),
            f"{positive} of {cells} cells lie above the fit: a fair balance.",
            f"{positive} of {cells} cells lie above the fit: it leans to one side.",
        ),
        (
            ("runs", runs, _chance_of_so_few_runs(runs, positive, negative)),
            "The deviations change sign often enough.",
            "Long runs of one sign: the law is too stiff for the data.",
        ),
    ]
    rows = [(*result, passed if result[2] >= SIGNIFICANCE else failed) for result, passed, failed in results]
    return pd.DataFrame(rows, columns=COLUMNS)


def _merge_thin_cells(actual: Floats, expected: Floats) -> tuple[Floats, Floats]:
    starts, total = [0], 0.0
    for position, value in enumerate(expected):
        total += value
        if total >= LEAST_EXPECTED:
            starts.append(position + 1)
            total = 0.0
    starts = starts[:-1] or [0]  # what is left over joins the last full cell
    return np.add.reduceat(actual, starts), np.add.reduceat(expected, starts)


def _chance_of_so_few_runs(runs: int, positive: int, negative: int) -> float:
    """The Wald-Wolfowitz distribution: exact where it is quick to count, and its normal limit beyond."""
    from scipy.special import ndtr

    cells = positive + negative
    if not positive or not negative:
        return 1.0
    if cells > 1000:
        mean = 1 + 2 * positive * negative / cells
        return float(ndtr((runs + 0.5 - mean) / np.sqrt((mean - 1) * (mean - 2) / (cells - 1))))
    orders = sum(
        comb(first - 1, (count - 1) // 2) * comb(second - 1, count // 2 - 1)
        for count in range(2, runs + 1)
        for first, second in ((positive, negative), (negative, positive))
    )
    return orders / comb(cells, positive)
