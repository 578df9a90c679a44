"""The model points of a large book: like policies are tested once, and if `most_tested` asks, the rest are sampled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from msmodel.errors import warn
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit.setting import Points, Setting
from msmodel.projection.tables import MOST_LISTED

SUBSAMPLES = 10
"""Every tenth draw is a sample too. The spread between them gives each figure's standard error."""


@dataclass(frozen=True)
class Selection:
    """The count of each of `points` is that of all the policies for which it stands."""

    points: Points
    rows: Integers  # the policies that have results
    point: Integers  # of each of those rows
    draws: Integers | None = None  # the point of each draw, if they are a sample

    def std_error(self, values: Floats) -> float:
        """Of the sample's total of `values`, from the differences between neighbouring draws."""
        assert self.draws is not None
        parts = (self.points.book.count * values / np.bincount(self.draws))[self.draws]
        return math.sqrt(np.mean(np.diff(parts) ** 2) * len(parts) / 2)


def select(setting: Setting, points: Points, listed: bool | None) -> Selection:
    book, every = points.book, np.arange(len(points.book))
    most = setting.terms.most_tested or (MOST_LISTED if setting.needs_paths else math.inf)
    if len(book) <= MOST_LISTED or (listed and len(book) <= most):
        return Selection(points, every, every)
    places = book.issue_age, book.issue_year, book.today, book.end, book.state, book.sojourn
    point = book.groups(
        book.covariates, *places, np.nan_to_num(points.premium, nan=-1), points.fund, *points.scales[:, 0].T
    )
    first = np.unique(point, return_index=True)[1]
    distinct = _counted(points.take(first), np.bincount(point, book.count).astype(float)[:, None])
    if len(first) <= most:
        return Selection(distinct, every, point)
    warn(
        f"The profit test is of a random sample: {int(most):,} draws from {len(first):,} different policies, "
        "scaled up to the portfolio. Its totals are estimates. To test every policy, "
        + ('set profit.most_tested = "all".' if setting.needs_paths else "remove profit.most_tested.")
    )
    drawn, weights = _draw(setting, distinct, int(most))
    chosen, draws = np.unique(drawn, return_inverse=True)
    turn = np.arange(len(draws)) % SUBSAMPLES
    shares = [np.ones(len(turn)), *((turn == k) / (turn == k).mean() for k in range(SUBSAMPLES))]
    sample = _counted(distinct.take(chosen), np.column_stack([np.bincount(draws, weights * each) for each in shares]))
    return Selection(sample, first[chosen], np.arange(len(chosen)), draws)


def _counted(points: Points, counts: Floats) -> Points:
    return replace(points, book=replace(points.book, count=counts[:, 0]), counts=counts)


def _draw(setting: Setting, points: Points, count: int) -> tuple[Integers, Floats]:
    """One draw from each of `count` equal slices of the book, in order of state and age, and what each stands for.

    Half of a policy's chance goes by its count and half by the size of its benefits, so that none that matters is rare.
    """
    book, benefits = points.book, setting.streams.benefits
    lives = book.count if book.count.any() else np.ones(len(book))
    size = lives * np.abs(points.scales[:, 0, benefits]).sum(axis=1)
    chance = lives / lives.sum() + size / (size.sum() or 1)
    order = np.lexsort((book.issue_age + book.start, book.start > 0, book.state))
    edges = np.cumsum(chance[order])
    width = edges[-1] / count
    drawn = order[np.searchsorted(edges, (np.arange(count) + np.random.default_rng(0).random(count)) * width)]
    return drawn, book.count[drawn] * width / chance[drawn]
