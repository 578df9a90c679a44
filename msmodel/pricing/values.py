"""A book's best estimate, policy by policy, and its cash flows by calendar month."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.costs import AT_ISSUE, ITEM_COLUMNS
from msmodel.pricing.profit.run import tested_premiums
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.trace import trace
from msmodel.pricing.valuation import Valuation
from msmodel.projection import portfolio
from msmodel.projection.discrete.calendar import ByMonth, Columns

MOST_GROUPS = 10_000
_COLUMNS = ("premiums", "benefits", "expenses", "commission")


class Values:
    """What `value` returns. All is the insurer's part, after any reinsurance.

    `policies` is for one policy of each row. The other tables are totals by count, for each month from today and each
    group of `by`: `cash_flows`, `benefits` and `moves` in the month, and `lives` and `run_off` as it ends.
    """

    def __init__(self, valuation: Valuation, premium: Floats, by: Sequence[str]) -> None:
        self._valuation, self._premium = valuation, premium
        self._group, self._keys = _groups(valuation, by)
        lines, names = valuation.costs.lines, list(valuation.contract.benefits)
        self._names = ["premiums", "expenses", "commission", *range(len(names))]
        streams = valuation.plan.streams
        self._column = [
            3 + names.index(str(streams[line.stream].benefit))
            if line.item == "claims"
            else self._names.index(ITEM_COLUMNS[line.item])
            for line in lines
        ]
        if valuation.plan.basis.step and not valuation.plan.needs_paths and "shapes" not in vars(valuation):
            valuation.shapes = self._by_month.shapes  # One pass gives both.
        values, items = valuation.line_values(premium), np.array([ITEM_COLUMNS[line.item] for line in lines])
        found = {
            f"pv_{name}": values[:, items == name].sum(axis=1) * (1 if name == "premiums" else -1) + 0.0
            for name in _COLUMNS
        }
        found["best_estimate"] = -values.sum(axis=1) + 0.0
        if valuation.terms is not None and valuation.terms.reinsurance:
            found["gross_best_estimate"] = -valuation.line_values(premium, ceded=False).sum(axis=1)
        if errors := valuation.std_errors:
            found["pv_benefits_std_error"] = errors["single_premium_std_error"]
        frame, book = valuation.frame, valuation.book
        groups = {name: self._keys[name].array.take(self._group) for name in by if name != "policy"}
        self.policies = pd.DataFrame(
            {
                "policy": frame["policy"].copy(),
                **found,
                "count": book.count.copy(),
                "premium": premium.copy(),
                **groups,
            },
            copy=False,
        )

    @cached_property
    def total(self) -> pd.Series:
        """The present values of the whole book, by count."""
        values = self.policies.filter(regex="^pv_[a-z]*$|best_estimate$")
        return pd.Series(self._valuation.book.count @ values.to_numpy(), values.columns, name="total")

    @cached_property
    def _by_month(self) -> ByMonth:
        valuation = self._valuation
        book, plan, lines = valuation.book, valuation.costs.plan, valuation.costs.lines
        ends = np.ceil(book.end - SAME_TIME) if any(each.paid == "year end" for each in plan.streams) else book.end
        months = _month(np.max((ends - book.today) * book.running), closing=True) + 1
        later = [k for k, line in enumerate(lines) if line.stream != AT_ISSUE]
        request = Columns(
            [lines[k].stream for k in later], [self._column[k] for k in later], len(self._names), int(months)
        )
        weights = valuation.incomes(self._premium)
        known = None if plan.basis.step and not plan.needs_paths else valuation.shapes
        found = portfolio.by_month(plan, book, request, weights[:, later], self._group, len(self._keys), known)
        new = np.flatnonzero((book.start == 0) & book.running)
        for k in (k for k, line in enumerate(lines) if line.stream == AT_ISSUE):
            paid, when = weights[new, k] * book.count[new], (self._group[new], _month(book.delay[new]))
            np.add.at(found.totals[:, :, self._column[k]], when, paid)
            np.add.at(found.totals[:, :, request.width], when, paid * plan.basis.discount(book.delay[new]))
        return found

    def _table(self, columns: Mapping[str, Floats], first_month: int = 1) -> pd.DataFrame:
        months = next(iter(columns.values())).shape[1] if columns else self._by_month.totals.shape[1]
        keys = self._keys.loc[self._keys.index.repeat(months)].reset_index(drop=True)
        month = pd.Series(np.tile(np.arange(months) + first_month, len(self._keys)), name="month")
        return pd.concat(
            [keys, month, pd.DataFrame({name: each.ravel() + 0.0 for name, each in columns.items()})], axis=1
        )

    @cached_property
    def cash_flows(self) -> pd.DataFrame:
        """Undiscounted premiums (with fees), benefits, expenses and commission, and `net`: income less outgo."""
        totals, width = self._by_month.totals, len(self._names)
        income = [totals[:, :, 0], totals[:, :, 3:width].sum(axis=2), totals[:, :, 1], totals[:, :, 2]]
        columns = {name: each if name == "premiums" else -each for name, each in zip(_COLUMNS, income, strict=True)}
        return self._table(columns | {"net": np.sum(income, axis=0)})

    @cached_property
    def benefits(self) -> pd.DataFrame:
        """What each benefit pays."""
        names = self._valuation.contract.benefits
        return self._table({name: -self._by_month.totals[:, :, 3 + k] for k, name in enumerate(names)})

    @cached_property
    def moves(self) -> pd.DataFrame:
        """How many lives make each move."""
        made = self._by_month.totals[:, :, len(self._names) + 1 :]
        return self._table({name: made[:, :, k] for k, name in enumerate(self._valuation.plan.model.rates)})

    @cached_property
    def lives(self) -> pd.DataFrame:
        """The lives in each state, of the policies that have been issued and have not expired. Month 0 is today."""
        plan, book, found = self._valuation.plan, self._valuation.book, self._by_month
        unit, count = np.eye(len(plan.model.states)), book.count * book.running
        effect = unit[plan.targets] - unit[plan.sources]
        change = np.pad(found.totals[:, :, len(self._names) + 1 :] @ effect, ((0, 0), (1, 0), (0, 0)))
        np.add.at(change, (self._group, (_month(book.delay) + 1) * (book.delay > 0), book.state), count)
        expiry = _month((book.end - book.today) * book.running, closing=True) + 1
        np.subtract.at(change, (self._group, expiry), (unit[book.state] + found.moves @ effect) * count[:, None])
        lives = change.cumsum(axis=1)
        lives[lives < 1e-12 * count.sum()] = 0
        return self._table(dict(zip(plan.model.states, np.moveaxis(lives, 2, 0), strict=True)), first_month=0)

    @cached_property
    def run_off(self) -> pd.DataFrame:
        """The `liability` expected as each month ends: the value then of the later months' flows. Month 0 is today."""
        worth = np.pad(self._by_month.totals[:, :, len(self._names)], ((0, 0), (0, 1)))
        discount = self._valuation.plan.basis.discount(np.arange(worth.shape[1]) / 12)
        return self._table({"liability": -worth[:, ::-1].cumsum(axis=1)[:, ::-1] / discount}, first_month=0)

    def trace(self, policy: Any, file: str | PathLike[str] | None = None) -> pd.DataFrame:
        """One policy's working, step by step, or month by month on the continuous clock.

        Args:
            policy: its id.
            file: an .xlsx file to write too, in which lives, cash flows and present values are live formulas.

        Returns:
            A row for today and for each step: the lives as it starts, each move's probability and flow, each cash
            flow, and their present value, which adds up to the policy's best estimate.
        """
        ids = self._valuation.frame["policy"]
        rows = (
            np.flatnonzero(ids == policy) if (ids == policy).any() else np.flatnonzero(ids.astype(str) == str(policy))
        )
        if not len(rows):
            raise InputError(f'"{policy}" names no policy. {suggest(policy, ids.head(1000))}')
        return trace(self._valuation, self._premium, int(rows[0]), file)

    def __repr__(self) -> str:
        return repr(self.policies)

    def _repr_html_(self) -> str:
        return self.policies.to_html(index=False, max_rows=20)


def value(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    terms: ProfitTerms | Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
) -> Values:
    """The best estimate of every policy, and the book's cash flows by calendar month.

    Args:
        model: the states and rates.
        contract: the premium and benefits.
        policies: a row for each, as for `price`.
        basis: the interest, clock and expenses.
        terms: `study.profit`, or the keys of `[profit]`, for its commission, fee, loadings and reinsurance. A premium
            that is not stated is then the profit test's, and otherwise the net premium.
        by: columns of the policies by which to group the tables by month.

    Returns:
        `.policies` has pv_premiums, pv_benefits, pv_expenses, pv_commission and best_estimate, which is outgo less
        income. `.cash_flows` has undiscounted totals by month. There are also `.total`, `.benefits`, `.lives`,
        `.moves`, `.run_off` and `.trace(policy)`.

    >>> death = {"on": "alive -> dead", "amount": 100_000}
    >>> cover = Contract(term=10, premium={"frequency": "monthly"}, benefits={"death": death})
    >>> book = pd.DataFrame({"age": [45.3], "time": [4.2], "premium": [600]})
    >>> found = value(Model({"alive -> dead": 0.008}), cover, book, Basis(interest=0.03, clock="monthly"))
    >>> found.policies.best_estimate.round(2).tolist(), found.cash_flows.premiums.head(2).round(2).tolist()
    ([1062.36], [49.98, 49.95])
    """
    given = terms if isinstance(terms, ProfitTerms) else ProfitTerms.parse({} if terms is None else terms)
    if given.fund:
        warn("A valuation leaves out unit funds and asset shares: each benefit is only its own amount.")
    if given.experience.model_fields_set:
        warn("A valuation is on the model and basis that it is given. The experience basis is for the profit test.")
    valuation = Valuation(model, contract, policies, basis, terms=given)
    premium = charged_premium(valuation, None if terms is None else given)
    return Values(valuation, premium, [by] if isinstance(by, str) else list(dict.fromkeys(by or ())))


def _month(years: Any, closing: bool = False) -> Any:
    """Counted from 0. What closes a period on a month's last instant belongs to that month."""
    return np.maximum(np.floor(12 * years + (-1e-7 if closing else 1e-7)), 0).astype(np.int64)


def _groups(valuation: Valuation, by: Sequence[str]) -> tuple[Integers, pd.DataFrame]:
    frame = valuation.frame
    if not by:
        return np.zeros(len(frame), np.int64), pd.DataFrame(index=[0])
    known = {name: frame[name] for name in frame if name in by}
    if "state" in by:  # As the model spells it, and also where the policies leave it out.
        known["state"] = pd.Series(pd.Categorical.from_codes(valuation.book.state, list(valuation.plan.model.states)))
    for name in by:
        if name not in known:
            raise InputError(f'by: "{name}" is no column of the policies. {suggest(name, frame.columns)}')
        if name in ("month", "net", "liability", "best_estimate", *_COLUMNS):
            raise InputError(f'by: the column "{name}" has the name of a result. Rename it.')
    grouped = pd.DataFrame({name: known[name] for name in by}).groupby(list(by), dropna=False, observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise InputError(f"by makes {grouped.ngroups:,} groups, and the limit is {MOST_GROUPS:,}. Band its columns.")
    keys = grouped.size().index.to_frame(index=False)
    return grouped.ngroup().to_numpy(np.int64), keys.astype({"state": str}) if "state" in by else keys


def charged_premium(valuation: Valuation, terms: ProfitTerms | None) -> Floats:
    """The premium behind a best estimate: that stated, else the profit test's if there is one, else the net premium."""
    gross = terms is not None or valuation.plan.basis.expenses.in_reserves
    if not gross or not np.isnan(valuation.stated_premium).any():
        return valuation.premium
    return tested_premiums(valuation, terms) if terms and (terms.target or terms.fund) else valuation.gross_premium
