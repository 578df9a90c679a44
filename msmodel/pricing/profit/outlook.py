"""What one basis expects of some policies: their periods, where they will be, and what each stream pays.

Period 0 is today, and period k is the k-th step. Arrays are [policy, period], or broadcast to that.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msmodel.engine import steps
from msmodel.errors import InputError
from msmodel.model import Rate
from msmodel.model.plan import ALWAYS, Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit.setting import Points, Setting
from msmodel.projection.clock import instalments
from msmodel.projection.discrete.layout import Layout
from msmodel.projection.timeline import Timeline


class Entry(NamedTuple):
    """Income of `weight` times a stream. If `late`, it falls at the end of the step although the stream does not."""

    item: str
    stream: int
    weight: Floats
    late: bool = False


class Lives:
    """The part of the work that policies share when they differ only in size. Arrays are by life."""

    def __init__(self, setting: Setting, plan: Plan, layout: Layout, lives: Book) -> None:
        self.setting, self.plan, self.graph = setting, plan, layout.graph
        self.tables, self.times = layout.tables(plan, lives), Timeline.of(lives, plan.basis.step).table()
        self.growth = np.column_stack([np.ones(len(lives)), self.tables.growth[:, :-1]])

    @cached_property
    def occupied(self) -> Floats:
        return steps.occupancy(self.graph, self.tables)

    @cached_property
    def closing(self) -> Floats:
        """[life, period, state]: the chance of each state as the period ends."""
        return self.occupied @ np.eye(self.graph.states)[self.graph.state]

    @cached_property
    def opening(self) -> Floats:
        running = np.arange(self.times.shape[1]) <= self.tables.spans[:, None]
        return np.concatenate([self.closing[:, :1], self.closing[:, :-1]], axis=1) * running[:, :, None]

    @cached_property
    def by_state(self) -> Floats:
        """[paid or with interest to the period's end, stream, life, period, state as the period starts]."""
        states = self.setting.streams.states
        found = np.zeros((2, self.graph.streams + 1, *self.times.shape, len(states)))
        for flows, amounts in zip(found, (self.tables.paid, self.tables.worth), strict=True):
            flows[:-1] = steps.flows(self.graph, self.tables, amounts, self.occupied)[..., states]
            flows[-1, :, 0] = self.opening[:, 0, states]
        return found

    @cached_property
    def in_all(self) -> Floats:
        return self.by_state @ np.ones((self.by_state.shape[-1], 1))


class Periods:
    """The times of some policies' periods, since issue, and the amounts that are the same on every basis."""

    def __init__(self, setting: Setting, points: Points, life: Integers, lives: Lives) -> None:
        self.setting, self.points, self.life, self.book = setting, points, life, points.book
        self.end = lives.times[life]
        self.start = np.column_stack([self.end[:, 0], self.end[:, :-1]])
        self.length = self.end - self.start
        self.new = (self.book.start == 0)[:, None]
        self._known: dict[object, Floats] = {}

    def value(self, amount: Rate, name: str, time: Floats | None = None, least: float = 0) -> Floats:
        """An amount at `time`, or else as each period starts."""
        if time is None and amount in self._known:
            return self._known[amount]
        rows = np.arange(len(self.book))[:, None]
        at = self.book.points_on_dates(amount.variables, rows, self._starts if time is None else time)
        values = np.atleast_2d(amount.evaluate({**at, "sojourn": np.zeros(())}))
        if (wrong := ~((values >= least) & (np.abs(values) < 1e30))).any():
            policy = self.book.ids[wrong.any(axis=1).argmax()]
            raise InputError(f'policy "{policy}": {name} is {values[wrong][0]:g}. Check {amount.describe()}.')
        if time is None:
            self._known[amount] = values
        return values

    @cached_property
    def _starts(self) -> Floats:
        # Periods that only pad a row repeat its last start, since an amount need not be defined as cover ends.
        return np.minimum(self.start, (self.start * (self.length > 0)).max(axis=1, keepdims=True))

    def benefit(self, number: int) -> Floats:
        """What a lump sum pays in each period."""
        stream = self.setting.streams.all[number]
        time = self.book.end[:, None] if stream.trigger == "at_end" else None
        return self.points.scales[:, number, None] * self.value(stream.shape, f'"{stream.benefit}"', time, -np.inf)

    @cached_property
    def _premium(self) -> tuple[int, Stream]:
        number = min(self.setting.streams.premiums, key=lambda each: self.setting.streams.all[each].where)
        return number, replace(self.setting.streams.all[number], windows=ALWAYS)

    def scheduled(self, start: Floats, end: Floats) -> Floats:
        """What a policy that always pays is charged between these times, for a premium of 1."""
        number, stream = self._premium
        if stream.arrears:  # A step's instalments are all at the level of its first.
            dates = np.minimum(end, np.floor(start * stream.per_year + 1 + SAME_TIME) / stream.per_year)
        else:
            dates = np.minimum(start, self._starts[:, -1:])
        shape = self.value(stream.shape, "the premium", dates, -np.inf)
        return instalments(stream, start, end) * shape * self.points.scales[:, number, None]

    @cached_property
    def due(self) -> Floats:
        return self.scheduled(self.start, self.end)

    def premiums_from(self, time: float) -> Floats:
        """The part of each period's premiums that falls from `time` on."""
        if not time:
            return np.ones((1, 1))
        if time not in self._known:
            starts = (self.start, np.clip(time, self.start, self.end))
            every, later = (instalments(self._premium[1], start, self.end) for start in starts)
            self._known[time] = np.divide(later, every, out=1.0 * (self.start > time + SAME_TIME), where=every > 0)
        return self._known[time]

    def per_period(self, amount: Floats) -> Floats:
        """The weight that makes the running stream, which pays a period's length, pay `amount`."""
        return amount / np.where(self.length > 0, self.length, np.inf)
