"""Every cash flow of the business before reinsurance, as weights on streams. Income is positive."""

from functools import cached_property

import numpy as np

from msmodel.model.expenses import is_nothing
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import Floats
from msmodel.pricing.profit import funds
from msmodel.pricing.profit.outlook import Entry, Lives, Periods
from msmodel.pricing.profit.streams import TODAY


class Business:
    """Some policies on one basis. `growth` is that of units."""

    def __init__(self, periods: Periods, lives: Lives, growth: float | None) -> None:
        self.periods, self.lives, self.unit_growth = periods, lives, growth
        self.terms, self.streams = periods.setting.terms, periods.setting.streams
        self.expenses, self.scales = lives.plan.basis.expenses, periods.points.scales
        self.growth = lives.growth[periods.life]

    def entries(self, premium: Floats) -> tuple[list[Entry], Floats | None]:
        """For each policy's `premium`, with its fund at the end of each period if it has one."""
        premium = premium[:, None]
        entries = [*self._fixed, *(each._replace(weight=each.weight * premium) for each in self._for_premium_of_one)]
        if self.terms.fund is None:
            return entries, None
        if self.terms.units:
            growth = self.growth if self.unit_growth is None else (1 + self.unit_growth) ** self.periods.length
            more, fund = funds.units(self.periods, self.terms.units, premium, growth)
        else:
            more, fund = funds.asset_share(self.periods, self.terms.fund, self.lives, entries)
        share = self.expenses.claim_share
        more += [
            Entry("expenses", each.stream, share * each.weight) for each in more if each.item == "claims" and share
        ]
        return entries + more, fund

    def net_entries(self) -> list[Entry]:
        """Benefits and net premiums alone."""
        net = self.periods.points.net_premium[:, None]
        premiums = [each._replace(weight=each.weight * net) for each in self._for_premium_of_one]
        return [each for each in (*self._fixed, *premiums) if each.item in ("claims", "premiums")]

    def value(self, entries: list[Entry]) -> Floats:
        """Their expected present value on this basis."""
        flows, life = self.lives.in_all[..., 0], self.periods.life
        worth = sum(each.weight * flows[int(not each.late), each.stream, life] for each in entries)
        return (worth / self.growth.cumprod(axis=1)).sum(axis=1)

    @cached_property
    def _fixed(self) -> list[Entry]:
        periods, streams, costs = self.periods, self.streams, self.expenses
        entries = [Entry("claims", k, -self.scales[:, k, None]) for k in streams.benefits.values()]
        entries += [Entry("expenses", each.stream, costs.claim_share * each.weight) for each in entries]
        entries += [Entry("fees", k, periods.value(self.terms.fee, "the fee")) for k in streams.fees]
        initial = periods.value(costs.initial, "the initial expense")[:, :1]
        entries.append(Entry("expenses", TODAY, -initial * periods.new))
        prices = (1 + costs.inflation) ** (periods.start - periods.start[:, :1]) if costs.inflation else 1.0
        if not is_nothing(costs.renewal):
            years = periods.end - np.clip(costs.renewal_from, periods.start, periods.end)
            renewal = periods.value(costs.renewal, "the renewal expense") * prices * years
            entries.append(Entry("expenses", streams.running, -periods.per_period(renewal)))
        for name, (stream, factor) in streams.claims.items():
            k = streams.benefits[name]
            pays = self.scales[:, k, None] if streams.all[k].trigger == "while_in" else periods.benefit(k)
            cost = periods.value(costs.claim, "the claim expense") * prices
            entries.append(Entry("expenses", stream, -cost * factor * (pays != 0)))
        return [each for each in entries if each.item == "claims" or each.weight.any()]

    @cached_property
    def _for_premium_of_one(self) -> list[Entry]:
        periods, costs, commission = self.periods, self.expenses, self.terms.commission
        shares: dict[str, Floats] = {"premiums": np.ones((1, 1))}
        if costs.renewal_share:
            shares["expenses"] = -costs.renewal_share * periods.premiums_from(costs.renewal_from)
        if commission.initial or commission.renewal:
            later, earned = periods.premiums_from(commission.initial_period), not commission.indemnity
            shares["commission"] = -commission.renewal * later - commission.initial * earned * (1 - later)
        entries = [
            Entry(item, k, share * self.scales[:, k, None])
            for item, share in shares.items()
            for k in self.streams.premiums
        ]
        if costs.initial_share:
            entries.append(Entry("expenses", TODAY, -costs.initial_share * periods.new))
        return entries + (self._indemnity() if commission.indemnity else [])

    def _indemnity(self) -> list[Entry]:
        """Initial commission paid ahead on the premiums of a policy that always pays, and what a lapse returns."""
        periods, terms, step = self.periods, self.terms.commission, self.lives.plan.basis.step
        count = int(np.ceil((terms.initial_period - SAME_TIME) / step))
        last = np.minimum(terms.initial_period, periods.book.end)[:, None]
        edges = np.minimum(np.arange(count + 2) * step, last)
        dates = edges[:, 1:] if self.streams.in_arrears else edges[:, :-1]
        parts = (
            terms.initial * periods.scheduled(edges[:, :-1], edges[:, 1:]) * (1 + terms.indemnity_interest) ** -dates
        )
        to_come = parts[:, ::-1].cumsum(axis=1)[:, ::-1]
        entries = [Entry("commission", TODAY, -to_come[:, :1] * periods.new)]
        if self.streams.lapses is not None:
            # A life that lapses does not pay the premium in arrears for that step.
            done = (np.ceil((periods.end - SAME_TIME) / step).astype(np.int64) - self.streams.in_arrears).clip(0, count)
            unearned = np.take_along_axis(to_come, done, axis=1) * (1 + terms.indemnity_interest) ** periods.end
            owed = np.where(periods.end < terms.full_clawback + SAME_TIME, to_come[:, :1], unearned)
            entries.append(Entry("clawback", self.streams.lapses, terms.recovered * owed))
        return entries
