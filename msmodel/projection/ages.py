"""Steps shared by attained age.

Monthly payments and a yearly table leave few policies close enough in issue age to share. But if nothing depends on
time save the payment dates, a month's propagator depends on attained age alone, whichever policy's month it is.
"""

from contextlib import suppress

import numpy as np

from msmodel.engine.chebyshev import NODES, POINTS, TO_POWERS, extents
from msmodel.engine.propagate import values_along_curves
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import FROM_TODAY, Floats
from msmodel.projection.spans import SpanSolver
from msmodel.projection.timeline import Timeline, between_kinks, ranges

_LEAST_STEPS = 4 * NODES


def repeating_step(plan: Plan) -> float | None:
    """The time between payment dates, if there are such and every step but the first is alike at a given age."""
    per_year = {stream.per_year for stream in plan.streams} - {0}
    timed = not plan.moving_variables.isdisjoint({"time", "issue_age", "year", FROM_TODAY}) or len(
        plan.basis.curve_terms
    )
    if len(per_year) != 1 or timed or plan.guards or any(stream.until < np.inf for stream in plan.streams):
        return None
    return 1 / per_year.pop()


def values_by_age(solver: SpanSolver, book: Book, step: float) -> Floats:
    """[policy, component]: expected values, walking from one payment date to the next."""
    line = Timeline.of(book, step)
    rows, span = ranges(line.spans)
    first, last = np.cumsum(line.spans) - line.spans, np.cumsum(line.spans) - 1
    start = (line.first[rows] + span) * step
    end = start + step
    start[first], end[last] = book.start, book.end
    ages, whole = book.issue_age[rows] + start, (end - start > step - SAME_TIME) & (start > step / 2)
    cell = between_kinks(np.append(solver.age_breaks, solver.age_breaks - step), ages) + (ages / 2).astype(np.int64)
    cell += (cell.max() + 1) * book.groups(solver.plan.moving_variables)[rows]
    cell = (cell + 1 if cell.max() < 4 * len(cell) else np.unique(cell, return_inverse=True)[1] + 1) * whole
    sizes, example = np.bincount(cell), np.zeros(cell.max() + 1, np.int64)
    example[cell] = rows
    middle, reach = extents(ages, cell, len(sizes)).T
    crowded, curves = np.flatnonzero(sizes[1:] >= _LEAST_STEPS) + 1, np.full(len(sizes), -1)
    powers = np.empty((0, NODES, solver.size))
    if len(crowded):
        nodes = book.take(np.tile(example[crowded], NODES))
        nodes.issue_age[:] = (middle[crowded] + POINTS[:, None] * reach[crowded]).ravel() - step
        second_step = np.arange(len(nodes)), np.full(len(nodes), step), np.full(len(nodes), 2 * step)
        with suppress(InputError):  # Solving each span will place the fault.
            samples = solver.propagators(nodes, *second_step).reshape(NODES, len(crowded), -1)
            curves[crowded] = np.where(solver.rough(samples.reshape(NODES, -1)), -1, np.arange(len(crowded)))
            powers = TO_POWERS @ samples.transpose(1, 0, 2)
    curve, position = curves[cell], (ages - middle[cell]) / np.maximum(reach, 1e-9)[cell]
    factor, own = solver.plan.basis.discount(start - step), np.flatnonzero(curve < 0)
    propagators = solver.propagators(book, rows[own], start[own], end[own])
    return values_along_curves(
        line.spans, curve, position, factor, powers, propagators, book.state, solver.closing(book)
    )
