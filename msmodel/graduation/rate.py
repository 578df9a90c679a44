"""A graduated rate: one law, fitted to each group of lives in the data of one move."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, warn
from msmodel.graduation.cells import Levels, centres, group_name, numeric
from msmodel.graduation.choice import COLUMNS as CANDIDATE_COLUMNS
from msmodel.graduation.curves import Curve, Law
from msmodel.graduation.extension import Caution, find_cautions
from msmodel.graduation.goodness import compare, run_tests
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.sample import Sample
from msmodel.model.rates import Floats, Points, Rate, as_points

ROUNDING = 1e-9
"""How far past the end of the data a point may lie, as a sum of steps does, and still count as at the end."""


@dataclass(frozen=True)
class Closeness:
    """How close a curve lies to the rows of its data, before they were pooled."""

    rows: int
    log_likelihood: float
    deviance: float

    @classmethod
    def of(cls, curve: Curve, rows: pd.DataFrame) -> "Closeness":
        likelihood, fitted = CellLikelihood.of(rows, curve.alpha), curve.in_cells(rows)
        return cls(len(rows), likelihood.log_likelihood(fitted), likelihood.deviance(fitted))


@dataclass(frozen=True, eq=False)
class Group:
    """The lives that share their values of the `by` columns, with their cells and their curve."""

    key: dict[str, Any]
    cells: pd.DataFrame
    curve: Curve
    given: Sample | None = None
    """The data before pooling. A saved fit keeps only its closeness to that, unless it is negative binomial."""
    saved: Closeness | None = None

    @property
    def fitted(self) -> Floats:
        return self.curve.in_cells(self.cells)

    @property
    def sample(self) -> Sample:
        return self.given or Sample(self.cells, self.cells, np.arange(len(self.cells)), len(self.cells))

    @cached_property
    def closeness(self) -> Closeness:
        return self.saved or Closeness.of(self.curve, self.sample.rows)

    @property
    def dispersion(self) -> Any:
        """How many times the variance of each cell exceeds that of a Poisson count, or of its weight."""
        if not self.curve.alpha:
            return self.curve.dispersion
        rows, cell = self.sample.rows, self.sample.cell
        expected = rows["exposure"].to_numpy() * self.curve.in_cells(rows)
        return 1 + self.curve.alpha * np.bincount(cell, expected**2) / np.maximum(np.bincount(cell, expected), 1e-300)


class GraduatedRate(Rate):
    """The values, uncertainty and tables of a fit. `Fit` adds what is built on them: plots, summaries and rivals.

    Fits that come from one likelihood, as those of a panel do, share a `joint` label and are drawn with the same z.
    """

    def __init__(self, name: str, law: Law, groups: Sequence[Group], extend: bool, joint: str | None = None) -> None:
        self.name, self.law, self.terms, self.extend = name, law.name, law.terms, extend
        self.specification, self.joint = law, joint
        self.groups = tuple(groups)
        self.by = tuple(self.groups[0].key)
        self._curve_variables = {*law.variables, *([] if extend else ["age"])}
        self.variables = frozenset([*self._curve_variables, *self.by])
        keys = pd.DataFrame([group.key for group in self.groups])
        self._levels = [Levels.of(keys, variable) for variable in self.by]
        self._group_at = np.full([len(levels.values) for levels in self._levels], -1)
        for number, group in enumerate(self.groups):
            self._group_at[tuple(levels.positions(group.key) for levels in self._levels)] = number

    def evaluate(self, at: Points) -> Floats:
        return self._in_each_group(at, Curve.intensity)

    def band(self, confidence: float = 0.95, **at: Any) -> tuple[Floats, Floats]:
        """Pointwise lower and upper confidence limits of the intensity, as in `fit.band(age=[40, 50])`."""
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, but it is {confidence:g}.")
        shape = self(**at).shape

        def limit(side: int) -> Floats:
            values = self._in_each_group(at, lambda curve, points: curve.band(points, confidence)[side])
            return np.array(np.broadcast_to(values, shape))

        return limit(0), limit(1)

    @property
    def dimension(self) -> int:
        """How many standard normal numbers one draw of the parameters takes: 0 if their accuracy is unknown."""
        return sum(group.curve.root.shape[1] for group in self.groups)

    def drawn(self, z: Floats) -> Self:
        """The rate under the draw of its parameters that the standard normal vector `z` gives. Zeros give the fit."""
        if (z := np.asarray(z, dtype=float)).shape != (self.dimension,):
            raise InputError(f"a draw of {self.name} takes {self.dimension} numbers, not {z.size}.")
        shares = np.split(z, np.cumsum([group.curve.root.shape[1] for group in self.groups])[:-1])
        pairs = zip(self.groups, shares, strict=True)
        return self.with_curves([replace(group.curve, shift=group.curve.root @ share) for group, share in pairs])

    def with_curves(self, curves: Sequence[Curve]) -> Self:
        """A draw in which each group has another curve."""
        draw = copy(self)
        draw.groups = tuple(replace(group, curve=curve) for group, curve in zip(self.groups, curves, strict=True))
        draw._cautions = {}  # the fit itself has given any caution
        return draw

    @cached_property
    def _cautions(self) -> dict[Group, list[Caution]]:
        return {each: find_cautions(each.curve, each.cells, self._curve_variables, self.extend) for each in self.groups}

    def _in_each_group(self, at: Points, value: Callable[[Curve, Points], Floats]) -> Floats:
        numbers = self._group_at[tuple(levels.positions(at) for levels in self._levels)]
        if numbers.size and numbers.min() < 0:
            first = np.unravel_index(numbers.argmin(), numbers.shape)
            key = {name: np.broadcast_to(at[name], numbers.shape)[first] for name in self.by}
            raise InputError(f"the data has no lives with {group_name(key)}, so the fit has no rate for them.")
        if numbers.size == 1:
            group = self.groups[numbers.item()]
            return value(group.curve, self._checked(group, at))
        numbers, *arrays = np.broadcast_arrays(numbers, *(at[name] for name in self._curve_variables))
        result = np.empty(numbers.shape)
        for number, group in enumerate(self.groups):
            if (inside := numbers == number).any():
                points = {name: array[inside] for name, array in zip(self._curve_variables, arrays, strict=True)}
                result[inside] = value(group.curve, self._checked(group, points))
        return result

    def extended(self, **at: Any) -> NDArray[np.bool_]:
        """Whether each point lies outside the data, as in `fit.extended(age=[40, 95])`.

        A variable that is not given is taken to lie within it. Without the `by` columns, any group's data will do.
        """
        points = as_points(at)
        shape = np.broadcast_shapes(*(value.shape for value in points.values()))
        inside = np.zeros(shape, dtype=bool)
        for group in self.groups:
            within = np.ones(shape, dtype=bool)
            for levels in self._levels:
                if levels.variable in points:
                    within &= levels.positions(points) == levels.positions(group.key)
            for variable in group.curve.spans.keys() & points.keys():
                within &= _within(numeric(variable, points), group.curve.spans[variable])
            inside |= within
        return ~inside

    def _checked(self, group: Group, at: Points) -> Points:
        for variable, stretches in () if self.extend else group.curve.spans.items():
            values = numeric(variable, at)
            starts, ends = stretches[:, 0] - ROUNDING, stretches[:, 1] + ROUNDING
            if not values.size or (len(starts) == 1 and starts[0] <= values.min() and values.max() <= ends[0]):
                continue
            if not (inside := _within(values, stretches)).all():
                outside = values[~inside]
                worst = outside.max() if outside.max() > ends[-1] else outside.min()
                covered = ", ".join(f"{start:g} to {end:g}" for start, end in stretches)
                raise InputError(
                    f"{variable} {worst:.6g} is outside the data of the {self.law} fit, which covers {covered}"
                    f"{' for ' + group_name(group.key) if self.by else ''}. Add extend = true to use the fit there."
                )
        for caution in self._cautions.get(group, ()):
            if ((at[caution.variable] > caution.start) & (at[caution.variable] < caution.end)).any():
                warn(f"{self.place(group)}: the {self.law_of(group)} fit {caution.text}")
        return at

    def place(self, group: Group) -> str:
        return f"{self.name}, {group_name(group.key)}" if group.key else self.name

    def law_of(self, group: Group) -> str:
        """The law as this group's data settled it."""
        return group.curve.law or self.law

    def breaks(self, clock: str) -> Floats:
        found = [levels.breaks(clock) for levels in self._levels]
        for group in self.groups:
            found.append(group.curve.form.breaks(clock))
            if clock == "age":
                found.append(group.curve.zeros.ravel())
            if not self.extend and clock in group.curve.spans:
                found.append(group.curve.spans[clock].ravel())
        return np.unique(np.concatenate(found))

    def guards(self) -> list[Rate]:
        return self.specification.offset.guards() if self.specification.offset else []

    def describe(self) -> str:
        law = " or ".join(dict.fromkeys(map(self.law_of, self.groups))) + self.specification.detail
        if self.terms:
            family = "negative binomial " if self.negative_binomial else "Poisson " * self.counted
            law = f"a {family}GLM of {'a constant' if self.terms == '1' else self.terms}"
        if standard := self.specification.offset:
            law += f" relative to {standard.describe()}"
        if self.counted and (largest := max(group.curve.dispersion for group in self.groups)) > 1:
            law += f" with a dispersion of {'up to ' * (len(self.groups) > 1)}{largest:.3g}"
        by = f" by {' and '.join(self.by)}" if self.by else ""
        first, last = self.age_range
        return f"{law}{by}, fitted to ages {first:g} to {last:g}{' and extended beyond them' if self.extend else ''}"

    @property
    def negative_binomial(self) -> bool:
        return self.groups[0].curve.alpha is not None

    @property
    def counted(self) -> bool:
        """Whether the fit rests on events and exposure, and not on bare rates."""
        return "events" in self.groups[0].cells

    @property
    def age_range(self) -> tuple[float, float]:
        """The exact ages at which the exposure starts and ends, over all groups."""
        ages = np.concatenate([group.curve.spans["age"] for group in self.groups])
        return float(ages.min()), float(ages.max())

    def stack(self, frame_of: Callable[[Group], pd.DataFrame]) -> pd.DataFrame:
        """One table from a table for each group, headed by the `by` columns."""
        frames = [frame_of(group).assign(**group.key) for group in self.groups]
        stacked = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
        return stacked[list(dict.fromkeys([*self.by, *stacked.columns]))]

    @property
    def parameters(self) -> pd.DataFrame:
        """Estimates and standard errors. Those of GM(0,s) and of a GLM add up to the logarithm of the intensity."""

        def rows(group: Group) -> pd.DataFrame:
            curve = group.curve
            law = self.law_of(group).partition(" ")[0]
            errors = np.linalg.norm(curve.root, axis=1) if curve.root.size else np.nan
            errors = errors if curve.std_errors is None else curve.std_errors
            columns = {"law": law, "parameter": curve.form.names, "estimate": curve.estimate, "std_error": errors}
            return pd.DataFrame(columns)

        return self.stack(rows)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, in the order of `parameters`. Groups are independent."""
        from scipy.linalg import block_diag

        labels = self.parameters.set_index([*self.by, "parameter"]).index
        return pd.DataFrame(block_diag(*(group.curve.covariance for group in self.groups)), labels, labels)

    @property
    def table(self) -> pd.DataFrame:
        """Each cell's crude and fitted intensities, each with its 95% limits, and the standardised deviation."""

        def rows(group: Group) -> pd.DataFrame:
            table = compare(group.cells, group.fitted, group.dispersion)
            limits = zip(("fitted_lower", "fitted_upper"), group.curve.band(centres(group.cells), 0.95), strict=True)
            for place, (name, limit) in enumerate(limits, list(table.columns).index("fitted") + 1):
                table.insert(place, name, np.array(np.broadcast_to(limit, len(table))))
            return table

        return self.stack(rows)

    @property
    def cells(self) -> pd.DataFrame:
        """The pooled data, in the form that `graduate` takes."""
        return self.stack(lambda group: group.cells)

    @property
    def candidates(self) -> pd.DataFrame:
        """The laws that "best" chose among, each with a likelihood ratio test against the next simpler one."""
        empty = pd.DataFrame(columns=CANDIDATE_COLUMNS)
        return self.stack(lambda group: empty if group.curve.candidates is None else group.curve.candidates)

    @property
    def tests(self) -> pd.DataFrame:
        """Tests of fit, each with its reading. A fit with as many parameters as usable cells has none."""

        def rows(group: Group) -> pd.DataFrame:
            curve, likelihood, at = group.curve, CellLikelihood.of(group.cells), centres(group.cells)
            spread = np.broadcast_to(curve.form.spread(curve, at), (len(group.cells), curve.root.shape[1]))
            dispersion = group.dispersion if curve.freedom or curve.alpha else None
            # A joint fit's cells are imputed from the fit itself, so they cannot test it.
            size = np.inf if self.joint else curve.size
            return run_tests(likelihood, group.fitted, group.cells["age"].to_numpy(), spread, size, dispersion)

        return self.stack(rows)

    @property
    def size(self) -> float:
        """The number of parameters, or for a smoothed fit the number that it is worth."""
        return sum(group.curve.size for group in self.groups)

    @property
    def log_likelihood(self) -> float:
        """For counts, the sum of events * log(intensity) - expected events. It compares fits to the same data."""
        return sum(group.closeness.log_likelihood for group in self.groups)

    @property
    def aic(self) -> float:
        """Akaike's criterion: of two fits to the same data, the lower is the better."""
        return 2 * self.size - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which charges each parameter the logarithm of the number of rows of data."""
        return float(self.size * np.log(self.rows) - 2 * self.log_likelihood)

    @property
    def rows(self) -> int:
        """The number of rows of data with any exposure or weight, before they were pooled."""
        return sum(group.closeness.rows for group in self.groups)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood lost against a fit that meets every row of the data."""
        return sum(group.closeness.deviance for group in self.groups)


def _within(values: Floats, stretches: Floats) -> NDArray[np.bool_]:
    starts, ends = stretches[:, 0] - ROUNDING, stretches[:, 1] + ROUNDING
    return (values >= starts[0]) & (values <= ends[np.searchsorted(starts[1:], values, side="right")])
