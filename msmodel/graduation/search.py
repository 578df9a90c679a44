"""The best fit of a law that is linear in some parameters (its weights) and not in others (its shape).

Such a likelihood has long curved ridges and several optima. The search screens many shapes, and optimises from the
best by Levenberg-Marquardt steps. After each step it solves for the weights again, which keeps it on the ridge.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msmodel.errors import InputError
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.model.rates import Floats

LARGEST_SHAPE = 60.0
LARGEST_CANCELLATION = 1e5
"""How many times the terms of a law may exceed their sum. Beyond it the law is tending to another one."""
BARRIERS = (1e-2, 1e-4, 1e-6, 1e-9)
"""A fraction of an event in each empty cell keeps its rate above zero. It is taken away by these stages."""


@dataclass(frozen=True)
class Family:
    """The intensity is `columns(shape) @ weights`, or that over one plus itself. `columns` takes complex shapes."""

    columns: Callable[[Any], Any]
    logistic: bool = False
    last_positive: bool = False


@dataclass(frozen=True, eq=False)
class Optimum:
    shape: Floats
    weights: Floats
    deviance: float = np.inf
    proper: bool = True
    """False if the fit would go on improving towards the edge of the law."""


def _solve(matrix: Floats, target: Floats) -> Floats:
    lengths = np.sqrt((matrix**2).sum(axis=0))
    if not (np.isfinite(lengths).all() and np.isfinite(target).all()):
        return np.full(len(lengths), np.nan)
    lengths[lengths == 0] = 1
    return np.linalg.lstsq(matrix / lengths, target, rcond=1e-13)[0] / lengths


def _deviance(family: Family, likelihood: CellLikelihood, columns: Floats, weights: Floats) -> float:
    value = columns @ weights
    lowest = 0 if likelihood.counted else -1 if family.logistic else -np.inf
    if not value.min() > lowest or (family.last_positive and not weights[-1] > 0):
        return np.inf
    if np.abs(columns * weights).max() > LARGEST_CANCELLATION * np.abs(value).max():
        return np.inf
    return likelihood.deviance(value / (1 + value) if family.logistic else value)


def _linearised(family: Family, likelihood: CellLikelihood, at: Optimum) -> tuple[Floats, Floats, Floats, Floats]:
    """The value, its Jacobian, and the row weights and target of the least-squares problem for the next step."""
    columns = family.columns(at.shape)
    value = columns @ at.weights
    slopes = [(family.columns(at.shape + step) @ at.weights).imag * 1e40 for step in 1e-40j * np.eye(len(at.shape))]
    fitted, link = (value / (1 + value), (1 + value) ** -2) if family.logistic else (value, 1)
    precision = 1 / likelihood.variance(fitted)
    # The larger of the expected and the observed information, so that no step rushes a rate towards zero.
    root = np.sqrt(precision * np.maximum(1, likelihood.crude / fitted) if likelihood.counted else precision)
    return value, np.column_stack([columns, *slopes]), root * link, precision * (likelihood.crude - fitted) / root


def _optimise(family: Family, likelihood: CellLikelihood, start: Optimum, tolerance: float, rounds: int) -> Optimum:
    best = replace(start, deviance=_deviance(family, likelihood, family.columns(start.shape), start.weights))
    linear, damping, stalled = len(start.weights), 1e-5, 0
    brake = np.eye(linear + len(start.shape))[linear:]
    for _ in range(rounds if np.isfinite(best.deviance) else 0):
        value, jacobian, rows, target = _linearised(family, likelihood, best)
        weighted, target = jacobian * rows[:, None], np.concatenate([target, np.zeros(len(brake))])
        scale = np.sqrt((weighted[:, linear:] ** 2).sum(axis=0).max(initial=0))
        while damping < 1e6:
            step = _solve(np.vstack([weighted, np.sqrt(damping) * scale * brake]), target) / (1 + damping)
            if likelihood.counted:  # stop short of a negative rate
                step /= max(1, (-(jacobian @ step) / value).max() / 0.99)
            shape = np.clip(best.shape + step[linear:], -LARGEST_SHAPE, LARGEST_SHAPE)
            columns = family.columns(shape)
            weights = _solve(columns * rows[:, None], (value + jacobian @ step) * rows)
            if (deviance := _deviance(family, likelihood, columns, weights)) <= best.deviance:
                break
            damping *= 10
        else:
            break
        stalled = stalled + 1 if best.deviance - deviance <= tolerance * deviance + 1e-28 * likelihood.size else 0
        best, damping = Optimum(shape, weights, deviance), max(damping / 10, 1e-24)
        if stalled == 3:
            break
    return best


def _screened(family: Family, likelihood: CellLikelihood, shape: Floats, pilot: Floats) -> Optimum:
    """A shape with the weights that least squares gives it, drawn towards the pilot if those are not allowed."""
    columns = family.columns(shape)
    crude, rows = likelihood.crude, likelihood.variance(pilot) ** -0.5
    if family.logistic:
        pilot = np.minimum(pilot, 0.99)
        crude, rows = (pilot + (crude - pilot) / (1 - pilot)) / (1 - pilot), rows * (1 - pilot) ** 2
        pilot = pilot / (1 - pilot)
    weights = _solve(columns * rows[:, None], crude * rows)
    safe = np.zeros(len(weights))
    safe[-1 if family.last_positive else 0] = 1
    safe *= (likelihood.weight @ pilot) / (likelihood.weight @ (columns @ safe))
    for share in (1, 0.95, 0.8, 0.5, 0):
        mixed = share * weights + (1 - share) * safe
        if np.isfinite(deviance := _deviance(family, likelihood, columns, mixed)):
            break
    return Optimum(shape, mixed, deviance)


def find_optimum(
    family: Family,
    likelihood: CellLikelihood,
    shapes: Iterable[Any],
    pilot: Floats,
    known: Sequence[Optimum] = (),
    starts_tried: int = 4,
    by_slope: bool = False,
) -> Optimum:
    """The optimum reached from the best of `shapes` and from all of `known`. `pilot` is any rough positive fit."""
    stages = [likelihood]
    if likelihood.counted and not likelihood.crude.all():
        unit = min(1, likelihood.size / len(pilot)) / likelihood.weight
        stages = [
            replace(likelihood, crude=np.where(likelihood.crude > 0, likelihood.crude, b * unit)) for b in BARRIERS
        ]
    with np.errstate(all="ignore"):
        screened = _ranked(_screened(family, stages[0], np.array(shape, dtype=float), pilot) for shape in shapes)
        # The best few shapes often share one valley, so the best of each slope goes first.
        leaders = list({tuple(each.shape[:1]): each for each in reversed(screened)}.values()) if by_slope else []
        starts = list(dict.fromkeys([*_ranked(leaders), *screened]))[:starts_tried]
        optima = _ranked(_optimise(family, stages[0], start, 1e-5, 40) for start in [*known, *starts])
        for stage in stages:
            optima = _ranked(_optimise(family, stage, optimum, 1e-13, 300) for optimum in optima[:3])
        if not optima:
            raise InputError("no curve of this law comes near the data. Use a simpler law, such as GM(0,2).")
        best = optima[0]
        _, jacobian, rows, target = _linearised(family, stages[-1], best)
        weighted = jacobian * rows[:, None]
        decrement = target @ weighted @ _solve(weighted, target)
    noise = max(best.deviance / len(pilot), 1e-16 * likelihood.size, float(likelihood.absolute))
    return replace(best, proper=bool(decrement < 1e-2 * noise and (np.abs(best.shape) < LARGEST_SHAPE).all()))


def _ranked(optima: Iterable[Optimum]) -> list[Optimum]:
    """The best first, and each once."""
    distinct: list[Optimum] = []
    for optimum in sorted((each for each in optima if np.isfinite(each.deviance)), key=lambda each: each.deviance):
        if not any(np.abs(optimum.shape - other.shape).max(initial=0) < 0.02 for other in distinct):
            distinct.append(optimum)
    return distinct
