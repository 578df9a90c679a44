"""Statistics of simulated results, each with its standard error. Scenarios run along the first axis."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from msmodel.model.rates import Floats

_RESAMPLES = 200
Estimate = tuple[Any, Any]


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(level)


def ratio(top: Any, bottom: Any) -> Floats:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


def mean(values: Floats) -> Estimate:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def variance(values: Floats) -> Estimate:
    """The error allows for the sample's own tails, and does not take them to be normal."""
    count, squares = len(values), (values - values.mean(axis=0)) ** 2
    found = squares.sum(axis=0) / (count - 1)
    return found, np.sqrt(np.maximum((squares**2).mean(axis=0) - found**2 * (count - 3) / (count - 1), 0) / count)


def sd(values: Floats) -> Estimate:
    found, error = variance(values)
    return np.sqrt(found), error / (2 * np.sqrt(np.where(found > 0, found, 1)))


def quantile(values: Floats, level: float, method: Any = "linear") -> Estimate:
    """The error comes from the quantiles that lie two binomial standard deviations to either side."""
    spread = np.sqrt(level * (1 - level) / len(values))
    levels = np.clip([level - 2 * spread, level, level + 2 * spread], 0, 1)
    low, found, high = np.quantile(values, levels, axis=0, method=method)
    return found, (high - low) * spread / (levels[2] - levels[0])


def tail_mean(values: Floats, level: float) -> Estimate:
    """The mean of the worst 1 - level of the results, with Manistre and Hancock's standard error."""
    edge = np.quantile(values, level, axis=0, method="inverted_cdf")
    excess, error = mean(np.maximum(values - edge, 0) / (1 - level))
    return edge + excess, error


def resampled(statistic: Callable[..., Any], *samples: Floats) -> Estimate:
    """Any other statistic, with the error of a bootstrap over scenarios."""
    random, count = np.random.default_rng(0), len(samples[0])
    picks = (random.integers(count, size=count) for _ in range(_RESAMPLES))
    return statistic(*samples), np.std([statistic(*(each[rows] for each in samples)) for rows in picks], axis=0, ddof=1)


def columns(**found: Estimate) -> dict[str, Floats]:
    """Each estimate under its name, followed by its standard error."""
    return {
        key: each for name, pair in found.items() for key, each in zip((name, f"{name}_std_error"), pair, strict=True)
    }
