"""Tests of a graduation: are actual and expected events as close, and as unpatterned, as chance would leave them?"""

from math import comb
from typing import Any

import numpy as np
import pandas as pd

from msmodel.experience import crude_rates
from msmodel.graduation.curves import normal_quantile
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.model.rates import Floats, Integers

COLUMNS = ["test", "statistic", "p_value", "reading"]
LEAST_EXPECTED = 5
"""Neighbouring cells are merged until they expect this many events, so that their deviations are near normal."""
SIGNIFICANCE = 0.05
CLOSE_THEIL = 0.1
_SIMULATIONS = 1999

Row = tuple[str, float, float, str]


def theil(crude: Floats, fitted: Floats) -> float:
    """Theil's inequality coefficient: 0 for a perfect fit, and at most 1.

    Returns |crude - fitted| / (|crude| + |fitted|), for arrays of `crude` and `fitted` rates at the same points.

    >>> theil([3, 4], [0, 0]), theil([3, 4], [3, 4])
    (1.0, 0.0)
    """
    size = np.linalg.norm(crude) + np.linalg.norm(fitted)
    return float(np.linalg.norm(np.subtract(crude, fitted)) / size) if size else 0.0


def compare(cells: pd.DataFrame, fitted: Floats, dispersion: Any = 1.0) -> pd.DataFrame:
    """`cells` with their crude intensities and 95% limits, and how far they lie from the fit."""
    likelihood, fitted = CellLikelihood.of(cells), np.broadcast_to(fitted, len(cells))
    deviation = likelihood.deviations(fitted) / np.sqrt(dispersion)
    if likelihood.counted:
        return crude_rates(cells).assign(fitted=fitted, expected=fitted * likelihood.weight, deviation=deviation)
    reach = normal_quantile(0.95) * cells["std_error"] if likelihood.absolute else np.nan
    limits = {"lower": np.maximum(likelihood.crude - reach, 0), "upper": likelihood.crude + reach}
    return cells.rename(columns={"rate": "crude"}).assign(**limits, fitted=fitted, deviation=deviation)


def run_tests(
    likelihood: CellLikelihood,
    fitted: Floats,
    ages: Floats,
    spread: Floats,
    parameters: float,
    dispersion: Any = None,
) -> pd.DataFrame:
    """One row for each test, on cells in order of age within each kind of life. Empty if there is nothing to test.

    `spread` is how each fitted rate moves with each independent error in the parameters. `dispersion` is given if it
    was estimated from these same deviations, in which case their overall size proves nothing.
    """
    weight, variance = likelihood.weight, likelihood.variance(fitted) * (1 if dispersion is None else dispersion)
    starts = _merged(weight * fitted) if likelihood.counted else np.arange(len(fitted))
    errors = np.sqrt(np.add.reduceat(weight**2 * variance, starts))
    freedom = len(starts) - parameters
    if freedom < 1 or not errors.all():
        return pd.DataFrame(columns=COLUMNS).astype({"statistic": float, "p_value": float})
    deviations = np.add.reduceat(weight * (likelihood.crude - fitted), starts) / errors
    # Fitting pulls the curve towards the data, so the deviations lack these directions of a normal vector.
    directions, shares, _ = np.linalg.svd(np.add.reduceat(weight[:, None] * spread, starts) / errors[:, None], False)
    shares = np.minimum(shares, 1)
    noise = np.random.default_rng(0).standard_normal((min(_SIMULATIONS, 4_000_000 // len(starts) + 99), len(starts)))
    chance = noise - (noise @ directions) * (1 - np.sqrt(1 - shares**2)) @ directions.T

    by_age = np.argsort(ages[starts], kind="stable")
    ends = np.flatnonzero(np.diff(ages[starts][by_age], append=np.inf))
    rows = [_chi_square(deviations, freedom)] if dispersion is None else []
    rows += [_outliers(deviations), *_signs_and_runs(deviations)]
    if freedom >= 2:
        rows.append(_serial_correlation(deviations, chance))
    if freedom >= 2 and len(ends) > 1:
        if likelihood.counted:
            shares_of_events = errors[by_age] / (weight @ fitted)
            rows.append(_kolmogorov(deviations[by_age] * shares_of_events, chance[:, by_age] * shares_of_events, ends))
        first_old = ages[starts][by_age][ends[len(ends) // 2]]
        older = errors * (ages[starts] >= first_old)
        left = older @ older - ((older @ directions * shares) ** 2).sum()
        if left > 1e-8 * (older @ older):
            rows.append(_cumulative(older @ deviations / np.sqrt(left), first_old))
    coefficient = theil(likelihood.crude, fitted)
    reading = "The curve lies close to the crude rates"
    if coefficient > CLOSE_THEIL:
        reading = "The crude rates lie far from the curve, through a poor fit or thin data"
    rows.append(("Theil's coefficient", coefficient, np.nan, f"{reading} ({CLOSE_THEIL} or less is close)."))
    return pd.DataFrame(rows, columns=COLUMNS)


def _row(test: str, statistic: float, p_value: float, passed: str, failed: str) -> Row:
    return test, float(statistic), float(p_value), passed if p_value >= SIGNIFICANCE else failed


def _chi_square(deviations: Floats, freedom: float) -> Row:
    from scipy.special import chdtrc

    total, tail = (
        float(deviations @ deviations),
        f"larger than chance explains ({round(freedom, 1):g} degrees of freedom).",
    )
    return _row(
        "chi-square", total, chdtrc(freedom, total), f"The deviations are no {tail}", f"The deviations are {tail}"
    )


def _outliers(deviations: Floats) -> Row:
    from scipy.special import ndtr

    sizes = np.abs(deviations)
    count = f"{(sizes > 2).sum()} of {len(sizes)} lie beyond 2, where chance gives {2 * ndtr(-2) * len(sizes):.1f}."
    p_value = 1 - (1 - 2 * ndtr(-sizes.max())) ** len(sizes)
    passed, failed = f"No cell stands out: {count}", f"At least one cell lies far from the fit: {count}"
    return _row("standardised deviations", sizes.max(), p_value, passed, failed)


def _signs_and_runs(deviations: Floats) -> list[Row]:
    from scipy.special import bdtr

    # A cell that the fit meets exactly has no sign; rounding error must not give it one.
    above = deviations[np.abs(deviations) > 1e-6] > 0
    positive, negative = int(above.sum()), int((~above).sum())
    runs = int(np.count_nonzero(np.diff(above))) + bool(len(above))
    count = f"{positive} of {len(deviations)} cells lie above the fit"
    balance = min(1.0, 2 * bdtr(min(positive, negative), len(above), 0.5))
    passed, failed = (
        "The deviations change sign often enough.",
        "Long runs of one sign: the law is too stiff for the data.",
    )
    return [
        _row("signs", positive, balance, f"{count}: a fair balance.", f"{count}: it leans to one side."),
        _row("runs", runs, _chance_of_so_few_runs(runs, positive, negative), passed, failed),
    ]


def _share_as_large(observed: float, simulated: Floats) -> float:
    return (1 + np.count_nonzero(simulated >= observed)) / (1 + len(simulated))


def _serial_correlation(deviations: Floats, chance: Floats) -> Row:
    def correlation(values: Floats) -> Floats:
        centred = values - values.mean(axis=-1, keepdims=True)
        return (centred[..., 1:] * centred[..., :-1]).sum(axis=-1) / ((centred**2).sum(axis=-1) + 1e-12)

    observed = float(correlation(deviations))
    passed, failed = (
        "Neighbouring deviations are unrelated.",
        "Neighbouring deviations are alike: the law is too stiff.",
    )
    return _row("serial correlation", observed, _share_as_large(observed, correlation(chance)), passed, failed)


def _kolmogorov(excess: Floats, chance: Floats, ends: Integers) -> Row:
    observed, simulated = (np.abs(each.cumsum(axis=-1)[..., ends]).max(axis=-1) for each in (excess, chance))
    passed, failed = "Events are spread over the ages as the fit expects.", "The fit puts events at the wrong ages."
    return _row("Kolmogorov-Smirnov", observed, _share_as_large(observed, simulated), passed, failed)


def _cumulative(statistic: float, age: float) -> Row:
    from scipy.special import ndtr

    passed = f"From age {age:g} up, the data is in line with the fit in total."
    failed = f"From age {age:g} up, the fit is too {'low' if statistic > 0 else 'high'} in total."
    return _row("cumulative deviations", statistic, 2 * ndtr(-abs(statistic)), passed, failed)


def _merged(expected: Floats) -> np.ndarray:
    """The first cell of each run of neighbours that together expect enough events."""
    starts, total = [0], 0.0
    for position, value in enumerate(expected):
        total += value
        if total >= LEAST_EXPECTED:
            starts.append(position + 1)
            total = 0.0
    return np.array(starts[:-1] or [0])  # what is left over joins the last full cell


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
