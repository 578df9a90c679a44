"""The places that a life can be in on a discrete clock: a state, and what it must remember, in whole steps."""

import math
from typing import NamedTuple

import numpy as np

from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME


class Place(NamedTuple):
    state: int
    sojourn: int = 0  # counted only while it matters
    clock: int = 0  # the claim clock, counted up to the last reading that matters
    resume: int = -1  # the claim clock to which a relapse would return
    pending: tuple[int, ...] = ()  # streams in their survival period
    own: bool = False  # the stay that the policy is in today, whose sojourn need be no whole number of steps


class Places:
    """Every place within `steps` of `own`, or of entering a state, nearest first. Place k is state k, just entered.

    `remember` lists the states in which the whole sojourn matters.
    """

    def __init__(self, plan: Plan, remember: frozenset[int], steps: int, own: tuple[int, int] | None) -> None:
        self.plan, self.remember, self.step = plan, remember, plan.basis.step
        states = range(len(plan.model.states))
        self.moves = [np.flatnonzero(plan.sources == state).tolist() for state in states]
        self._claim = plan.claim.states if plan.claim else ()
        self._last = [last_reading(plan, state) for state in states]
        self._pending = [
            tuple(k for k, each in enumerate(plan.streams) if each.survival and move in each.where)
            for move in range(len(plan.sources))
        ]
        self._relapses = [bool(np.isin(plan.targets[moves], self._claim).any()) for moves in self.moves]
        self.all = []
        for state in states:
            entries = np.flatnonzero((plan.targets == state) & (state > 0))
            self.all.append(Place(state, pending=next(filter(None, (self._pending[each] for each in entries)), ())))
        if own is not None:
            self.all.append(self.all[own[0]]._replace(clock=own[1], own=True))
        numbers, depths = {place: number for number, place in enumerate(self.all)}, [0] * len(self.all)
        self.leads: list[list[int]] = []  # where staying leads, then each move
        for place, depth in zip(self.all, depths, strict=True):  # Both grow as new places are reached.
            later = [self._stayed(place), *(self._moved(place, move) for move in self.moves[place.state])]
            for each in later if depth < steps else ():
                if each not in numbers:
                    numbers[each] = len(self.all)
                    self.all.append(each)
                    depths.append(depth + 1)
            self.leads.append([numbers.get(each, 0) for each in later])
        self.active = np.searchsorted(depths, np.arange(steps + 1), side="right")

    def _stayed(self, place: Place) -> Place:
        state, last = place.state, self._last[place.state]
        if place.own:
            return place._replace(clock=min(place.clock + 1, last) if state in self._claim else 0)
        sojourn, claim = place.sojourn + 1, self.plan.claim
        waiting = any(sojourn * self.step < self.plan.streams[each].survival + SAME_TIME for each in place.pending)
        linked = claim is not None and place.resume >= 0 and (sojourn + 1) * self.step < claim.linked + SAME_TIME
        return Place(
            state,
            sojourn if state in self.remember or waiting or linked else 0,
            min(place.clock + 1, last),
            place.resume if linked else -1,
            place.pending if waiting else (),
        )

    def _moved(self, place: Place, move: int) -> Place:
        target, claim = int(self.plan.targets[move]), self.plan.claim
        entered = Place(target, pending=self._pending[move])
        if claim and place.state in self._claim:
            clock = min(place.clock + 1, self._last[place.state])
            if target in self._claim:
                return entered._replace(clock=clock)
            began = (place.clock + 1) * self.step > claim.deferred + SAME_TIME
            if began and self._relapses[target] and self.step < claim.linked + SAME_TIME:
                return entered._replace(resume=clock)
        elif target in self._claim and place.resume >= 0:
            return entered._replace(clock=place.resume)
        return entered


def last_reading(plan: Plan, state: int) -> int:
    """The number of steps after which the claim clock changes nothing in `state`."""
    sharing = set(plan.claim.states) if plan.claim and state in plan.claim.states else {state}
    edges = [edge for each in plan.streams if sharing.intersection(each.where) for edge in each.edges]
    return math.ceil((max(edges, default=0) - SAME_TIME) / plan.basis.step)


def remembering(*plans: Plan) -> frozenset[int]:
    """The states in which any of these plans has a rate or an amount that depends on sojourn."""
    found: set[int] = set()
    for plan in plans:
        found.update(plan.sources[["sojourn" in rate.variables for rate in plan.model.rates.values()]].tolist())
        for stream in plan.streams:
            if "sojourn" in stream.shape.variables:
                found.update(plan.sources[list(stream.where)].tolist() if stream.trigger == "on" else stream.where)
    return frozenset(found)
