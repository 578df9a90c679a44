"""The internal rate of return and the payback period of profit signatures, which are [series, period]."""

from typing import NamedTuple

import numpy as np

from msmodel.engine.returns import roots
from msmodel.model.rates import Floats, Integers

NOTES = ("", "not unique", "no loss to recover", "profit comes before loss", "none from -90% to 10,000%")
NOT_UNIQUE, NO_LOSS = 1, 2
_NOISE = 1e-10
# Forces of interest, closest together near 0.
_GRID = np.concatenate([np.log(0.1) * np.linspace(1, 0, 80)[:-1] ** 2, np.log(101) * np.linspace(0, 1, 240) ** 2])


class Returns(NamedTuple):
    rate: Floats  # NaN unless the note is empty
    note: Integers  # a position in NOTES
    candidates: Floats


def without_noise(amounts: Floats, turnover: Floats) -> Floats:
    """What cancels within rounding error is 0, so that it has no sign."""
    return np.where(np.abs(amounts) <= _NOISE * turnover, 0.0, amounts)


def returns(times: Floats, signature: Floats) -> Returns:
    """The one rate at which the profits are worth 0. Negative rates count only if no other does."""
    rates = np.expm1(roots(np.ascontiguousarray(times), np.ascontiguousarray(signature), _GRID))
    rates[(rates < 0) & (rates[:, :1] >= 0)] = np.nan
    count = np.isfinite(rates).sum(axis=1)
    first = signature[np.arange(len(signature)), (signature != 0).argmax(axis=1)]
    note = np.select([count > 1, signature.min(axis=1) >= 0, first > 0, count == 0], [NOT_UNIQUE, NO_LOSS, 3, 4], 0)
    return Returns(np.where(note == 0, rates[:, 0], np.nan), note, rates)


def payback(times: Floats, discounted: Floats) -> Floats:
    """The time from which the discounted profits so far stay at 0 or more. NaN if they end below it."""
    owing = without_noise(discounted.cumsum(axis=1), 10 * np.abs(discounted).sum(axis=1, keepdims=True)) < 0
    last = (owing * np.arange(1, owing.shape[1] + 1)).max(axis=1)
    return np.column_stack([times, np.full(len(times), np.nan)])[np.arange(len(times)), last]
