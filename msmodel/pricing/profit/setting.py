"""A profit test's inputs, checked and resolved once: its three bases, its streams and its policies."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.model import Basis, Contract, Model
from msmodel.model.plan import Plan, make_plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.pricing.costs import Costs
from msmodel.pricing.profit.streams import ProfitStreams
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation, rounded
from msmodel.projection.portfolio import present_values

BASES = ("pricing", "experience", "reserving")


@dataclass(frozen=True)
class Points:
    """Model points. Each array has one entry, or one row, for each."""

    book: Book
    scales: Floats  # [point, basis or one for all, stream of the contract]
    premium: Floats  # NaN where it is still to be solved for
    first_year: Floats  # its part of the premium as that is stated
    rounding: Floats
    fund: Floats  # today
    net_premium: Floats  # on the reserving basis, where reserves need it
    counts: Floats  # [point, estimate]: its count, and then in a sample its count in each subsample

    def take(self, rows: Any) -> Self:
        arrays = {each.name: getattr(self, each.name)[rows] for each in fields(self)[1:]}
        return replace(self, book=self.book.take(rows), **arrays)

    def at_issue(self) -> Self:
        return replace(self, book=self.book.at_issue(), fund=0 * self.fund)

    def rounded(self, premium: Floats) -> Floats:
        return rounded(premium, self.rounding)


class Setting:
    """`plans` and `costs` hold the pricing, experience and reserving bases. Those that are the same are one object."""

    def __init__(self, model: Model, contract: Contract, basis: Basis, terms: ProfitTerms) -> None:
        self.contract, self.terms = contract, terms
        self.basis = basis if basis.step else basis.model_copy(update={"clock": "monthly"})
        bases = [(model, self.basis, contract)]
        for name in BASES[1:]:
            with located(name):
                changes = getattr(terms, name)
                bases.append((*changes.applied(model, self.basis), changes.contract_for(contract)))
        made: dict[tuple[int, ...], tuple[Plan, Costs]] = {}
        for rates, each, cover in bases:
            if (key := (id(rates), id(each), id(cover))) not in made:
                plan = make_plan(terms.loaded(rates), cover, each)
                made[key] = plan, Costs(plan, terms, [each.expenses for _, each, _ in bases])
        self.contracts, self.costs = zip(*(made[tuple(map(id, each))] for each in bases), strict=True)
        self.needs_paths = self.contracts[0].needs_paths
        if self.needs_paths and terms.fund:
            raise InputError(
                "a profit test cannot have both a fund and benefits that depend on a life's whole path "
                "(lifetime_limit, of_premiums, of_unused or less)."
            )
        self.streams = ProfitStreams(self.costs[0], terms)
        extended = {id(each): each.plan.changed(self.streams.extend) for each in self.costs}
        self.with_history = [extended[id(each)] for each in self.costs]
        if self.needs_paths:  # The stepped engine takes these, for the reserves.
            from msmodel.projection.simulation.history import without_history

            extended = {key: each.changed(without_history) for key, each in extended.items()}
        self.plans = [extended[id(each)] for each in self.costs]
        self._one_contract = all(cover is contract for *_, cover in bases)
        for name, plan, (*_, cover) in zip(BASES, self.plans, bases, strict=True):
            shares = cover.paid_up or any(each.of_reserve for each in cover.benefits.values())
            if cover is not contract and (terms.fund or shares or _outline(plan) != _outline(self.plans[0])):
                raise InputError(
                    f"the {name} basis changes the contract by more than its amounts, or one that pays from a fund or "
                    "a reserve. A profit test cannot follow that."
                )

    def plans_like(self, plan: Plan, book: Book) -> list[Plan]:
        """The three plans for policies that agree on the contract's terms. `plan` is that of the pricing basis."""
        found = {id(each): each.split(book, by_term=False) for each in self.plans if each is not self.plans[0]}
        if any(len(parts) > 1 or _outline(parts[0][1]) != _outline(plan) for parts in found.values()):
            raise InputError(
                "a basis changes terms of the contract that differ by policy. A profit test cannot follow that."
            )
        return [found[id(each)][0][1] if id(each) in found else plan for each in self.plans]

    def read(self, valuation: Valuation) -> Points:
        variables = self.terms.variables.union(*(each.variables for each in self.costs))
        book = self.plans[0].read(valuation.frame, self.contract, also=variables)
        scales = [valuation.scales]
        if not self._one_contract:
            scales += [plan.scales(book) for plan in self.contracts[1:]]
            for each in scales[1:]:  # The premium charged is the one that was priced.
                each[:, valuation.is_premium] = valuation.scales[:, valuation.is_premium]
        premium, funds = valuation.stated_premium.copy(), self._funds(valuation.frame, book)
        more = valuation.first_year, valuation.rounding, funds, np.zeros(len(book)), book.count[:, None]
        return Points(book, np.stack(scales, axis=1), premium, *more)

    def _funds(self, frame: pd.DataFrame, book: Book) -> Floats:
        if self.terms.fund is None:
            return np.zeros(len(book))
        name = self.terms.fund_column
        column = frame[name] if name in frame else pd.Series(np.nan, frame.index)
        funds = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        funds = np.where(column.isna() & ((book.start == 0) | ~book.running), 0, funds)
        if (wrong := ~np.isfinite(funds) | (funds < (0 if self.terms.units else -np.inf))).any():
            raise InputError(
                f'policy "{book.ids[wrong.argmax()]}": its {name} today is missing or is no amount. '
                f'Give it in a column "{name}", which only a new policy may leave empty.'
            )
        if (wrong := (book.start == 0) & (funds != 0)).any():
            raise InputError(f'policy "{book.ids[wrong.argmax()]}" is new but has a {name}. Give its time since issue.')
        return funds

    def with_net_premiums(self, points: Points) -> Points:
        if self.terms.reserves != "net premium":
            return points
        with located("in solving at issue for net premium reserves"):
            values = points.scales[:, -1] * present_values(self.contracts[2], points.book.at_issue())
        benefits, annuity = (values[:, each].sum(axis=1) for each in (self.streams.benefits, self.streams.premiums))
        return replace(points, net_premium=benefits / np.where(annuity > 0, annuity, np.inf))


def _outline(plan: Plan) -> object:
    """What the bases must agree on to share their expanded states."""
    return plan.claims, [(each.trigger, each.where, each.survival, each.claim) for each in plan.streams]
