"""The kinds of stay that a plan needs: a state, and what the life remembers on entering it.

Most plans have one kind for each state. A survival period adds a kind with the claim still pending. A claim clock that
outlives a stay adds kinds that start with the clock at chosen readings; an exit at any other reading is shared among
the nearest four, by cubic interpolation.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msmodel.model.plan import Plan
from msmodel.model.rates import Floats, Integers

_MONTH = 1 / 12


@dataclass(frozen=True)
class Kind:
    state: int
    clock: float = 0.0  # the claim clock on entry
    linked: bool = False  # out of claim, but able to resume one at `clock`
    pending: tuple[int, ...] = ()  # streams whose survival period starts on entry


@dataclass(frozen=True)
class Way:
    """Where one move leads from one kind, in each range of sojourn that `edges` separate."""

    move: int
    edges: Floats
    targets: Integers  # [range, channel]
    readings: Floats  # [range, channel]: the sojourns to interpolate between, or NaN where channel 0 takes all

    def channels(self, sojourn: Floats) -> tuple[Integers, Floats | None]:
        """[channel, piece] targets and [channel, node, piece] shares, for `sojourn[node, piece]`."""
        ranges = np.searchsorted(self.edges, sojourn.mean(axis=0))
        if self.targets.shape[1] == 1:
            return self.targets[ranges].T, None
        readings = self.readings[ranges].T
        shares = np.ones((len(readings), *sojourn.shape))
        for channel, other in np.ndindex(len(readings), len(readings)):
            if channel != other:
                shares[channel] *= (sojourn - readings[other]) / (readings[channel] - readings[other])
        whole = np.isnan(readings[0])
        shares[:, :, whole] = (np.arange(len(readings)) == 0)[:, None, None]
        return self.targets[ranges].T, shares


class Kinds:
    """Kind number k, for k below the number of states, is how a policy that is in state k today stands."""

    def __init__(self, plan: Plan, exit_rate: float, remember: bool = False) -> None:
        self.plan = plan
        self._stencils = _stencils(plan, exit_rate)
        self.all: list[Kind] = []
        self._numbers: dict[Kind, int] = {}
        for state in range(len(plan.model.states)):
            entries: list[int] = np.flatnonzero(plan.targets == state).tolist() if state else []
            self._number(Kind(state, pending=next(filter(None, map(self._pending, entries)), ())))
        self.ways: list[list[Way]] = []
        self.memory: list[float] = []  # the sojourn beyond which the kind is the same as its heir
        self.heirs: list[int] = []
        for kind in self.all:  # The list grows as ways lead to new kinds.
            self.ways.append([self._way(kind, int(move)) for move in np.flatnonzero(plan.sources == kind.state)])
            waits = [plan.streams[stream].survival for stream in kind.pending]
            waits += [plan.claim.linked] if kind.linked and plan.claim else []
            lasting = remember or kind.state in plan.sojourn_states
            self.memory.append(np.inf if lasting else max(waits, default=0.0))
            self.heirs.append(-1 if lasting else self._number(Kind(kind.state)))

    def cuts(self, number: int) -> Floats:
        """The sojourns at which this kind's payments start or stop, or its ways change."""
        kind, streams = self.all[number], self.plan.streams
        found = [way.edges for way in self.ways[number]]
        found += [
            each.edges - kind.clock for each in streams if each.trigger == "while_in" and kind.state in each.where
        ]
        found.append(np.array([streams[stream].survival for stream in kind.pending]))
        return np.unique(np.concatenate(found))

    def _number(self, kind: Kind) -> int:
        if kind not in self._numbers:
            self._numbers[kind] = len(self.all)
            self.all.append(kind)
        return self._numbers[kind]

    def _pending(self, move: int) -> tuple[int, ...]:
        return tuple(k for k, stream in enumerate(self.plan.streams) if stream.survival and move in stream.where)

    def _way(self, kind: Kind, move: int) -> Way:
        claim, target, pending = self.plan.claim, int(self.plan.targets[move]), self._pending(move)
        fresh = self._number(Kind(target, pending=pending))
        if claim and kind.linked and target in claim.states:
            resumed = self._number(Kind(target, kind.clock, pending=pending))
            return Way(move, np.array([claim.linked]), np.array([[resumed], [fresh]]), np.full((2, 1), np.nan))
        relapses = (
            claim and claim.linked and np.isin(self.plan.targets[self.plan.sources == target], claim.states).any()
        )
        if not claim or kind.state not in claim.states or not (target in claim.states or relapses):
            return Way(move, np.empty(0), np.array([[fresh]]), np.full((1, 1), np.nan))
        linked = target not in claim.states
        edges, targets, readings = [], [], []
        for end, clocks in self._stencils:
            if end <= kind.clock:
                continue
            edges.append(end - kind.clock)
            if linked and end <= claim.deferred:  # Benefit never began, so there is no claim to resume.
                numbers = [fresh]
            else:
                numbers = [self._number(Kind(target, clock, linked, pending)) for clock in clocks]
            targets.append(numbers + [-1] * (4 - len(numbers)))
            readings.append(np.subtract(clocks, kind.clock) if len(numbers) > 1 else np.full(4, np.nan))
        width = 1 if np.isnan(readings).all() else 4
        return Way(move, np.array(edges[:-1]), np.array(targets)[:, :width], np.array(readings)[:, :width])


def _stencils(plan: Plan, exit_rate: float) -> list[tuple[float, list[float]]]:
    """Each range of the claim clock, by its end, with the readings that stand for it."""
    if plan.claim is None:
        return []
    streams = [each for each in plan.streams if each.trigger == "while_in" and set(each.where) & set(plan.claim.states)]
    edges = np.unique(np.concatenate([[0.0], *(stream.edges for stream in streams)])).tolist()
    # Readings whole months from an edge keep the jumps that instalments cause on the same few dates.
    dated = any(stream.per_year and len(stream.edges) for stream in streams)
    finest = _MONTH if dated else min(_MONTH, 0.15 / exit_rate)
    stencils: list[tuple[float, list[float]]] = []
    for start, end in pairwise(edges):
        # Values change fastest just before an edge. In a deferred period they are small, and need the same care.
        growth, spacing = 1.0 if start == 0 and plan.claim.deferred else 1.25, finest
        spacing = max(spacing, (end - start) / 24) if growth == 1 and not dated else spacing
        clocks = [end]
        while clocks[-1] - start > 1.3 * (step := round(spacing / finest) * finest):
            clocks.append(clocks[-1] - step)
            spacing *= growth if len(clocks) % 3 == 1 else 1
        clocks = [start, *reversed(clocks)] if len(clocks) >= 3 else np.linspace(start, end, 4).tolist()
        for last in reversed(range(len(clocks) - 1, 0, -3)):
            stencils.append((clocks[last], clocks[max(last, 3) - 3 : max(last, 3) + 1]))
    return [*stencils, (np.inf, edges[-1:])]
