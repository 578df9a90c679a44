"""Where lives will be: the chance of each state through time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, require_kind
from msmodel.model import Basis, Contract, Model
from msmodel.model.fields import as_years
from msmodel.model.plan import Plan
from msmodel.model.policies import as_frame
from msmodel.model.watch import note_valued
from msmodel.projection import portfolio
from msmodel.projection.tables import as_step, by_policy, is_listed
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
    listed: bool | None = None,
) -> Projection:
    """The probability of each state today and at every `step` since issue, for `years` or a contract's cover.

    Args:
        model: the states and rates.
        policies: a row for each, as for `price`.
        years: how far to project.
        contract: gives the term, in place of `years`.
        basis: gives the clock. Without one, time is continuous.
        step: the years between results, or text such as "1 month".
        listed: whether to list each policy, with `time` since issue, or give totals, with `time` from today. By
            default up to 200 policies are listed.

    Returns:
        `.occupancy` has the columns policy, time, state and probability. Totals add `lives`.

    >>> model = Model({"alive -> dead": 0.1})
    >>> project(model, pd.DataFrame({"age": [40]}), years=1).occupancy.probability.round(4).tolist()
    [1.0, 0.0, 0.9048, 0.0952]
    """
    for given, kind in ((model, Model), (contract, Contract), (basis, Basis)):
        if given is not None or kind is Model:
            require_kind(given, kind, "a projection")
    note_valued(model, contract, basis)
    frame, step = as_frame(policies), as_step(step)
    if years is None and contract is None and "term" not in frame:
        raise InputError("say how far to project: give years, a contract, or a term for each policy.")
    plan = Plan(model) if basis is None else Plan(model, basis=basis)
    book = plan.read(frame, contract, None if years is None else as_years(years))
    if years is not None and as_years(years) == 0:
        raise InputError("years should be above 0.")
    if not is_listed(book, listed):
        return Projection(portfolio.portfolio_totals(plan, book, np.empty((len(book), 0)), step), model.states)
    profiles = portfolio.profiles(plan, book, np.empty((len(book), 0)), 0, step)
    table = by_policy(profiles, lambda each: {"probability": each.probability}, book, model.states, years is not None)
    return Projection(table, model.states)


def transition_matrix(model: Model, age: float, years: float | str = 1, **other: Any) -> pd.DataFrame:
    """The probability of each state after `years`, from each state at `age`.

    Args:
        model: the states and rates.
        age: the age at the start.
        years: the length of the period.
        **other: any further variables that the rates read.

    Returns:
        A square table, from the states in its rows to those in its columns.

    >>> float(transition_matrix(Model({"alive -> dead": 0.1}), age=40).loc["alive", "dead"].round(4))
    0.0952
    """
    lives = pd.DataFrame({**other, "age": age, "state": model.states})
    last = project(model, lives, years, step=150, listed=True).occupancy.groupby("policy").tail(len(model.states))
    matrix = last["probability"].to_numpy().reshape(len(model.states), -1)
    return pd.DataFrame(matrix, pd.Index(model.states, name="from"), pd.Index(model.states, name="to"))
