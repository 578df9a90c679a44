"""Net premiums by the equivalence principle."""

from dataclasses import dataclass

import pandas as pd

from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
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


def price(model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis) -> Prices:
    """Value every policy from its present state, and solve for its net premium.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> prices = price(Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), Basis(interest=0.03))
    >>> prices.premiums.net_premium.round(6).tolist()
    [20.0]
    """
    valuation = Valuation(model, contract, policies, basis)
    results = {
        "single_premium": valuation.benefits,
        "premium_annuity": valuation.annuity,
        "net_premium": valuation.net_premium,
        "reserve": valuation.reserve(valuation.premium),
        **valuation.std_errors,
    }
    for name in results.keys() & valuation.book.covariates.keys():
        raise InputError(f'the policies\' column "{name}" has the name of a result. Rename it.')
    # Results of an earlier run may come back as policies. They are kept apart, not overwritten.
    frame = valuation.frame.rename(columns={name: f"{name}_given" for name in results})
    names = [stream.benefit for stream in valuation.plan.streams]
    parts = {name: valuation.values[:, [each == name for each in names]].sum(axis=1) for name in contract.benefits}
    return Prices(
        premiums=pd.DataFrame({**frame, **results, "premium": valuation.premium.copy()}, copy=False),
        by_benefit=pd.DataFrame({"policy": frame["policy"].copy(), **parts}, copy=False),
        covariates=tuple(name for name in valuation.book.covariates if name in frame),
    )
