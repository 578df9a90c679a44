"""A graduated rate: one law, fitted to each group of lives in the counts of one move."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.graduation.cells import Levels, centres, group_name, pool, span
from msmodel.graduation.curves import Curve
from msmodel.graduation.glm import numeric
from msmodel.graduation.goodness import compare, run_tests
from msmodel.graduation.laws import Law, parse_law
from msmodel.model.rates import CLOCKS, Floats, Points, Rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUNDING = 1e-9
"""How far past the end of the data a point may lie, as a sum of steps does, and still count as at the end."""


@dataclass(frozen=True, eq=False)
class Group:
    """The lives that share their values of the `by` columns, with their cells and their curve."""

    key: dict[str, Any]
    cells: pd.DataFrame
    curve: Curve


class Fit(Rate):
    """An intensity a year fitted to data, which keeps its uncertainty and the evidence for it. `graduate` makes one."""

    def __init__(self, name: str, law: Law, groups: Sequence[Group], extend: bool) -> None:
        self.name, self.law, self.terms, self.extend = name, law.name, law.terms, extend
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
            values = self._in_each_group(at, lambda curve, points: curve.form.band(curve, points, confidence)[side])
            return np.array(np.broadcast_to(values, shape))

        return limit(0), limit(1)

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

    def _checked(self, group: Group, at: Points) -> Points:
        for variable, stretches in () if self.extend else group.curve.spans.items():
            values = numeric(variable, at)
            starts, ends = stretches[:, 0] - ROUNDING, stretches[:, 1] + ROUNDING
            if not values.size or (len(starts) == 1 and starts[0] <= values.min() and values.max() <= ends[0]):
                continue
            inside = (values >= starts[0]) & (values <= ends[np.searchsorted(starts[1:], values, side="right")])
            if not inside.all():
                outside = values[~inside]
                worst = outside.max() if outside.max() > ends[-1] else outside.min()
                covered = ", ".join(f"{start:g} to {end:g}" for start, end in stretches)
                raise InputError(
                    f"{variable} {worst:.6g} is outside the data of the {self.law} fit, which covers {covered}"
                    f"{' for ' + group_name(group.key) if self.by else ''}. Add extend = true to use the fit there."
                )
        return at

    def breaks(self, clock: str) -> Floats:
        found = [levels.breaks(clock) for levels in self._levels]
        for group in self.groups:
            found.append(group.curve.form.breaks(clock))
            if not self.extend and clock in group.curve.spans:
                found.append(group.curve.spans[clock].ravel())
        return np.unique(np.concatenate(found))

    def describe(self) -> str:
        law = f"a Poisson GLM of {self.terms}" if self.terms else self.law
        by = f" by {' and '.join(self.by)}" if self.by else ""
        first, last = self.age_range
        return f"{law}{by}, fitted to ages {first:g} to {last:g}{' and extended beyond them' if self.extend else ''}"

    @property
    def age_range(self) -> tuple[float, float]:
        """The exact ages at which the exposure starts and ends, over all groups."""
        ages = np.concatenate([group.curve.spans["age"] for group in self.groups])
        return float(ages.min()), float(ages.max())

    def _stack(self, frame_of: Callable[[Group], pd.DataFrame]) -> pd.DataFrame:
        frames = [frame_of(group).assign(**group.key) for group in self.groups]
        stacked = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
        return stacked[list(dict.fromkeys([*self.by, *stacked.columns]))]

    @property
    def parameters(self) -> pd.DataFrame:
        """Estimates and standard errors. Those of GM(0,s) and of a GLM add up to the logarithm of the intensity."""

        def rows(group: Group) -> pd.DataFrame:
            curve = group.curve
            columns = {"law": self.law, "parameter": curve.form.names, "estimate": curve.estimate}
            return pd.DataFrame(columns).assign(std_error=np.linalg.norm(curve.root, axis=1))

        return self._stack(rows)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, in the order of `parameters`. Groups are independent."""
        from scipy.linalg import block_diag

        labels = self.parameters.set_index([*self.by, "parameter"]).index
        return pd.DataFrame(block_diag(*(group.curve.covariance for group in self.groups)), labels, labels)

    @property
    def table(self) -> pd.DataFrame:
        """Each cell's crude intensity with its 95% limits, beside the fitted one and the standardised deviation."""
        return self._stack(_compare)

    @property
    def tests(self) -> pd.DataFrame:
        """Tests of fit, each with its reading. A fit with as many parameters as usable cells has none."""

        def rows(group: Group) -> pd.DataFrame:
            table = _compare(group)
            return run_tests(table["events"].to_numpy(), table["expected"].to_numpy(), len(group.curve.estimate))

        return self._stack(rows)

    @property
    def log_likelihood(self) -> float:
        """The sum of events * log(intensity) - expected events. It compares between fits to the same counts."""
        table = self.table
        seen = table[table["events"] > 0]
        return float((seen["events"] * np.log(seen["fitted"])).sum() - table["expected"].sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion: of two fits to the same counts, the lower is the better."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def plot(self) -> "Figure":
        """Crude against fitted intensities with their intervals, above the standardised deviations."""
        from msmodel.graduation.plots import plot_fit

        return plot_fit(self)

    def _repr_html_(self) -> str:
        table = self.parameters.to_html(index=False, float_format="{:.6g}".format)
        return f"<p><b>{escape(self.name)}</b>: {escape(self.describe())}</p>{table}"


def graduate(
    counts: pd.DataFrame,
    law: str,
    *,
    terms: str | None = None,
    by: Sequence[str] = (),
    extend: bool = False,
    name: str = "Rate",
) -> Fit:
    """Fit `law` to the counts of one move, by Poisson maximum likelihood.

    `counts` has the columns age, events and exposure (central, in years), and may have width (of the age band, 1 if
    absent) and covariates. A law is fitted at the centre of each band. `by` fits each group apart, and `extend`
    allows the fit to be used outside the range of its data. `name` heads the plot and any caution.

    >>> counts = pd.DataFrame({"age": [40, 41], "events": [3, 5], "exposure": [900, 1100]})
    >>> float(graduate(counts, "constant")(age=41))
    0.004
    """
    parsed = parse_law(law, terms)
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    if clocks := [variable for variable in by if variable in CLOCKS]:
        raise InputError(f'{clocks[0]} changes as a policy runs, so it cannot be in by. Make it a term of a "glm".')
    if {"from", "to"} <= set(counts.columns) and len(counts[["from", "to"]].drop_duplicates()) > 1:
        raise InputError("the counts hold several moves. Choose the rows of one.")
    cells = pool(counts, [*by, *parsed.variables])
    groups = []
    for values, rows in cells.groupby(by) if by else [((), cells)]:
        key = dict(zip(by, values, strict=True))
        with located(group_name(key)) if by else nullcontext():
            groups.append(_fit_group(parsed, key, rows.reset_index(drop=True), name))
    return Fit(name, parsed, groups, extend)


def _fit_group(law: Law, key: dict[str, Any], cells: pd.DataFrame, name: str) -> Group:
    if not cells["events"].any():
        exposure = cells["exposure"].sum()
        raise InputError(
            f"there are no events in {exposure:,.6g} years of exposure, so no law can be fitted. Give the rate as a "
            f"number: with 95% confidence it is below {-np.log(0.05) / exposure:.2g} a year."
        )
    curve = law.fit(cells, f"{name}, {group_name(key)}" if key else name)
    clocks = {clock: span(cells, clock) for clock in CLOCKS if clock in cells}
    return Group(key, cells, replace(curve, spans=clocks | curve.spans))


def _compare(group: Group) -> pd.DataFrame:
    return compare(group.cells, group.curve.intensity(centres(group.cells)))
