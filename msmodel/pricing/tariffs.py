"""Tables of premium rates for each 1,000 of cover."""

from collections.abc import Mapping
from math import prod
from typing import Any, Literal

import numpy as np
import pandas as pd

from msmodel.errors import InputError, require_kind, suggest
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation, rounded
from msmodel.pricing.values import charged_premium

MOST_RATES = 10_000_000
_OF_ONE_POLICY = ("policy", "count", "premium")


def premium_rates(
    model: Model,
    contract: Contract,
    factors: Mapping[str, Any] | pd.DataFrame,
    basis: Basis,
    terms: ProfitTerms | Mapping[str, Any] | None = None,
    *,
    cover: str | float = "sum_assured",
    per: float = 1000,
    multiple: float | None = None,
    each: Literal["year", "instalment"] = "year",
    decimals: int | None = None,
    across: str | None = None,
) -> pd.DataFrame:
    """The premium of a new policy for each 1,000 of cover, by any rating factors.

    Args:
        model: the states and rates.
        contract: the benefits, and how premiums are paid. Any premium that it states is set aside.
        factors: columns of the policies. Lists are crossed, and a single value applies to all. It needs `age`, and a
            typical size of cover, over which fixed expenses are spread. A DataFrame gives the rows themselves.
        basis: the interest, clock and expenses.
        terms: `study.profit`, or the keys of `[profit]`, for gross rates that meet its target or else break even. Any
            policy fee is charged on top. Without terms the rates are net.
        cover: the column that holds the size of cover, or the size itself if the contract fixes it.
        per: the amount of cover that a rate is for.
        multiple: a factor on every rate. For net rates it is by default the contract's `net_multiple`.
        each: whether a rate is for a "year" (the first, if premiums rise) or for one "instalment".
        decimals: the places to which rates are rounded, with halves going up.
        across: a factor whose values head the columns. By default the table is long.

    Returns:
        `issue_age`, the other factors that vary, and `rate`. Saved with `index=False`, it reads back as a table that
        `holds = "value"`. A wide one also needs `across`, and its factors listed in `keys`.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": "sum_assured"}})
    >>> model = Model({"alive -> dead": "0.0001 * issue_age * (1 + smoker)"})
    >>> factors = {"age": [30, 40], "smoker": [0, 1], "sum_assured": 100_000}
    >>> premium_rates(model, cover, factors, Basis(interest=0.03), multiple=1.25, decimals=2, across="smoker")
       issue_age     0     1
    0         30  3.75   7.5
    1         40  5.00  10.0
    """
    require_kind(contract, Contract, "a table of rates")
    if each not in ("year", "instalment"):
        raise InputError(f'each is "year" or "instalment", not "{each}".')
    if multiple is None:
        multiple = (contract.premium.net_multiple if terms is None else None) or 1
    if not (0 < per < np.inf and 0 < multiple < np.inf):
        raise InputError("per and multiple should be above 0.")
    policies = _policies(factors)
    keys = ["age", *(name for name in policies if name != "age" and (policies[name].nunique() > 1 or name == across))]
    if across is not None and (across := "age" if across == "issue_age" else across) not in keys:
        raise InputError(f'across: "{across}" is no factor. {suggest(across, policies.columns)}')
    if across is not None and len(keys) == 1:
        raise InputError("across needs another factor to run down the table.")

    given = terms if terms is None or isinstance(terms, ProfitTerms) else ProfitTerms.parse(terms)
    valuation = Valuation(model, _unpriced(contract), policies, basis, terms=given)
    valuation.book.refuse(~valuation.book.running, f"at age {policies['age'].max():g} there is no cover to price.")
    sizes = _sizes(valuation, policies, cover)
    premium = valuation.net_premium if given is None else charged_premium(valuation, given)
    rates: Floats = premium * multiple * per / sizes / (_instalments(valuation) if each == "instalment" else 1)
    if decimals is not None:
        rates = rounded(rates, np.array(10.0**-decimals)).round(max(decimals, 0))
    table = policies[keys].assign(rate=rates)
    if across is not None:
        table = table.pivot(index=[key for key in keys if key != across], columns=across, values="rate")
        table = table[policies[across].unique()].rename_axis(columns=None).reset_index()
    return table.rename(columns={"age": "issue_age"})  # In a table, "age" would be the age attained.


def _policies(factors: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    if not isinstance(factors, pd.DataFrame):
        if not isinstance(factors, Mapping):
            raise InputError('factors should be like {"age": range(20, 61), "sum_assured": 100_000}.')
        lists = {name: list(each) if pd.api.types.is_list_like(each) else [each] for name, each in factors.items()}
        if not 0 < (size := prod(map(len, lists.values()))) <= MOST_RATES or not lists:
            raise InputError(f"the factors make {size * bool(lists):,} rates. A table has from 1 to {MOST_RATES:,}.")
        factors = pd.MultiIndex.from_product(list(lists.values()), names=list(lists)).to_frame(index=False)
    if "time" in factors and (factors["time"] != 0).any():
        raise InputError("rates are for new policies. Give ages at issue, and no time.")
    if "rate" in factors:
        raise InputError('the factor "rate" has the name of the result. Rename it.')
    policies = factors.drop(columns=list(_OF_ONE_POLICY), errors="ignore")
    if "issue_age" in policies:
        policies = policies.drop(columns="age", errors="ignore").rename(columns={"issue_age": "age"})
    if "age" not in policies:
        raise InputError('the factors need the age at issue, as in "age": range(20, 61).')
    return policies.drop_duplicates(ignore_index=True)


def _unpriced(contract: Contract) -> Contract:
    if (amount := contract.premium.amount) is not None and amount.factors()[1].variables:
        raise InputError(f"the premium {amount.describe()} changes over the term, so no one rate gives it. Remove it.")
    return contract.with_terms({(None, key): None for key in ("amount", "net_multiple", "rounded")})


def _sizes(valuation: Valuation, policies: pd.DataFrame, cover: str | float) -> Floats:
    if isinstance(cover, str) and cover not in valuation.plan.variables:
        columns = sorted(valuation.plan.variables.intersection(policies.columns))
        raise InputError(
            f'cover: no benefit reads "{cover}". Name the column that sizes the cover, or give its amount, as in '
            f"cover=100_000. {suggest(cover, columns)}"
        )
    sizes = np.asarray(pd.to_numeric(policies[cover], errors="coerce") if isinstance(cover, str) else cover, float)
    if not (sizes > 0).all():
        raise InputError("every size of cover should be above 0.")
    return sizes


def _instalments(valuation: Valuation) -> Floats:
    counts = np.zeros(len(valuation.book))
    for rows, plan in valuation.plan.split(valuation.book, by_term=False):
        counts[rows] = max(stream.per_year for stream in plan.streams if stream.benefit is None)
    if not counts.all():
        raise InputError('a continuous premium has no instalments. Give it a frequency, or use each="year".')
    return counts
