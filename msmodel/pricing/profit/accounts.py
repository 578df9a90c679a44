"""One party's accounts: its cash flows, reserves, solvency margin and tax, and the profit that they leave."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from msmodel.engine.lanes import LANES
from msmodel.model import Basis
from msmodel.model.rates import Floats
from msmodel.pricing.costs import AT_ISSUE
from msmodel.pricing.profit.entries import Business
from msmodel.pricing.profit.outlook import Entry, Lives, Periods
from msmodel.projection.discrete.batches import no_rows
from msmodel.projection.discrete.packing import in_blocks

ITEMS = (
    *("premiums", "fees", "claims", "expenses", "commission", "clawback", "reinsurance_commission"),
    *("allocation", "charges", "units_released", "interest", "reserving", "solvency", "tax"),
)
"""They add up to the profit."""

PARTIES = ("insurer", "reinsurer", "gross")
_RELIEVED = ("expenses", "commission", "clawback", "reinsurance_commission")


class Accounts:
    """Some policies on all three bases."""

    def __init__(self, periods: Periods, lives: list[Lives]) -> None:
        self.periods, self.terms, self.streams = periods, periods.setting.terms, periods.setting.streams
        units = self.terms.units
        growth = units.growth if units else None
        prudent = units.reserving_growth if units and units.reserving_growth is not None else growth
        made: dict[tuple[Lives, float | None], Business] = {}
        bases = list(zip(lives, (growth, growth, prudent), strict=True))
        for number, (each, rate) in enumerate(bases):
            made.setdefault((each, rate), Business(periods, each, number, rate))
        self.pricing, self.experience, self.reserving = (made[basis] for basis in bases)

    @cached_property
    def tested(self) -> Floats:
        """1 for the periods that start before the business has run off, else 0."""
        lives = self.experience.lives
        running = np.arange(self.periods.end.shape[1]) <= lives.spans[:, None]
        if self.terms.run_off:
            running[:, 2:] &= (
                lives.opening[:, 2:, self.streams.in_force[self.streams.states]].sum(axis=2) >= self.terms.run_off
            )
        return running.astype(float)

    def discount(self, rate: float | dict[float, float] | None) -> Floats:
        """From the end of each period to today, at `rate` or else at the interest earned."""
        if rate is None:
            return self.experience.lives.discount
        basis = Basis.model_construct(interest=rate, between_terms=self.periods.setting.basis.between_terms)
        return basis.discount(self.periods.end - self.periods.book.today[:, None])

    def premiums_value(self, premium: Floats, discount: Floats) -> Floats:
        """The present value of premiums and fees, before reinsurance."""
        entries = self.experience.lines(premium, "premiums", "fees")
        flows = sum(each.weight * self.experience.lives.paid(each.stream) for each in entries)
        if not self.streams.in_arrears:
            discount = np.column_stack([discount[:, 0], discount[:, :-1]])
        return (flows * discount * self.tested).sum(axis=1)

    def of(self, party: str, premium: Floats) -> dict[str, Floats]:
        """[policy, period, state] for each item that arises, then the profit and the closing reserve."""
        lives, (gross, fund) = self.experience.lives, self.experience.entries(premium)
        entries, held = self.share(party, self.experience, gross, premium), self.held(party, premium, gross, fund)
        return self.drawn_up(entries, lives.flows, held[:, :2], lives.growth)

    def drawn_up(
        self, entries: list[Entry], flows: Mapping[int, tuple[Floats, Floats | None]], amounts: Floats, earned: Floats
    ) -> dict[str, Floats]:
        """As `of`, from any `flows` as `Lives` has them, `amounts` as `held` gives them, and the growth `earned`."""
        tax, solvency = self.terms.tax, self.terms.solvency
        items = {"interest": np.zeros_like(flows[AT_ISSUE][0])}
        for entry in (each for each in entries if each.stream in flows):
            weight, (paid, interest) = entry.weight[:, :, None], flows[entry.stream]
            if entry.item in items:
                items[entry.item] += weight * paid
            else:
                items[entry.item] = weight * paid
            if interest is not None and not entry.late:
                items["interest"] += weight * interest
        (opening, closing), *margins = amounts
        # A policy in force already holds its reserve, and that meets whatever is due today.
        old = ~self.periods.new
        opening[:, 0] = old * (closing[:, 0] - sum(each[:, 0] for each in items.values()))
        items["interest"] += opening * (earned - 1)[:, :, None]
        items["reserving"] = opening - closing
        for held, needed in margins:
            held[:, 0] = old * needed[:, 0]
            needed[:, :-1] *= self.tested[:, 1:, None]
            growth = earned if solvency.interest is None else (1 + solvency.interest) ** self.periods.length
            items["interest"] += held * (growth - 1)[:, :, None]
            items["solvency"] = held - needed
        if tax.profit or tax.interest or tax.relief:
            first = -tax.interest * items["interest"] - tax.relief * sum(items.get(each, 0) for each in _RELIEVED)
            items["tax"] = first - tax.profit * (first + sum(items[each] for each in items if each != "solvency"))
        items |= {"profit": np.asarray(sum(items.values())), "reserve": closing}
        return {name: each * self.tested[:, :, None] for name, each in items.items()} if self.terms.run_off else items

    @cached_property
    def _quota(self) -> Floats:
        return self.terms.reinsurance.quota(self.periods.book)[:, None] if self.terms.reinsurance else np.zeros((1, 1))

    def _part(self, party: str) -> Floats:
        return {"insurer": 1 - self._quota, "reinsurer": self._quota, "gross": np.ones((1, 1))}[party]

    def share(self, party: str, basis: Business, gross: list[Entry], premium: Floats | None) -> list[Entry]:
        """A party's entries, with the reinsurance commission on `premium` unless that is None."""
        if (treaty := self.terms.reinsurance) is None or party == "gross":
            return gross
        entries = [each._replace(weight=each.weight * self._part(party)) for each in gross if treaty.cedes(each.item)]
        entries += [each for each in gross if not treaty.cedes(each.item) and party == "insurer"]
        received = self._quota if party == "insurer" else -self._quota
        due = [] if premium is None else basis.lines(premium, "reinsurance_commission")
        return entries + [each._replace(weight=each.weight * received) for each in due]

    def held(self, party: str, premium: Floats, gross: list[Entry], fund: Floats | None) -> Floats:
        """[reserve and any solvency margin, when, policy, period, state]: the amounts expected to be held.

        They stand after the payments that close a step. `when` is as the period starts; as it ends, by the state in
        which it starts; and as it ends, by the state then.
        """
        lives, solvency = self.experience.lives, self.terms.solvency
        kinds = 2 if solvency.reserve or solvency.sum_at_risk else 1
        found = np.zeros((kinds, 3, len(self.streams.states), *self.periods.length.shape))
        if self.terms.reserves != "none" or solvency.sum_at_risk:
            values = self._reserves(party, premium, gross)
            values = self._with_margins(values, party, gross, fund) if kinds == 2 else values
            held = lives.batch.forward(lives.batch.wiring.reading(no_rows), lives.part, values)[1]
            found[:, :0:-1] = held[:, :, :, self.streams.states].transpose(0, 1, 3, 4, 2)
            found[:, 0, :, :, 1:] = found[:, 2, :, :, :-1]
        return lives.adjusted(np.moveaxis(found, 2, 4))

    def _reserves(self, party: str, premium: Floats, expected: list[Entry]) -> Callable[[int], Floats]:
        """As `Batch.backward` gives them."""
        basis, entries = self.reserving, []
        if self.terms.reserves == "net premium":
            entries = self.share(party, basis, basis.net_entries(), None)
        elif self.terms.reserves == "gross premium":
            entries = self.share(
                party, basis, expected if basis is self.experience else basis.entries(premium)[0], premium
            )
        periods = self.periods.length.shape[1] if self.terms.fund else 1
        outgo = np.zeros((periods, len(basis.lives.plan.streams), len(premium)))
        for entry in (each for each in entries if each.stream != AT_ISSUE):
            outgo[:, entry.stream] -= (entry.weight / basis.growth if entry.late else entry.weight).T
        return basis.lives.batch.backward(basis.lives.part, outgo, least=0.0 if self.terms.zeroise else -np.inf)

    def _with_margins(
        self, reserves: Callable[[int], Floats], party: str, gross: list[Entry], fund: Floats | None
    ) -> Callable[[int], Floats]:
        """The sum at risk is the most that one move out of a state pays in the coming period, less what is held."""
        terms, lives, streams = self.terms.solvency, self.experience.lives, self.streams
        plan, graph = lives.plan, lives.batch.wiring.graph
        largest = np.zeros((len(plan.model.states), *self.periods.length.shape))
        if terms.sum_at_risk:
            paid = [(k, self.periods.benefit(k)) for k in streams.benefits if plan.streams[k].trigger == "on"]
            from_fund = [k for each in streams.topped_up.values() for k in each]
            paid += [
                (each.stream, -each.weight) for each in gross if each.item == "claims" and each.stream in from_fund
            ]
            for move, source in enumerate(plan.sources):
                sums = (each for k, each in paid if plan.streams[k].trigger == "on" and move in plan.streams[k].where)
                largest[source] = np.maximum(largest[source], sum(sums))
            if self.terms.units and fund is not None:
                largest[[state for (state,) in streams.holders]] -= fund
        coming = in_blocks(
            np.roll(largest * (self.periods.length > 0) * self._part(party), -1, axis=2).transpose(2, 0, 1)
        )

        def both(block: int) -> Floats:
            found = reserves(block)[0]
            held = np.maximum(found, 0)
            margin = terms.reserve * held
            if terms.sum_at_risk:
                at_risk = coming[block - lives.part.start // LANES][:, graph.state[graph.class_of]] - held
                margin += terms.sum_at_risk * np.maximum(at_risk, 0)
            return np.array([found, margin])

        return both
