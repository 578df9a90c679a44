"""Work shared between policies.

Policies of one cohort share its solution exactly. Across issue ages, results are smooth between the ages at which a
break meets a date. A range of many such cohorts is solved at a few ages and interpolated. Any policy whose polynomial
has not converged tries a narrower range, and in the end is solved alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from msmodel.engine.compiled import threaded
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.semimarkov.mesh import has_own_claim
from msmodel.projection.timeline import between_kinks, claim_clock, members

_CELL_WIDTHS = (16.0, 2.0, 0.25)
_TOLERANCE = 1e-5
_MOST_STANDINGS = 2000  # distinct starts, states and sojourns in one task
_MOST_RESULTS = 5000
_MOST_CLAIMS = 8  # that have expanded states of their own, in one task

Solver = Callable[[Book], Floats]
"""Results [policy, quantity, ...] for the policies of one cohort."""


def cohorts(plan: Plan, book: Book, *also: np.ndarray) -> Integers:
    """A code shared by the policies that have the same rates and amounts at every time."""
    return _groups(plan, book, book.issue_age, book.end.round(9), *also)


def solve_shared(plan: Plan, book: Book, solve: Solver) -> Iterator[tuple[Integers, Floats]]:
    """Rows of the book, and their results, until every policy has been given once."""
    waiting, cohort = np.ones(len(book), bool), cohorts(plan, book)
    standing = book.groups((), book.start, book.state, book.sojourn, claim_clock(plan, book))

    def alone(rows: Integers) -> tuple[Integers, Integers, Floats, Floats]:
        chosen, index = _distinct(standing, rows)
        return rows, index, np.ones((len(rows), 1)), solve(book.take(chosen))[None]

    def together(age_range: tuple[Integers, bool]) -> tuple[Integers, Integers, Floats, Floats]:
        rows, same_end_age = age_range
        chosen, index = _distinct(standing, rows)
        ages = book.issue_age[rows]
        middle, reach, count = (ages.max() + ages.min()) / 2, np.ptp(ages) / 2, _nodes(np.ptp(ages))
        nodes, policies, samples = chebyshev.chebpts2(count), book.take(chosen), []
        for age in middle + reach * nodes:
            end = book.end[rows[0]] + (ages[0] - age if same_end_age else 0)
            try:
                samples.append(
                    solve(replace(policies, issue_age=np.full(len(chosen), age), end=np.full(len(chosen), end)))
                )
            except InputError:  # The fault may lie where no policy goes. Solving each alone will tell.
                return rows[:0], index[:0], np.empty((0, 1)), np.empty((1, 0))
        series = np.tensordot(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), np.array(samples), 1)
        flat = np.abs(series).reshape(count, *series.shape[1:3], -1)
        tail = flat[-2 if count > 5 else -1 :].sum(axis=0).max(axis=2)
        kept = (tail <= _TOLERANCE * np.abs(samples).reshape(flat.shape).max(axis=3).min(axis=0)).all(axis=1)[index]
        return rows[kept], index[kept], chebyshev.chebvander((ages[kept] - middle) / reach, count - 1), series

    def expand(solved: Iterator[tuple[Integers, Integers, Floats, Floats]]) -> Iterator[tuple[Integers, Floats]]:
        for rows, index, basis, series in solved:
            waiting[rows] = False
            for low in range(0, len(rows), _MOST_RESULTS):
                part = slice(low, low + _MOST_RESULTS)
                yield rows[part], np.einsum("pk,kp...->p...", basis[part], series[:, index[part]])

    for width in _CELL_WIDTHS if cohort.max() > 3 and not _hidden_kinks(plan) else ():
        for same_end_age in (False, True):
            ranges = [
                (part, same_end_age)
                for rows in _age_ranges(plan, book, np.flatnonzero(waiting), width, same_end_age)
                for part in _limited(standing, rows)
                if len(np.unique(cohort[part])) > _nodes(np.ptp(book.issue_age[part])) + 1
            ]
            yield from expand(threaded(together, ranges))
    rows = np.flatnonzero(waiting)
    yield from expand(
        threaded(alone, (part for each in members(cohort[rows]) for part in _limited(standing, rows[each])))
    )


def _groups(plan: Plan, book: Book, *also: np.ndarray) -> Integers:
    keys = [*also, *([book.start] if len(plan.basis.curve_terms) else [])]
    if (own := has_own_claim(plan, book)).any():
        keys.append(
            own * (1 + np.unique((book.start - claim_clock(plan, book)) * own, return_inverse=True)[1] // _MOST_CLAIMS)
        )
    return book.groups(plan.moving_variables, *keys)


def _hidden_kinks(plan: Plan) -> bool:
    return any(guard.variables & {"age", "issue_age"} for guard in plan.guards)


def _nodes(width: float | np.floating) -> int:
    return 3 if width <= 0.1 else 4 if width <= 0.5 else 5 if width <= 1 else 8


def _distinct(standing: Integers, rows: Integers) -> tuple[Integers, Integers]:
    _, first, index = np.unique(standing[rows], return_index=True, return_inverse=True)
    return rows[first], index


def _limited(standing: Integers, rows: Integers) -> list[Integers]:
    return [rows[each] for each in members(_distinct(standing, rows)[1] // _MOST_STANDINGS)]


def _age_ranges(plan: Plan, book: Book, rows: Integers, width: float, same_end_age: bool) -> Iterator[Integers]:
    """Policies with the same term, or the same age at the end, and no sharp kink between their issue ages."""
    waiting = book.take(rows)
    shared = waiting.end + waiting.issue_age if same_end_age else waiting.end
    conditions = np.unique(np.concatenate([[0], *(each.edges for each in plan.streams)]))
    for group in members(_groups(plan, waiting, shared.round(8)), least=4):
        ages, ends = waiting.issue_age[group], waiting.end[group]
        years = np.arange(ends.max() + 1)
        kinks = [np.subtract.outer(plan.breaks("age"), years).ravel(), plan.breaks("issue_age")]
        if same_end_age:
            kinks.append(shared[group[0]] - np.add.outer(np.union1d(plan.breaks("time"), years), conditions).ravel())
            kinks.append(shared[group[0]] - plan.dates(ends.max()))
        place = between_kinks(np.concatenate(kinks), ages) + (ages / width).astype(np.int64)
        for age_range in members(place, least=4):
            # A policy must still be running at every age that stands in for its own.
            yield rows[group[age_range[waiting.start[group[age_range]] < ends[age_range].min() - 1e-6]]]
