"""Generalised linear models with a log link, by statsmodels: log mu = log standard + X beta.

The design X is built from matched terms and never by a formula library, which would evaluate a study's text.
GM(0,s) is the case whose terms are powers of age. It needs only Newton's method, and so never loads statsmodels.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.cells import NOT_VARIABLES, OFFSET, centres, level_name, span
from msmodel.graduation.curves import Curve
from msmodel.graduation.design import LogLinear, Relative, build_form, regression_of, strays
from msmodel.graduation.likelihood import CellLikelihood, minimise
from msmodel.graduation.sample import Sample
from msmodel.graduation.terms import Term
from msmodel.model.rates import Floats, Rate

_ALPHAS = (1e-7, 1e4)
"""Where a negative binomial's alpha is sought."""


def fit_glm(
    sample: Sample,
    terms: Sequence[Term],
    *,
    base: Mapping[str, Any] | None = None,
    standard: Rate | None = None,
    negative_binomial: bool = False,
    by_statsmodels: bool = True,
) -> Curve:
    """Maximise the likelihood of counts, or minimise the weighted squared errors of rates."""
    cells, alpha = sample.cells, None
    form, likelihood, offset = build_form(cells, terms, base), CellLikelihood.of(cells), _offset(cells)
    # Powers of age are nearly collinear, so the fit runs on orthonormal columns and is mapped back.
    basis, to_parameters = _orthonormal(_design(form, cells), form.names)
    require_maximum(basis, cells)
    weights = (_irls if by_statsmodels else regress)(basis, likelihood, offset)
    vanished = (np.exp(basis @ weights + offset) < 1e-8 * likelihood.mean) & (likelihood.crude == 0)
    if negative_binomial:
        if not likelihood.counted:
            raise InputError('family = "negative binomial" needs events and exposure, and the data has only rates.')
        # A sum of negative binomial counts is not one, so each row stands alone.
        basis, offset = basis[sample.cell], _offset(sample.rows)
        weights, likelihood = _with_alpha(basis, CellLikelihood.of(sample.rows), offset, weights)
        alpha = likelihood.alpha
    information = likelihood.on_log_scale(np.exp(basis @ weights + offset))[1]
    root = to_parameters @ np.linalg.inv(_information_root(basis, information))
    spans = {part.variable: span(cells, part.variable) for column in form.columns for part in column.parts}
    remarks = _of_strays(form, cells)
    if vanished.any():
        remarks.append(
            f"the fit falls to almost 0 in {vanished.sum()} of the {len(cells)} cells, which have no events. There "
            f"are too few events for {len(weights)} parameters: use fewer."
        )
    whole = form if standard is None else Relative(form, standard)
    return Curve(whole, to_parameters @ weights, root, spans, warnings=tuple(remarks), alpha=alpha)


def _design(form: LogLinear, cells: pd.DataFrame) -> Floats:
    return np.broadcast_to(form.design(centres(cells)), (len(cells), len(form.columns)))


def _offset(cells: pd.DataFrame) -> Floats:
    return np.log(cells[OFFSET].to_numpy()) if OFFSET in cells else np.zeros(len(cells))


def _of_strays(form: LogLinear, cells: pd.DataFrame) -> list[str]:
    remarks = []
    for variable, knots in {p.variable: p.knots for each in form.columns for p in each.parts if p.knots}.items():
        values = centres(cells)[variable]
        if len(
            far := np.unique(cells[variable][strays(cells, variable) & ((values < knots[0]) | (values > knots[-1]))])
        ):
            listed = ", ".join(f"{value:g}" for value in far[:5]) + ", ..." * (len(far) > 5)
            remarks.append(
                f"a little data lies far from the rest, at {variable} {listed}. It is fitted, but the spline's knots "
                f"stay within {knots[0]:.4g} to {knots[-1]:.4g}. Check those records."
            )
    return remarks


def _model(design: Any, likelihood: CellLikelihood, offset: Floats) -> Any:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    if not likelihood.counted:
        rates = pd.Series(likelihood.crude, name="rate")
        return GLM(rates, design, families.Gaussian(families.links.Log()), offset, var_weights=likelihood.weight)
    family = families.NegativeBinomial(alpha=likelihood.alpha) if likelihood.alpha else families.Poisson()
    events = pd.Series(likelihood.crude * likelihood.weight, name="events")
    return GLM(events, design, family, offset, exposure=likelihood.weight)


def _irls(design: Floats, likelihood: CellLikelihood, offset: Floats, start: Floats | None = None) -> Floats:
    """Statsmodels' reweighted least squares. On sparse counts that overshoots, and Newton's method takes over."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), suppress(ValueError):
        result = _model(design, likelihood, offset).fit(start, maxiter=40, tol=1e-10, tol_criterion="params", scale=1.0)
        weights = np.asarray(result.params)
        score, step = _newton(design, likelihood, offset, weights)
        if result.converged and score @ step <= 1e-16 * likelihood.size:
            return weights
    return regress(design, likelihood, offset)


def _with_alpha(
    design: Floats, likelihood: CellLikelihood, offset: Floats, weights: Floats
) -> tuple[Floats, CellLikelihood]:
    """The maximum over the weights and the negative binomial's alpha, taken in turns from the Poisson fit."""
    from scipy.optimize import minimize_scalar

    def cost(log_alpha: float, fitted: Floats) -> float:
        return -replace(likelihood, alpha=np.exp(log_alpha)).log_likelihood(fitted)

    events, fitted = likelihood.crude * likelihood.weight, np.exp(design @ weights + offset)
    if ((events - likelihood.weight * fitted) ** 2 - events).sum() <= 0:  # the slope in alpha, at 0
        return weights, likelihood
    for _ in range(100):
        found = minimize_scalar(cost, bounds=np.log(_ALPHAS), args=(fitted,), options={"xatol": 1e-8})
        before, likelihood = likelihood.alpha, replace(likelihood, alpha=float(np.exp(found.x)))
        weights = _irls(design, likelihood, offset, weights)
        fitted = np.exp(design @ weights + offset)
        if abs(before / likelihood.alpha - 1) < 1e-5:
            break
    return weights, likelihood


def statsmodels_result(curve: Curve, sample: Sample) -> Any:
    """The fit as statsmodels' `GLMResults`, with a named column for each parameter and an observation for each row."""
    form = regression_of(curve.form)
    assert form is not None
    design = pd.DataFrame(_design(form, sample.cells)[sample.cell], columns=list(form.names))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), suppress(ValueError):
        model = _model(design, CellLikelihood.of(sample.rows, curve.alpha), _offset(sample.rows))
        result = model.fit(curve.estimate, scale=float(curve.dispersion), use_t=curve.freedom is not None)
        if np.allclose(design @ np.asarray(result.params), design @ curve.estimate, rtol=0, atol=1e-4):
            return result
    raise InputError(
        "statsmodels cannot hold this fit: its columns are too nearly alike, or its counts too sparse. Read "
        "fit.summary() instead, or use a spline or fewer powers."
    )


def _information_root(design: Floats, information: Floats) -> Floats:
    triangle = np.linalg.qr(design * np.sqrt(information)[:, None], mode="r")
    return triangle * np.sign(np.diag(triangle))[:, None]


def _newton(design: Floats, likelihood: CellLikelihood, offset: Any, weights: Floats) -> tuple[Floats, Floats]:
    by_cell, information = likelihood.on_log_scale(np.exp(design @ weights + offset))
    score, inverse = design.T @ by_cell, np.linalg.inv(_information_root(design, information))
    return score, inverse @ (inverse.T @ score)


def regress(design: Floats, likelihood: CellLikelihood, offset: Any = 0.0) -> Floats:
    """The weights of the columns, which must be well scaled and span a constant. Steps are halved as needed."""

    def cost(weights: Floats) -> float:
        with np.errstate(over="ignore"):
            return likelihood.deviance(np.exp(design @ weights + offset))

    rough = np.maximum(likelihood.crude, 1e-3 * likelihood.mean)
    rows = np.sqrt(likelihood.on_log_scale(rough)[1])
    level = likelihood.mean / np.average(np.broadcast_to(np.exp(offset), len(rough)), weights=likelihood.weight)
    targets = np.column_stack([np.full(len(rough), np.log(level)), np.log(rough) - offset])
    starts = np.linalg.lstsq(design * rows[:, None], targets * rows[:, None])[0]
    return minimise(cost, partial(_newton, design, likelihood, offset), min(starts.T, key=cost), likelihood.size)


def _orthonormal(design: Floats, names: Sequence[str]) -> tuple[Floats, Floats]:
    if len(design) < len(names):
        raise InputError(
            f"there are {len(names)} parameters to fit, but only {len(design)} cells of data. "
            "Use fewer terms, or narrower age bands."
        )
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    basis, triangle = np.linalg.qr(design / lengths)
    if len(redundant := np.flatnonzero(np.abs(np.diag(triangle)) < 1e-10)):
        raise InputError(
            f'the data cannot tell "{names[redundant[0]]}" from the terms before it: it takes too few values, '
            "or moves in step with them. Leave that term out."
        )
    return basis, np.linalg.inv(triangle) / lengths[:, None]


def require_maximum(basis: Floats, cells: pd.DataFrame) -> None:
    """No maximum exists if the terms can lower cells without events for ever, while leaving the others alone."""
    events = CellLikelihood.of(cells).crude
    seen, unseen = basis[events > 0], basis[events == 0]
    if np.linalg.matrix_rank(seen, tol=1e-9) == basis.shape[1]:
        return
    from scipy.optimize import linprog

    limits = {"A_ub": unseen, "b_ub": np.zeros(len(unseen)), "A_eq": seen, "b_eq": np.zeros(len(seen))}
    descent = linprog(unseen.sum(axis=0), bounds=(-1, 1), **limits)
    if descent.success and descent.fun < -1e-6:
        sinking = cells[events == 0][unseen @ descent.x < -1e-8].drop(columns=list(NOT_VARIABLES), errors="ignore")
        shared = [f"{name} is {level_name(each.iloc[0])}" for name, each in sinking.items() if each.nunique() == 1]
        where = f"where {' and '.join(shared)}" if shared else f"in {len(sinking)} of the {len(cells)} cells"
        raise InputError(
            f"there are no events {where}, so the fitted rate would fall towards zero there without end. "
            'Use fewer parameters (fit = "constant" has one), or merge groups.'
        )
