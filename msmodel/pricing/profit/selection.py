"""The model points of a large book: like policies are tested once, and too many unlike ones are sampled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from msmodel.errors import warn
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit.setting import Points, Setting
from msmodel.projection.discrete.places import Places, remembering
from msmodel.projection.tables import MOST_LISTED
from msmodel.projection.timeline import Timeline

# In policies times steps times places: some tens of seconds. Accounts cost about as much as four more places.
_AFFORDABLE, _ACCOUNTS = 6e7, 4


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


def select(setting: Setting, points: Points) -> Selection:
    book, every = points.book, np.arange(len(points.book))
    if len(book) <= MOST_LISTED:
        return Selection(points, every, every)
    places = book.issue_age, book.issue_year, book.start, book.end, book.state, book.sojourn
    point = book.groups(book.covariates, *places, np.nan_to_num(points.premium, nan=-1), points.fund, *points.scales.T)
    first = np.unique(point, return_index=True)[1]
    distinct = _counted(points.take(first), np.bincount(point, book.count))
    most = setting.terms.most_tested or _affordable(setting, distinct)
    if len(first) <= most:
        return Selection(distinct, every, point)
    warn(
        f"The profit test is of a random sample: {int(most):,} draws from {len(first):,} different policies, "
        'scaled up to the portfolio. Its totals are estimates. To test every policy, set profit.most_tested = "all".'
    )
    drawn, weights = _draw(setting, distinct, int(most))
    chosen, draws = np.unique(drawn, return_inverse=True)
    sample = _counted(distinct.take(chosen), np.bincount(draws, weights))
    return Selection(sample, first[chosen], np.arange(len(chosen)), draws)


def _counted(points: Points, count: np.ndarray) -> Points:
    return replace(points, book=replace(points.book, count=count))


def _affordable(setting: Setting, points: Points) -> int:
    steps = int(Timeline.of(points.book, setting.basis.step).spans.max())
    places = len(Places(setting.plans[0], remembering(*setting.plans), steps, None).all)
    most = max(int(_AFFORDABLE / (steps * (places + _ACCOUNTS))), MOST_LISTED)
    return most - most % 10 ** int(math.log10(most))


def _draw(setting: Setting, points: Points, count: int) -> tuple[Integers, Floats]:
    """One draw from each of `count` equal slices of the book, in order of state and age, and what each stands for.

    Half of a policy's chance goes by its count and half by the size of its benefits, so that none that matters is rare.
    """
    book, benefits = points.book, list(setting.streams.benefits.values())
    lives = book.count if book.count.any() else np.ones(len(book))
    size = lives * np.abs(points.scales[:, benefits]).sum(axis=1)
    chance = lives / lives.sum() + size / (size.sum() or 1)
    order = np.lexsort((book.issue_age + book.start, book.start > 0, book.state))
    edges = np.cumsum(chance[order])
    width = edges[-1] / count
    drawn = order[np.searchsorted(edges, (np.arange(count) + np.random.default_rng(0).random(count)) * width)]
    return drawn, book.count[drawn] * width / chance[drawn]
