"""Places as the kernel's graph, and the tables of probabilities and amounts that fill it for some lives."""

from collections import defaultdict
from typing import Literal

import numpy as np

from msmodel.engine.steps import Graph, Tables
from msmodel.model.plan import ALWAYS, Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.clock import instalments, order_of_moves, sojourn_in_arrears, step_probabilities
from msmodel.projection.discrete.places import Place, Places
from msmodel.projection.timeline import Timeline, discount

Timing = Literal["start", "end", "arrival"]
"""As a step starts; as it ends, on the way taken; or as it ends, in the place reached."""

_OWN = -1


class Layout:
    """Places that differ only in what a rate or an amount ignores share its column."""

    def __init__(self, places: Places) -> None:
        self.places, plan = places, places.plan
        self._chances: dict[tuple[int, tuple[int, ...]], dict[int, int]] = defaultdict(dict)  # by sojourn
        self._amounts: dict[tuple[int, Timing], dict[tuple[int, int], int]] = defaultdict(dict)  # by sojourn and clock
        self._chance_count = self._amount_count = 0
        starting, arriving, moving, edges, first_edge = [], [], [], [], [0]
        for place, leads in zip(places.all, places.leads, strict=True):
            here = [k for k, each in enumerate(plan.streams) if each.trigger != "on" and place.state in each.where]
            late = [k for k in here if plan.streams[k].arrears or plan.streams[k].trigger == "at_end"]
            starting.append([self._term(k, "start", place) for k in here if k not in late])
            arriving.append([self._term(k, "arrival", place) for k in (*late, *place.pending)])
            # A move is split by how many of the survival periods were over when it happened.
            ways = [(0, -1, 0)] + [
                (slot, move, over)
                for over in range(len(place.pending) + 1)
                for slot, move in enumerate(places.moves[place.state], 1)
            ]
            columns = self._chances[place.state, place.pending]
            key = self._sojourn(place) if place.pending or place.state in places.remember else 0
            if key not in columns:
                columns[key], self._chance_count = self._chance_count, self._chance_count + len(ways)
            for way, (slot, move, over) in enumerate(ways):
                edges.append((leads[slot], columns[key] + way))
                moving.append(self._on_the_way(place, move, over))
            first_edge.append(len(edges))
        self.graph = make_graph(
            plan, [each.state for each in places.all], places.active, first_edge, edges, starting + arriving + moving
        )

    @property
    def numbers(self) -> int:
        """About how many numbers one life needs at each node."""
        return 3 * self._chance_count + 2 * self._amount_count + len(self.places.all)

    def tables(self, plan: Plan, lives: Book) -> Tables:
        """`plan` may have other rates, amounts and interest than the one that was laid out."""
        line = Timeline.of(lives, plan.basis.step)
        times = line.table()
        factors = discount(plan, lives, np.arange(len(lives))[:, None], times)
        growth = np.column_stack([factors[:, :-1] / factors[:, 1:], np.ones(len(lives))])
        chances, paid = np.zeros((*times.shape, self._chance_count)), np.zeros((*times.shape, self._amount_count))
        for (state, pending), columns in self._chances.items():
            _Cells(plan, lives, line, list(columns), closing=False).fill_chances(
                chances, list(columns.values()), state, pending
            )
        early = np.zeros(self._amount_count, bool)
        for (stream, timing), keys in self._amounts.items():
            sojourns, clocks = np.array(list(keys)).T
            cells = _Cells(plan, lives, line, sojourns, closing=timing == "arrival")
            cells.fill_amounts(paid, list(keys.values()), plan.streams[stream], timing, clocks)
            early[list(keys.values())] = timing == "start"
        own = self.places.all[-1 if len(self.places.all) == self.graph.states else self.graph.states].own
        start = np.full(len(lives), self.graph.states) if own else lives.state
        return Tables(line.spans, start, chances, paid, paid * np.where(early, growth[:, :, None], 1), growth)

    def _on_the_way(self, place: Place, move: int, over: int) -> list[tuple[int, int]]:
        plan = self.places.plan
        lumps = [k for k, each in enumerate(plan.streams) if each.trigger == "on" and move in each.where]
        terms = [self._term(k, "end", place) for k in lumps if not plan.streams[k].survival]
        for rank, k in enumerate(sorted(place.pending, key=lambda k: plan.streams[k].survival)):
            forfeits = move >= 0 and plan.targets[move] in plan.streams[k].unless
            if not forfeits or over > rank:
                terms.append(self._term(k, "start", place))
            if move >= 0 and not forfeits:
                terms.append(self._term(k, "end", place))
        return terms

    def _term(self, number: int, timing: Timing, place: Place) -> tuple[int, int]:
        stream, columns = self.places.plan.streams[number], self._amounts[number, timing]
        windowed = stream.windows != ALWAYS
        timed = stream.survival or "sojourn" in stream.shape.variables
        key = (
            self._sojourn(place) if timed or (windowed and place.own) else 0,
            place.clock * (windowed and not place.own),
        )
        if key not in columns:
            columns[key], self._amount_count = self._amount_count, self._amount_count + 1
        return number, columns[key]

    @staticmethod
    def _sojourn(place: Place) -> int:
        return _OWN if place.own else place.sojourn


def make_graph(
    plan: Plan,
    states: list[int],
    active: Integers,
    first_edge: list[int],
    edges: list[tuple[int, int]],
    slots: list[list[tuple[int, int]]],
) -> Graph:
    """`edges` holds each target and column of probabilities, and `slots` each term's stream and column of amounts."""
    terms = np.array([term for slot in slots for term in slot], np.int64).reshape(-1, 2)
    target, chance = np.array(edges, np.int64).T.copy()
    first_term = np.cumsum([0, *map(len, slots)])
    stream, column = terms[:, 0].copy(), terms[:, 1].copy()
    sizes = len(plan.model.states), len(plan.streams)
    return Graph(*sizes, np.array(states), active, np.array(first_edge), target, chance, first_term, stream, column)


class _Cells:
    """Each life, node and whole-step sojourn that can occur together. `closing` counts the end of cover as a node."""

    def __init__(self, plan: Plan, lives: Book, line: Timeline, sojourns: list[int] | Integers, closing: bool) -> None:
        self.plan, self.lives, self.line, self.times = plan, lives, line, line.table()
        nodes, sojourns = np.arange(self.times.shape[1]), np.asarray(sojourns)
        self.life, self.node = np.nonzero(nodes < (line.spans + closing)[:, None])
        self.now = self.times[self.life, self.node]
        self.next = self.times[self.life, np.minimum(self.node + 1, nodes[-1])]
        self.step, self.key = np.nonzero(sojourns <= self.node[:, None])
        self.own = sojourns[self.key] == _OWN
        self.entry = self.node[self.step] - sojourns[self.key].clip(0)
        life = self.life[self.step]
        entered = np.where(self.own, (lives.start - lives.sojourn)[life], self.times[life, self.entry])
        self.sojourn = self.now[self.step] - entered
        self._rows = (self.life * len(nodes) + self.node)[self.step]

    def fill_chances(self, table: Floats, columns: list[int], state: int, pending: tuple[int, ...]) -> None:
        plan, step = self.plan, self.step
        found = step_probabilities(plan, self.lives, state, self.life, self.now, self.next, self.sojourn, step)
        if pending and len(found) > 1:
            start, end = self.now[step], self.next[step]
            last = np.isin(np.flatnonzero(plan.sources == state), order_of_moves(plan, state)[1])[:, None]
            sooner = [0 * found[1:]]
            for wait in sorted(plan.streams[each].survival for each in pending):
                until = (start + wait - self.sojourn).clip(start, end)
                part = step_probabilities(plan, self.lives, state, self.life[step], start, until, self.sojourn)[1:]
                sooner.append(np.clip(part * (~last | (until > end - SAME_TIME)), sooner[-1], found[1:]))
            found = np.vstack([found[:1], *np.diff([*sooner, found[1:]], axis=0)])
        first = self._rows * table.shape[2] + np.array(columns)[self.key]
        for way, chances in enumerate(found):
            table.reshape(-1)[first + way] = chances

    def fill_amounts(self, table: Floats, columns: list[int], stream: Stream, timing: Timing, clocks: Integers) -> None:
        life, node, time = self.life[self.step], self.node[self.step], self.now[self.step]
        end, closing = self.next[self.step], node == self.line.spans[life]
        sojourn = self.sojourn
        clock = np.where(self.own, sojourn, clocks[self.key] * self.line.step)
        if stream.survival:
            left = stream.survival - self.sojourn + SAME_TIME
            due = (left > 0) & {"start": left < end - time, "end": left >= end - time, "arrival": closing}[timing]
            if stream.backdated:
                moments = np.array([time - self.sojourn, end if timing == "end" else time])
                due = due * np.divide(*discount(self.plan, self.lives, life, moments))
            time = np.where(self.own, (time - self.sojourn).clip(0), self.times[life, (self.entry - 1).clip(0)])
        elif stream.trigger != "while_in":
            due = closing | (stream.trigger == "on")
        elif stream.arrears:
            today = time - np.where(self.line.on_step(time), self.line.step, 1e-6)
            previous = np.where(node > 0, self.times[life, node - 1], today)
            due = instalments(stream, previous, time, clock)
            first = np.minimum(time, np.floor(previous * stream.per_year + 1 + 1e-7) / stream.per_year)
            time, sojourn = first, sojourn_in_arrears(sojourn, time - first, self.own)
        else:
            due = instalments(stream, time, end, clock)
        cells = np.flatnonzero(due)
        at = {"time": time[cells]}
        if stream.shape.variables:
            at = {**self.lives.points_on_dates(stream.shape.variables, life[cells], time[cells])}
            at["sojourn"] = sojourn[cells].round(10)
        positions = self._rows[cells] * table.shape[2] + np.array(columns)[self.key[cells]]
        table.reshape(-1)[positions] = due[cells] * stream.checked(stream.shape, at)
