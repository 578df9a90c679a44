"""One plan on its expanded states, wired up for the kernels: which register holds what, and who is paid from it."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from msmodel.engine import steps
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import Integers
from msmodel.projection import clock
from msmodel.projection.discrete import quantities
from msmodel.projection.discrete.quantities import Quantity
from msmodel.projection.discrete.sheets import Sheet
from msmodel.projection.discrete.states import FIRST_CLAIM, SOJOURN, Expanded, ExpandedStates, Way

Register = tuple[int, int]
"""A sheet and a position in it, until all sheets' widths are known. Sheet -1 is the kernel's own working."""

Row = tuple[Any, ...]
"""The key of a row of results, such as ("paid", stream, timing)."""

_ONE, _OPEN = (-2, steps.ONE), (-2, steps.OPEN)


class Due(NamedTuple):
    stream: int
    timing: int
    amount: Any  # a register
    moment: int = 0


class Branch(NamedTuple):
    moves: tuple[int, ...]
    chance: Any  # a register
    payments: tuple[Due, ...]


class Class(NamedTuple):
    """What the expanded states of one class have in common."""

    state: int
    certain: tuple[Due, ...]
    closing: tuple[Due, ...]  # as a step ends here
    outcomes: tuple[Branch, ...]


class Wiring:
    """`graph` and `sheets` are for the kernels. `registers` has the first register of each sheet."""

    def __init__(self, plan: Plan, states: ExpandedStates, periods: int) -> None:
        self.plan, self.states, self.scheme, self.periods = plan, states, states.scheme, periods
        builder = _Registers(plan, states)
        numbers: dict[Class, int] = {}
        class_of, targets = [], []
        for place in range(len(states.all)):
            found, leads = builder.describe(place)
            class_of.append(numbers.setdefault(found, len(numbers)))
            targets.append(leads)
        self.classes, self._class_of = list(numbers), np.array(class_of)
        self._first_period = np.array(states.depth) + 1
        self._class_period = self._first_period[np.unique(class_of, return_index=True)[1]]
        self.sheets = builder.sheets()
        widths = [sheet.width for sheet in self.sheets]
        self.registers: list[int] = (steps.DISCOUNT + np.cumsum([0, *widths])).tolist()[:-1]
        self._firsts = [*self.registers, 0, steps.DISCOUNT + sum(widths)]
        self._first_outcome = np.cumsum([0, *(len(each.outcomes) for each in self.classes)])
        depths = [np.repeat(sheet.depth, sheet.quantity.outputs) for sheet in self.sheets]
        members, cleared, edges = self._moving(targets)
        stages, products = builder.stages, builder.products
        lists = (self._first_period, self._class_period, [s[0] for s in stages], [p[0] for p in products], edges[:, 0])
        needed = np.column_stack([self._needed(each) for each in lists])
        needed[0, :2] = needed[1, :2]
        self._made: dict[Hashable, Any] = {}
        self.graph = steps.Graph(
            states=len(plan.model.states),
            depth=np.concatenate([[0, 0], *depths, np.zeros(builder.working, np.int64)]),
            needed=needed,
            stages=_table([(first, last, *map(self._at, more)) for _, first, last, *more in stages], 4),
            rivals=_table([map(self._at, each) for each in builder.rivals], 2),
            products=_table([map(self._at, each[1:]) for each in products], 3),
            state=np.array([each.state for each in self.classes]),
            first_member=np.append(0, np.cumsum(np.bincount(class_of))),
            members=members,
            cleared=cleared,
            edges=edges[:, 1:].copy(),
            class_of=self._class_of,
            first_outcome=self._first_outcome,
            chance=np.array([self._at(outcome.chance) for each in self.classes for outcome in each.outcomes]),
            first_target=np.cumsum([0, *map(len, targets)]),
            targets=np.concatenate(targets),
        )

    def _at(self, register: Register) -> int:
        return self._firsts[register[0]] + register[1]

    def _needed(self, first_periods: Any) -> Integers:
        return np.searchsorted(first_periods, np.arange(self.periods + 2), side="right")

    def _moving(self, targets: list[list[int]]) -> tuple[Integers, Integers, Integers]:
        """Most lives stay, and are written straight to where that leads. An outcome with one target is by class."""
        count, depth = len(targets), self.states.depth
        members: list[list[int]] = [[] for _ in self.classes]
        for place, group in enumerate(self._class_of.tolist()):
            members[group].append(place)
        onward, filled, edges = [count + len(self.classes) + 1] * count, set(), []
        for group, (each, places) in enumerate(zip(self.classes, members, strict=True)):
            for k, outcome in enumerate(each.outcomes):
                chance, leads = self._at(outcome.chance), [targets[place][k] for place in places]
                if k and len(set(leads)) == 1:
                    edges.append((depth[places[0]] + 1, count + group, chance, leads[0]))
                    continue
                for place, target in zip(places, leads, strict=True):
                    if not k and target not in filled and depth[place] < max(depth[target], 1):
                        onward[place] = target
                        filled.add(target)
                    else:
                        edges.append((depth[place] + 1, place, chance, target))
        pairs = [(place, onward[place]) for places in members for place in places]
        return _table(pairs, 2), np.array(sorted(set(range(count)) - filled), np.int64), _table(sorted(edges), 4)

    def reading(self, row: Callable[..., Iterable[Row]]) -> tuple[steps.Terms, dict[Row, int]]:
        """Terms for `steps.forward`, and the position of each row of results by its key.

        `row(kind, what, timing, state)` gives the keys of the rows to which something adds. `kind` is "payment" with a
        stream, "move" with a move, or "lives"; `state` is the one in which the period starts. The rows ("one",) and
        ("discount", timing) are always there.
        """
        if row not in self._made:
            self._made[row] = self._reading(row)
        return self._made[row]

    def _reading(self, row: Callable[..., Iterable[Row]]) -> tuple[steps.Terms, dict[Row, int]]:
        count, rows = len(self._class_of), defaultdict(lambda: len(rows))  # type: ignore[var-annotated, has-type]
        ones, timings = count + len(self.classes), self.sheets[0].width
        today = [(ones, steps.ONE, steps.ONE, rows["one",])]
        today += [(ones, steps.ONE, steps.DISCOUNT + k, rows["discount", k]) for k in range(timings)]
        later = [(0, *term) for term in today]

        def terms(group: int, chance: Register, payments: Iterable[Due]) -> list[tuple[int, int, int, int]]:
            return [
                (count + group, self._at(chance), self._at(each.amount), rows[key])
                for each in payments
                for key in (
                    row("payment", each.stream, each.timing, self.classes[group].state) if not each.moment else ()
                )
            ]

        for group, (each, period) in enumerate(zip(self.classes, self._class_period.tolist(), strict=True)):
            found = [
                (count + group, steps.OPEN, steps.ONE, rows[key]) for key in row("lives", 0, steps.START, each.state)
            ]
            if period == 1:
                today += found + terms(group, _ONE, each.closing)
            found += terms(group, _ONE, each.certain)
            for outcome in each.outcomes:
                found += terms(group, outcome.chance, outcome.payments)
                keys = [key for move in outcome.moves for key in row("move", move, steps.END, each.state)]
                found += [(count + group, self._at(outcome.chance), steps.ONE, rows[key]) for key in keys]
            later += [(period, *term) for term in found]
        listed = _table([*((0, *term) for term in today), *later], 5)
        listed[len(today) :, 4] += len(rows)
        listed = listed[np.argsort(listed[:, 4], kind="stable")]
        first = np.searchsorted(listed[:, 4], np.arange(2 * len(rows) + 1))
        return steps.Terms(first, np.ascontiguousarray(listed[:, [1, 2, 3, 0]])), dict(rows)

    def payments(self, order: int, before: bool) -> steps.Dues:
        """For `steps.backward`. With `before`, a node's value counts the payments that close its step."""
        if (order, before) not in self._made:
            self._made[order, before] = self._payments(order, before)
        return self._made[order, before]

    def _payments(self, order: int, before: bool) -> steps.Dues:
        closing, later, outcomes = [], [], self._first_outcome[-1]
        for group, (each, period) in enumerate(zip(self.classes, self._class_period.tolist(), strict=True)):
            slots = [(outcomes + group, each.certain)]
            slots += [(self._first_outcome[group] + k, outcome.payments) for k, outcome in enumerate(each.outcomes)]
            for slot, paid in slots:
                later += [
                    (period, slot, p.stream, self._at(p.amount), p.timing, p.moment) for p in paid if p.moment < order
                ]
            closing += [(outcomes + group, p.stream, self._at(p.amount), p.timing, 0) for p in each.closing if before]
        listed = _table(later, 6)
        return steps.Dues(_table(closing, 5), listed[:, 1:].copy(), self._needed(listed[:, 0]))


def _table(rows: Iterable[Iterable[int]], width: int) -> Integers:
    return np.array([tuple(row) for row in rows], np.int64).reshape(-1, width)


class _Registers:
    """Hands out registers as the expanded states ask for them, which they do in order of depth."""

    def __init__(self, plan: Plan, states: ExpandedStates) -> None:
        self.plan, self.states, self.scheme = plan, states, states.scheme
        self.payments = [quantities.payments(plan, stream, self.scheme) for stream in plan.streams]
        self.working = 0
        self.stages: list[tuple[Any, ...]] = []  # each, like each product, with its first period in front
        self.rivals: list[tuple[Register, Register]] = []
        self.products: list[tuple[Any, ...]] = []
        self._period = 0
        self._sheets: dict[tuple[Quantity, tuple[int, ...]], tuple[int, dict[Hashable, tuple[int, Any, int]]]] = {}
        self._known: dict[Hashable, Any] = {}
        self._hazard, self._band = cache(partial(quantities.hazard, plan)), cache(self._find_band)
        self._arrival = cache(lambda number: self._on_arrival(states.all[number]))
        self._order = cache(partial(clock.order_of_moves, plan))
        self._probabilities = cache(
            lambda state, pending, ways: quantities.probabilities(plan, state, pending, list(ways))
        )
        self._lumps = [
            [k for k, each in enumerate(plan.streams) if each.trigger == "on" and move in each.where]
            for move in range(len(plan.sources))
        ]
        self._annuities = [
            [k for k, each in enumerate(plan.streams) if each.trigger != "on" and state in each.where]
            for state in range(len(plan.model.states))
        ]
        uses = [use for each in self.payments for use in (*each.certain, each.on_move, each.on_arrival, each.survived)]
        self._register(
            quantities.discounting(plan, max([steps.END, *(use[1] for use in uses if use)]) + 1), states.all[0]
        )

    def sheets(self) -> list[Sheet]:
        return [
            Sheet(
                quantity,
                np.array([timers for _, timers, _ in keys.values()], np.int64).reshape(len(keys), len(quantity.timers)),
                np.minimum.accumulate([period for *_, period in keys.values()][::-1])[::-1],
            )
            for (quantity, _), (_, keys) in self._sheets.items()
        ]

    def describe(self, number: int) -> tuple[Class, list[int]]:
        """An expanded state's class, and where each of its outcomes leads."""
        place, ways, depth = self.states.all[number], self.states.ways[number], self.states.depth[number]
        self._period = depth
        # Not from the cache, which may hold it for a later period only.
        closing = tuple(each for each in self._on_arrival(place) if self.payments[each.stream].closes)
        self._period = depth + 1
        certain = tuple(
            Due(k, timing, self._register(quantity, place), moment)
            for k in self._annuities[place.state]
            if self._may_pay(k, place)
            for quantity, timing, moment in self.payments[k].certain
        )
        outcomes, targets = [], []
        for way, over, chance in self._chances(place, ways):
            paid = self._on_the_way(number, way, over) + self._arrival(way.target)
            outcomes.append(Branch(way.moves, chance, tuple(paid)))
            targets.append(way.target)
        return Class(place.state, certain, closing, tuple(outcomes)), targets

    def _register(self, quantity: Quantity, place: Expanded) -> Register:
        """The first of a quantity's registers. Timers within one band of a level quantity share them."""
        timers = tuple([place.timers[timer] for timer in quantity.timers])
        own = tuple([0 if each >= 0 else max(each, -2) for each in timers])
        number, keys = self._sheets.setdefault((quantity, own), (len(self._sheets), {}))
        band = tuple([self._band(quantity, timer, place.timers[timer]) for timer in quantity.timers])
        position, first, period = keys.setdefault(band, (len(keys), timers, self._period))
        if self._period < period:
            keys[band] = position, first, self._period
        return number, position * quantity.outputs

    def _find_band(self, quantity: Quantity, timer: int, count: int) -> Hashable:
        if (edges := quantity.timers[timer]) is None or count < 0:
            return count
        # An amount may be read as a short step ends, up to a step earlier. A cohort reaches further.
        low, high = count - (not quantity.integral or self.scheme.centred), count + 1 + self.scheme.centred
        first, last = (
            bisect(edges, low * self.scheme.step + SAME_TIME),
            bisect(edges, high * self.scheme.step - SAME_TIME),
        )
        return ("band", int(first)) if first == last and (count or quantity.integral) else count

    def _new(self) -> Register:
        self.working += 1
        return -1, self.working - 1

    def _chances(self, place: Expanded, ways: list[Way]) -> list[tuple[Way, int, Register]]:
        """Each way with its probability, once for each number of survival periods that were over by its move."""
        if len(ways) == 1:
            return [(ways[0], 0, _OPEN)]
        first = tuple(way.moves for way in ways if len(way.moves) < 2 or not self.scheme.centred)
        overs = range(len(place.pending) + 1)
        if place.pending or self.plan.basis.decrements == "uniform" or len(first[-1]) > 1:
            sheet, position = self._register(self._probabilities(place.state, place.pending, first), place)
            keys = [((), 0), *((moves, over) for over in overs for moves in first[1:])]
            chances = {key: (sheet, position + k) for k, key in enumerate(keys)}
        else:
            chances = {(moves, 0): each for moves, each in self._compete(place, second_half=False).items()}
        found = [(ways[0], 0, chances[(), 0])]
        for over in overs:
            for way in ways[1:]:
                if not self.scheme.centred:
                    found.append((way, over, chances[way.moves, over]))
                    continue
                assert way.via is not None
                factors = chances[way.moves[:1], over], self._compete(way.via, second_half=True)[way.moves[1:]]
                if factors[1] != _OPEN and factors not in self._known:
                    self._known[factors] = self._new()
                    self.products.append((self._period, self._known[factors], *factors))
                found.append((way, over, self._known.get(factors, factors[0])))
        return found

    def _compete(self, place: Expanded, second_half: bool) -> dict[tuple[int, ...], Register]:
        """Registers for the probability of staying and of each move, which the kernel works out from the hazards."""
        during, last = self._order(place.state)
        hazards = {move: self._register(self._hazard(move, second_half), place) for move in (*during, *last)}
        if (key := tuple(hazards.items())) not in self._known:
            ordered = self.plan.basis.decrements == "ordered"
            found: dict[tuple[int, ...], Register] = {(): _OPEN}
            for moves in filter(None, [[] if ordered else during, *([move] for move in (*during * ordered, *last))]):
                found |= {(move,): self._new() for move in moves}
                before, found[()] = found[()], self._new()
                self.stages.append((self._period, len(self.rivals), len(self.rivals) + len(moves), before, found[()]))
                self.rivals += [(hazards[move], found[move,]) for move in moves]
            self._known[key] = found
        return self._known[key]

    def _pay(self, stream: int, use: tuple[Quantity, int] | None, place: Expanded) -> list[Due]:
        return [Due(stream, use[1], self._register(use[0], place))] if use else []

    def _may_pay(self, number: int, place: Expanded) -> bool:
        """False where the claim clock is well outside every window of the stream."""
        stream, step = self.plan.streams[number], self.scheme.step
        count = place.timers[SOJOURN if stream.claim is None else FIRST_CLAIM + stream.claim]
        first, last = count - (stream.arrears or self.scheme.centred), count + 1 + self.scheme.centred
        return count < 0 or any(last * step > low and first * step < high for low, high in stream.windows)

    def _on_arrival(self, place: Expanded) -> list[Due]:
        streams = [k for k in (*self._annuities[place.state], *place.pending) if self.payments[k].on_arrival]
        return [
            each
            for k in streams
            if self._may_pay(k, place)
            for each in self._pay(k, self.payments[k].on_arrival, place)
        ]

    def _on_the_way(self, number: int, way: Way, over: int) -> list[Due]:
        plan, place, paid = self.plan, self.states.all[number], []
        for rank, move in enumerate(way.moves):
            timed_by = (way.via if rank else self.states.later[number]) if self.scheme.centred else place
            for k in self._lumps[move]:
                # A second move in the step cuts a survival period short.
                cut_short = not rank and len(way.moves) > 1 and plan.targets[way.moves[1]] not in plan.streams[k].unless
                if not plan.streams[k].survival or cut_short:
                    paid += self._pay(k, self.payments[k].on_move, timed_by or place)
        for rank, k in enumerate(sorted(place.pending, key=lambda k: plan.streams[k].survival)):
            forfeits = any(plan.targets[move] in plan.streams[k].unless for move in way.moves)
            if not forfeits or over > rank:
                paid += self._pay(k, self.payments[k].survived, place)
            if way.moves and not forfeits:
                paid += self._pay(k, self.payments[k].released, place)
        return paid
