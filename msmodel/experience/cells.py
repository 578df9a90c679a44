"""The columns of a table of events and exposure, and the bands of its cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.model.fields import DAYS_IN_YEAR, as_number, as_years
from msmodel.model.rates import CLOCKS, Floats
from msmodel.model.table import width_column

SCALES = (*CLOCKS, "issue_age")
MAX_BANDS = 20_000
HALF_A_DAY = 0.5 / DAYS_IN_YEAR
AMOUNTS = ("events_amount", "exposure_amount", "exposure_amount_squared")
"""With a for each life's amount: the sums of a over the events, and of a and a squared over the years of exposure."""

Split = Mapping[str, Any] | Sequence[str]
"""For each scale, a step or a list of edges. A list of scales splits each into whole years."""


def centre_column(scale: str) -> str:
    """The column that holds the mean of a scale over a cell's exposure."""
    return width_column(scale).replace("width", "centre")


NOT_COVARIATES = (
    "events",
    "exposure",
    "least_exposure",
    *AMOUNTS,
    *map(width_column, SCALES),
    *map(centre_column, SCALES),
)


def least_exposure(counts: pd.DataFrame) -> pd.Series:
    """Exposure for fits and comparisons. Stays of no length can be alone in their cell, and lasted under a day."""
    return counts["exposure"].clip(lower=counts.get("least_exposure"))


def whole_if_possible(values: pd.Series) -> pd.Series:
    return values.astype(int) if (values % 1 == 0).all() else values


def band_edges(bands: Any, low: float, high: float, *, periods: bool = True) -> Floats:
    """Edges that cover `low` to `high`: multiples of a step, or a list, with a band added at either end if needed."""

    def number(value: Any) -> float:
        return as_years(value) if periods and isinstance(value, str) else as_number(value)

    if isinstance(bands, str) or np.ndim(bands) == 0:
        if (step := number(bands)) <= 0 or (high - low) / step > MAX_BANDS:
            raise InputError(f"a step must be above 0 and give at most {MAX_BANDS:,} bands, unlike {bands}.")
        return step * np.arange(np.floor(low / step), np.floor(high / step) + 2)
    edges = np.array([number(edge) for edge in bands], dtype=float)
    if not 0 < len(edges) <= MAX_BANDS or (np.diff(edges) <= 0).any() or (periods and edges[0] < 0):
        raise InputError(f"the edges of bands must rise from 0 or more, as in [0, 0.5, 1, 2], unlike {bands!r:.60}.")
    return np.r_[[np.floor(low)] * bool(low < edges[0]), edges, [np.floor(high) + 1] * bool(high >= edges[-1])]


def as_split(split: Split) -> dict[str, Any]:
    """The bands of each scale, age first."""
    bands = (
        dict(split) if isinstance(split, Mapping) else dict.fromkeys([split] if isinstance(split, str) else split, 1)
    )
    for scale, each in bands.items():
        if scale not in SCALES:
            raise InputError(
                f'"{scale}" is no time scale; covariates are split without asking. {suggest(scale, SCALES)}'
            )
        with located(scale):
            band_edges(each, 0, 1)
    return {scale: bands.get(scale, 1) for scale in SCALES if scale in bands or scale == "age"}
