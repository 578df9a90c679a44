"""Reserves in each state through time, with their spread."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats
from msmodel.pricing.valuation import Valuation
from msmodel.pricing.views import ReservesView
from msmodel.projection.portfolio import portfolio_totals
from msmodel.projection.tables import MOST_LISTED, as_step, by_policy
from msmodel.projection.timeline import Profile


@dataclass(frozen=True, eq=False)
class Reserves(ReservesView):
    """`reserves` describes the future loss of a policy that is in each state, just before any payment due then.

    Its columns are policy, time (since issue), state, reserve (the mean), sd, skewness, and the probability of being
    in that state. Where it matters there is also the sojourn: 0, except in the policy's present stay.
    Above 200 policies, reserve and sd are those of all the lives expected in the state together.
    """

    reserves: pd.DataFrame
    states: tuple[str, ...]

    def __repr__(self) -> str:
        return repr(self.reserves)


def reserve(
    model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis, *, step: float | str = 1
) -> Reserves:
    """Prospective reserves today and at every `step` since issue, on the premium that each policy pays."""
    valuation, step = Valuation(model, contract, policies, basis), as_step(step)
    book = valuation.book
    if len(book) > MOST_LISTED:
        return Reserves(portfolio_totals(valuation.plan, book, valuation.weights, step), model.states)
    profiles = valuation.engine.profiles(valuation.plan, book, valuation.weights, 3, step)
    return Reserves(by_policy(profiles, _described, book, model.states), model.states)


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
