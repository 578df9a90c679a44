"""Accounts reduced to what is reported: figures for each policy, and totals for the portfolio."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit import measures
from msmodel.pricing.profit.accounts import ITEMS, PARTIES, Accounts

COLUMNS = ("lives", *ITEMS, "profit", "reserve")
FIGURES = ("npv", "pv_premiums", "irr", "irr_note", "payback", "strain")
WHEN_ENDED = (0.0, 0.0, np.nan, measures.NO_LOSS, 0.0, 0.0)
"""Those of a policy whose cover has ended."""

DATES_A_YEAR = 384
"""The portfolio's return is found from profits dated to within half a day, and exactly on whole months."""


@dataclass
class Tally:
    """Sums over policies, for each column of `Points.counts`. A policy joins the periods when it is issued."""

    flows: Floats  # [estimate, party, column, period, state]
    dated: Floats  # [estimate, profit or its present value or turnover, date]
    values: Floats  # [estimate, party, column]: present values
    listed: list[pd.DataFrame] = field(default_factory=list)

    @classmethod
    def empty(cls, estimates: int, parties: int, periods: int, states: int, step: float) -> Self:
        dates = round(periods * step * DATES_A_YEAR) + 1
        shape = estimates, parties, len(COLUMNS)
        return cls(np.zeros((*shape, periods, states)), np.zeros((estimates, 3, dates)), np.zeros(shape))

    def add(self, other: Self) -> None:
        self.flows += other.flows
        self.dated += other.dated
        self.values += other.values
        self.listed += other.listed

    def record(self, accounts: Accounts, premium: Floats, rows: Integers | None) -> Floats:
        """Add these policies, list them too if they have `rows`, and return their [figure, policy]."""
        periods, discount = accounts.periods, accounts.discount(accounts.terms.discount_rate)
        counts, times, delay = periods.points.counts.T, periods.end - periods.end[:, :1], periods.book.delay
        waits = np.ceil(delay / periods.setting.basis.step - SAME_TIME).astype(np.int64)
        joining = [(wait, counts * (waits == wait)) for wait in np.unique(waits)]
        lives = accounts.experience.lives.opening * accounts.tested[:, :, None]
        for party in reversed(range(self.flows.shape[1])):  # The insurer comes last, and its items are kept.
            items = accounts.of(PARTIES[party], premium)
            turnover = sum(np.abs(each) for each in items.values())
            items |= {"lives": lives, "profit": measures.without_noise(items["profit"], np.asarray(turnover))}
            for name, each in items.items():
                by_state, column = np.moveaxis(each, 2, 0), COLUMNS.index(name)
                for wait, count in joining:
                    totals = self.flows[:, party, column, wait : wait + each.shape[1]]
                    totals += (count @ by_state).transpose(1, 2, 0)[:, : totals.shape[1]]
                self.values[:, party, column] += counts @ np.einsum("spt,pt->p", by_state, discount)
        signature = items["profit"].sum(axis=2)
        dates = np.round((times + delay[:, None]) * DATES_A_YEAR).astype(np.int64).ravel()
        for dated, count in zip(self.dated, counts, strict=True):
            for total, amounts in zip(dated, (signature, signature * discount, np.abs(signature)), strict=True):
                total += np.bincount(dates, (count[:, None] * amounts).ravel(), len(total))
        if rows is not None:
            self.listed.append(_listed(accounts, premium, items, rows))
        found = measures.returns(times, signature)
        return np.array(
            [
                (signature * discount).sum(axis=1),
                accounts.premiums_value(premium, discount),
                found.rate,
                found.note,
                measures.payback(times, signature * discount),
                np.maximum(-signature.cumsum(axis=1).min(axis=1), 0),
            ]
        )


def _listed(accounts: Accounts, premium: Floats, items: dict[str, Floats], rows: Integers) -> pd.DataFrame:
    periods, shown = accounts.periods, items["lives"] > 0
    shown[:, 0, 0] |= ~shown[:, 0].any(axis=1)  # A policy whose cover has ended still has a row.
    policy, period, state = np.nonzero(shown)
    columns = {"period": period, "time": periods.end[policy, period].round(10), "state": accounts.streams.states[state]}
    columns |= {name: items[name][shown] + 0.0 if name in items else np.zeros(len(policy)) for name in COLUMNS}
    if (fund := accounts.experience.entries(premium)[1]) is not None:
        holder = {state: k for k, states in enumerate(accounts.streams.holders) for state in states}
        columns["fund"] = fund[[holder.get(each, 0) for each in columns["state"]], policy, period]
    return pd.DataFrame(columns, rows[policy])
