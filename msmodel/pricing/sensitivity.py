"""How premiums and reserves move when an assumption does."""

from collections import defaultdict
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
_MOST_PLAIN_ROWS = 1_000_000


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
    Above a million rows, scenario and policy are categorical.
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
    names, size = [BASE, *scenarios], len(base.book)
    totals: list[list[float]] = []
    # Filled in place: joining a table for each scenario would double the memory that a large book needs.
    columns: defaultdict[str, Floats] = defaultdict(lambda: np.full(len(names) * size, np.nan))

    def add(changed: Valuation) -> None:
        results, first = _compare(changed, base), len(totals) * size
        for name, values in results.items():
            columns[name][first : first + size] = values
        totals.append([float(changed.book.count @ results[name]) for name in ("net_premium", "reserve")])

    add(base)
    for name, each in scenarios.items():
        with located(f'sensitivity "{name}"'):
            lives, lender = (policies, base) if each.policies is None else (each.policies, None)
            add(Valuation(each.model or model, each.contract or contract, lives, each.basis or basis, lender))
    labels = {
        "scenario": _repeated(pd.Index(names), np.repeat(np.arange(len(names), dtype=np.int32), size)),
        "policy": _repeated(pd.Index(base.frame["policy"]), np.tile(np.arange(size, dtype=np.int32), len(names))),
    }
    premiums, reserves = np.transpose(totals)
    summary = {"net_premium": premiums, "reserve": reserves, "change": relative_change(premiums, premiums[0])}
    return Sensitivities(pd.DataFrame({**labels, **columns}, copy=False), pd.DataFrame({"scenario": names, **summary}))


def _repeated(labels: pd.Index, codes: np.ndarray) -> pd.Categorical | pd.Index:
    return pd.Categorical.from_codes(codes, labels) if len(codes) > _MOST_PLAIN_ROWS else labels.take(codes)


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


def _compare(changed: Valuation, base: Valuation) -> dict[str, Floats]:
    if changed.book is not base.book and not np.array_equal(changed.book.ids, base.book.ids):
        raise InputError("its policies are not those of the base case. It may change their columns, but not their ids.")
    # A scenario that states another premium means that one to be charged.
    charged = np.where(np.isnan(changed.stated_premium), base.premium, changed.stated_premium)
    return {
        "single_premium": changed.benefits,
        "net_premium": changed.net_premium,
        "reserve": changed.reserve(charged),
        "change": relative_change(changed.net_premium, base.net_premium),
        **changed.std_errors,
    }


def relative_change(new: Floats, old: Floats) -> Floats:
    """A fraction of the old value. There is none from 0 to anything else."""
    return np.divide(new - old, old, out=np.where(new == old, 0.0, np.nan), where=old != 0)
