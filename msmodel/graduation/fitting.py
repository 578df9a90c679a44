"""From the data of one move to its fit: pooling, one curve for each group, and the scale of their uncertainty."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.graduation.cells import centres, group_name, pool, span
from msmodel.graduation.curves import Curve
from msmodel.graduation.evidence import Evidence
from msmodel.graduation.fit import Fit, Group
from msmodel.graduation.goodness import SIGNIFICANCE
from msmodel.graduation.laws import Law, parse_law
from msmodel.model.rates import CLOCKS

_OTHER_LAW = 'Try another law, such as fit = "best" or "whittaker".'


def graduate(
    counts: pd.DataFrame,
    law: str,
    *,
    terms: str | None = None,
    by: Sequence[str] = (),
    extend: bool = False,
    name: str = "Rate",
    overdispersion: bool = False,
    weights: str | None = None,
    **settings: Any,
) -> Fit:
    """Fit `law` to the data of one move: counts by Poisson maximum likelihood, rates by weighted least squares.

    Counts have the columns age, events and exposure (central, in years), and may have width (of the age band, 1 if
    absent) and covariates. Rates have age and rate, and may have width (0 if absent), std_error or weight, and
    covariates; `weights="relative"` makes their errors count in proportion. A law is fitted at the centre of each band.

    `by` fits each group apart, and `extend` allows the fit to be used outside the range of its data. `overdispersion`
    widens the uncertainty to match the scatter of the data. `name` heads the plot and any caution. The `settings` are
    `blend` and `degree` for "perks", `order` and `smoothing` for "whittaker", `criterion` and `candidates` for "best".

    >>> counts = pd.DataFrame({"age": [40, 41], "events": [3, 5], "exposure": [900, 1100]})
    >>> float(graduate(counts, "constant")(age=41))
    0.004
    """
    parsed = parse_law(law, terms, **settings)
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    if clocks := [variable for variable in by if variable in CLOCKS]:
        raise InputError(f'{clocks[0]} changes as a policy runs, so it cannot be in by. Make it a term of a "glm".')
    if weights not in (None, "relative"):
        raise InputError(f'"{weights}" is not a kind of weights. {suggest(weights, ["relative"])}')
    if {"from", "to"} <= set(counts.columns) and len(counts[["from", "to"]].drop_duplicates()) > 1:
        raise InputError("the counts hold several moves. Choose the rows of one.")
    # Smoothing works on logarithms, so there equal weights mean equal relative errors.
    bare = "rate" in counts and {"events", "weight", "std_error"}.isdisjoint(counts.columns)
    relative = weights == "relative" or (parsed.name == "whittaker" and bare and counts["rate"].all())
    cells = pool(counts, [*by, *parsed.variables], name, bool(relative))
    groups = []
    for values, rows in cells.groupby(by) if by else [((), cells)]:
        key, rows = dict(zip(by, values, strict=True)), rows.reset_index(drop=True)
        with located(group_name(key)) if by else nullcontext():
            _require_events(parsed, rows)
            curve = _with_dispersion(parsed, rows, overdispersion)
        spans = {clock: span(rows, clock) for clock in CLOCKS if clock in rows}
        groups.append(Group(key, rows, replace(curve, spans=spans | curve.spans)))
    fit = Fit(name, parsed, groups, extend)
    repeat_doubts(fit)
    return fit


def repeat_doubts(fit: Fit) -> None:
    for group in fit.groups:
        for doubt in group.curve.doubts:
            warn(f"{fit.place(group)}: {doubt}")


def warn_if_rejected(fit: Fit) -> None:
    """Chi-square judges a fit at 5%. The other tests share a further 5%, or one would too often fail by chance."""
    tests = fit.tests.dropna(subset="p_value")
    overall = tests["test"] == "chi-square"
    sharing = overall.groupby(overall).transform("size")
    if (failed := tests[tests["p_value"] * sharing < SIGNIFICANCE]).empty:
        return
    first = failed.iloc[0]
    group = next(each for each in fit.groups if all(first[name] == value for name, value in each.key.items()))
    chance = "below 0.001" if first["p_value"] < 0.001 else f"= {first['p_value']:.3f}"
    scattered = fit.counted and set(failed["test"]) <= {"chi-square", "standardised deviations"}
    fix = "Try another law, or if the counts only scatter widely, overdispersion = true." if scattered else _OTHER_LAW
    if not scattered and fit.law in ("best", "whittaker"):
        fix = "Look at its plot for faulty cells, or for groups that need fitting apart."
    warn(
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


def _with_dispersion(law: Law, cells: pd.DataFrame, overdispersion: bool) -> Curve:
    """The curve, with its uncertainty scaled by Pearson's statistic where that is asked for or is all there is."""
    evidence, curve = Evidence.of(cells), law.fit(cells)
    if evidence.absolute and not overdispersion:
        return curve

    def pearson(curve: Curve) -> float:
        fitted = np.broadcast_to(curve.intensity(centres(cells)), len(cells))
        return float((evidence.deviations(fitted) ** 2).sum() / max(len(cells) - curve.size, 1))

    if len(cells) - curve.size < 1:
        if evidence.absolute:
            raise InputError("overdispersion is measured from the cells that a law leaves over, and this leaves none.")
        return replace(curve, root=curve.root[:, :0], information_root=None)
    if not evidence.absolute:
        dispersion = max(pearson(curve), 1e-20 * evidence.size, 1e-200)
        bands = None if curve.information_root is None else curve.information_root / np.sqrt(dispersion)
        curve = replace(curve, root=curve.root * np.sqrt(dispersion), information_root=bands)
        return replace(curve, dispersion=dispersion, freedom=len(cells) - curve.size)
    # Overdispersed data is worth a smaller study. Refitting as one lets the choice of law or smoothing allow for it.
    dispersion, amounts = 1.0, ["events", "exposure"] if evidence.counted else ["weight"]
    for _ in range(10):
        if abs((measured := max(1.0, pearson(curve))) / dispersion - 1) < 1e-3:
            break
        dispersion = measured
        curve = law.fit(cells.assign(**{name: cells[name] / dispersion for name in amounts}))
    return curve if dispersion == 1 else replace(curve, dispersion=dispersion, freedom=max(len(cells) - curve.size, 1))
