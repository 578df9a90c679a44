"""`graduate`, and the `Fit` that it returns."""

from collections.abc import Sequence
from contextlib import suppress
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.graduation.cells import group_name
from msmodel.graduation.curves import Law
from msmodel.graduation.design import regression_of
from msmodel.graduation.fitting import fit_groups, rejection, repeat_doubts, warn_of_wide_bands
from msmodel.graduation.glm import statsmodels_result
from msmodel.graduation.laws import parse_law
from msmodel.graduation.rate import GraduatedRate, Group
from msmodel.graduation.sample import Sample, tidied
from msmodel.graduation.summary import FitSummary, residuals, summarise
from msmodel.graduation.terms import parse_terms, with_shape
from msmodel.model.rates import CLOCKS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.charts import Ax

__all__ = ["Fit", "Group", "graduate"]

RIVAL_LAWS = ("GM(0,1)", "GM(0,2)", "GM(0,3)", "GM(0,4)", "GM(0,5)", "GM(1,2)", "whittaker")
RIVAL_SHAPES = ("1", "age", "poly(age, 2)", "poly(age, 3)", "spline(age, 4)", "spline(age, 6)", "spline(age, 8)")
"""What may replace the curve in age of a fit that has other terms too."""


class Fit(GraduatedRate):
    """An intensity a year fitted to data, with its uncertainty. `graduate` makes one, and a `Model` takes it as a rate.

    Call it for rates, as in `fit(age=40, sex="male")`. Start with `summary()`, `plot()` and `verdict()`.

    >>> fit = graduate(pd.DataFrame({"age": [40, 41], "events": [20, 30], "exposure": 1000}), "constant")
    >>> float(fit(age=40).round(6))
    0.025
    """

    def summary(self, confidence: float = 0.95) -> FitSummary:
        """The coefficients with p-values, rate ratios and limits at `confidence`, and the deviance, AIC and BIC.

        >>> counts = pd.DataFrame({"age": 40, "sex": ["f", "m"], "events": [20, 30], "exposure": 1000})
        >>> table = graduate(counts, "glm", terms="sex").summary().coefficients
        >>> table[["parameter", "rate_ratio", "p_value"]].round(3)
           parameter  rate_ratio  p_value
        0  intercept        0.02     0.00
        1     sex[m]        1.50     0.16
        """
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, but it is {confidence:g}.")
        return summarise(self, confidence)

    @property
    def statsmodels(self) -> Any:
        """The `GLMResults` of a GLM or GM(0,s). With `by`, a dictionary of them, under names such as "sex male".

        Its observations are the rows of the data, and its columns are `parameters`. For rates, call the fit itself.
        """
        if self.joint or not all(regression_of(group.curve.form) for group in self.groups):
            what = "fit to a panel" if self.joint else f"{self.law} fit"
            raise InputError(f'a {what} has no statsmodels result. Use fit.summary(), or fit = "glm" on counts.')
        found = {group_name(group.key): statsmodels_result(group.curve, group.sample) for group in self.groups}
        return found if self.by else found[""]

    @property
    def residuals(self) -> pd.DataFrame:
        """Each cell with its `fitted` rate and its `pearson`, `deviance` and `quantile` residuals.

        All allow for any overdispersion. Quantile residuals are normal even where counts are small, since each is
        drawn, with a fixed seed, from the range of normal values that its count stands for.
        """
        return residuals(self)

    @property
    def rejected(self) -> bool:
        """Whether the tests of fit, taken together, reject it."""
        return bool(rejection(self))

    def verdict(self) -> str:
        """The tests of fit in a sentence or two."""
        if reason := rejection(self):
            return reason
        if not (tested := self.tests["p_value"].count()):
            return f"{self.name}: the fit leaves too little of its data over to be tested."
        return f"{self.name}: the {self.law} fit follows its data, by {tested} tests taken together."

    def rivals(self) -> "dict[str, Fit]":
        """Other curves in age fitted to the same data, by name, for `compare_fits`.

        They keep this fit's groups, other terms, offset and family. One that fails or draws a warning is left out.
        """
        if self.joint:
            return {}
        data = pd.concat([group.sample.rows for group in self.groups], ignore_index=True)
        overdispersion = any(group.curve.freedom for group in self.groups)
        found = {}
        for label, law in self._rival_laws().items():
            with suppress(InputError):
                variables = [*self.by, *self.specification.variables]
                sample = Sample.of(data, variables, self.name, False, law.offset)
                groups = fit_groups(law, sample, self.by, overdispersion)
                if not any(group.curve.warnings for group in groups):
                    found[label] = Fit(self.name, law, groups, self.extend)
        return found

    def _rival_laws(self) -> dict[str, Law]:
        own = self.specification
        if set(own.variables) <= {"age"} and not own.offset and not self.negative_binomial:
            return {name: parse_law(name) for name in RIVAL_LAWS if name != self.law}
        cells = self.cells
        smooth = (f"spline({name}, 3)" if cells[name].nunique() > 3 else f"factor({name})" for name in own.variables)
        terms = parse_terms(own.terms or " + ".join(smooth))
        family = "negative binomial" if self.negative_binomial else None
        texts = dict.fromkeys(with_shape(terms, "age", shape) for shape in RIVAL_SHAPES)
        return {
            f"GLM of {text}": parse_law("glm", text, offset=own.offset, family=family)
            for text in texts
            if own.terms is None or set(map(frozenset, parse_terms(text))) != set(map(frozenset, terms))
        }

    def plot(self, along: str = "age", ax: "Ax" = None) -> "Figure":
        """Crude against fitted intensities `along` a clock, with intervals, above the standardised deviations.

        `ax` is matplotlib axes to draw on, or a pair for the two panels. Returns the figure.
        """
        from msmodel.graduation.plots import plot_fit

        return plot_fit(self, along, ax)

    def plot_residuals(self, against: str | None = None, ax: "Ax" = None) -> "Figure":
        """Quantile residuals `against` "fitted", a variable of the fit, or "normal" for a normal plot.

        By default there are three panels: fitted, age and normal. `ax` is axes to draw on. Returns the figure.
        """
        from msmodel.graduation.plots import plot_residuals

        return plot_residuals(self, against, ax)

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
    overdispersion: bool = False,
    weights: str | None = None,
    **settings: Any,
) -> Fit:
    """Fit a law to the data of one move: counts by maximum likelihood, rates by weighted least squares.

    Parameters
    ----------
    counts
        A frame with age, events and exposure (central, in years), and any covariates. It may have width (of the age
        band: if absent 1, or the step of evenly spaced ages) and centre (of the band's exposure: if absent its
        midpoint). Or a frame with age and rate, which may have width (0 if absent), and std_error or weight.
    law
        "constant", "crude", "loglinear", "GM(r,s)", "LGM(r,s)", "perks", "whittaker", "glm" or "best".
    terms
        Those of a "glm", as in "spline(age, 4) + sex * smoker", or the variables of "whittaker".
    by
        Covariates whose groups are fitted apart.
    extend
        Allow the fit to be used outside the range of its data.
    name
        Heads its plots and warnings.
    overdispersion
        Widen the uncertainty to match the scatter of the data, as a quasi-Poisson fit does.
    weights
        "relative" makes the errors of bare rates count in proportion to the rate.
    **settings
        For "glm": `offset`, a standard table or other rate that the fit multiplies; `base`, as in {"sex": "male"};
        `family`, "poisson" or "negative binomial". For "perks": `blend`, `degree` and `stages`. For "whittaker":
        `order` and `smoothing`. For "best": `criterion` and `candidates`.

    Returns
    -------
    Fit
        A rate for a `Model`, with its summary, tests, plots and confidence bands.

    Examples
    --------
    >>> counts = pd.DataFrame({"age": [40, 41], "events": [3, 5], "exposure": [900, 1100]})
    >>> float(graduate(counts, "constant")(age=41))
    0.004
    >>> graduate(counts, "glm", offset=0.005).summary().coefficients["rate_ratio"].round(3).tolist()
    [0.8]
    """
    if not isinstance(counts, pd.DataFrame) or not isinstance(law, str):
        raise InputError('graduate needs a DataFrame and the name of a law, as in graduate(counts, "GM(0,2)").')
    parsed, counts = parse_law(law, terms, **settings), tidied(counts)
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
    sample = Sample.of(counts, [*by, *parsed.variables], name, bool(relative), parsed.offset)
    fit = Fit(name, parsed, fit_groups(parsed, sample, by, overdispersion), extend)
    if "age" in parsed.variables and parsed.name != "crude":
        warn_of_wide_bands(sample.cells, name)
    repeat_doubts(fit)
    return fit
