"""From the data of one move to a curve for each group, the scale of their uncertainty, and warnings of a poor fit."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.graduation.cells import band_name, centres, group_name, span
from msmodel.graduation.curves import Curve, Law
from msmodel.graduation.goodness import SIGNIFICANCE
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.rate import GraduatedRate, Group
from msmodel.graduation.sample import Sample
from msmodel.model.rates import CLOCKS

WIDE_BAND = 15  # years
_OTHER_LAW = 'Try another law, such as fit = "best" or "whittaker".'


def fit_groups(law: Law, sample: Sample, by: Sequence[str], overdispersion: bool) -> list[Group]:
    groups = []
    for key, own in sample.groups(by):
        with located(group_name(key)) if by else nullcontext():
            _require_events(law, own.cells)
            curve = _with_dispersion(law, own, overdispersion)
        spans = {clock: span(own.cells, clock) for clock in CLOCKS if clock in own.cells}
        groups.append(Group(key, own.cells, replace(curve, spans=spans | curve.spans), own))
    return groups


def warn_of_wide_bands(cells: pd.DataFrame, name: str) -> None:
    """Exposure thins out towards the ends of the data, so the midpoint of a wide band there is far from its centre."""
    if "events" not in cells:
        return
    start, width = cells["age"], cells["width"]
    wide = (width >= max(WIDE_BAND, 2 * width.median())) & ((start == start.min()) | (start == start.max()))
    guessed = cells[wide & np.isclose(centres(cells)["age"], start + width / 2, rtol=0, atol=1e-9)]
    if guessed["events"].sum() > 0.01 * cells["events"].sum():
        first, years = guessed.loc[guessed["events"].idxmax(), ["age", "width"]]
        warn(
            f"{name}: ages {band_name(first, years)} are fitted at their midpoint, {first + years / 2:g}, and their "
            "exposure may lie far from it. Give its mean age in a column centre, or split the band."
        )


def repeat_doubts(fit: GraduatedRate) -> None:
    """Give the warnings that fitting drew."""
    for group in fit.groups:
        for warning in group.curve.warnings:
            warn(f"{fit.place(group)}: {warning}")


def warn_if_rejected(fit: GraduatedRate) -> None:
    """Warn, with the test and a remedy, if its data rejects `fit`. Nothing is returned.

    >>> from msmodel.graduation import graduate
    >>> warn_if_rejected(graduate(pd.DataFrame({"age": [40, 41], "events": [30, 33], "exposure": 900}), "constant"))
    """
    if reason := rejection(fit):
        warn(reason)


def rejection(fit: GraduatedRate) -> str:
    """Chi-square judges a fit at 5%. The other tests share a further 5%, or one would too often fail by chance."""
    tests = fit.tests.dropna(subset="p_value")
    overall = tests["test"] == "chi-square"
    sharing = overall.groupby(overall).transform("size")
    if (failed := tests[tests["p_value"] * sharing < SIGNIFICANCE]).empty:
        return ""
    first = failed.iloc[0]
    group = next(each for each in fit.groups if all(first[name] == value for name, value in each.key.items()))
    chance = "below 0.001" if first["p_value"] < 0.001 else f"= {first['p_value']:.3f}"
    scattered = fit.counted and set(failed["test"]) <= {"chi-square", "standardised deviations"}
    fix = "Try another law, or if the counts only scatter widely, overdispersion = true." if scattered else _OTHER_LAW
    if not scattered and fit.law in ("best", "whittaker"):
        fix = "Look at its plot for faulty cells, or for groups that need fitting apart."
    return (
        f"{fit.place(group)}: the data rejects the {fit.law_of(group)} fit ({first['test']} test, p {chance}). "
        f"{first['reading']} {fix}"
    )


def _require_events(law: Law, cells: pd.DataFrame) -> None:
    if "events" in cells and not cells["events"].any():
        exposure = cells["exposure"].sum()
        raise InputError(
            f"there are no events in {exposure:,.6g} years of exposure, so no law can be fitted. Give the rate as a "
            f"number: with 95% confidence it is below {-np.log(0.05) / exposure:.2g} a year."
        )
    if "rate" in cells and not cells["rate"].any() and law.name not in ("constant", "crude", "loglinear"):
        raise InputError("every rate is 0, so no law can be fitted. Give the rate as the number 0.")


def _pearson(curve: Curve, sample: Sample) -> tuple[float, float]:
    """Pearson's statistic over its degrees of freedom, and those.

    Counts are measured row by row, since pooling hides what all the cells share, such as a bad year. One event would
    swamp the statistic in a row that expects almost none, so one that expects under 1 joins the largest of its cell.
    """
    if "events" in sample.rows:
        rows = sample.rows
        expected = rows["exposure"].to_numpy() * curve.in_cells(rows)
        largest = pd.Series(expected).groupby(sample.cell).idxmax().to_numpy()[sample.cell]
        unit = pd.factorize(np.where(expected < 1, largest, np.arange(len(rows))))[0]
        actual, expected = np.bincount(unit, rows["events"]), np.bincount(unit, expected)
        squares = np.divide((actual - expected) ** 2, expected, out=np.zeros(len(actual)), where=expected > 0)
    else:
        squares = CellLikelihood.of(sample.cells).deviations(curve.in_cells(sample.cells)) ** 2
    freedom = len(squares) - curve.size
    return float(squares.sum() / max(freedom, 1)), freedom


def _with_dispersion(law: Law, sample: Sample, overdispersion: bool) -> Curve:
    """The curve, with its uncertainty scaled by Pearson's statistic where that is asked for or is all there is."""
    likelihood, curve = CellLikelihood.of(sample.cells), law.fit(sample)
    if likelihood.absolute and not overdispersion:
        return curve
    if curve.alpha is not None:
        raise InputError("a negative binomial family allows for overdispersion itself. Give one or the other.")
    measured, freedom = _pearson(curve, sample)
    if freedom < 1:
        if likelihood.absolute:
            raise InputError("overdispersion is measured from the cells that a law leaves over, and this leaves none.")
        return replace(curve, root=curve.root[:, :0], information_root=None)
    if not likelihood.absolute:
        dispersion = max(measured, 1e-20 * likelihood.size, 1e-200)
        bands = None if curve.information_root is None else curve.information_root / np.sqrt(dispersion)
        curve = replace(curve, root=curve.root * np.sqrt(dispersion), information_root=bands)
        return replace(curve, dispersion=dispersion, freedom=freedom)
    # Overdispersed data is worth a smaller study. Refitting as one lets the choice of law or smoothing allow for it.
    dispersion = 1.0
    for _ in range(10):
        if abs(max(1.0, measured) / dispersion - 1) < 1e-3:
            break
        dispersion = max(1.0, measured)
        curve = law.fit(sample.shrunk(dispersion))
        measured, freedom = _pearson(curve, sample)
    return curve if dispersion == 1 else replace(curve, dispersion=dispersion, freedom=max(freedom, 1))
