"""The Markov solver: rates and amounts that depend on the present state, but not on how long it has lasted.

The reserve V_j in state j solves Thiele's equation, and the probabilities P_ij solve Kolmogorov's:

    dV_j/dt = delta V_j - b_j - sum_k mu_jk (b_jk + V_k - V_j)
    dP_ij/dt = sum_k P_ik mu_kj - P_ij sum_k mu_jk

The variance solves Thiele's equation at 2 delta, paying the squared sum at risk (Hattendorff's theorem).
`engine.system` writes all as one linear system, `spans` integrates it over each policy year, and `engine.propagate`
multiplies the years together. `sharing`, `ages` and `surfaces` only spare policies that are alike from repeating that.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from msmodel.engine import propagate
from msmodel.engine.compiled import threaded
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.projection.ages import values_by_age
from msmodel.projection.sharing import SharedBatch, plan_tasks, propagators_for
from msmodel.projection.spans import SpanSolver
from msmodel.projection.surfaces import read_off
from msmodel.projection.timeline import Profile, Timeline, discount, merge_streams


def present_values(plan: Plan, book: Book) -> Floats:
    """[policy, stream]: the expected value today of each stream's shape, from the policy's present state."""
    solver = SpanSolver(plan, np.eye(len(plan.streams)), 1, book.end.max())
    values = np.empty((len(book), len(plan.streams)), order="F")
    waiting = np.flatnonzero(~read_off(plan, book, partial(_values, solver), values))
    if len(waiting):
        values[waiting] = _values(solver, book.take(waiting) if len(waiting) < len(book) else book)
    return values


def _values(solver: SpanSolver, book: Book) -> Floats:
    def value(task: SharedBatch) -> tuple[SharedBatch, Floats]:
        part = book.take(task.rows)
        if task.by_age:
            totals = values_by_age(solver, part, task.step)
        else:
            table = propagators_for(solver, part, Timeline.of(part, task.step), task)
            totals = propagate.expected_values(table, part.state, solver.closing(part))
        return task, totals / discount(solver.plan, part, slice(None), part.start)[:, None]

    values = np.empty((len(book), len(solver.plan.streams)))
    for task, totals in threaded(value, plan_tasks(solver, book, 1.0, 0, totals_only=True)):
        values[task.rows] = totals
    return values


def profiles(
    plan: Plan, book: Book, weights: Floats, order: int, step: float, pooled: bool = False
) -> Iterator[Profile]:
    """Occupancy, and moments up to `order` of the streams weighted by `weights[policy, stream]`, in batches."""
    sizes, mix = merge_streams(weights)
    solver = SpanSolver(plan, mix, max(order, 1), book.end.max())

    def profile(task: SharedBatch) -> Profile:
        part = book.take(task.rows)
        line = Timeline.of(part, step)
        closing = np.einsum("pc,pcs->ps", sizes[task.rows], solver.closing(part), order="C")
        result = propagate.profiles(
            solver.system, propagators_for(solver, part, line, task), part.state, sizes[task.rows], closing, order
        )
        factors = discount(plan, part, np.arange(len(part))[:, None], line.table())[:, :, None]
        for power in range(1, order + 1):
            result[power] /= factors**power
        return Profile(task.rows, line, result[0], result[1:])

    return threaded(profile, plan_tasks(solver, book, step, (order + 2) * solver.system.states))
