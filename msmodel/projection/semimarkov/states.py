"""Expanded states: a state, and what the life remembers on entering it.

Most plans need one for each state. A survival period adds one with the claim still pending. A claim clock that outlives
a stay adds some that start with the clock at chosen readings; an exit at any other reading is shared among the nearest
four, by cubic interpolation. That is accurate over claims that begin at all times, but not for one whose start is
known, so such a claim has expanded states of its own.
"""

from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from msmodel.engine.stays import READINGS, Branches
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import Floats, Integers

_MONTH = 1 / 12
# Values change with the clock like exp(-rate of exit * clock). A cubic through readings h apart misses that by at most
# (rate * h)^4 / 24, which is 2e-5 at this product.
_EXITS_BETWEEN_READINGS = 0.15
_WIDENING = 1.25  # of the gaps between readings, for each cubic further from the edge that they lead up to
_MOST_WHILE_DEFERRED = 24  # gaps
_LONGEST_GAP = 1.3  # times the gap that is due, so that the first of a range is never a sliver


@dataclass(frozen=True)
class ExpandedState:
    state: int
    clock: float = 0.0  # the claim clock on entry
    linked: bool = False  # out of claim, but able to resume one at `clock`
    pending: tuple[int, ...] = ()  # streams whose survival period starts on entry
    began: float | None = None  # the time at which the claim clock read 0, if that is known


class _Destinations(NamedTuple):
    """Where one move leads from one expanded state, in each range of sojourn that `edges` separate."""

    edges: list[float]
    targets: list[list[int]]  # one, or four to interpolate between
    readings: list[list[float]]  # the sojourns at which each target is exactly right


@dataclass(frozen=True)
class StateFamily:
    """Expanded states that differ only in the claim clock, and so share their rates and their probability of staying.

    `cuts` divide sojourn into bands, in each of which every member has the same destinations and payments throughout.
    If the time that the claim `began` is known, they divide the time since then.
    Each member is solved as its difference from the first, which ends once its claim clock no longer matters.
    """

    state: int
    pending: tuple[int, ...]
    began: float | None
    members: Integers
    moves: list[int]
    cuts: Floats
    branches: Branches
    paying: Floats  # [member, stream, band]: 1 or 0
    memory: float  # the sojourn beyond which every member is the same as the `successor`
    successor: int  # or -1


class Expansion:
    """Number k, for k below the number of states, is how a policy that is in state k today stands."""

    def __init__(
        self, plan: Plan, exit_rate: float, began: Floats, remember: bool = False, everywhere: bool = False
    ) -> None:
        """Claims `began` at known times. With `remember`, no stay forgets its sojourn.

        Unless they are wanted `everywhere`, the values of states in which nothing can happen are left at 0.
        """
        self.plan = plan
        self._stencils = _stencils(plan, exit_rate)
        self.all: list[ExpandedState] = []
        self._numbers: dict[ExpandedState, int] = {}
        for state in range(len(plan.model.states)):
            self._number(ExpandedState(state, pending=plan.pending_in(state)))
        self.began = np.unique(began.round(10))
        for time, state in product(self.began.tolist(), plan.claim.states if plan.claim else ()):
            self._number(replace(self.all[state], began=time))
        self._destinations: list[list[_Destinations]] = []
        self.successors: list[int] = []
        for each in self.all:  # The list grows as moves lead to new ones.
            self._destinations.append([self._after(each, move) for move in self._moves(each.state)])
            lasting = remember or each.state in plan.sojourn_states
            self.successors.append(-1 if lasting else self._number(ExpandedState(each.state)))
        busy = set(plan.sources.tolist()).union(*(each.where for each in plan.streams if each.trigger != "on"))
        self._valued = np.array([everywhere or each.state in busy or bool(each.pending) for each in self.all])

    def families(self) -> list[StateFamily]:
        """Those whose entry values are solved for."""
        found: dict[ExpandedState, list[int]] = {}
        for number in sorted(np.flatnonzero(self._valued), key=lambda k: (self.all[k].linked, -self.all[k].clock)):
            found.setdefault(replace(self.all[number], clock=0.0, linked=False), []).append(int(number))
        return [self.family(members) for members in found.values()]

    def number(self, state: int, began: float) -> int:
        """How a life stands in `state`, if any claim that it has `began` then."""
        return self._numbers.get(replace(self.all[state], began=float(np.round(began, 10))), state)

    def family(self, members: list[int]) -> StateFamily:
        first, streams = self.all[members[0]], self.plan.streams
        waits = [streams[stream].survival for stream in first.pending]
        edges = [each.edges for each in streams if each.trigger == "while_in" and first.state in each.where]
        clocks = np.array([self.all[number].clock for number in members])
        changes = [each.edges for number in members for each in self._destinations[number]]
        cuts = np.sort(np.concatenate([[], *changes, *(np.subtract.outer(each, clocks).ravel() for each in edges)]))
        cuts = cuts[(cuts > SAME_TIME) & (np.diff(cuts, prepend=-np.inf) > SAME_TIME)]
        middles = (np.append(0, cuts) + np.append(cuts, cuts.max(initial=0) + 1)) / 2
        paying = np.ones((len(members), len(streams), len(middles)))
        for k, stream in enumerate(streams):
            if stream.trigger == "while_in" and first.state in stream.where:
                paying[:, k] = stream.payable(clocks[:, None] + middles)
        if self.plan.claim and any(self.all[number].linked for number in members):
            waits.append(self.plan.claim.linked)
        successor = self.successors[members[0]]
        return StateFamily(
            first.state,
            first.pending,
            first.began,
            np.array(members),
            self._moves(first.state),
            cuts,
            self._branches(members, middles, paying),
            paying,
            max(waits, default=0.0) if successor >= 0 else np.inf,
            successor,
        )

    def _branches(self, members: list[int], middles: Floats, paying: Floats) -> Branches:
        shape = (len(members), len(self._destinations[members[0]]), len(middles), READINGS)
        targets, readings = np.full(shape, -1), np.zeros(shape)
        for member, number in enumerate(members):
            for move, each in enumerate(self._destinations[number]):
                ranges = np.searchsorted(each.edges, middles)
                targets[member, move] = np.array([[*some, -1, -1, -1][:READINGS] for some in each.targets])[ranges]
                readings[member, move] = np.array([some or [0] * READINGS for some in each.readings])[ranges]
        targets[~self._valued[targets]] = -1
        # Lagrange's polynomial for a reading is the product of the distances to the others, times this factor.
        gaps = (readings[..., None] - readings[..., None, :] + np.eye(READINGS)).prod(axis=-1)
        differs = ((targets != targets[0]) | (readings != readings[0])).any(axis=3)
        apart = differs.any(axis=1) | (paying != paying[0]).any(axis=1)
        apart[0] = differs[0] = True
        reach = (apart * np.arange(1, len(middles) + 1)).max(axis=1)
        return Branches(targets, readings, 1 / np.where(gaps == 0, 1, gaps), differs, reach)

    def _number(self, expanded: ExpandedState) -> int:
        if expanded not in self._numbers:
            self._numbers[expanded] = len(self.all)
            self.all.append(expanded)
        return self._numbers[expanded]

    def _moves(self, state: int) -> list[int]:
        return np.flatnonzero(self.plan.sources == state).tolist()

    def _after(self, origin: ExpandedState, move: int) -> _Destinations:
        claim, target, pending = self.plan.claim, int(self.plan.targets[move]), self.plan.pending_after(move)
        fresh = self._number(ExpandedState(target, pending=pending))
        if claim and origin.linked and target in claim.states:
            resumed = self._number(ExpandedState(target, origin.clock, pending=pending))
            return _Destinations([claim.linked], [[resumed], [fresh]], [[], []])
        relapses = claim and claim.linked and np.isin(self.plan.targets[self._moves(target)], claim.states).any()
        if not claim or origin.state not in claim.states or not (target in claim.states or relapses):
            return _Destinations([], [[fresh]], [[]])
        if origin.began is not None and target in claim.states:
            last = last_condition(self.plan)
            own = self._number(ExpandedState(target, pending=pending, began=origin.began))
            return _Destinations(
                [last], [[own], [self._number(ExpandedState(target, last, pending=pending))]], [[], []]
            )
        linked, found = target not in claim.states, _Destinations([], [], [])
        for end, clocks in self._stencils:
            if end <= origin.clock:
                continue
            if linked and end <= claim.deferred:  # Benefit never began, so there is no claim to resume.
                numbers = [fresh]
            else:
                numbers = [self._number(ExpandedState(target, clock, linked, pending)) for clock in clocks]
            found.edges.append(end - origin.clock)
            found.targets.append(numbers)
            found.readings.append([clock - origin.clock for clock in clocks] if len(numbers) > 1 else [])
        return found._replace(edges=found.edges[:-1])


def last_condition(plan: Plan) -> float:
    """The reading from which the claim clock no longer matters, or 0 if no claim can change its state."""
    inside = np.isin([plan.sources, plan.targets], plan.claim.states if plan.claim else ()).all(axis=0)
    return _clock_edges(plan)[-1] if inside.any() else 0.0


def _timed_streams(plan: Plan) -> list[Stream]:
    states = set(plan.claim.states if plan.claim else ())
    return [each for each in plan.streams if each.trigger == "while_in" and states & set(each.where)]


def _clock_edges(plan: Plan) -> list[float]:
    return np.unique(np.concatenate([[0.0], *(stream.edges for stream in _timed_streams(plan))])).tolist()


def _stencils(plan: Plan, exit_rate: float) -> list[tuple[float, list[float]]]:
    """Each range of the claim clock, by its end, with the readings that stand for it."""
    if plan.claim is None:
        return []
    streams, edges = _timed_streams(plan), _clock_edges(plan)
    # Readings whole months from an edge keep the jumps that instalments cause on the same few dates.
    dated = any(stream.per_year and len(stream.edges) for stream in streams)
    finest = _MONTH if dated else min(_MONTH, _EXITS_BETWEEN_READINGS / exit_rate)
    stencils: list[tuple[float, list[float]]] = []
    for start, end in pairwise(edges):
        # Values change fastest just before an edge. In a deferred period they are small, and need the same care.
        growth, spacing = 1.0 if start == 0 and plan.claim.deferred else _WIDENING, finest
        spacing = max(spacing, (end - start) / _MOST_WHILE_DEFERRED) if growth == 1 and not dated else spacing
        clocks = [end]
        while clocks[-1] - start > _LONGEST_GAP * (step := round(spacing / finest) * finest):
            clocks.append(clocks[-1] - step)
            spacing *= growth if len(clocks) % 3 == 1 else 1
        clocks = [start, *reversed(clocks)] if len(clocks) >= 3 else np.linspace(start, end, READINGS).tolist()
        for last in reversed(range(len(clocks) - 1, 0, -3)):
            stencils.append((clocks[last], clocks[max(last, 3) - 3 : max(last, 3) + 1]))
    return [*stencils, (np.inf, edges[-1:])]
