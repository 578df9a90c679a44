"""The solver's answers for a whole book of policies."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from msmodel.engine.compiled import threaded
from msmodel.errors import warn
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.semimarkov.cohort import CohortSolver
from msmodel.projection.semimarkov.sharing import cohorts, solve_shared
from msmodel.projection.semimarkov.states import last_condition
from msmodel.projection.timeline import Profile, Timeline, members, merge_streams

_NO_BANDS = np.empty(0)
_MOST_ENTRIES = 125
_ACCURACY = 1e-4


def present_values(plan: Plan, book: Book) -> Floats:
    values = np.empty((len(book), len(plan.streams)))
    for rows, found in solve_shared(plan, book, lambda policies: CohortSolver(plan, policies).values()):
        values[rows] = found
    _check_instalments(plan, book, values)
    return values


def _check_instalments(plan: Plan, book: Book, values: Floats) -> None:
    """Warn where interpolating a claim clock between whole months may miss the stated accuracy.

    That shifts instalments by up to a month for claims that change state. The shifts cancel over the claims of each
    month but the first. By the Euler-Maclaurin formula, that leaves about a twelfth of a month's new claims, times an
    instalment, times the share of claims that change state.
    """
    dated = {k: stream for k, stream in enumerate(plan.streams) if stream.per_year and len(stream.edges)}
    if not (plan.claim and dated and last_condition(plan)):
        return
    at = {**book.points(plan.moving_variables, slice(None), book.start + SAME_TIME), "sojourn": np.array(1 / 24)}
    onset, changing = np.zeros((2, len(book)))
    for name, source, target in zip(plan.model.rates, plan.sources, plan.targets, strict=True):
        if target in plan.claim.states and source in plan.claim.states:
            changing = np.maximum(changing, plan.model.intensity(name, at))
        elif target in plan.claim.states:
            onset += plan.model.intensity(name, at) * (book.state == source)
    for k, stream in dated.items():
        shifted = -np.expm1(-changing * np.minimum(stream.edges[-1], book.end - book.start))
        error = onset / 144 * np.abs(stream.checked(stream.shape, at)) / stream.per_year * shifted
        if (worst := np.max(error / np.where(values[:, k] == 0, np.inf, np.abs(values[:, k])))) > _ACCURACY:
            warn(
                f"On the continuous clock, instalments through a claim that changes state may be out by {worst:.2%} "
                "of their value, since this cover is short. The monthly clock has no such error."
            )
            return


def profiles(
    plan: Plan, book: Book, weights: Floats, order: int, step: float, pooled: bool = False
) -> Iterator[Profile]:
    if pooled or order == 0:
        return _pooled(plan, book, weights, step, _NO_BANDS)
    size = np.abs(weights).max(axis=1, initial=1e-300)
    direction = weights / size[:, None]

    def profile(rows: Integers) -> Profile:
        policies = book.take(rows)
        line, marks = Timeline.of(policies, step), _marks(policies, step)
        entries = np.unique(np.append(policies.start, marks))
        if last_condition(plan) and len(entries) > _MOST_ENTRIES:
            entries = entries[:0]
            warn(
                f"At more than {_MOST_ENTRIES} dates, the reserves for just entering a claim that can change its state "
                "are interpolated. With instalments or a short limit they can be out by several percent. Ask for a "
                "longer step, or use the monthly clock."
            )
        solver = CohortSolver(plan, policies, marks, entries=entries)
        probability, moments, sojourn = solver.by_state(direction[rows[0]], order)
        moments *= size[rows, None, None] ** np.arange(1, order + 1)[:, None, None, None]
        moments[1:2] = np.maximum(moments[1:2], 0)
        index = np.arange(len(rows))[:, None], _index(line, line.first.min())
        return Profile(rows, line, probability[index].clip(0, 1), moments[:, *index], sojourn[index])

    return threaded(profile, members(cohorts(plan, book, *direction.T.round(12))))


def occupancy_by_sojourn(plan: Plan, book: Book, bands: Floats, step: float) -> Iterator[Profile]:
    """Profiles whose last axis runs over each state's ranges of sojourn, which `bands` separate."""
    return _pooled(plan, book, np.empty((len(book), 0)), step, bands)


def _marks(policies: Book, step: float) -> Floats:
    line = Timeline.of(policies.take([policies.start.argmin()]), step)
    return line.table()[0, 1:]


def _index(line: Timeline, first: int) -> Integers:
    """Where each policy's times stand among today and the marks that follow step `first`."""
    index = np.minimum(np.arange(line.spans.max() + 1), line.spans[:, None])
    return np.where(index > 0, index + (line.first - first)[:, None], 0)


def _pooled(plan: Plan, book: Book, weights: Floats, step: float, bands: Floats) -> Iterator[Profile]:
    """A variance is quadratic in the weights, so those of each component and each pair's sum give any policy's."""
    sizes, mix = merge_streams(weights)
    typical = np.abs(sizes).mean(axis=0)
    sizes, mix, pairs = sizes / typical, mix * typical, list(combinations(range(mix.shape[1]), 2))
    tried = np.array([*mix.T, *(mix[:, a] + mix[:, b] for a, b in pairs)]).reshape(mix.shape[1] + len(pairs), len(mix))
    products = [sizes[:, a] * sizes[:, b] for a, b in pairs]
    squares = sizes * (2 * sizes - sizes.sum(axis=1, keepdims=True))
    for_variance = np.column_stack([squares, *products])
    longest = int((book.end.max() - SAME_TIME) / step) + 2

    def solve(policies: Book) -> Floats:
        """With times in the place of their step since issue, so that neighbouring cohorts line up."""
        found = CohortSolver(plan, policies, _marks(policies, step), bands).pooled(tried)
        first = int((policies.start.min() + SAME_TIME) / step)
        result = np.zeros((*found.shape[:2], longest, found.shape[3]))
        result[:, :, 0], result[:, :, first + 1 : first + found.shape[2]] = found[:, :, 0], found[:, :, 1:]
        return result

    for rows, found in solve_shared(plan, book, solve):
        line = Timeline.of(book.take(rows), step)
        found = np.take_along_axis(found, _index(line, 0)[:, None, :, None], axis=2)
        probability = found[:, 0].clip(0, 1)
        mean = np.einsum("pc,pcts->pts", sizes[rows], found[:, 1::2][:, : sizes.shape[1]])
        variance = np.einsum("pc,pcts->pts", for_variance[rows], found[:, 2::2]).clip(0)
        yield Profile(
            rows, line, probability, np.array([mean, variance]) / np.where(probability > 0, probability, np.inf)
        )
