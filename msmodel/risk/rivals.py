"""The risk that a law is wrong, which a premium's interval leaves out: the price under rivals of a rejected fit."""

import warnings

import numpy as np
import pandas as pd

from msmodel.errors import InputError, ModelWarning, warn
from msmodel.graduation import Fit, compare_fits
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import innermost
from msmodel.pricing.valuation import Valuation

RIVALS = 2
"""For each rejected fit, of those whose AIC is lower by `CLEARLY_BETTER`."""
CLEARLY_BETTER = 2
MOST_POLICIES = 200
_OWN = ["fit", "law", "delta_aic", "net_premium", "low", "high", "rival_premium", "change", "outside"]


def rival_premiums(
    model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis, intervals: pd.DataFrame
) -> pd.DataFrame:
    """`intervals` has the net_premium, low and high of each of `policies`. One fit is replaced at a time."""
    rows = np.flatnonzero(intervals["low"].notna())
    if len(rows) > MOST_POLICIES:  # spread evenly over the ages, from the youngest to the oldest
        by_age = rows[np.argsort(intervals["age"].to_numpy()[rows], kind="stable")] if "age" in intervals else rows
        rows = np.sort(by_age[np.linspace(0, len(rows) - 1, MOST_POLICIES).astype(int)])
    policies, intervals = policies.iloc[rows], intervals.iloc[rows]
    shown = policies.rename(columns={name: f"{name}_given" for name in _OWN})
    shown = shown.assign(**{name: intervals[name].to_numpy() for name in ("net_premium", "low", "high")})
    parts = (each for name, rate in model.rates.items() for each in innermost(rate, name))
    fits = {part: name for name, part in reversed(list(parts)) if isinstance(part, Fit)}
    tables = []
    for fit, name in reversed(fits.items()):
        if not len(rows) or not fit.rejected:
            continue
        found = _priced(fit, model, contract, policies, basis)
        for law, (gap, premium) in found.items():
            change = np.divide(premium, shown["net_premium"].where(shown["net_premium"] != 0)) - 1
            outside = ((premium < shown["low"]) | (premium > shown["high"])) & (change.abs() > 1e-6)
            tables.append(
                shown.assign(fit=name, law=law, delta_aic=gap, rival_premium=premium, change=change, outside=outside)
            )
    columns = [*(name for name in shown if name not in _OWN), *_OWN]
    table = pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
    for name, beyond in table[table["outside"].astype(bool)].groupby("fit", sort=False):
        worst = beyond.loc[beyond["change"].abs().idxmax()]
        where = f" at age {worst['age']:.4g}" if "age" in worst else ""
        warn(
            f"{name}: the data rejects its law, and prefers {worst['law']}, which moves the premium{where} by "
            f"{worst['change']:+.1%}. That is outside the premium's interval, which takes the law to be right."
        )
    return table


def _priced(
    fit: Fit, model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis
) -> dict[str, tuple[float, np.ndarray]]:
    """The best rivals, each with its AIC less the fit's and its premiums."""
    rivals = fit.rivals()
    found: dict[str, tuple[float, np.ndarray]] = {}
    aic = compare_fits({"": fit, **rivals}).set_index("fit")["aic"]
    for law, gap in (aic - aic[""]).sort_values().items():
        if gap > -CLEARLY_BETTER or len(found) == RIVALS:
            break
        changed = model.mapped(lambda rate, rival=rivals[law]: rival if rate is fit else rate)  # type: ignore[misc]
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as given:
            try:
                premium = Valuation(changed, contract, policies, basis).net_premium
            except InputError:
                continue
        # A rival that turns or goes negative beyond the data is no guide to the price there.
        if not any(f"the {rivals[law].law}" in str(each.message) and fit.name in str(each.message) for each in given):
            found[law] = gap, premium
    return found
