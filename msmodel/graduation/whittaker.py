"""Whittaker-Henderson smoothing of the logarithm of an intensity, over one variable or two.

It minimises deviance + smoothing * sum (differences of log mu)^2. The smoothing is chosen by REML.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.cells import band_centres, numeric, span
from msmodel.graduation.curves import Curve, Form
from msmodel.graduation.glm import require_maximum
from msmodel.graduation.likelihood import CellLikelihood, minimise
from msmodel.graduation.unsmoothed import locate
from msmodel.model.rates import Floats, Points

MAX_POINTS = 3000
_SEARCHED = (-4.0, 9.0)
"""The smoothing is sought between these powers of ten times the mean information of a point."""


@dataclass(frozen=True)
class WhittakerGrid(Form):
    """The logarithm of the intensity at each point of a grid, joined by straight lines that continue beyond it."""

    variables: tuple[str, ...]
    knots: tuple[tuple[float, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        labels = [[f"{name} {knot:g}" for knot in each] for name, each in zip(self.variables, self.knots, strict=True)]
        return tuple(f"log rate at {', '.join(point)}" for point in product(*labels))

    def _corners(self, at: Points) -> Iterator[tuple[Any, Any]]:
        places = [locate(knots, numeric(name, at)) for name, knots in zip(self.variables, self.knots, strict=True)]
        for sides in product((0, 1), repeat=len(places)):
            position, weight = 0, 1.0
            for side, knots, (before, share) in zip(sides, self.knots, places, strict=True):
                position, weight = position * len(knots) + before + side, weight * (share if side else 1 - share)  # type: ignore[assignment]
            yield position, weight

    def intensity(self, parameters: Floats, at: Points) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(sum(weight * parameters[position] for position, weight in self._corners(at))))

    def spread(self, curve: Curve, at: Points) -> Floats:
        logs = sum(np.asarray(weight)[..., None] * curve.root[position] for position, weight in self._corners(at))
        return curve.intensity(at)[..., None] * logs

    def breaks(self, clock: str) -> Floats:
        return np.array(self.knots[self.variables.index(clock)][1:-1] if clock in self.variables else ())


def _differences(knots: Floats, order: int) -> Floats:
    """Plain differences on an even grid. On an uneven one, divided differences weighted by the width they span."""
    places = knots / np.median(np.diff(knots))
    matrix, reach = np.eye(len(knots)), np.ones(len(knots))
    for level in range(1, order + 1):
        reach = (places[level:] - places[:-level]) / level
        matrix = np.diff(matrix, axis=0) / reach[:, None]
    return matrix * np.sqrt(reach)[:, None]


class _Smoother:
    """Penalised fits of one set of cells. The matrices are banded, so a fit takes time in step with the grid."""

    def __init__(self, likelihood: CellLikelihood, positions: Any, knots: Sequence[Floats], order: int) -> None:
        from scipy import sparse

        self.likelihood, self.positions, self.points = likelihood, positions, prod(map(len, knots))
        self.logs = np.full(self.points, np.log(likelihood.mean))
        self.unpenalised = order ** len(knots)
        self.differences, self.penalties, self.eigenvalues = [], [], []
        bandwidth = order * prod(map(len, knots[1:]))
        for axis, each in enumerate(knots):
            matrix = _differences(each, order)
            before, after = (sparse.identity(prod(map(len, part))) for part in (knots[:axis], knots[axis + 1 :]))
            whole = sparse.kron(sparse.kron(before, matrix), after, format="csr")
            penalty = whole.T @ whole
            self.differences.append(whole)
            self.penalties.append(np.array([np.pad(penalty.diagonal(k), (k, 0)) for k in range(bandwidth, -1, -1)]))
            self.eigenvalues.append(np.r_[np.zeros(order), np.linalg.svd(matrix, compute_uv=False) ** 2])

    def _totals(self, logs: Floats) -> list[Floats]:
        by_cell = self.likelihood.on_log_scale(np.exp(logs[self.positions]))
        return [np.bincount(self.positions, each, self.points).astype(float, copy=False) for each in by_cell]

    def fit(self, smoothing: Floats) -> tuple[float, Floats, Floats]:
        """Leave the fit in `logs`. Return its penalised deviance, the data's information, and the banded root."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        penalty = np.tensordot(smoothing, self.penalties, 1)
        terms = list(zip(smoothing, self.differences, strict=True))

        def factor(information: Floats) -> Floats:
            return cholesky_banded(np.vstack([penalty[:-1], penalty[-1] + information]), check_finite=False)

        def cost(logs: Floats) -> float:
            roughness = sum(weight * ((matrix @ logs) ** 2).sum() for weight, matrix in terms)
            return self.likelihood.deviance(np.exp(logs[self.positions])) + roughness

        def newton(logs: Floats) -> tuple[Floats, Floats]:
            score, information = self._totals(logs)
            score = score - sum(weight * (matrix @ logs) @ matrix for weight, matrix in terms)
            return score, cho_solve_banded((factor(information), False), score, check_finite=False)

        self.logs = minimise(cost, newton, self.logs, self.likelihood.size)
        information = self._totals(self.logs)[1]
        return cost(self.logs), information, factor(information)

    def criterion(self, smoothing: Floats) -> float:
        """Minus twice the log of the marginal likelihood, by Laplace's approximation (REML)."""
        try:
            deviance, _, root = self.fit(smoothing)
        except (InputError, np.linalg.LinAlgError):
            return 1e300
        if not self.likelihood.absolute:
            deviance = (len(self.positions) - self.unpenalised) * np.log(deviance + 1e-20 * self.likelihood.size)
        roughness = np.ravel(sum(np.ix_(*(a * b for a, b in zip(smoothing, self.eigenvalues, strict=True)))))
        return float(deviance + 2 * np.log(root[-1]).sum() - np.log(roughness[roughness > 0]).sum())

    def best_smoothing(self) -> Floats:
        from scipy.optimize import minimize

        unit, axes = self.likelihood.size / self.points, len(self.penalties)

        def criterion(powers: Floats) -> float:
            return self.criterion(unit * 10.0**powers)

        # The criterion is flat where smoothing is heavy, so a coarse scan finds the valley first.
        start = min((np.full(axes, power) for power in np.arange(_SEARCHED[1] - 1, _SEARCHED[0], -1)), key=criterion)
        settings = {"xatol": 1e-3, "fatol": 1e-4, "initial_simplex": np.vstack([start, start + 0.7 * np.eye(axes)])}
        return unit * 10.0 ** minimize(criterion, start, method="Nelder-Mead", bounds=[_SEARCHED], options=settings).x


def root_from_bands(information_root: Floats) -> Floats:
    from scipy.linalg.lapack import dtbtrs

    return dtbtrs(information_root, np.eye(information_root.shape[1]))[0]


def fit_whittaker(variables: Sequence[str], order: int, smoothing: Sequence[float], cells: pd.DataFrame) -> Curve:
    """With no `smoothing`, one for each variable is chosen from the data."""
    likelihood = CellLikelihood.of(cells)
    axes = {name: np.unique(band_centres(cells, name), return_inverse=True) for name in variables}
    for name, (knots, _) in axes.items():
        if len(knots) <= order:
            raise InputError(
                f"whittaker of order {order} needs {order + 1} values of {name} or more, and the data has "
                f"{len(knots)}. Use narrower bands, or another law."
            )
    longest_first = sorted(axes, key=lambda name: -len(axes[name][0]))  # which keeps the band narrow
    grid, places = zip(*(axes[name] for name in longest_first), strict=True)
    if (points := prod(map(len, grid))) > MAX_POINTS:
        raise InputError(f"whittaker would smooth {points:,} points, and the limit is {MAX_POINTS:,}. Use wider bands.")
    free = [np.vander((each[place] - each.mean()) / np.ptp(each), order) for each, place in axes.values()]
    unpenalised = np.column_stack([prod(columns) for columns in product(*(each.T for each in free))])
    if np.linalg.matrix_rank(unpenalised) < unpenalised.shape[1]:
        raise InputError(f"{' and '.join(variables)} move in step in the data, so smooth over just one of them.")
    require_maximum(np.linalg.qr(unpenalised)[0], cells)

    smoother = _Smoother(likelihood, np.ravel_multi_index(places, tuple(map(len, grid))), grid, order)
    given = dict(zip(variables, smoothing, strict=False))
    chosen = np.array([given[name] for name in longest_first]) if given else smoother.best_smoothing()
    try:
        _, information, bands = smoother.fit(chosen)
    except np.linalg.LinAlgError:
        raise InputError("this smoothing is too extreme to compute. Leave it out, to have it chosen.") from None
    root = root_from_bands(bands)
    amounts = " and ".join(f"{chosen[longest_first.index(name)]:.2g}" for name in variables)
    return Curve(
        WhittakerGrid(tuple(longest_first), tuple(tuple(each.tolist()) for each in grid)),
        smoother.logs,
        root,
        {name: span(cells, name) for name in variables},
        law=f"whittaker (smoothing {amounts})",
        effective=float(information @ (root**2).sum(axis=1)),
        information_root=bands,
    )
