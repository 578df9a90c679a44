"""Net premiums by the equivalence principle."""

from dataclasses import dataclass

import pandas as pd

from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation
from msmodel.pricing.views import PricesView


@dataclass(frozen=True, eq=False)
class Prices(PricesView):
    """`premiums` adds these to each policy's columns, all for one policy, whatever its count:

    single_premium, the expected present value of its benefits; premium_annuity, that of premiums of 1 a year;
    net_premium, a year; premium, as charged; and reserve, today. `by_benefit` splits the single premium.
    Simulated prices add single_premium_std_error and net_premium_std_error.
    """

    premiums: pd.DataFrame
    by_benefit: pd.DataFrame
    covariates: tuple[str, ...]

    def __repr__(self) -> str:
        return repr(self.premiums)


def with_expenses_if_reserved(model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis) -> Valuation:
    gross = isinstance(basis, Basis) and basis.expenses.in_reserves
    return Valuation(model, contract, policies, basis, terms=ProfitTerms() if gross else None)


def price(model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis) -> Prices:
    """Value every policy from its present state, and solve for its net premium.

    Args:
        model: the states and rates.
        contract: the premium and benefits.
        policies: a row for each. It needs `age` (today), and any column that a rate or amount reads. It may have
            `policy`, `count`, `term`, `premium`, `year`, and for a policy in force `time` since issue, `state` and
            `sojourn`.
        basis: the interest and the clock. Its expenses count only if they are `in_reserves`.

    Returns:
        `.premiums` has single_premium, premium_annuity, net_premium, premium and reserve beside each policy's
        columns, and `.by_benefit` splits the single premium.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> prices = price(Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), Basis(interest=0.03))
    >>> prices.premiums.net_premium.round(6).tolist()
    [20.0]
    """
    valuation = with_expenses_if_reserved(model, contract, policies, basis)
    premium = valuation.premium if valuation.terms is None else valuation.gross_premium
    results = {
        "single_premium": valuation.benefits,
        "premium_annuity": valuation.annuity,
        "net_premium": valuation.net_premium,
        "reserve": valuation.reserve(premium) if valuation.terms is None else valuation.best_estimate(premium),
        **valuation.std_errors,
    }
    for name in results.keys() & valuation.book.covariates.keys():
        raise InputError(f'the policies\' column "{name}" has the name of a result. Rename it.')
    # Results of an earlier run may come back as policies. They are kept apart, not overwritten.
    frame = valuation.frame.rename(columns={name: f"{name}_given" for name in results})
    names = [stream.benefit for stream in valuation.plan.streams]
    parts = {name: valuation.values[:, [each == name for each in names]].sum(axis=1) for name in contract.benefits}
    return Prices(
        premiums=pd.DataFrame({**frame, **results, "premium": premium.copy()}, copy=False),
        by_benefit=pd.DataFrame({"policy": frame["policy"].copy(), **parts}, copy=False),
        covariates=tuple(name for name in valuation.book.covariates if name in frame),
    )
