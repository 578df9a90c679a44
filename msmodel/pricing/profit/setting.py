"""A profit test's inputs, checked and resolved once: its three bases, its streams and its policies."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.model import Basis, Contract, Model
from msmodel.model.expenses import is_nothing
from msmodel.model.plan import Plan, make_plan
from msmodel.model.policies import Book, read_book
from msmodel.model.rates import Floats
from msmodel.pricing.profit.loadings import loaded
from msmodel.pricing.profit.streams import Streams
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation
from msmodel.projection.portfolio import present_values


@dataclass(frozen=True)
class Points:
    """Model points. Each array has one entry, or one row, for each."""

    book: Book
    scales: Floats  # of the contract's own streams
    premium: Floats  # NaN where it is still to be solved for
    fund: Floats  # today
    net_premium: Floats  # on the reserving basis, where reserves need it

    def take(self, rows: Any) -> Self:
        arrays = {each.name: getattr(self, each.name)[rows] for each in fields(self)[1:]}
        return replace(self, book=self.book.take(rows), **arrays)

    def at_issue(self) -> Self:
        return replace(self, book=self.book.at_issue(), fund=0 * self.fund)


class Setting:
    """`plans` holds the pricing, experience and reserving bases. Those that are the same are one object."""

    def __init__(self, model: Model, contract: Contract, basis: Basis, terms: ProfitTerms) -> None:
        self.contract, self.terms = contract, terms
        self.basis = basis if basis.step else basis.model_copy(update={"clock": "monthly"})
        plan = make_plan(model, contract, self.basis)
        if plan.needs_paths:
            raise InputError(
                "a profit test cannot follow benefits that depend on a life's whole path (lifetime_limit, "
                "of_premiums, of_unused or less). Put a limit on each claim in their place, or remove the profit test."
            )
        bases = [(model, self.basis)]
        for name in ("experience", "reserving"):
            with located(name):
                bases.append(getattr(terms, name).applied(model, self.basis))
        self.streams = Streams(plan, terms, any(not is_nothing(each.expenses.claim) for _, each in bases))
        made = {
            (id(rates), id(each)): Plan(loaded(rates, terms.loadings), tuple(self.streams.all), each, plan.claim)
            for rates, each in bases
        }
        self.plans = [made[id(rates), id(each)] for rates, each in bases]

    def read(self, valuation: Valuation) -> Points:
        variables = self.terms.variables.union(*(each.variables | each.basis.expenses.variables for each in self.plans))
        book = read_book(valuation.frame, valuation.plan.model.states, variables, self.contract)
        funds = self._funds(valuation.frame, book)
        return Points(book, valuation.scales, valuation.stated_premium.copy(), funds, np.zeros(len(book)))

    def _funds(self, frame: pd.DataFrame, book: Book) -> Floats:
        if self.terms.fund is None:
            return np.zeros(len(book))
        name = self.terms.fund_column
        column = frame[name] if name in frame else pd.Series(np.nan, frame.index)
        funds = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        funds = np.where(column.isna() & (book.start == 0), 0, funds)
        if (wrong := ~np.isfinite(funds) | (funds < (0 if self.terms.units else -np.inf))).any():
            raise InputError(
                f'policy "{book.ids[wrong.argmax()]}": its {name} today is missing or is no amount. '
                f'Give it in a column "{name}", which only a new policy may leave empty.'
            )
        if (wrong := (book.start == 0) & (funds != 0)).any():
            raise InputError(f'policy "{book.ids[wrong.argmax()]}" is new but has a {name}. Give its time since issue.')
        return funds

    def with_net_premiums(self, valuation: Valuation, points: Points) -> Points:
        if self.terms.reserves != "net premium":
            return points
        with located("in solving at issue for net premium reserves"):
            plan = replace(self.plans[2], streams=valuation.plan.streams)
            values = points.scales * present_values(plan, points.book.at_issue())
        annuity = values[:, valuation.is_premium].sum(axis=1)
        benefits = values[:, ~valuation.is_premium].sum(axis=1)
        return replace(points, net_premium=benefits / np.where(annuity > 0, annuity, np.inf))
