"""The contract's streams, and the further ones of 1 on which expenses, commission and funds hang."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from msmodel.errors import InputError, located, suggest, warn
from msmodel.model.moves import select_moves
from msmodel.model.plan import Plan, Stream
from msmodel.model.rates import Constant
from msmodel.pricing.profit.terms import ProfitTerms

ONE = Constant(1)
TODAY = -1
"""The position, after all the others, of a stream that pays 1 today."""


class Streams:
    """`all` starts with the plan's own streams. The other attributes are positions in it."""

    def __init__(self, plan: Plan, terms: ProfitTerms, claim_expenses: bool) -> None:
        self._plan, self.all = plan, list(plan.streams)
        self.benefits = {each.benefit: k for k, each in enumerate(plan.streams) if each.benefit is not None}
        self.premiums = [k for k, each in enumerate(plan.streams) if each.benefit is None]
        if not self.premiums:
            raise InputError("the premium is waived wherever it is due. Check premium.while_in against its waiver.")
        self.in_arrears = plan.streams[self.premiums[0]].arrears
        self.in_force = _in_force(plan)
        live = tuple(np.flatnonzero(self.in_force).tolist())
        # A sum in its survival period may be paid to a life whose cover has ended.
        waiting = [plan.targets[move] for each in plan.streams if each.survival for move in each.where]
        self.states = np.array(sorted({*live, *waiting}))
        self.running = self._add(Stream("expenses", "while_in", live, ONE, ONE))
        self.fees = [self._add(plan.streams[each]) for each in self.premiums] if "fee" in terms.model_fields_set else []
        self.claims = {name: self._claim(plan.streams[k]) for name, k in self.benefits.items() if claim_expenses}
        self.lapses: int | None = None
        if terms.commission.clawback_on:
            with located("commission.clawback_on"):
                self.lapses = self._add(Stream("clawback", "on", self._lapses(terms.commission.clawback_on), ONE, ONE))
        self.paid_from_fund: dict[str, int] = {}
        self.leaving: list[int] = []
        if terms.fund:
            with located(f"{'units' if terms.units else 'asset_share'}.pays"):
                self.paid_from_fund = {name: self._add(self._from_fund(name)) for name in terms.fund.pays}
        if terms.units:
            exits = tuple(np.flatnonzero(self.in_force[plan.sources] & ~self.in_force[plan.targets]).tolist())
            ways = [Stream("units", "on", exits, ONE, ONE), Stream("units", "at_end", live, ONE, ONE)]
            self.leaving = [self._add(each) for each in ways]
            self._check_units(ways, list(terms.units.pays))

    def _add(self, stream: Stream) -> int:
        self.all.append(replace(stream, scale=ONE, shape=ONE))
        return len(self.all) - 1

    def _claim(self, benefit: Stream) -> tuple[int, float]:
        """A stream, and the factor with which it pays 1 as a claim for this benefit starts to be paid."""
        plan, deferred = self._plan, benefit.windows[0][0]
        if benefit.trigger != "while_in":
            return self._add(benefit), 1
        if deferred or benefit.edges.size:
            window = ((deferred, deferred + plan.basis.step),)
            return self._add(replace(benefit, per_year=0, arrears=False, windows=window)), 1 / plan.basis.step
        entries = np.flatnonzero(np.isin(plan.targets, benefit.where) & ~np.isin(plan.sources, benefit.where))
        return self._add(Stream(benefit.benefit, "on", tuple(entries.tolist()), ONE, ONE)), 1

    def _lapses(self, patterns: tuple[str, ...]) -> tuple[int, ...]:
        """Commission is clawed back once, so only as premiums stop for good."""
        plan = self._plan
        paying = _leading_to(plan, [state for each in self.premiums for state in plan.streams[each].where])
        moves = select_moves(patterns, plan.model.states, plan.model.moves)
        for move in (move for move in moves if paying[plan.targets[move]]):
            name = list(plan.model.rates)[move]
            raise InputError(f'premiums may still be paid after "{name}". Name only moves that end them for good.')
        return tuple(move for move in moves if paying[plan.sources[move]])

    def _from_fund(self, name: str) -> Stream:
        if name not in self.benefits:
            raise InputError(f'"{name}" names no benefit. {suggest(name, self.benefits)}')
        stream = self.all[self.benefits[name]]
        goes_on = stream.trigger == "on" and self.in_force[self._plan.targets[list(stream.where)]].any()
        if stream.trigger == "while_in" or goes_on or stream.survival or "sojourn" in stream.shape.variables:
            raise InputError(
                f'"{name}" cannot be paid from a fund. That needs a lump sum that ends the policy, with no survival '
                "period and an amount that does not depend on sojourn."
            )
        return stream

    def _check_units(self, ways: list[Stream], pays: list[str]) -> None:
        if self.in_arrears:
            raise InputError("units are bought with premiums in advance, and this premium is in arrears.")
        model, paid = self._plan.model, [self.all[self.benefits[name]] for name in pays]
        for way, names in zip(ways, (list(model.rates), [f"maturity in {each}" for each in model.states]), strict=True):
            covered = {place for each in paid if each.trigger == way.trigger for place in each.where}
            if kept := [names[place] for place in way.where if place not in covered]:
                warn(f"No benefit pays out the units on {', '.join(kept)}, so the insurer keeps them as profit.")


def _in_force(plan: Plan) -> NDArray[np.bool_]:
    """The states in which, or after which, anything can still fall due."""
    places = (plan.sources[list(each.where)] if each.trigger == "on" else each.where for each in plan.streams)
    return _leading_to(plan, [state for states in places for state in states])


def _leading_to(plan: Plan, states: list[int]) -> NDArray[np.bool_]:
    found = np.isin(np.arange(len(plan.model.states)), states)
    while (more := found[plan.targets] & ~found[plan.sources]).any():
        found[plan.sources[more]] = True
    return found
