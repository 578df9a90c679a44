"""One annuity benefit in the two traditional forms: inception-annuity and Manchester Unity."""

from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.model import Basis, Contract, Formula, Model
from msmodel.model.contract import PAYMENTS_A_YEAR, Benefit
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.formula import as_rate, product
from msmodel.model.moves import move_name, select_states
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import CLAIM_TIME, Floats
from msmodel.model.streams import ONE
from msmodel.pricing.premiums import price
from msmodel.pricing.valuation import Valuation

_MOMENT = 1e-6


def sickness_table(model: Model, contract: Contract, policy: pd.DataFrame, basis: Basis, benefit: str) -> pd.DataFrame:
    """One annuity of one new policy, by policy year, in the inception-annuity and Manchester Unity forms.

    Args:
        model: the states and rates.
        contract: the contract that holds the annuity. Its claims may not be linked, share a lifetime limit, or run on
            past the term.
        policy: one row, as for `price`, for a new policy that is not yet in claim.
        basis: the interest and the clock.
        benefit: the annuity's name.

    Returns:
        A row for each year. `exposed` is the expected time in states that can still be left. Per year exposed,
        `inception_rate` counts claims that outlast the deferred period, and `weeks_paid` is the Manchester Unity rate.
        `claim_annuity` values one claim that starts in mid-year. `cost` is today's value of the year's payments, and
        sums to the benefit's single premium. `cost_by_inception` is today's value of the claims that start in the
        year, and sums to nearly the same.

    >>> model = Model({"well -> sick": 0.1, "sick -> well": 2})
    >>> cover = Contract(term=2, benefits={"income": {"while_in": "sick", "amount": 1000, "deferred": "13 weeks"}})
    >>> found = sickness_table(model, cover, pd.DataFrame({"age": [40]}), Basis(interest=0.03), "income")
    >>> found.inception_rate.round(3).tolist()
    [0.045, 0.058]
    """
    terms, valuation = _alone(model, contract, policy, basis, benefit)
    book, states = valuation.book, [model.states[each] for each in select_states(terms.while_in, model.states)]
    if len(book) != 1 or book.start[0] > 0 or book.delay[0] > 0 or model.states[book.state[0]] in states:
        raise InputError(f'these figures describe one new policy that is not yet receiving "{benefit}".')
    edges = np.append(np.arange(book.end[0] - SAME_TIME), book.end[0])
    policy = valuation.frame.assign(term=book.end[0], premium=0.0)
    undiscounted = basis.model_copy(update={"interest": 0.0})

    def by_year(interest: Basis, amount: Any = 1.0, lag: float = 0, **trigger: Any) -> Floats:
        years = zip(edges[:-1] - lag, edges[1:] - lag, strict=True)
        amounts = (Formula("amount * (a <= time < b)", {"amount": amount, "a": a, "b": b}) for a, b in years)
        parts = Contract(benefits={str(year): {**trigger, "amount": each} for year, each in enumerate(amounts)})
        return price(model, parts, policy, interest).by_benefit.iloc[0, 1:].to_numpy(float)

    exposed = by_year(undiscounted, while_in=sorted({source for source, _ in model.moves}.union(states)))
    window: dict[str, Any] = {"while_in": states, "deferred": terms.deferred, "limit": terms.limit}
    amount = product(terms.amount, terms.growth(CLAIM_TIME if len(states) > 1 else "sojourn") or ONE)
    paid = {**window, "amount": amount, **{key: getattr(terms, key) for key in ("frequency", "timing", "whole_steps")}}
    # An instalment in arrears on an anniversary belongs to the year that it closes.
    cost = by_year(basis, lag=-_MOMENT * (terms.timing == "arrears"), waiting=terms.waiting, **paid)
    # Paid for the first instant of a claim, this counts the claims.
    instant = basis.step or _MOMENT
    first = {**window, "limit": instant, "amount": 1 / instant}
    onsets = _onsets(edges, terms, basis.step)
    claims: Floats = np.zeros(len(onsets))
    value = np.zeros(len(onsets))
    for state in states:
        if moves := [move_name(*move) for move in model.moves if move[1] == state and move[0] not in states]:
            entries = (
                by_year(undiscounted, lag=terms.deferred, on=moves, waiting=terms.waiting) if len(states) > 1 else 1
            )
            value += entries * _one_claim(model, state, paid, policy, undiscounted, onsets, basis)
            lasts = _one_claim(model, state, first, policy, undiscounted, onsets, undiscounted) if terms.deferred else 1
            claims += entries * lasts
    today = np.divide(value, claims, out=np.zeros(len(value)), where=claims > 0)
    if basis.step or len(states) == 1:  # These can be counted exactly, and not as if all began in mid-year.
        claims = by_year(undiscounted, waiting=terms.waiting, **first)
    lives = np.where(exposed > 0, exposed, 1)
    return pd.DataFrame(
        {
            "time": edges[:-1],
            "age": book.issue_age[0] + edges[:-1],
            "exposed": exposed,
            "inception_rate": claims / lives,
            "claim_annuity": today / basis.discount(onsets + terms.deferred),
            "weeks_paid": by_year(undiscounted, waiting=terms.waiting, **window) / lives * DAYS_IN_YEAR / 7,
            "cost": cost,
            "cost_by_inception": claims * today,
        }
    )


def _alone(
    model: Model, contract: Contract, policy: pd.DataFrame, basis: Basis, name: str
) -> tuple[Benefit, Valuation]:
    """The annuity on the first policy's own terms, and a valuation of it alone."""
    annuities = [name for name, each in contract.benefits.items() if each.is_annuity]
    if name not in annuities:
        raise InputError(f'"{name}" names no annuity. {suggest(name, annuities)}')
    terms = contract.benefits[name]
    if terms.linked or terms.lifetime_limit:
        raise InputError(
            f'a claim for "{name}" depends on earlier ones, being linked or under a lifetime limit, so it has no '
            "one annuity value."
        )
    if terms.runs_on:
        raise InputError(f'"{name}" runs on past the term, where there are no policy years to list.')
    if any(model.states[each] in contract.paid_up for each in select_states(terms.while_in, model.states)):
        raise InputError(f'"{name}" is reduced when the policy is paid up, so it has no one annuity value.')
    alone = Contract(term=contract.term, to_age=contract.to_age, benefits={name: terms})
    valuation = Valuation(model, alone, policy, basis, watched=False)
    book, own = valuation.book, {}
    for key, formula in alone.by_policy.items():  # A column on its own may hold text, such as "13 weeks".
        column = book.covariates.get(formula.describe().strip())
        own[key] = np.asarray(book.fixed(formula) if column is None else column).tolist()[0]
    return alone.with_terms(own).benefits[name], valuation


def _onsets(edges: Floats, terms: Benefit, step: float) -> Floats:
    """When each year's typical claim began. Its payment starts in mid-year, and midway between instalments."""
    middle = (np.clip(terms.waiting + terms.deferred, edges[:-1], edges[1:]) + edges[1:]) / 2
    if step:
        return np.maximum(np.floor((middle - terms.deferred) / step + SAME_TIME) * step, 0)
    if count := PAYMENTS_A_YEAR[terms.frequency]:
        between = (np.floor(middle * count + SAME_TIME) + 0.5) / count
        middle = np.where(between < edges[1:], between, middle)
    return np.maximum(middle - terms.deferred, 0)


def _one_claim(
    model: Model,
    state: str,
    benefit: dict[str, Any],
    policy: pd.DataFrame,
    undiscounted: Basis,
    onsets: Floats,
    basis: Basis,
) -> Floats:
    """The value at issue of the one claim that begins by entering `state` at each of `onsets`."""
    moves = zip(model.rates.items(), model.moves, strict=True)
    alone = Model({name: rate if move[0] in benefit["while_in"] else 0 for (name, rate), move in moves}, model.states)
    claims = policy.iloc[[0] * len(onsets)].assign(policy=range(len(onsets)), time=onsets, state=state, sojourn=0.0)
    for clock in {"age", "age_2", "year"}.intersection(claims):
        claims[clock] += onsets
    # Discounting goes into the amount, since a yield curve runs from issue and not from the start of each claim.
    today = as_rate(lambda time: basis.discount(time))
    valued = Formula("amount * today", {"amount": benefit["amount"], "today": today})
    contract = Contract(benefits={"claim": {**benefit, "amount": valued}})
    return price(alone, contract, claims, undiscounted).premiums["single_premium"].to_numpy()
