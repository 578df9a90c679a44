"""Every cash flow of the business before reinsurance, as weights on streams. Income is positive."""

from functools import cached_property

import numpy as np

from msmodel.model.rates import Floats
from msmodel.pricing.costs import AT_ISSUE
from msmodel.pricing.profit import funds
from msmodel.pricing.profit.outlook import Entry, Lives, Periods


class Business:
    """Some policies on one of the three bases. `growth` is that of units."""

    def __init__(self, periods: Periods, lives: Lives, basis: int, growth: float | None) -> None:
        self.periods, self.lives, self.unit_growth = periods, lives, growth
        self.terms, self.streams, self.costs = (
            periods.setting.terms,
            periods.setting.streams,
            periods.setting.costs[basis],
        )
        self.scales = periods.points.scales[:, min(basis, periods.points.scales.shape[1] - 1)]

    @property
    def growth(self) -> Floats:
        return self.lives.growth

    @cached_property
    def _weights(self) -> Floats:
        return self.costs.weights(self.periods.book, self.scales, self.periods.points.first_year)

    def lines(self, premium: Floats, *items: str) -> list[Entry]:
        """Those of the contract and its costs, for each policy's `premium`."""
        return [
            Entry(line.item, line.stream, (weight * premium if line.per_premium else weight)[:, None])
            for line, weight in zip(self.costs.lines, self._weights.T, strict=True)
            if line.item in items and (line.stream != AT_ISSUE or weight.any())
        ]

    def entries(self, premium: Floats) -> tuple[list[Entry], Floats | None]:
        """With the fund at the end of each period, by [holder, policy, period], if there is one."""
        entries = self.lines(premium, "premiums", "fees", "claims", "expenses", "commission", "clawback")
        if self.terms.fund is None:
            return entries, None
        if self.terms.units:
            growth = self.growth if self.unit_growth is None else (1 + self.unit_growth) ** self.periods.length
            more, fund = funds.units(self.periods, self.terms.units, self.lives, premium[:, None], growth)
        else:
            more, fund = funds.asset_share(self.periods, self.terms.fund, self.lives, entries)
        for name, streams in self.streams.topped_up.items():
            if share := self.lives.plan.basis.expenses.share_of(name):
                more += [Entry("expenses", each.stream, share * each.weight) for each in more if each.stream in streams]
        return entries + more, fund

    def net_entries(self) -> list[Entry]:
        """Benefits and net premiums alone."""
        return self.lines(self.periods.points.net_premium, "claims", "premiums")

    def value(self, entries: list[Entry]) -> Floats:
        """Their expected present value on this basis."""
        worth = sum(each.weight * self.lives.paid(each.stream, with_interest=not each.late) for each in entries)
        return np.asarray(worth * self.lives.discount).sum(axis=1)
