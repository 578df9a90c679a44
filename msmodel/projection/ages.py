"""Steps shared by attained age.

Monthly payments and a yearly table leave few policies close enough in issue age to share. But if nothing depends on
time save the payment dates, a month's map depends on attained age alone, whichever month of whichever policy it is.
"""

import numpy as np

from msmodel.engine.chebyshev import NODES, POINTS, TO_POWERS, extents, read_curves
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.spans import SpanSolver
from msmodel.projection.timeline import between_kinks

_LEAST_STEPS = 4 * NODES


def repeating_step(plan: Plan) -> float | None:
    """The time between payment dates, if there are such and every step but the first is alike at a given age."""
    per_year = {stream.per_year for stream in plan.streams} - {0}
    timed = not plan.moving_variables.isdisjoint({"time", "issue_age", "year"}) or len(plan.basis.curve_terms)
    if len(per_year) != 1 or timed or plan.guards or any(stream.until < np.inf for stream in plan.streams):
        return None
    return 1 / per_year.pop()


def maps_by_age(solver: SpanSolver, book: Book, rows: Integers, start: Floats, end: Floats, step: float) -> Floats:
    """As `solver.maps`, for spans that each lie between two payment dates."""
    maps, ages = np.empty((len(rows), solver.map_size)), book.issue_age[rows] + start
    whole = (end - start > step - SAME_TIME) & (start > step / 2)
    cell = between_kinks(np.append(solver.age_breaks, solver.age_breaks - step), ages) + (ages / 2).astype(np.int64)
    cell += (cell.max() + 1) * book.groups(solver.plan.moving_variables)[rows]
    cell = (cell + 1 if cell.max() < 4 * len(cell) else np.unique(cell, return_inverse=True)[1] + 1) * whole
    sizes, example = np.bincount(cell), np.zeros(cell.max() + 1, np.int64)
    example[cell] = rows
    crowded, curve = np.flatnonzero(sizes[1:] >= _LEAST_STEPS) + 1, np.full(len(sizes), -1)
    if len(crowded):
        scaling = extents(ages, cell, len(sizes))
        nodes = book.take(np.tile(example[crowded], NODES))
        nodes.issue_age[:] = (scaling[crowded, 0] + POINTS[:, None] * scaling[crowded, 1]).ravel() - step
        second_step = np.arange(len(nodes)), np.full(len(nodes), step), np.full(len(nodes), 2 * step)
        try:
            samples = solver.maps(nodes, *second_step).reshape(NODES, len(crowded), -1)
        except InputError:  # Solving each span will place the fault.
            return solver.maps(book, rows, start, end)
        curve[crowded] = np.where(solver.rough(samples.reshape(NODES, -1)), -1, np.arange(len(crowded)))
        powers, plain = TO_POWERS @ samples.transpose(1, 0, 2), solver.system.states**2
        read_curves(powers, curve, scaling, cell, ages, plain, solver.plan.basis.discount(start - step), maps)
    own = np.flatnonzero(curve[cell] < 0)
    maps[own] = solver.maps(book, rows[own], start[own], end[own])
    return maps
