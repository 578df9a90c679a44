"""The times at which results are reported, and the form in which every engine returns them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers


@dataclass(frozen=True)
class Timeline:
    """Each policy's times: its start, each later multiple of `step` since issue, and its end."""

    start: Floats
    end: Floats
    step: float
    first: Integers  # the last multiple at or before the start
    spans: Integers

    @classmethod
    def of(cls, book: Book, step: float) -> "Timeline":
        first = np.floor((book.start + SAME_TIME) / step).astype(np.int64)
        last = np.ceil((book.end - SAME_TIME) / step).astype(np.int64)
        return cls(book.start, book.end, step, first, np.maximum(last - first, 1))

    def time(self, policy: Integers, index: Integers) -> Floats:
        inner = np.where(index == 0, self.start[policy], (self.first[policy] + index) * self.step)
        return np.where(index >= self.spans[policy], self.end[policy], inner)

    def table(self) -> Floats:
        """[policy, index], with the end repeated to fill each row."""
        return self.time(np.arange(len(self.start))[:, None], np.arange(self.spans.max() + 1))

    def on_step(self, times: Floats) -> NDArray[np.bool_]:
        return np.abs(times - np.round(times / self.step) * self.step) <= SAME_TIME


@dataclass(frozen=True)
class Profile:
    """Some policies through time. Arrays are [policy, index on the timeline, state]."""

    rows: Integers  # in the book
    timeline: Timeline
    probability: Floats
    moments: Floats  # the mean, then central moments, of later payments valued at that time


def discount(plan: Plan, book: Book, rows: Integers | slice, time: Floats) -> Floats:
    """Discount factors to a date that engines choose so that policies agree on it: issue, if the rate is flat."""
    return plan.basis.discount(time - book.start[rows] if len(plan.basis.curve_terms) else time)


def ranges(counts: Integers) -> tuple[Integers, Integers]:
    """For counts [2, 3]: the owners [0, 0, 1, 1, 1], and the places [0, 1, 0, 1, 2] within them."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def batches(costs: Floats | Integers, budget: float) -> list[slice]:
    """Consecutive runs that each cost about `budget`."""
    batch = np.floor((np.cumsum(costs) - costs) / budget)
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1), len(costs)]
    return [slice(low, high) for low, high in pairwise(edges) if high > low]
