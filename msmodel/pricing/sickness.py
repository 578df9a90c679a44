"""One annuity benefit in the two traditional forms: inception-annuity and Manchester Unity."""

from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.model import Basis, Contract, Formula, Model
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.formula import as_rate
from msmodel.model.moves import move_name
from msmodel.pricing.premiums import price
from msmodel.pricing.valuation import Valuation


def sickness_table(model: Model, contract: Contract, policy: pd.DataFrame, basis: Basis, benefit: str) -> pd.DataFrame:
    """For one new policy and one continuous annuity, a row for each policy year.

    exposed is the expected time in states that can still be left. Per year exposed, inception_rate counts claims that
    outlast the deferred period, and weeks_paid is the Manchester Unity rate. claim_annuity values one claim that starts
    in mid-year. cost is today's value of the year's payments, and sums to the benefit's single premium.
    cost_by_inception is today's value of the claims that start in the year, and sums to nearly the same.
    """
    if benefit not in contract.benefits:
        raise InputError(f'"{benefit}" names no benefit. {suggest(benefit, contract.benefits)}')
    terms, book = contract.benefits[benefit], Valuation(model, contract, policy, basis).book
    if (
        len(terms.while_in) != 1
        or terms.while_in[0] not in model.states
        or terms.linked
        or terms.frequency != "continuous"
    ):
        raise InputError(f'"{benefit}" must be paid continuously in one state, and not be linked, to take these forms.')
    if basis.step or terms.lifetime_limit:
        raise InputError("these figures need the continuous clock, and a benefit with no lifetime limit.")
    (state,) = terms.while_in
    if len(book) != 1 or book.start[0] > 0 or model.states[book.state[0]] == state:
        raise InputError("these figures describe one new policy that is not in claim.")
    edges = np.append(np.arange(book.end[0] - 1e-9), book.end[0])
    policy = pd.DataFrame(policy).assign(term=book.end[0], premium=0.0)
    window: dict[str, Any] = {"while_in": state, "deferred": terms.deferred, "limit": terms.limit}

    def by_year(interest: Basis, amount: Any = 1.0, lag: float = 0, **trigger: Any) -> np.ndarray:
        benefits = {
            str(year): {
                **trigger,
                "amount": Formula("amount * (low <= time < high)", {"amount": amount, "low": low, "high": high}),
            }
            for year, (low, high) in enumerate(zip(edges[:-1] - lag, edges[1:] - lag, strict=True))
        }
        return price(model, Contract(benefits=benefits), policy, interest).by_benefit.iloc[0, 1:].to_numpy(float)

    undiscounted = Basis(interest=0)
    exposed = by_year(undiscounted, while_in=list({source for source, _ in model.moves} | {state}))
    claims = by_year(undiscounted, lag=terms.deferred, on=f"* -> {state}", survival=terms.deferred, unless=model.states)
    amount = Formula("scale * shape", dict(zip(("scale", "shape"), terms.escalated, strict=True)))
    # No claim starts before the first deferred period is over.
    middle = (np.clip(terms.deferred, edges[:-1], edges[1:] - 1e-6) + edges[1:]) / 2
    annuity = _claim_annuities(model, state, {**window, "amount": amount}, policy, basis, middle)
    return pd.DataFrame(
        {
            "time": edges[:-1],
            "age": book.issue_age[0] + edges[:-1],
            "exposed": exposed,
            "inception_rate": claims / np.where(exposed > 0, exposed, 1),
            "claim_annuity": annuity,
            "weeks_paid": by_year(undiscounted, **window) / np.where(exposed > 0, exposed, 1) * DAYS_IN_YEAR / 7,
            "cost": by_year(basis, amount, **window),
            "cost_by_inception": claims * annuity * basis.discount(middle),
        }
    )


def _claim_annuities(
    model: Model, state: str, benefit: dict[str, Any], policy: pd.DataFrame, basis: Basis, times: np.ndarray
) -> np.ndarray:
    """The value, as payment starts at each time, of that one claim."""
    exits = {
        name: rate for (name, rate), move in zip(model.rates.items(), model.moves, strict=True) if move[0] == state
    }
    alone = Model(exits or {move_name(state, next(each for each in model.states if each != state)): 0})
    claims = policy.iloc[[0] * len(times)].assign(policy=times, time=times, state=state, sojourn=benefit["deferred"])
    for clock in {"age", "year"}.intersection(claims):
        claims[clock] += times
    # Discounting goes into the amount, since a yield curve runs from issue and not from the start of each claim.
    valued = Formula(
        "amount * today", {"amount": benefit["amount"], "today": as_rate(lambda time: basis.discount(time))}
    )
    contract = Contract(benefits={"claim": {**benefit, "amount": valued}})
    return price(alone, contract, claims, Basis(interest=0)).premiums["single_premium"].to_numpy() / basis.discount(
        times
    )
