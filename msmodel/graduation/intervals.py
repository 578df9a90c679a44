"""The draws of a fit from which a premium's interval is made, and the ages at which that interval is too narrow."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from msmodel.graduation.cells import widths
from msmodel.graduation.curves import Curve
from msmodel.graduation.rate import GraduatedRate, Group
from msmodel.graduation.unsmoothed import Interpolated, Steps
from msmodel.graduation.whittaker import WhittakerGrid
from msmodel.model.rates import Floats

PRIOR_EVENTS = 1 / 20
"""For each year of age. It adds up to Jeffreys' half an event over ten years, and lets an empty band have a rate."""
EDGE = 0.15
"""The share of its range, at either end, in which smoothing may straighten a real bend without showing it."""
FEW_EVENTS = 5

AnyFit = TypeVar("AnyFit", bound=GraduatedRate)


def sampled(fit: AnyFit, z: Floats) -> AnyFit:
    """As `fit.drawn(z)`, but each crude rate is drawn from its gamma distribution.

    A lognormal draw is too high by half an event on average, which over many bands moves a premium's whole interval.
    """
    draw = fit.drawn(z)
    if not any(map(_has_own_rates, fit.groups)):
        return draw
    shares = np.split(z, np.cumsum([group.curve.root.shape[1] for group in fit.groups])[:-1])
    triples = zip(fit.groups, draw.groups, shares, strict=True)
    return fit.with_curves([_gamma(own, z) if _has_own_rates(own) else drawn.curve for own, drawn, z in triples])


def _has_own_rates(group: Group) -> bool:
    curve = group.curve
    return isinstance(curve.form, Steps | Interpolated) and "events" in group.cells and len(curve.estimate) > 1


def _gamma(group: Group, z: Floats) -> Curve:
    from scipy.special import gammaincinv, ndtr

    events = group.cells["events"].to_numpy(dtype=float)
    if isinstance(group.curve.form, Steps):  # Interpolated logarithms cannot bear a rate that is nearly 0.
        events = events + np.minimum(PRIOR_EVENTS * widths(group.cells, "age"), 0.5)
    drawn = np.where(events > 0, gammaincinv(events, ndtr(z.clip(-8, 8))), 0)
    return replace(group.curve, estimate=drawn / group.cells["exposure"].to_numpy())


def narrow_interval(fit: GraduatedRate, issued: Floats, ending: Floats) -> str:
    """Why the intervals of policies that run between these ages may cover less often than they claim, if they may."""
    for group in fit.groups:
        form, (first, last) = group.curve.form, group.curve.spans["age"].ravel()[[0, -1]]
        if isinstance(form, WhittakerGrid) and "age" in form.variables:
            young, old = first + EDGE * (last - first), last - EDGE * (last - first)
            if (issued < young).any() or (issued > old).any():
                where = f"below age {young:.0f}" if (issued < young).any() else f"above age {old:.0f}"
                return (
                    f"{fit.place(group)}: the intervals of premiums {where} may be too narrow. Smoothing straightens "
                    "the curve at the ends of its data, and they leave that error out. Try less smoothing as a check."
                )
        if isinstance(form, Interpolated) and "events" in group.cells:
            ages = group.cells["age"][group.cells["events"] < FEW_EVENTS]
            if len(thin := ages[(ages > issued.min() - 1) & (ages < ending.max())]):
                return (
                    f"{fit.place(group)}: the intervals of premiums may miss, since loglinear joins rates that rest on "
                    f'under {FEW_EVENTS} events, as at age {thin.iloc[0]:g}. Use "crude", a law, or wider bands.'
                )
    return ""
