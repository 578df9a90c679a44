"""Work shared between policies.

For lives with the same covariates, a policy year's propagator is a smooth function of issue age, between the ages at
which a break in age meets a date. Such a cohort is solved at eight ages, and each member reads its own propagator off
the polynomials through those. A cohort whose polynomials have not converged is narrowed, and then given up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from msmodel.engine.chebyshev import NODES, POINTS, TO_POWERS
from msmodel.engine.compiled import threaded
from msmodel.engine.integrate import accumulate_propagators
from msmodel.engine.propagate import Propagators
from msmodel.errors import InputError
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.ages import repeating_step
from msmodel.projection.spans import SpanSolver
from msmodel.projection.timeline import Timeline, batches, between_kinks, ranges

_CELL_WIDTHS = (2.0, 0.5, 0.125)
_LEAST_MEMBERS = 2 * NODES
_AGES_SAMPLED = 4000
_LEAST_STEPS = 3000
_SHARED_BYTES = 3e6
_TASK_BYTES = 3e7


@dataclass(frozen=True)
class SharedBatch:
    """Some policies, and the shared propagators that they may use."""

    rows: Integers
    step: float
    shared: Floats
    origin: Integers | None = None  # each policy's row of `shared` for step 0 since issue
    position: Floats | None = None
    from_issue: bool = False  # whether each shared propagator runs from issue, and not just over its own step
    by_age: bool = False  # whether steps are shared by attained age instead


def plan_tasks(
    solver: SpanSolver, book: Book, step: float, per_span: int, totals_only: bool = False
) -> Iterator[SharedBatch]:
    """Tasks that cover every policy once. The caller holds `per_span` numbers for each span of each policy.

    With `totals_only` nothing is wanted along the way, so a new policy takes one propagator to its last payment date.
    """
    waiting, spans = np.ones(len(book), bool), Timeline.of(book, step).spans
    if len(book) >= _LEAST_MEMBERS and not solver.plan.guards:
        if totals_only:
            finest = 1 / max([1, *(stream.per_year for stream in solver.plan.streams)])
            yield from _shared_tasks(solver, book, finest, waiting, book.start == 0, 0 * spans, from_issue=True)
        eligible = (book.start > 0) | (not totals_only)
        yield from _shared_tasks(solver, book, step, waiting, eligible, spans * per_span, from_issue=False)
    rows = np.flatnonzero(waiting)
    if totals_only and (repeating := repeating_step(solver.plan)) and spans[rows].sum() / repeating > _LEAST_STEPS:
        rows = rows[np.argsort(book.issue_age[rows])]
        for part in batches(8 * spans[rows] / repeating * (solver.size + 12), _TASK_BYTES):
            yield SharedBatch(rows[part], repeating, _nothing(solver), by_age=True)
        return
    for part in batches(8 * spans[rows] * (per_span + solver.size + 150), _TASK_BYTES):
        yield SharedBatch(rows[part], step, _nothing(solver))


def _shared_tasks(
    solver: SpanSolver,
    book: Book,
    step: float,
    waiting: NDArray[np.bool_],
    eligible: NDArray[np.bool_],
    held: Integers,
    from_issue: bool,
) -> Iterator[SharedBatch]:
    """Tasks for those eligible policies that find a cohort, which are then no longer `waiting`."""
    if not eligible.any():
        return
    low, high = _whole_steps(Timeline.of(book, step))
    for width in _widths(book.issue_age):
        rows = np.flatnonzero(waiting & eligible & (high > low))
        if len(rows) < _LEAST_MEMBERS:
            break
        rows, sizes = _cohorts(solver, book, rows, width, step)
        if not len(rows):
            break
        first = np.append(0, np.cumsum(sizes))
        steps = np.maximum.reduceat(high[rows], first[:-1]) - np.minimum.reduceat(low[rows], first[:-1])
        parts = batches(steps * NODES * solver.size * 8, _SHARED_BYTES)
        cohorts = [(rows[first[part.start] : first[part.stop]], sizes[part]) for part in parts]
        for task in threaded(partial(_solve_cohorts, solver, book, step, from_issue, low, high), cohorts):
            if task.origin is None or task.position is None:
                continue
            waiting[task.rows] = False
            for part in batches(8 * (held[task.rows] + 4 * solver.size + 300), _TASK_BYTES):
                yield replace(task, rows=task.rows[part], origin=task.origin[part], position=task.position[part])


def _widths(ages: Floats) -> tuple[float, ...]:
    """Where a book has fewer distinct ages than its cohorts would have nodes, each age is first a cohort of its own."""
    distinct = len(np.unique(ages[:: len(ages) // _AGES_SAMPLED + 1]))
    few = any(distinct <= NODES * (np.ptp(ages) / width + 1) for width in _CELL_WIDTHS[:1])
    return (0.0, *_CELL_WIDTHS) if few else _CELL_WIDTHS


def propagators_for(solver: SpanSolver, book: Book, line: Timeline, task: SharedBatch) -> Propagators:
    """Solve the spans that the task's policies do not share. `book` and `line` hold just those policies."""
    if task.origin is None or task.position is None:
        low = high = origin = np.zeros(len(book), np.int64)
        position: Floats = np.zeros(len(book))
    else:
        low, high = (each - line.first for each in _whole_steps(line))
        origin, position = task.origin + line.first + low, task.position
    counts = line.spans - (high - low)
    policy, span = ranges(counts)
    span = np.where(span < low[policy], span, span + (high - low)[policy])
    own = solver.propagators(book, policy, line.time(policy, span), line.time(policy, span + 1))
    skipped = high - 1 if task.from_issue else 0
    first = np.cumsum(counts) - counts
    return Propagators(line.spans - skipped, low, high - skipped, origin + skipped, position, task.shared, first, own)


def _nothing(solver: SpanSolver) -> Floats:
    return np.empty((0, NODES, solver.size))


def _whole_steps(line: Timeline) -> tuple[Integers, Integers]:
    """The range of steps since issue that each policy runs through in full."""
    return line.first + ~line.on_step(line.start), line.first + line.spans - ~line.on_step(line.end)


def _cohorts(solver: SpanSolver, book: Book, rows: Integers, width: float, step: float) -> tuple[Integers, Integers]:
    """The rows of the cohorts that are large enough, cohort by cohort, and the size of each."""
    plan, ages = solver.plan, book.issue_age[rows]
    dates = np.union1d(solver.dates, np.arange(0, book.end.max() + step, step))
    kinks = np.append(np.subtract.outer(solver.age_breaks, dates), plan.breaks("issue_age"))
    keys: list[np.ndarray] = [between_kinks(kinks, ages) + (ages / width).astype(np.int64) if width else ages]
    if len(plan.basis.curve_terms):
        keys.append(book.start[rows])
    cohort = book.take(rows).groups(plan.moving_variables, *keys)
    sizes = np.bincount(cohort)
    large = sizes >= _LEAST_MEMBERS
    order = np.argsort(cohort.astype(np.min_scalar_type(len(sizes))), kind="stable")
    return rows[order[np.repeat(large, sizes)]], sizes[large]


def _solve_cohorts(
    solver: SpanSolver,
    book: Book,
    step: float,
    from_issue: bool,
    low: Integers,
    high: Integers,
    cohorts: tuple[Integers, Integers],
) -> SharedBatch:
    rows, sizes = cohorts
    first, ages = np.cumsum(sizes) - sizes, book.issue_age[rows]
    youngest, oldest = np.minimum.reduceat(ages, first), np.maximum.reduceat(ages, first)
    earliest, latest = np.minimum.reduceat(low[rows], first), np.maximum.reduceat(high[rows], first)
    middle, reach = (youngest + oldest) / 2, (oldest - youngest) / 2
    points = POINTS if reach.any() else np.zeros(1)
    nodes = replace(book.take(np.tile(rows[first], len(points))), issue_age=(middle + points[:, None] * reach).ravel())
    cohort, place = ranges(latest - earliest)
    lines = (np.arange(len(points))[:, None] * len(sizes) + cohort).ravel()
    steps = np.tile(earliest[cohort] + place, len(points))
    try:
        samples = solver.propagators(nodes, lines, steps * step, (steps + 1) * step).reshape(len(points), -1)
    except InputError:
        # The fault may lie at an age and time that no policy reaches. Solving each policy alone will tell.
        return SharedBatch(rows[:0], step, _nothing(solver))
    if from_issue:
        system = solver.system
        accumulate_propagators(
            samples.reshape(-1, system.entries, system.states), steps > 0, system.products, system.resolved
        )
    if reach.any():
        smooth = np.bincount(cohort, solver.rough(samples), len(sizes)) == 0
        powers = TO_POWERS @ samples.reshape(NODES, len(cohort), -1).transpose(1, 0, 2)
    else:
        smooth, powers = np.ones(len(sizes), bool), np.zeros((len(cohort), NODES, solver.size))
        powers[:, 0] = samples.reshape(len(cohort), -1)
    member = np.repeat(np.arange(len(sizes)), sizes)
    origin = np.cumsum(latest - earliest) - latest
    position = (ages - middle[member]) / np.maximum(reach, 1e-300)[member]
    kept = smooth[member]
    return SharedBatch(rows[kept], step, powers, origin[member[kept]], position[kept].clip(-1, 1), from_issue)
