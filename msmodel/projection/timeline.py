"""The times at which results are reported, and the form in which every engine returns them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msmodel.errors import InputError
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, Constant, Floats, Integers, Points, describe_point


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
    sojourn: Floats | None = None  # at which the moments stand, where it matters
    lives: int | None = None  # simulated for each policy, if the figures are sampled


def discount(plan: Plan, book: Book, rows: Integers | slice | int, time: Floats) -> Floats:
    """Discount factors to a date that engines choose so that policies agree on it: issue, if the rate is flat."""
    return plan.basis.discount(time - book.start[rows] if len(plan.basis.curve_terms) else time)


def claim_clock(plan: Plan, book: Book) -> Floats:
    """Today's reading of each policy's claim clock, which is its sojourn unless it is in a claim and says otherwise."""
    in_claim = np.isin(book.state, [state for claim in plan.claims for state in claim.states])
    return np.where(in_claim, book.covariates.get(CLAIM_TIME, book.sojourn), book.sojourn)


def claim_rates(stream: Stream, at: Points) -> Floats:
    """The intensity of a stream's claims that leave the state unchanged."""
    rate = stream.claim_rate or Constant(0)
    if (wrong := (rates := stream.checked(rate, at)) < 0).any():
        raise InputError(f'benefit "{stream.benefit}": at_rate is negative{describe_point(at, rate.variables, wrong)}.')
    return rates


def ranges(counts: Integers) -> tuple[Integers, Integers]:
    """For counts [2, 3]: the owners [0, 0, 1, 1, 1], and the places [0, 1, 0, 1, 2] within them."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def batches(costs: Floats | Integers, budget: float) -> list[slice]:
    """Consecutive runs that each cost about `budget`."""
    batch = np.floor((np.cumsum(costs) - costs) / budget)
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1), len(costs)]
    return [slice(low, high) for low, high in pairwise(edges) if high > low]


def members(codes: Integers, least: int = 1) -> list[Integers]:
    """The positions of each code that occurs at least `least` times."""
    order = np.argsort(codes, kind="stable")
    edges = np.concatenate([[0], np.flatnonzero(np.diff(codes[order])) + 1, [len(codes)]])
    return [order[edges[k] : edges[k + 1]] for k in np.flatnonzero(np.diff(edges) >= least)]


def between_kinks(kinks: Floats, ages: Floats) -> Integers:
    """A code that rises at each kink. Ages on a kink get their own, since a threshold may count them either way."""
    kinks = np.unique(kinks[(kinks > ages.min() - 1) & (kinks < ages.max() + 1)].round(10))
    if not len(kinks):
        return np.zeros(len(ages), np.int64)
    return np.searchsorted(kinks, ages - 4 * SAME_TIME) + np.searchsorted(kinks, ages + 4 * SAME_TIME)


class Pieces(NamedTuple):
    span: Integers
    start: Floats
    end: Floats

    def take(self, chosen: NDArray[np.bool_]) -> "Pieces":
        return Pieces(self.span[chosen], self.start[chosen], self.end[chosen])

    def cut(self, breaks: Floats, origin: Floats | None = None) -> "Pieces":
        """Split wherever time plus the span's `origin` crosses one of the sorted `breaks`."""
        if not len(breaks):
            return self
        offset = np.zeros(len(self.span)) if origin is None else origin[self.span]
        low = np.searchsorted(breaks, self.start + offset + SAME_TIME)
        inside = np.maximum(np.searchsorted(breaks, self.end + offset - SAME_TIME) - low, 0)
        if not inside.any():
            return self
        owner, place = ranges(inside + 1)
        start = np.where(place == 0, self.start[owner], breaks[low[owner] + place - 1] - offset[owner])
        return Pieces(self.span[owner], start, np.where(place == inside[owner], self.end[owner], np.roll(start, -1)))

    def halves(self) -> "Pieces":
        middle = (self.start + self.end) / 2
        return Pieces(np.tile(self.span, 2), np.append(self.start, middle), np.append(middle, self.end))


def merge_streams(weights: Floats) -> tuple[Floats, Floats]:
    """Write `weights[policy, stream]` as `sizes @ mix.T`, joining streams that are in proportion for all policies.

    Higher moments need every product of components, so the fewer the better.
    """
    kept: list[int] = []
    mix = np.zeros((weights.shape[1], weights.shape[1]))
    for stream, column in enumerate(weights.T):
        largest = np.abs(column).argmax()
        if column[largest] == 0:
            continue
        for component, other in enumerate(weights.T[kept]):
            if other[largest] and np.allclose(column, other * (column[largest] / other[largest]), rtol=1e-13, atol=0):
                mix[stream, component] = column[largest] / other[largest]
                break
        else:
            mix[stream, len(kept)] = 1
            kept.append(stream)
    return np.ascontiguousarray(weights[:, kept]), mix[:, : len(kept)]
