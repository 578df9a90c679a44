"""Large books, valued in parts. The parts are the same on threads and on a cluster, so results are too."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmodel.cluster import ordered_map
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.engines import engine_for
from msmodel.projection.tables import sum_profiles, totals

Result = TypeVar("Result")

_PART = 125_000
_PART_WITH_SOJOURNS = 12_500


def present_values(plan: Plan, book: Book) -> Floats:
    """[policy, stream]: the expected value today of each stream's shape."""
    values = np.empty((len(book), len(plan.streams)), order="F")
    for rows, found in _in_parts(_values, plan, book, np.empty((len(book), 0))):
        values[rows] = found
    return values


def portfolio_totals(plan: Plan, book: Book, weights: Floats, step: float) -> pd.DataFrame:
    """Lives by time and state, and with any `weights` the total of their means and variances, as `reserve` and `sd`."""
    sums = [found for _, found in _in_parts(_sums, plan, book, weights, step)]
    return totals(sums, plan.model.states, step)


def _values(plan: Plan, part: tuple[Any, ...]) -> Floats:
    return engine_for(plan).present_values(plan, part[0])


def _sums(plan: Plan, part: tuple[Any, ...]) -> Floats:
    book, weights, step = part
    order = 2 if weights.shape[1] else 0
    return sum_profiles(engine_for(plan).profiles(plan, book, weights, order, step, pooled=True), book, order)


def _in_parts(
    work: Callable[[Plan, tuple[Any, ...]], Result], plan: Plan, book: Book, weights: Floats, *more: Any
) -> Iterator[tuple[Integers | slice, Result]]:
    size = _PART_WITH_SOJOURNS if plan.needs_sojourn else _PART
    if len(book) <= size:
        return iter([(slice(None), work(plan, (book, weights, *more)))])
    # Neighbours in age share work, so they stay together.
    order = np.argsort((book.issue_age * 12).astype(np.int16), kind="stable")
    parts = np.array_split(order, -(-len(book) // size))
    return zip(parts, ordered_map(work, ((book.take(rows), weights[rows], *more) for rows in parts), plan), strict=True)
