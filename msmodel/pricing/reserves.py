"""Reserves in each state through time, with their spread."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodel.errors import warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats
from msmodel.pricing.premiums import with_expenses_if_reserved
from msmodel.pricing.views import ReservesView
from msmodel.projection import portfolio
from msmodel.projection.tables import as_step, by_policy, is_listed
from msmodel.projection.timeline import Profile


@dataclass(frozen=True, eq=False)
class Reserves(ReservesView):
    """`reserves` describes the future loss of a policy that is in each state, just before any payment due then.

    Its columns are policy, time (since issue), state, reserve (the mean), sd, skewness, and the probability of being
    in that state. Where it matters there is also the sojourn: 0, except in the policy's present stay.
    With expenses `in_reserves`, those at issue are taken as already paid.
    Above 200 policies, reserve and sd are those of all the lives expected in the state together.
    """

    reserves: pd.DataFrame
    states: tuple[str, ...]

    def __repr__(self) -> str:
        return repr(self.reserves)


def reserve(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    *,
    step: float | str = 1,
    listed: bool | None = None,
) -> Reserves:
    """Prospective reserves in each state, by Thiele's equation, on the premium that each policy pays.

    Args:
        model: the states and rates.
        contract: the premium and benefits.
        policies: a row for each, as for `price`.
        basis: the interest and the clock. Its expenses count only if they are `in_reserves`.
        step: the years between results, or text such as "1 month".
        listed: whether to list each policy, with `time` since issue, or give totals, with `time` from today. By
            default up to 200 policies are listed.

    Returns:
        `.reserves` has the mean, sd and skewness of the future loss, and the probability, by time and state.

    >>> cover = Contract(term=2, premium={"frequency": "single"}, benefits={"sum": {"at_end": "alive", "amount": 100}})
    >>> found = reserve(Model({"alive -> dead": 0}), cover, pd.DataFrame({"age": [40]}), Basis(interest=0.25))
    >>> found.reserves.query("state == 'alive'").reserve.round(6).tolist()
    [0.0, 80.0, 100.0]
    """
    valuation, step = with_expenses_if_reserved(model, contract, policies, basis), as_step(step)
    book, plan = valuation.book, valuation.plan
    if valuation.terms is None:
        weights = valuation.weights
        if basis.expenses.in_reserves is None and basis.expenses.describe() != "nothing":
            warn(
                "These reserves leave out the basis's expenses. To count them, set basis.expenses.in_reserves = true; "
                "to keep net reserves without this remark, false."
            )
    else:  # What is paid at issue is spent by the first reserve.
        plan, incomes = valuation.costs.plan, valuation.incomes(valuation.gross_premium)
        weights = -incomes @ np.equal.outer([line.stream for line in valuation.costs.lines], range(len(plan.streams)))
    if not is_listed(book, listed):
        return Reserves(portfolio.portfolio_totals(plan, book, weights, step), model.states)
    return Reserves(
        by_policy(portfolio.profiles(plan, book, weights, 3, step), _described, book, model.states), model.states
    )


def _described(profile: Profile) -> dict[str, Floats]:
    mean, variance, third = profile.moments
    sd = np.sqrt(variance)
    sampled = None if profile.lives is None else np.maximum(profile.lives * profile.probability, 1)
    return {
        **({} if profile.sojourn is None else {"sojourn": profile.sojourn.round(10)}),
        # A reserve of 0 by equivalence is left with rounding error, whose sign would show.
        "reserve": np.where(np.abs(mean) < 1e-10 * sd, 0, mean),
        **({} if sampled is None else {"reserve_std_error": sd / np.sqrt(sampled)}),
        "sd": sd,
        "skewness": third / np.where(sd > 0, sd, 1) ** 3,
        "probability": profile.probability,
    }
