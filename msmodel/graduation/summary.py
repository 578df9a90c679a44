"""What a regression package prints of a fit: its coefficients with tests and rate ratios, and its residuals."""

from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from msmodel.graduation.design import regression_of
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.rate import GraduatedRate, Group


@dataclass(frozen=True, eq=False)
class FitSummary:
    """What `fit.summary()` returns.

    `coefficients` has each estimate with its standard error and Wald's test that it is 0 (`z`, `p_value`). Where the
    parameters add up to the logarithm of the rate, `rate_ratio` is exp(estimate), and `lower` and `upper` are its
    limits. Otherwise they are those of the estimate. `statistics` has one row, for the fit as a whole.
    """

    title: str
    coefficients: pd.DataFrame
    statistics: pd.DataFrame

    def _shown(self) -> list[pd.DataFrame]:
        def written(value: object) -> object:
            return (
                (f"{value:,.1f}" if 1000 <= abs(value) < 1e12 else f"{value:.5g}")
                if isinstance(value, float)
                else value
            )

        chances = self.coefficients["p_value"].map(lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}")
        tables = self.coefficients.assign(p_value=chances, z=self.coefficients["z"].round(2)), self.statistics
        return [each.map(written).rename(columns=lambda name: _HEADINGS.get(name, name)) for each in tables]

    def __repr__(self) -> str:
        return "\n\n".join([self.title, *(each.to_string(index=False) for each in self._shown()), _NOTE])

    def _repr_html_(self) -> str:
        tables = "".join(each.to_html(index=False) for each in self._shown())
        return f"<p>{escape(self.title)}</p>{tables}<p>{_NOTE}</p>"


_NOTE = "The log-likelihood, AIC and BIC leave out a constant of the data, so only their gaps between fits matter."
_HEADINGS = {
    "std_error": "standard error",
    "p_value": "p-value",
    "rate_ratio": "rate ratio",
    "log_likelihood": "log-likelihood",
    "freedom": "degrees of freedom",
    "aic": "AIC",
    "bic": "BIC",
}


def summarise(fit: GraduatedRate, confidence: float) -> FitSummary:
    from scipy.special import ndtr, stdtr

    table, curves = fit.parameters, [group.curve for group in fit.groups]
    sizes = [len(curve.estimate) for curve in curves]
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    freedom = np.repeat([curve.freedom or np.nan for curve in curves], sizes)
    reach = error * np.repeat([curve.quantile(confidence) for curve in curves], sizes)
    with np.errstate(all="ignore"):
        z = estimate / error
        table = table.assign(z=z, p_value=2 * np.where(np.isnan(freedom), ndtr(-abs(z)), stdtr(freedom, -abs(z))))
        limits = {"lower": estimate - reach, "upper": estimate + reach}
        if all(regression_of(curve.form) for curve in curves):
            limits = {name: np.exp(each) for name, each in {"rate_ratio": estimate, **limits}.items()}
    table = table.assign(**limits)
    whole = {"rows": fit.rows, **({"events": float(fit.cells["events"].sum())} if fit.counted else {})}
    whole |= {"parameters": fit.size, "deviance": fit.deviance, "freedom": fit.rows - fit.size}
    if fit.negative_binomial:
        whole["alpha"] = max(curve.alpha or 0.0 for curve in curves)
    else:
        whole["dispersion"] = max(float(curve.dispersion) for curve in curves)
    whole |= {"log_likelihood": fit.log_likelihood, "aic": fit.aic, "bic": fit.bic}
    title = f"{fit.name}: {fit.describe()}. The limits are {100 * confidence:g}%."
    return FitSummary(title, table if fit.law == "best" else table.drop(columns="law"), pd.DataFrame([whole]))


def residuals(fit: GraduatedRate) -> pd.DataFrame:
    random = np.random.default_rng(0)

    def rows(group: Group) -> pd.DataFrame:
        likelihood, fitted, scale = CellLikelihood.of(group.cells), group.fitted, np.sqrt(group.dispersion)
        pearson = likelihood.deviations(fitted) / scale
        deviance = np.sign(pearson) * np.sqrt(np.maximum(likelihood.deviances(fitted), 0)) / scale
        quantile = _quantile_residuals(group, deviance, random) if likelihood.counted else pearson
        return group.cells.assign(fitted=fitted, pearson=pearson, deviance=deviance, quantile=quantile)

    return fit.stack(rows)


def _quantile_residuals(group: Group, deviance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Dunn and Smyth's: normal even for sparse counts. Fractional counts, and those far in a tail, keep `deviance`."""
    from scipy.special import betainc, ndtri, pdtr

    events, expected = group.cells["events"].to_numpy(), group.cells["exposure"].to_numpy() * group.fitted
    if (events % 1).any():
        return deviance

    def at_most(count: np.ndarray) -> np.ndarray:
        excess = np.asarray(group.dispersion - 1)
        with np.errstate(all="ignore"):  # negative binomial, with the fit's variance
            mixed = betainc(expected / excess, count + 1, 1 / (1 + excess))
        return np.where(count < 0, 0, np.where(excess > 1e-6, mixed, pdtr(count, expected)))

    below = at_most(events - 1)
    found = ndtri(below + random.random(len(events)) * (at_most(events) - below))
    return np.where(np.abs(found) < 7, found, deviance)
