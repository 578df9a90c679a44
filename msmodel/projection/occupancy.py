"""Where lives will be: the chance of each state through time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, require_kind
from msmodel.model import Basis, Contract, Model
from msmodel.model.fields import as_years
from msmodel.model.plan import Plan
from msmodel.model.policies import as_frame, read_book
from msmodel.projection.engines import engine_for
from msmodel.projection.portfolio import portfolio_totals
from msmodel.projection.tables import MOST_LISTED, as_step, by_policy
from msmodel.projection.views import ProjectionView


@dataclass(frozen=True, eq=False)
class Projection(ProjectionView):
    """`occupancy` has the columns policy, time (since issue), state and probability."""

    occupancy: pd.DataFrame
    states: tuple[str, ...]

    def __repr__(self) -> str:
        return repr(self.occupancy)


def project(
    model: Model,
    policies: pd.DataFrame,
    years: float | str | None = None,
    *,
    contract: Contract | None = None,
    basis: Basis | None = None,
    step: float | str = 1,
) -> Projection:
    """The probability of each state today and at every `step` since issue, for `years` or a contract's cover.

    It runs on the clock of `basis`, or else in continuous time.

    >>> model = Model({"alive -> dead": 0.1})
    >>> project(model, pd.DataFrame({"age": [40]}), years=1).occupancy.probability.round(4).tolist()
    [1.0, 0.0, 0.9048, 0.0952]
    """
    for given, kind in ((model, Model), (contract, Contract), (basis, Basis)):
        if given is not None or kind is Model:
            require_kind(given, kind, "a projection")
    frame, step = as_frame(policies), as_step(step)
    if years is None and contract is None and "term" not in frame:
        raise InputError("say how far to project: give years, a contract, or a term for each policy.")
    plan = Plan(model) if basis is None else Plan(model, basis=basis)
    book = read_book(frame, model.states, plan.variables, contract, None if years is None else as_years(years))
    if years is not None and as_years(years) == 0:
        raise InputError("years should be above 0.")
    if len(book) > MOST_LISTED:
        return Projection(portfolio_totals(plan, book, np.empty((len(book), 0)), step), model.states)
    profiles = engine_for(plan).profiles(plan, book, np.empty((len(book), 0)), 0, step)
    table = by_policy(profiles, lambda each: {"probability": each.probability}, book, model.states, years is not None)
    return Projection(table, model.states)


def transition_matrix(model: Model, age: float, years: float | str = 1, **other: Any) -> pd.DataFrame:
    """The probability of each state after `years`, from each state at `age`. `other` gives any further variables."""
    lives = pd.DataFrame({**other, "age": age, "state": model.states})
    last = project(model, lives, years, step=150).occupancy.groupby("policy").tail(len(model.states))
    matrix = last["probability"].to_numpy().reshape(len(model.states), -1)
    return pd.DataFrame(matrix, pd.Index(model.states, name="from"), pd.Index(model.states, name="to"))
