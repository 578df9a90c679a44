"""One party's accounts: its cash flows, reserves, solvency margin and tax, and the profit that they leave."""

from functools import cached_property

import numpy as np

from msmodel.engine import steps
from msmodel.errors import InputError
from msmodel.model.rates import Floats
from msmodel.pricing.profit.entries import Business
from msmodel.pricing.profit.outlook import Entry, Lives, Periods
from msmodel.pricing.profit.streams import TODAY

ITEMS = (
    *("premiums", "fees", "claims", "expenses", "commission", "clawback", "reinsurance_commission"),
    *("allocation", "charges", "units_released", "interest", "reserving", "solvency", "tax"),
)
"""They add up to the profit."""

PARTIES = ("insurer", "reinsurer", "gross")
_CEDED = ("premiums", "claims", "allocation", "charges", "units_released")
_RELIEVED = ("expenses", "commission", "clawback", "reinsurance_commission")


class Accounts:
    """Some policies on all three bases."""

    def __init__(self, periods: Periods, lives: list[Lives]) -> None:
        self.periods, self.terms, self.streams = periods, periods.setting.terms, periods.setting.streams
        units = self.terms.units
        growth = units.growth if units else None
        prudent = units.reserving_growth if units and units.reserving_growth is not None else growth
        bases = list(zip(lives, (growth, growth, prudent), strict=True))
        made = {basis: Business(periods, *basis) for basis in bases}
        self.pricing, self.experience, self.reserving = (made[basis] for basis in bases)

    @cached_property
    def tested(self) -> Floats:
        """1 for the periods that start before the business has run off, else 0."""
        in_force = self.experience.lives.opening[:, :, self.streams.in_force].sum(axis=2)
        running = np.arange(in_force.shape[1]) <= self.experience.lives.tables.spans[:, None]
        running[:, 2:] &= in_force[:, 2:] >= self.terms.run_off
        return running[self.periods.life].astype(float)

    def discount(self, rate: float | None) -> Floats:
        """From the end of each period to today, at `rate` or else at the interest earned."""
        if rate is None:
            return 1 / self.experience.growth.cumprod(axis=1)
        return (1 + rate) ** (self.periods.end[:, :1] - self.periods.end)

    def premiums_value(self, premium: Floats, discount: Floats) -> Floats:
        """The present value of premiums and fees, before reinsurance."""
        paid = self.experience.lives.in_all[0, ..., 0]
        entries = [each for each in self.experience.entries(premium)[0] if each.item in ("premiums", "fees")]
        flows = sum(each.weight * paid[each.stream, self.periods.life] for each in entries)
        if not self.streams.in_arrears:
            discount = np.column_stack([discount[:, 0], discount[:, :-1]])
        return (flows * discount * self.tested).sum(axis=1)

    def of(self, party: str, premium: Floats, by_state: bool = False) -> dict[str, Floats]:
        """[policy, period, state] for each item that arises, then the profit and the closing reserve."""
        lives, life, tax = self.experience.lives, self.periods.life, self.terms.tax
        flows = lives.by_state if by_state else lives.in_all
        gross, fund = self.experience.entries(premium)
        items = {"interest": np.zeros((len(life), *flows.shape[3:]))}
        for entry in self._share(party, gross, premium):
            weight = entry.weight[:, :, None]
            paid = weight * flows[0, entry.stream, life]
            items[entry.item] = items[entry.item] + paid if entry.item in items else paid
            if not entry.late and entry.stream != TODAY and self._early(entry.stream):
                items["interest"] += weight * flows[1, entry.stream, life] - paid
        reserves = self._reserves(party, premium, gross)
        opening, closing = self._carried(reserves, by_state)
        # A policy in force already holds its reserve, and that meets whatever is due today.
        old = ~self.periods.new
        opening[:, 0] = old * (closing[:, 0] - sum(each[:, 0] for each in items.values()))
        items["interest"] += opening * (self.experience.growth - 1)[:, :, None]
        items["reserving"] = opening - closing
        solvency = self.terms.solvency
        if solvency.reserve or solvency.sum_at_risk:
            held, needed = self._carried(self._margins(party, reserves, gross, fund), by_state)
            held[:, 0] = old * needed[:, 0]
            needed[:, :-1] *= self.tested[:, 1:, None]
            rate = solvency.interest
            growth = self.experience.growth if rate is None else (1 + rate) ** self.periods.length
            items["interest"] += held * (growth - 1)[:, :, None]
            items["solvency"] = held - needed
        if tax.profit or tax.interest or tax.relief:
            first = -tax.interest * items["interest"] - tax.relief * sum(items.get(each, 0) for each in _RELIEVED)
            items["tax"] = first - tax.profit * (first + sum(items[each] for each in items if each != "solvency"))
        items |= {"profit": np.asarray(sum(items.values())), "reserve": closing}
        return {name: each * self.tested[:, :, None] for name, each in items.items()} if self.terms.run_off else items

    def _early(self, number: int) -> bool:
        """Whether a stream may be paid as a step starts, and so earn interest within it."""
        stream = self.streams.all[number]
        return bool(stream.survival) or (stream.trigger == "while_in" and not stream.arrears)

    @cached_property
    def _quota(self) -> Floats:
        if self.terms.reinsurance is None:
            return np.zeros((1, 1))
        quota = self.periods.value(self.terms.reinsurance.share, "the reinsured share")
        if (wrong := quota > 1).any():
            policy = self.periods.book.ids[wrong.argmax()]
            raise InputError(f'policy "{policy}": the reinsured share is {quota[wrong][0]:g}. Write 50% as 0.5.')
        return quota

    def _part(self, party: str) -> Floats:
        return {"insurer": 1 - self._quota, "reinsurer": self._quota, "gross": np.ones((1, 1))}[party]

    def _share(self, party: str, gross: list[Entry], premium: Floats | None) -> list[Entry]:
        """A party's entries, with the reinsurance commission on `premium` unless that is None."""
        if (treaty := self.terms.reinsurance) is None or party == "gross":
            return gross
        ceded = (*_CEDED, "expenses") if treaty.shares_expenses else _CEDED
        entries = [each._replace(weight=each.weight * self._part(party)) for each in gross if each.item in ceded]
        entries += [each for each in gross if each.item not in ceded and party == "insurer"]
        if premium is not None:
            due = [(each.stream, treaty.commission * each.weight) for each in gross if each.item == "premiums"]
            due.append((TODAY, treaty.initial_commission * premium[:, None] * self.periods.new))
            received = self._quota if party == "insurer" else -self._quota
            entries += [Entry("reinsurance_commission", stream, received * weight) for stream, weight in due]
        return entries

    def _reserves(self, party: str, premium: Floats, expected: list[Entry]) -> Floats:
        """[policy, node, place], after the payments that close a step and before those that open the next."""
        basis, shape = self.reserving, self.periods.length.shape
        graph = basis.lives.graph
        if self.terms.reserves == "none":
            return np.zeros((*shape, len(graph.state)))
        if self.terms.reserves == "net premium":
            entries = self._share(party, basis.net_entries(), None)
        else:
            entries = self._share(party, expected if basis is self.experience else basis.entries(premium)[0], premium)
        outgo = np.zeros((*shape, graph.streams))
        for entry in (each for each in entries if each.stream != TODAY):
            outgo[:, :, entry.stream] -= entry.weight / basis.growth if entry.late else entry.weight
        least = 0.0 if self.terms.zeroise else -np.inf
        return steps.moments(graph, basis.lives.tables, self.periods.life, outgo, 1, least, False)[0]

    def _margins(self, party: str, reserves: Floats, gross: list[Entry], fund: Floats | None) -> Floats:
        """The sum at risk is the most that one move out of a state pays in the coming period, less what is held."""
        terms, plan, held = self.terms.solvency, self.experience.lives.plan, np.maximum(reserves, 0)
        if not terms.sum_at_risk:
            return terms.reserve * held
        paid = [(k, self.periods.benefit(k)) for k in self.streams.benefits.values() if plan.streams[k].trigger == "on"]
        from_fund = self.streams.paid_from_fund.values()
        paid += [(each.stream, -each.weight) for each in gross if each.item == "claims" and each.stream in from_fund]
        largest = np.zeros((*self.periods.length.shape, len(plan.model.states)))
        for move, source in enumerate(plan.sources):
            sums = (each for k, each in paid if plan.streams[k].trigger == "on" and move in plan.streams[k].where)
            largest[:, :, source] = np.maximum(largest[:, :, source], sum(sums))
        if self.terms.units and fund is not None:
            largest -= fund[:, :, None]
        largest *= ((self.periods.length > 0) * self._part(party))[:, :, None]
        coming = np.roll(largest, -1, axis=1)[:, :, self.experience.lives.graph.state]
        return terms.reserve * held + terms.sum_at_risk * np.maximum(coming - held, 0)

    def _carried(self, values: Floats, by_state: bool) -> Floats:
        lives = self.experience.lives
        found = steps.carried(lives.graph, lives.tables, lives.occupied, self.periods.life, values)
        return found[..., self.streams.states] if by_state else found @ np.ones((found.shape[-1], 1))
