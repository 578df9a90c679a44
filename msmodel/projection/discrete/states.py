"""Expanded states: a state of the model, and what a life there must remember, counted in whole steps."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from msmodel.errors import InputError
from msmodel.model.moves import AND
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, DURATIONS, Floats, Integers, Rate, all_breaks
from msmodel.model.streams import states_of
from msmodel.projection.clock import step_ways
from msmodel.projection.timeline import Timeline

SOJOURN, FIRST_CLAIM = 0, 3
"""Timers: the sojourn, that of each of joint lives, and then each claim clock."""

OWN = -1
"""A timer that has run since before today. Below this, one that has also paused: it has run for -2 - timer steps."""

Edges = dict[int, Floats | None]
"""For each timer that something reads, the readings at which it changes, or None if it may change at any."""


class Scheme(NamedTuple):
    """If `centred`, lives move in the middle of a step and may move again, which is continuous time to second order."""

    step: float
    centred: bool = False
    most_states: float = math.inf


class TooManyStatesError(InputError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "in continuous time a life would have too many clocks to follow, from its linked claims or the sojourns of "
            'joint lives. Set clock = "monthly".'
        )


class Expanded(NamedTuple):
    state: int
    timers: tuple[int, ...]
    links: tuple[tuple[int, int] | None, ...]  # for each claim: the timer that a relapse resumes, and the steps since
    pending: tuple[int, ...] = ()  # streams in their survival period


class Way(NamedTuple):
    """One outcome of a step."""

    moves: tuple[int, ...]
    target: int
    via: Expanded | None  # where the first of two moves leads


def timer_edges(rates: Iterable[Rate], stream: Stream | None = None) -> Edges:
    """What these rates, and the stream's windows and survival period, read of a life's timers."""
    rates, claim = list(rates), SOJOURN if stream is None or stream.claim is None else FIRST_CLAIM + stream.claim
    found: Edges = {}
    for timer, name in (*enumerate(DURATIONS[:FIRST_CLAIM]), (claim, CLAIM_TIME)):
        if readers := [each for each in rates if name in each.variables]:
            found[timer] = all_breaks(readers, name) if all(each.level(name) for each in readers) else None
    if stream is not None:
        found = joined(found, {claim: stream.edges} if len(stream.edges) else {})
        found = joined(found, {SOJOURN: np.array([stream.survival])} if stream.survival else {})
    return found


def joined(first: Edges, second: Edges) -> Edges:
    found = first | second
    for timer in first.keys() & second.keys():
        one, two = first[timer], second[timer]
        found[timer] = None if one is None or two is None else np.union1d(one, two)
    return found


def last_edge(edges: Floats | None) -> float:
    return math.inf if edges is None else float(edges.max(initial=0))


def memory(plans: Sequence[Plan]) -> Floats:
    """[state, timer]: the reading beyond which a timer changes nothing in any of the plans."""
    plan = plans[0]
    found = np.zeros((len(plan.model.states), FIRST_CLAIM + len(plan.claims)))
    for each in plans:
        readers = [([s], timer_edges([rate])) for s, rate in zip(each.sources, each.model.rates.values(), strict=True)]
        for stream in each.streams:
            states = each.targets[list(stream.where)] if stream.survival else states_of(each.model, stream)
            readers.append((list(states), timer_edges([stream.shape], stream)))
        for states, edges in readers:
            for timer, readings in edges.items():
                found[states, timer] = np.maximum(found[states, timer], last_edge(readings))
    # A timer that outlasts a move must be kept wherever the life may be before it is read.
    for timer in range(1, FIRST_CLAIM):
        own = np.array([_life(state, timer) for state in plan.model.states])
        found[:, timer] = [found[own == each, timer].max() for each in own]
    for timer, claim in enumerate(plan.claims, FIRST_CLAIM):
        found[:, timer] = np.where(np.isin(range(len(found)), claim.states), found[:, timer].max(), 0)
    return found


def todays_reading(plan: Plan, book: Book, timer: int) -> Floats:
    if timer < FIRST_CLAIM:
        return book.covariates.get(DURATIONS[timer], book.sojourn) if timer else book.sojourn
    life = plan.claimant(timer - FIRST_CLAIM)
    return todays_reading(plan, book, life) if life else book.covariates.get(CLAIM_TIME, book.sojourn)


def steps_until_paid(plan: Plan, book: Book, step: float) -> list[Integers]:
    """For each linked claim, the steps after which a claim that is under way today has passed its deferred period."""
    first, found = Timeline.of(book, step).time(np.arange(len(book)), np.ones(len(book), int)) - book.start, []
    for timer, claim in enumerate(plan.claims, FIRST_CLAIM):
        left = claim.deferred + SAME_TIME - todays_reading(plan, book, timer) - first
        applies = np.isin(book.state, claim.states) & bool(claim.linked)
        found.append((np.maximum(np.ceil(left / step), 0) + 1).astype(np.int64) * applies)
    return found


def _life(state: str, timer: int) -> str:
    return state.split(AND)[timer - 1] if AND in state else state


class ExpandedStates:
    """Every expanded state within `steps` of today, nearest first.

    Policies start in `start[state]`. Those in the state `own` are in a stay that matters, and which need have lasted no
    whole number of steps. `until_paid` is from `steps_until_paid`.
    """

    def __init__(
        self, plan: Plan, limits: Floats, scheme: Scheme, steps: int, own: int | None, until_paid: Sequence[int]
    ) -> None:
        self.plan, self.scheme, self._until_paid = plan, scheme, until_paid
        # One more step than the last edge, as a short last step ends at an earlier reading.
        caps = np.minimum(np.ceil(limits / scheme.step - SAME_TIME) + 1, steps + 1) * (limits > 0)
        self._caps: list[list[int]] = caps.astype(int).tolist()
        self._pending = [plan.pending_after(move) for move in range(len(plan.sources))]
        self._targets: list[int] = plan.targets.tolist()
        self._claimants = [plan.claimant(claim) for claim in range(len(plan.claims))]
        self._runs_on = [[_life(a, timer) == _life(b, timer) for timer in (1, 2)] for a, b in plan.model.moves]
        self._exits = [np.flatnonzero(plan.sources == state).tolist() for state in range(len(caps))]
        self._ways = [step_ways(plan, state, scheme.centred) for state in range(len(caps))]
        self.all: list[Expanded] = []
        self.depth: list[int] = []
        self._numbers: dict[Expanded, int] = {}
        # In centred steps no life stands at the very start of a stay.
        self.entry = [
            -1 if scheme.centred and caps[state].any() else self._number(self._entered(state), 0)
            for state in range(len(caps))
        ]
        self.start = list(self.entry)
        if own is not None:
            paused = [False] * FIRST_CLAIM + [bool(claim.linked) for claim in plan.claims]
            timers = tuple((OWN - pauses) * (cap > 0) for cap, pauses in zip(self._caps[own], paused, strict=True))
            self.start[own] = self._number(self._entered(own)._replace(timers=timers), 0)
        self.ways: list[list[Way]] = []
        self.later: list[Expanded] = []  # each, a step on
        for place, depth in zip(self.all, self.depth, strict=True):  # Both grow as more are reached.
            self.later.append(later := self._advanced(place))
            ways = []
            for moves in self._ways[place.state] if depth < steps else [()]:
                via = self._moved(later, moves[0]) if moves else later
                reached = self._moved(via, moves[1]) if len(moves) > 1 else via
                ways.append(
                    Way(moves, self._number(reached, depth + 1) if depth < steps else 0, via if moves else None)
                )
            self.ways.append(ways)

    def own_stay(self, state: int, steps: int) -> Integers:
        """Where a life that never leaves today's state stands at each node."""
        path = [self.start[state]]
        for _ in range(steps):
            path.append(self.ways[path[-1]][0].target)
        return np.array(path)

    def _number(self, place: Expanded, depth: int) -> int:
        if place not in self._numbers:
            if len(self.all) >= self.scheme.most_states:
                raise TooManyStatesError
            self._numbers[place] = len(self.all)
            self.all.append(place)
            self.depth.append(depth)
        return self._numbers[place]

    def _entered(self, state: int) -> Expanded:
        timers, links = (0,) * len(self._caps[state]), (None,) * len(self.plan.claims)
        return Expanded(state, timers, links, self.plan.pending_in(state))

    def _advanced(self, place: Expanded) -> Expanded:
        step, sojourn = self.scheme.step, place.timers[SOJOURN]
        timers = tuple(
            min(timer + 1, cap) if timer >= 0 else timer if timer == OWN else max(timer - 1, -3 - cap)
            for timer, cap in zip(place.timers, self._caps[place.state], strict=True)
        )
        links = tuple(
            (link[0], link[1] + 1) if link and (link[1] + 1) * step < claim.linked + SAME_TIME else None
            for link, claim in zip(place.links, self.plan.claims, strict=True)
        )
        waited = (sojourn + 1 + self.scheme.centred / 2) * step
        waiting = sojourn == OWN or any(waited < self.plan.streams[k].survival + SAME_TIME for k in place.pending)
        return Expanded(place.state, timers, links, place.pending if waiting else ())

    def _moved(self, place: Expanded, move: int) -> Expanded:
        target, runs_on = self._targets[move], self._runs_on[move]
        timers = [0, *(timer * same for timer, same in zip(place.timers[1:FIRST_CLAIM], runs_on, strict=True))]
        links: list[tuple[int, int] | None] = []
        for k, claim in enumerate(self.plan.claims):
            timer, link, life = place.timers[FIRST_CLAIM + k], place.links[k], self._claimants[k]
            if target in claim.states:
                timers.append(timer if place.state in claim.states else link[0] if link else 0)
                links.append(None)
                continue
            timers.append(0)
            if place.state in claim.states:
                began = timer * self.scheme.step > claim.deferred + SAME_TIME or -2 - timer >= self._until_paid[k] > 0
                relapses = any(self._targets[each] in claim.states for each in self._exits[target])
                links.append((timer, 0) if claim.linked and began and relapses else None)
            else:
                links.append(link if life and runs_on[life - 1] else None)
        kept = tuple(timer * (cap > 0) for timer, cap in zip(timers, self._caps[target], strict=True))
        return Expanded(target, kept, tuple(links), self._pending[move])
