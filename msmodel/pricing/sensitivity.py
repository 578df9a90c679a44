"""How premiums and reserves move when an assumption does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats
from msmodel.pricing.valuation import Valuation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASE = "base"


@dataclass(frozen=True, eq=False)
class Scenario:
    """The parts of a valuation that differ from the base case."""

    model: Model | None = None
    contract: Contract | None = None
    policies: pd.DataFrame | None = None
    basis: Basis | None = None


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """`sensitivity` has a row for each scenario and policy, and `summary` one for each scenario, summed by count.

    change is the net premium's, as a fraction of the base. reserve is today's, on the premium of the base case.
    """

    sensitivity: pd.DataFrame
    summary: pd.DataFrame

    def plot(self) -> "Figure":
        from msmodel.pricing.plots import plot_tornado

        return plot_tornado(self.summary)

    def __repr__(self) -> str:
        return repr(self.summary)

    def _repr_html_(self) -> str:
        return self.summary.to_html(index=False)


def sensitivities(
    model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis, scenarios: Mapping[str, Scenario]
) -> Sensitivities:
    """Price the base case and each scenario."""
    if BASE in scenarios:
        raise InputError(f'"{BASE}" names the case with no change. Give the scenario another name.')
    base = Valuation(model, contract, policies, basis)
    tables, totals = [_compare(BASE, base, base)], []
    for name, each in scenarios.items():
        with located(f'sensitivity "{name}"'):
            lives, lender = (policies, base) if each.policies is None else (each.policies, None)
            changed = Valuation(each.model or model, each.contract or contract, lives, each.basis or basis, lender)
            tables.append(_compare(name, changed, base))
    for table in tables:
        totals.append(
            (table["scenario"].iloc[0], *(table.pop("count").to_numpy() @ table[["net_premium", "reserve"]].to_numpy()))
        )
    summary = pd.DataFrame(totals, columns=["scenario", "net_premium", "reserve"])
    premiums = summary["net_premium"].to_numpy()
    return Sensitivities(
        pd.concat(tables, ignore_index=True), summary.assign(change=relative_change(premiums, premiums[0]))
    )


def standard_scenarios(model: Model, basis: Basis) -> dict[str, Scenario]:
    """Each move's intensity 10% higher and lower, and interest one point higher and lower."""
    scenarios = {
        f"{move} {change:+.0%}": Scenario(model=model.scaled({move: 1 + change}))
        for move in model.rates
        for change in (0.1, -0.1)
    }
    for points in (1, -1):
        scenarios[f"Interest {points:+} point"] = Scenario(basis=basis.with_interest_shifted(points / 100))
    return scenarios


def _compare(name: str, changed: Valuation, base: Valuation) -> pd.DataFrame:
    if changed.book is not base.book and not np.array_equal(changed.book.ids, base.book.ids):
        raise InputError("its policies are not those of the base case. It may change their columns, but not their ids.")
    # A scenario that states another premium means that one to be charged.
    charged = np.where(np.isnan(changed.stated_premium), base.premium, changed.stated_premium)
    return pd.DataFrame(
        {
            "scenario": name,
            "policy": changed.frame["policy"],
            "single_premium": changed.benefits,
            "net_premium": changed.net_premium,
            "reserve": changed.reserve(charged),
            "change": relative_change(changed.net_premium, base.net_premium),
            **changed.std_errors,
            "count": changed.book.count,
        }
    )


def relative_change(new: Floats, old: Floats) -> Floats:
    """A fraction of the old value. There is none from 0 to anything else."""
    return np.divide(new - old, old, out=np.where(new == old, 0.0, np.nan), where=old != 0)
