"""Actual against expected events, for any rate and any grouping."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.experience.cells import SCALES, band_edges, centre_column, least_exposure
from msmodel.experience.crude import amount_columns, poisson_interval
from msmodel.files import name_key
from msmodel.model.formula import as_rate
from msmodel.model.rates import Floats, Rate, as_points
from msmodel.model.table import width_column

Credibility = Literal["limited", "buhlmann"]

FULL_CREDIBILITY = 1082.0
"""The events at which a count is within 5% of its mean nine times in ten: (1.645 / 0.05) squared."""

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def _widths(counts: pd.DataFrame, scale: str) -> Floats:
    """Without a column of widths, whole values cover a year and any others are points."""
    usual = float((counts[scale] % 1 == 0).all())
    return counts.get(width_column(scale), pd.Series(usual, counts.index)).fillna(usual).to_numpy(dtype=float)


def expected_events(counts: pd.DataFrame, rate: Any) -> Floats:
    """Each cell's exposure times the mean of `rate` over the cell, in which exposure is taken to be spread evenly.

    Where the cell gives the centre of its exposure, that spread is over the widest range with that centre.
    """
    rate = rate if isinstance(rate, Rate) else as_rate(rate)
    columns = {name_key(name): name for name in counts.columns}
    needed = set(rate.variables)
    if derived := "issue_age" in needed - columns.keys() and "time" in columns:
        needed = needed - {"issue_age"} | {"age", "time"}
    for name in sorted(needed):
        if name_key(name) not in columns:
            raise InputError(f'the rate depends on "{name}", but the data has no such column. {suggest(name, columns)}')
    cell, weight = np.arange(len(counts)), least_exposure(counts).to_numpy(dtype=float)
    cell, weight = cell[weight > 0], weight[weight > 0]
    at: dict[str, Any] = {}
    for scale in sorted(needed.intersection(SCALES)):
        start, width = counts[scale].to_numpy(dtype=float)[cell], _widths(counts, scale)[cell]
        if centre_column(scale) in counts:
            centre = counts[centre_column(scale)].to_numpy(dtype=float)[cell]
            half = np.minimum(centre - start, start + width - centre)
            start, width = np.where(half >= 0, centre - half, start), np.where(half >= 0, 2 * half, width)
        source, points, share = _quadrature(start, width, rate.breaks(scale))
        cell, weight = cell[source], weight[source] * share
        at = {name: values[source] for name, values in at.items()} | {scale: points}
    at |= {name: counts[columns[name_key(name)]].to_numpy()[cell] for name in needed.difference(SCALES)}
    if derived:
        at["issue_age"] = at["age"] - at["time"]
    values = np.broadcast_to(rate.evaluate(as_points(at)), weight.shape)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"the rate {rate.describe()} is negative or undefined for some of the data.")
    return np.bincount(cell, weight * values, len(counts)).astype(float)


def _quadrature(start: Floats, width: Floats, breaks: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Two Gauss points in each piece of each band, cut at `breaks` and whole years: their band, place and share."""
    end = start + width
    cuts = np.union1d(breaks, np.arange(np.floor(start.min(initial=np.inf).clip(max=1e4)), end.max(initial=0) + 1))
    cuts = np.r_[-np.inf, cuts, np.inf]
    first = np.searchsorted(cuts, start + 1e-9, side="right") - 1
    pieces = np.maximum(np.searchsorted(cuts, end - 1e-9) - first, 1)
    band = np.repeat(np.arange(len(start)), pieces)
    piece = first[band] + np.arange(len(band)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    low, high = np.maximum(cuts[piece], start[band]), np.minimum(cuts[piece + 1], end[band])
    share = np.divide(high - low, width[band], out=np.ones(len(band)), where=width[band] > 0)
    return np.repeat(band, 2), (low[:, None] + np.outer(high - low, _GAUSS)).ravel(), np.repeat(share / 2, 2)


def actual_expected(
    counts: pd.DataFrame,
    rate: Any = None,
    by: str | Sequence[str] = (),
    *,
    bands: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    credibility: Credibility = "limited",
    full_credibility: float = FULL_CREDIBILITY,
    amounts: bool = False,
) -> pd.DataFrame:
    """Actual and expected events for each group of `by`, their ratio with exact Poisson limits, and its credibility.

    Args:
        counts: Events and exposure, as from `split_exposure` or `read_counts`.
        rate: A table, fit, formula or number. Without one, `counts` must have a column `expected`.
        by: The columns to group by.
        bands: For a numeric column, a step or a list of edges, as in {"age": 10}.
        confidence: Of the limits.
        credibility: `credible_ratio` weighs the ratio against 1 by the square-root rule ("limited"), or against the
            other groups by how much they truly differ ("buhlmann").
        full_credibility: The events at which "limited" gives a weight of 1.
        amounts: Weight each life by its amount a, for counts made with `amount=`. The claims then vary as a Poisson
            count of claims of the one size s = sum(a^2 mu E) / sum(a mu E), from which come limits and credibility.

    Returns:
        A row for each group. By amounts it also has `events`, and `effective_events`, which is actual / s.

    >>> import pandas as pd
    >>> counts = pd.DataFrame({"age": [40, 41], "events": [12, 18], "exposure": [1000, 1000]})
    >>> actual_expected(counts, 0.01).round(2)
       exposure  actual  expected  ratio  lower  upper  credibility  credible_ratio
    0      2000      30      20.0    1.5   1.01   2.14         0.17            1.08
    """
    for name in ("events", *(() if rate is None and not amounts else ("exposure",))):
        if name not in counts:
            raise InputError(f'the counts have no column "{name}". {suggest(name, counts.columns)}')
    if rate is None and "expected" not in counts:
        raise InputError('give a rate to compare with, or a column "expected".')
    if credibility not in ("limited", "buhlmann"):
        raise InputError(f'credibility "{credibility}" is not known. {suggest(credibility, ["limited", "buhlmann"])}')
    if not 0 < confidence < 1 or full_credibility <= 0:
        raise InputError("confidence lies between 0 and 1, and full_credibility is a number of events above 0.")
    counts = counts.reset_index(drop=True)
    cells = counts.filter(["exposure"]).assign(
        actual=counts["events"], expected=counts["expected"] if rate is None else expected_events(counts, rate)
    )
    if amounts:
        claimed, insured, squared = amount_columns(counts)
        mean_rate = cells["expected"] / counts["exposure"].where(counts["exposure"] > 0)
        moments = {"expected": mean_rate * insured, "variance": mean_rate * squared}
        cells = pd.DataFrame({"exposure": insured, "events": counts["events"], "actual": claimed, **moments})
    keys = [_groups(counts, name, bands or {}) for name in ([by] if isinstance(by, str) else by)]
    table = cells.groupby(keys or np.zeros(len(cells)), dropna=False, observed=True).sum().reset_index(drop=not keys)
    actual, expected = table["actual"].to_numpy(dtype=float), table["expected"].where(table["expected"] > 0).to_numpy()
    if amounts:
        size = table.pop("variance").to_numpy() / expected
        actual, expected = actual / size, expected / size
        table["effective_events"] = actual
    ratio, (lower, upper) = actual / expected, poisson_interval(actual, expected, confidence)
    if credibility == "limited":
        weight, prior = np.sqrt(np.minimum(actual / full_credibility, 1)), 1.0
    else:
        weight, prior = _buhlmann_straub(ratio, expected)
    return table.assign(
        ratio=ratio, lower=lower, upper=upper, credibility=weight, credible_ratio=prior + weight * (ratio - prior)
    )


def _groups(counts: pd.DataFrame, name: str, bands: Mapping[str, Any]) -> pd.Series:
    if (key := name if name in counts else name_key(name)) not in counts:
        raise InputError(f'the data has no column "{name}" to group by. {suggest(name, counts.columns)}')
    column = counts[key].rename(name)
    if name not in bands:
        return column
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f'"{name}" does not hold numbers, so it cannot be put in bands.')
    edges = band_edges(bands[name], column.min(), column.max() + 1e-6, periods=key in SCALES)
    band = np.searchsorted(edges, column + 1e-9, side="right") - 1
    if key in SCALES and (cut := column + _widths(counts, key) > np.r_[edges[:-1], np.inf][band + 1] + 1e-9).any():
        raise InputError(f"the bands of {name} cut through the data's band from {column[cut].iloc[0]:g}. Move them.")
    return pd.Series(edges[band], name=name).where(column.notna())


def _buhlmann_straub(ratio: Floats, expected: Floats) -> tuple[Floats, float]:
    """Each group's credibility and the collective ratio. A Poisson count's variance is its mean."""
    seen = np.isfinite(ratio)
    if seen.sum() < 2:
        return np.zeros(len(ratio)), float(np.nansum(ratio))
    values, sizes = ratio[seen], expected[seen]
    mean = np.average(values, weights=sizes)
    spread = sizes @ (values - mean) ** 2 - (len(values) - 1) * mean
    between = spread / (sizes.sum() - sizes @ sizes / sizes.sum())
    if between <= 0:
        return np.zeros(len(ratio)), float(mean)
    weight = np.nan_to_num(expected / (expected + mean / between))
    return weight, float(np.average(values, weights=weight[seen]))
