"""How premiums, reserves, the best estimate and profit move when an assumption does."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, ModelWarning, located, warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats
from msmodel.pricing.profit import Profits, ProfitTerms, profit_test
from msmodel.pricing.valuation import Valuation
from msmodel.pricing.values import charged_premium
from msmodel.pricing.variations import with_experience_changed, with_reserving_held
from msmodel.pricing.views import SensitivitiesView

BASE = "base"
_MOST_PLAIN_ROWS = 1_000_000
_AMOUNTS = ("reserve", "best_estimate", "npv")  # Their changes are amounts, since they may be 0 or of either sign.


@dataclass(frozen=True, eq=False)
class Scenario:
    """The parts of a valuation that differ from the base case.

    Without `terms` of its own, its profit test keeps the base case's terms and reserving basis.
    """

    model: Model | None = None
    contract: Contract | None = None
    policies: pd.DataFrame | None = None
    basis: Basis | None = None
    terms: ProfitTerms | None = None


class _StandardScenario(Scenario):
    """Nobody chose it, so it draws no remark if it changes nothing."""


@dataclass(frozen=True, eq=False)
class Sensitivities(SensitivitiesView):
    """`sensitivity` has a row for each scenario and policy, and `summary` one for each scenario, summed by count.

    change is the net premium's, as a fraction of the base. In `summary` it is that of the `repriced` policies alone: a
    policy in force keeps a premium that is stated for it. reserve, best_estimate and npv, the value of profits, are
    today's, on the premiums of the base case, and their changes are amounts.
    Above a million rows, scenario and policy are categorical.
    """

    sensitivity: pd.DataFrame
    summary: pd.DataFrame
    repriced: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))

    def __repr__(self) -> str:
        return repr(self.summary)


def sensitivities(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    scenarios: Mapping[str, Scenario],
    *,
    terms: ProfitTerms | None = None,
    profit: bool = True,
) -> Sensitivities:
    """Value the base case and each scenario.

    `model`, `contract`, `policies` and `basis` are as for `price`. `scenarios` maps names to what each changes, as
    `study.scenarios` and `standard_scenarios` do. With `terms`, such as `study.profit`, the best estimate bears
    commission and reinsurance, and each scenario is profit tested too, unless `profit` is false.

    >>> model, basis = Model({"alive -> dead": 0.02}), Basis(interest=0.03)
    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> worse = {"Worse": Scenario(model=model.scaled({"alive -> dead": 1.5}))}
    >>> sensitivities(model, cover, pd.DataFrame({"age": [40]}), basis, worse).summary.change.round(6).tolist()
    [0.0, 0.5]
    """
    if BASE in scenarios:
        raise InputError(f'"{BASE}" names the case with no change. Give the scenario another name.')
    # With no costs anywhere the best estimate is the reserve, and needs no work of its own.
    bases = [basis, *(each.basis for each in scenarios.values() if each.basis)]
    costed = terms is not None or any(each.expenses.model_fields_set for each in bases if isinstance(each, Basis))
    costs = terms or (ProfitTerms() if costed else None)
    base = Valuation(model, contract, policies, basis, terms=costs)
    names, size, repriced = [BASE, *scenarios], len(base.book), is_repriced(base)
    profits = _Profits(base, contract, terms) if profit and terms is not None else None
    premium = base.premium if costs is None else charged_premium(base, terms)
    totals: list[dict[str, float]] = []
    # Filled in place: joining a table for each scenario would double the memory that a large book needs.
    columns: defaultdict[str, Floats] = defaultdict(lambda: np.full(len(names) * size, np.nan))

    def add(changed: Valuation, npv: float | None) -> bool:
        results, first, count = _compare(changed, base, premium), len(totals) * size, changed.book.count
        for name, values in results.items():
            columns[name][first : first + size] = values
        sums = {name: float(count @ results[name]) for name in ("net_premium", *_AMOUNTS) if name in results}
        new = {"repriced": float(count[repriced] @ results["net_premium"][repriced])}
        totals.append(sums | new | ({} if npv is None else {"npv": npv}))
        return any(not np.array_equal(each, columns[name][:size], equal_nan=True) for name, each in results.items())

    add(base, profits.base if profits else None)
    for name, each in scenarios.items():
        with located(f'sensitivity "{name}"'):
            lives, lender = (policies, base) if each.policies is None else (each.policies, None)
            cover, own = each.contract or contract, each.terms if terms and each.terms else costs
            changed = Valuation(each.model or model, cover, lives, each.basis or basis, lender, own, watched=False)
            _check_same_policies(changed, base)
            moved = add(changed, profits.under(changed, cover, each.terms) if profits else None)
        if not isinstance(each, _StandardScenario):
            _remark(f'The sensitivity "{name}"', changed, base, moved, totals[-1], totals[0])
    labels = {
        "scenario": _repeated(pd.Index(names), np.repeat(np.arange(len(names), dtype=np.int32), size)),
        "policy": _repeated(pd.Index(base.frame["policy"]), np.tile(np.arange(size, dtype=np.int32), len(names))),
    }
    return Sensitivities(pd.DataFrame({**labels, **columns}, copy=False), _summary(names, totals, repriced), repriced)


def standard_scenarios(model: Model, basis: Basis, terms: ProfitTerms | None = None) -> dict[str, Scenario]:
    """Scenarios by name: each move of `model` 10% higher and lower, and the interest of `basis` a point each way.

    Give the `terms` of a profit test, so that the changes also reach an experience basis that states its own rates.

    >>> list(standard_scenarios(Model({"alive -> dead": 0.02}), Basis(interest=0.03)))
    ['alive -> dead +10%', 'alive -> dead -10%', 'Interest +1 point', 'Interest -1 point']
    """
    held = terms and with_reserving_held(terms, terms, model, basis)
    scenarios: dict[str, Scenario] = {}
    for move in model.rates:
        for change in (0.1, -0.1):
            scale = {move: 1 + change}
            borne = held and with_experience_changed(held, model, basis, scale)
            scenarios[f"{move} {change:+.0%}"] = _StandardScenario(model=model.scaled(scale), terms=borne)
    for points in (1, -1):
        borne = held and with_experience_changed(held, model, basis, shift=points / 100)
        shifted = basis.with_interest_shifted(points / 100)
        scenarios[f"Interest {points:+} point"] = _StandardScenario(basis=shifted, terms=borne)
    return scenarios


class _Profits:
    """The value of profits if a scenario comes true once the premiums and the reserving basis are set."""

    def __init__(self, base: Valuation, contract: Contract, terms: ProfitTerms) -> None:
        self._valuation, self._terms = base, terms
        with located("profit"):
            found = _tested(base.plan.model, contract, base.frame, base.plan.basis, terms)
        self.base = float(found.portfolio["npv"])
        self._rows = pd.Index(base.frame["policy"]).get_indexer(found.summary["policy"])
        self._premium = found.summary["premium"].to_numpy()
        self._sampled = {"count": found.summary["stands_for"].to_numpy()} if "stands_for" in found.summary else {}

    def under(self, changed: Valuation, contract: Contract, terms: ProfitTerms | None) -> float:
        base, model = self._valuation, changed.plan.model
        terms = terms or with_reserving_held(self._terms, self._terms, base.plan.model, base.plan.basis, model)
        stated = changed.written_premium[self._rows]
        policies = changed.frame.iloc[self._rows].assign(
            premium=np.where(np.isnan(stated), self._premium, stated), **self._sampled
        )
        terms = terms.model_copy(update={"target": None, "most_tested": np.inf})
        return float(_tested(model, contract, policies, changed.plan.basis, terms).portfolio["npv"])


def _tested(model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis, terms: ProfitTerms) -> Profits:
    with warnings.catch_warnings():  # Sensitivities show no rate of return.
        warnings.filterwarnings("ignore", "The return of .* is not unique", ModelWarning)
        return profit_test(model, contract, policies, basis, terms)


def is_repriced(valuation: Valuation) -> NDArray[np.bool_]:
    """Whether each policy's net premium is solved for, and so can move."""
    return np.isnan(valuation.written_premium) | ((valuation.book.start <= 0) & (valuation.annuity > 0))


def _check_same_policies(changed: Valuation, base: Valuation) -> None:
    if changed.book is not base.book and not np.array_equal(changed.book.ids, base.book.ids):
        raise InputError("its policies are not those of the base case. It may change their columns, but not their ids.")


def _compare(changed: Valuation, base: Valuation, premium: Floats) -> dict[str, Floats]:
    def charged(unless_stated: Floats) -> Floats:
        """A scenario that states another premium means that one to be charged."""
        return np.where(np.isnan(changed.written_premium), unless_stated, changed.written_premium)

    reserve = changed.reserve(charged(base.premium))
    return {
        "single_premium": changed.benefits,
        "net_premium": changed.net_premium,
        "reserve": reserve,
        "change": relative_change(changed.net_premium, base.net_premium),
        "best_estimate": reserve if base.terms is None else changed.best_estimate(charged(premium)),
        **changed.std_errors,
    }


def _summary(names: list[str], totals: list[dict[str, float]], repriced: NDArray[np.bool_]) -> pd.DataFrame:
    table = pd.DataFrame(totals)
    premiums = table.pop("repriced").to_numpy()
    table.insert(0, "scenario", names)
    table.insert(3, "change", relative_change(premiums, premiums[0]) if repriced.any() else np.nan)
    for name in table.columns.intersection(_AMOUNTS):
        table[f"{name}_change"] = table[name] - table[name].iloc[0]
    return table


def _remark(
    subject: str, changed: Valuation, base: Valuation, moved: bool, new: dict[str, float], old: dict[str, float]
) -> None:
    same = {name for name in old if np.isclose(new[name], old[name], rtol=1e-12, atol=1e-9)}
    if warn_if_overruled(subject, changed, base):
        return
    if not moved and same == old.keys():
        warn(f"{subject} changes no result. Check that what it changes applies to these policies and their ages.")
    elif "npv" in same and "reserve" not in same:
        warn(f"{subject} moves no profit. Check whether the experience basis states its own value of what it changes.")


def warn_if_overruled(subject: str, changed: Valuation, base: Valuation) -> bool:
    """Say so if a change to the contract misses policies that have a value of their own."""
    keys = {"term": lambda each: (each.term, each.to_age), "premium": lambda each: each.premium.amount}
    found = False
    for column, read in keys.items():
        differs = column in changed.frame and repr(read(changed.contract)) != repr(read(base.contract))
        if differs and (own := int(changed.frame[column].notna().sum())):
            some = "every policy has" if own == len(changed.frame) else f"{own:,} of the policies have"
            warn(
                f'{subject} changes the contract\'s {column}, but {some} a column "{column}", which takes precedence. '
                f"Change policies.{column} instead."
            )
            found = True
    return found


def _repeated(labels: pd.Index, codes: np.ndarray) -> pd.Categorical | pd.Index:
    return pd.Categorical.from_codes(codes, labels) if len(codes) > _MOST_PLAIN_ROWS else labels.take(codes)


def relative_change(new: Floats, old: Floats) -> Floats:
    """A fraction of the old value. There is none from 0 to anything else."""
    return np.divide(new - old, old, out=np.where(new == old, 0.0, np.nan), where=old != 0)
