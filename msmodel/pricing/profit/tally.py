"""Accounts reduced to what is reported: figures for each policy, and totals for the portfolio."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit import measures
from msmodel.pricing.profit.accounts import ITEMS, PARTIES, Accounts

COLUMNS = ("lives", *ITEMS, "profit", "reserve")
FIGURES = ("npv", "pv_premiums", "irr", "irr_note", "payback", "strain")
DATES_A_YEAR = 384
"""The portfolio's return is found from profits dated to within half a day, and exactly on whole months."""


@dataclass
class Tally:
    """Sums over policies, by count."""

    flows: Floats  # [party, column, period, state]
    dated: Floats  # [profit or its present value or turnover, date]
    values: Floats  # [party, column]: present values
    listed: list[pd.DataFrame] = field(default_factory=list)

    @classmethod
    def empty(cls, parties: int, periods: int, states: int, step: float) -> Self:
        dates = round(periods * step * DATES_A_YEAR) + 1
        shape = parties, len(COLUMNS)
        return cls(np.zeros((*shape, periods, states)), np.zeros((3, dates)), np.zeros(shape))

    def add(self, other: Self) -> None:
        self.flows += other.flows
        self.dated += other.dated
        self.values += other.values
        self.listed += other.listed

    def record(self, accounts: Accounts, premium: Floats, rows: Integers | None) -> Floats:
        """Add these policies, list them too if they have `rows`, and return their [figure, policy]."""
        periods, discount = accounts.periods, accounts.discount(accounts.terms.discount_rate)
        count, times = periods.book.count, periods.end - periods.end[:, :1]
        lives = accounts.experience.lives.opening[:, :, accounts.streams.states][periods.life]
        lives *= accounts.tested[:, :, None]
        ones = np.ones(lives.shape[2])
        for party in reversed(range(len(self.flows))):  # The insurer comes last, and its items are kept.
            items = accounts.of(PARTIES[party], premium, by_state=True)
            turnover = sum(np.abs(each) for each in items.values())
            items |= {"lives": lives, "profit": measures.without_noise(items["profit"], np.asarray(turnover))}
            for name, each in items.items():
                self.flows[party, COLUMNS.index(name), : each.shape[1]] += np.tensordot(count, each, 1)
                self.values[party, COLUMNS.index(name)] += np.vdot(count[:, None] * discount, each @ ones)
        signature = items["profit"] @ ones
        dates = np.round(times * DATES_A_YEAR).astype(np.int64).ravel()
        for total, amounts in zip(self.dated, (signature, signature * discount, np.abs(signature)), strict=True):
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
        columns["fund"] = fund[policy, period]
    return pd.DataFrame(columns, rows[policy])
