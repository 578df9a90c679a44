"""The streams of a profit test: the contract's, its costs', and further ones of 1 on which funds hang."""

from dataclasses import replace

import numpy as np

from msmodel.errors import InputError, located, suggest, warn
from msmodel.model.plan import Plan, Stream
from msmodel.model.rates import DURATIONS
from msmodel.model.streams import ONE
from msmodel.pricing.costs import Costs, first_premium
from msmodel.pricing.profit.terms import ProfitTerms


class ProfitStreams:
    """The attributes are positions among the streams of a plan from `extend`, which starts with those of `costs`."""

    def __init__(self, costs: Costs, terms: ProfitTerms) -> None:
        self._plan = plan = replace(costs.plan, streams=costs.plan.streams[: costs.own])
        self._first, self._added = len(costs.plan.streams), list[Stream]()
        self.benefits = [k for k, each in enumerate(plan.streams) if each.benefit is not None]
        self.premiums = [k for k, each in enumerate(plan.streams) if each.benefit is None]
        self.in_arrears, self.in_force = plan.streams[first_premium(plan)].arrears, plan.in_force
        live = np.flatnonzero(self.in_force).tolist()
        # A sum in its survival period may be paid to a life whose cover has ended.
        waiting = [plan.targets[move] for each in plan.streams if each.survival for move in each.where]
        self.states = np.array(sorted({*live, *waiting}))
        # Units are held state by state, as a life that stops paying has fewer. An asset share is the same for all.
        self.holders: list[list[int]] = [[state] for state in live] if terms.units else [live]
        self.paid_from_fund: dict[str, int] = {}  # the benefit's own stream
        self.topped_up: dict[str, list[int]] = {}  # this and the rest have one for each of `holders`
        self.running: list[int] = []
        self.leaving: list[list[int]] = []
        if terms.fund:
            with located(f"{'units' if terms.units else 'asset_share'}.pays"):
                self.paid_from_fund = {name: self._from_fund(name) for name in terms.fund.pays}
            self.topped_up = {name: self._add(plan.streams[k]) for name, k in self.paid_from_fund.items()}
        if terms.units:
            exits = tuple(np.flatnonzero(self.in_force[plan.sources] & ~self.in_force[plan.targets]).tolist())
            ways = [Stream("units", "on", exits, ONE, ONE), Stream("units", "at_end", tuple(live), ONE, ONE)]
            self.running = self._add(Stream("units", "while_in", tuple(live), ONE, ONE))
            self.leaving = [self._add(each) for each in ways]
            self._check_units(ways)

    def extend(self, plan: Plan) -> Plan:
        return replace(plan, streams=(*plan.streams, *self._added))

    def _add(self, stream: Stream) -> list[int]:
        for states in self.holders:
            where = [k for k in stream.where if (self._plan.sources[k] if stream.trigger == "on" else k) in states]
            self._added.append(replace(stream, where=tuple(where), scale=ONE, shape=ONE))
        return [self._first + len(self._added) - len(self.holders) + k for k in range(len(self.holders))]

    def _from_fund(self, name: str) -> int:
        names = [each.benefit for each in self._plan.streams]
        if name not in names:
            raise InputError(f'"{name}" names no benefit. {suggest(name, filter(None, names))}')
        stream = self._plan.streams[names.index(name)]
        goes_on = stream.trigger == "on" and self.in_force[self._plan.targets[list(stream.where)]].any()
        timed = stream.survival or stream.paid not in ("", "end") or not stream.shape.variables.isdisjoint(DURATIONS)
        if stream.trigger == "while_in" or goes_on or timed or names.count(name) > 1:
            raise InputError(
                f'"{name}" cannot be paid from a fund. That needs a lump sum that ends the policy, paid as its step '
                "ends, with no survival period and an amount that does not depend on sojourn or state."
            )
        return names.index(name)

    def _check_units(self, ways: list[Stream]) -> None:
        if self.in_arrears:
            raise InputError("units are bought with premiums in advance, and this premium is in arrears.")
        model, paid = self._plan.model, [self._plan.streams[k] for k in self.paid_from_fund.values()]
        for way, names in zip(ways, (list(model.rates), [f"maturity in {each}" for each in model.states]), strict=True):
            covered = {place for each in paid if each.trigger == way.trigger for place in each.where}
            if kept := [names[place] for place in way.where if place not in covered]:
                warn(f"No benefit pays out the units on {', '.join(kept)}, so the insurer keeps them as profit.")
