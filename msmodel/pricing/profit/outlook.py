"""What one basis expects of some policies: their periods, where they will be, and what each stream pays.

Period 0 is today, and period k is the k-th step. Arrays are [policy, period], or broadcast to that.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msmodel.engine.steps import END
from msmodel.errors import InputError
from msmodel.model import Rate
from msmodel.model.plan import ALWAYS
from msmodel.model.rates import DURATIONS, Floats
from msmodel.pricing.costs import AT_ISSUE
from msmodel.pricing.profit.setting import Points, Setting
from msmodel.projection.clock import instalments
from msmodel.projection.discrete.batches import Batch
from msmodel.projection.discrete.graph import Row
from msmodel.projection.discrete.solver import lives_rows, occupancy


class Entry(NamedTuple):
    """Income of `weight` times a stream. If `late`, it falls at the end of the step although the stream does not."""

    item: str
    stream: int
    weight: Floats
    late: bool = False


def _rows(kind: str, what: int, timing: int, state: int) -> Iterable[Row]:
    return [("paid", what, timing, state)] if kind == "payment" else lives_rows(kind, what, timing, state)


class Lives:
    """One part of a batch, on one basis."""

    def __init__(self, setting: Setting, batch: Batch, part: slice) -> None:
        self.setting, self.batch, self.part, self.plan = setting, batch, part, batch.wiring.plan
        self.spans = batch.lattice.line.spans[part]

    @cached_property
    def rows(self) -> dict[Row, Floats]:
        return self.batch.forward(self.batch.wiring.reading(_rows), self.part)[0]

    @cached_property
    def discount(self) -> Floats:
        """From the end of each period to today. It stays level once cover has ended."""
        factors = self.rows["discount", END]
        return np.where(factors > 0, factors, factors[np.arange(len(factors)), self.spans, None])

    @cached_property
    def growth(self) -> Floats:
        return np.column_stack([self.discount[:, 0], self.discount[:, :-1]]) / self.discount

    @cached_property
    def opening(self) -> Floats:
        """[policy, period, state]: the chance of each of `streams.states` as the period starts."""
        none = np.zeros(self.discount.shape)
        return by_state([self.rows.get(("lives", state), none) for state in self.setting.streams.states])

    @cached_property
    def closing(self) -> Floats:
        """[policy, period, state]: the chance of every state as the period ends."""
        return occupancy(self.plan, self.rows)[1]

    @cached_property
    def flows(self) -> dict[int, tuple[Floats, Floats | None]]:
        """By stream, [policy, period, state as it starts]: what is paid, and any interest on it to the period's end."""
        states = self.setting.streams.states.tolist()
        today = np.zeros(self.opening.shape[1])
        today[0] = 1
        found: dict[int, tuple[Floats, Floats | None]] = {AT_ISSUE: (self.opening * today[:, None], None)}
        for (kind, *at), paid in self.rows.items():
            if kind != "paid" or at[2] not in states:
                continue
            total, interest = found.get(at[0]) or (np.zeros_like(self.opening), None)
            total[:, :, states.index(at[2])] += paid
            if at[1] != END:
                interest = np.zeros_like(total) if interest is None else interest
                interest[:, :, states.index(at[2])] += paid * (self.rows["discount", at[1]] / self.discount - 1)
            found[at[0]] = total, interest
        return found

    def adjusted(self, held: Floats) -> Floats:
        """The amounts of `Accounts.held` for these lives, from those for the lives of the batch."""
        return held

    def paid(self, stream: int, with_interest: bool = False) -> Floats:
        """[policy, period], in all states."""
        total, interest = self.flows.get(stream, (np.zeros((1, 1, 1)), None))
        return (total + interest if with_interest and interest is not None else total).sum(axis=2)


def by_state(parts: Floats | list[Floats]) -> Floats:
    """[state, policy, period] as [policy, period, state]. Each state stays one run of memory, for speed."""
    return np.moveaxis(np.asarray(parts), 0, 2)


class Periods:
    """The times of some policies' periods, since issue, and the amounts that are the same on every basis."""

    def __init__(self, setting: Setting, points: Points, lives: Lives) -> None:
        self.setting, self.points, self.book, self.plan = setting, points, points.book, lives.plan
        self.end = lives.batch.lattice.take(lives.part).line.table()
        self.start = np.column_stack([self.end[:, 0], self.end[:, :-1]])
        self.length = self.end - self.start
        self.new = (self.book.start == 0)[:, None]
        self._known: dict[object, Floats] = {}

    def value(self, amount: Rate, name: str, time: Floats | None = None, least: float = 0) -> Floats:
        """An amount at `time`, or else as each period starts."""
        if time is None and amount in self._known:
            return self._known[amount]
        rows, names = np.arange(len(self.book))[:, None], amount.variables.difference(DURATIONS)
        if "state" in names:
            raise InputError(f"{name} cannot depend on the state.")
        at = self.book.points_on_dates(names, rows, self._starts if time is None else time)
        values = np.atleast_2d(amount.evaluate({**at, **dict.fromkeys(DURATIONS, np.zeros(()))}))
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
        stream = self.plan.streams[number]
        time = self.book.end[:, None] if stream.trigger == "at_end" else None
        return self.points.scales[:, 0, number, None] * self.value(stream.shape, f'"{stream.benefit}"', time, -np.inf)

    def due(self, number: int) -> Floats:
        """What a premium stream in advance charges in each period if it is never waived, for a premium of 1."""
        stream = self.plan.streams[number]
        until = np.minimum(stream.until, self.book.fixed(stream.until_by_policy or np.inf))[:, None]
        due = instalments(replace(stream, windows=ALWAYS, until=until), self.start, self.end)  # type: ignore[arg-type]
        return due * self.value(stream.shape, "the premium", least=-np.inf) * self.points.scales[:, 0, number, None]

    def per_period(self, amount: Floats) -> Floats:
        """The weight that makes a running stream, which pays a period's length, pay `amount`."""
        return amount / np.where(self.length > 0, self.length, np.inf)
