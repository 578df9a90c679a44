"""The draws of a fit from which a premium's interval is made, and the ages at which that interval is too narrow."""

from dataclasses import replace
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from msmodel.graduation.cells import centres, widths
from msmodel.graduation.curves import Curve
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.rate import GraduatedRate, Group
from msmodel.graduation.unsmoothed import Interpolated, Steps
from msmodel.graduation.whittaker import WhittakerGrid
from msmodel.model.rates import Floats

PRIOR_EVENTS = 1 / 20
"""For each year of age. It adds up to Jeffreys' half an event over ten years, and lets an empty band have a rate."""
EDGE = 0.15
"""The share of its range, at either end, in which smoothing may straighten a real bend without showing it."""
UNDERSMOOTHING = 10
"""A smoothed fit is drawn as if it had this many times less smoothing, to allow for the bends that it straightened."""
FEW_EVENTS = 5

_roots: WeakKeyDictionary[Group, Floats] = WeakKeyDictionary()

AnyFit = TypeVar("AnyFit", bound=GraduatedRate)


def sampled(fit: AnyFit, z: Floats) -> AnyFit:
    """As `fit.drawn(z)`, but for the two kinds of fit whose covariance alone gives intervals that cover too seldom."""
    if not any(_has_own_rates(group) or isinstance(group.curve.form, WhittakerGrid) for group in fit.groups):
        return fit.drawn(z)
    shares = np.split(z, np.cumsum([group.curve.root.shape[1] for group in fit.groups])[:-1])
    return fit.with_curves([_drawn(group, share) for group, share in zip(fit.groups, shares, strict=True)])


def _drawn(group: Group, z: Floats) -> Curve:
    if _has_own_rates(group):
        return _gamma(group, z)
    root = _undersmoothed(group) if isinstance(group.curve.form, WhittakerGrid) and len(z) else group.curve.root
    return replace(group.curve, shift=root @ z)


def _undersmoothed(group: Group) -> Floats:
    """A root of (W + P / UNDERSMOOTHING)^-1, where the data's information W and the penalty P give (W + P)^-1."""
    from scipy.linalg import solve_triangular

    if group not in _roots:
        curve, variance = group.curve, CellLikelihood.of(group.cells).variance(group.fitted) * group.dispersion
        spread = curve.form.spread(curve, centres(group.cells)) / np.sqrt(variance)[:, None]
        # In the coordinates of the root, W + P is the identity.
        precision = spread.T @ spread * (1 - 1 / UNDERSMOOTHING) + np.eye(spread.shape[1]) / UNDERSMOOTHING
        _roots[group] = solve_triangular(np.linalg.cholesky(precision), curve.root.T, lower=True).T
    return _roots[group]


def _has_own_rates(group: Group) -> bool:
    curve = group.curve
    return isinstance(curve.form, Steps | Interpolated) and "events" in group.cells and len(curve.estimate) > 1


def _gamma(group: Group, z: Floats) -> Curve:
    """A lognormal draw is too high by half an event on average, which over many bands moves a whole interval."""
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
                    "the curve at the ends of its data, by more than they allow for. Try less smoothing as a check."
                )
        if isinstance(form, Interpolated) and "events" in group.cells:
            ages = group.cells["age"][group.cells["events"] < FEW_EVENTS]
            if len(thin := ages[(ages > issued.min() - 1) & (ages < ending.max())]):
                return (
                    f"{fit.place(group)}: the intervals of premiums may miss, since loglinear joins rates that rest on "
                    f'under {FEW_EVENTS} events, as at age {thin.iloc[0]:g}. Use "crude", a law, or wider bands.'
                )
    return ""
