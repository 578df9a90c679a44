"""Continuous time from centred steps, by Richardson's extrapolation.

A value on steps of length h is V + c h^2 + ..., so (4 V(h/2) - V(h)) / 3 is closer than either. Each policy's steps are
halved until two such estimates agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.projection.discrete import solver
from msmodel.projection.discrete.states import Scheme, TooManyStatesError, memory
from msmodel.projection.timeline import Profile, Timeline

TOLERANCE = 5e-5
_COUNT_TOLERANCE = 3e-4  # Claims are counted at the middle of their cohort, which is rougher.
_FEWEST_HALVINGS, _MOST_HALVINGS = 3, 9
# Steps times expanded states, for one policy: in tables through time, at the fewest halvings, and in refining.
_TYPICAL_WORK, _FAIR_WORK, _MOST_WORK = 3e6, 1e7, 2e8
_MOST_STATES, _MOST_TO_REFINE = 100_000, 20_000  # expanded states, on the first three schemes and on finer ones


def schemes(plan: Plan, book: Book) -> list[tuple[Scheme, float]]:
    """Steps and their weights, for results that are not refined policy by policy."""
    coarse = int(np.clip(np.log(_TYPICAL_WORK / work(plan, book, 0).max()) / np.log(4), 1, 2)) - 1
    weights = (1 / 3, -2, 8 / 3) if _first_order(plan) else (-1 / 3, 4 / 3)
    return [(_scheme(coarse + k), weight) for k, weight in enumerate(weights)]


def _scheme(halvings: int, most_states: float = _MOST_STATES) -> Scheme:
    return Scheme(1 / 12 / 2**halvings, centred=True, most_states=most_states)


def _first_order(plan: Plan) -> bool:
    """A relapse, a survival period or a claim with no move is judged on whole steps, which leaves an error in h."""
    return any(claim.linked for claim in plan.claims) or any(each.survival or each.claim_rate for each in plan.streams)


def without_steps(plan: Plan) -> Plan:
    """The order of moves within a step means nothing in continuous time."""
    plain = {"decrements": "constant force", "order": (), "at_step_end": ()}
    return replace(plan, basis=plan.basis.model_copy(update=plain))


def work(plan: Plan, book: Book, halvings: int) -> Floats:
    """About how many expanded states each policy steps through in all."""
    steps, limits = (book.end - book.start) / _scheme(halvings).step + 1, memory([plan]) / _scheme(halvings).step
    for timer, claim in enumerate(plan.claims, limits.shape[1] - len(plan.claims)):
        if claim.linked:
            limits[:, timer] += limits[:, timer].max() * claim.linked / _scheme(halvings).step / len(limits)
    return steps * sum((np.minimum(each, steps[:, None] / 2) + 1).prod(axis=1) for each in np.unique(limits, axis=0))


def suits(plan: Plan, book: Book) -> bool:
    """Whether this is likely to reach its tolerance, and at a fair cost."""
    return not _first_order(plan) and work(plan, book, _FEWEST_HALVINGS).max() <= _FAIR_WORK


def _together(plan: Plan) -> NDArray[np.bool_]:
    """[stream, stream]: a stream's error is judged against the whole premium, or benefit."""
    names = np.array([each.benefit or "" for each in plan.streams])
    return np.equal.outer(names, names)


def present_values(plan: Plan, book: Book) -> tuple[Floats, Floats]:
    """[policy, stream]: values today. And for each policy, its estimated relative error if that is too large, or 0."""
    plan, orders = without_steps(plan), (1, 2) if _first_order(plan) else (2,)
    tolerance = np.array([_COUNT_TOLERANCE if each.counts_claims else TOLERANCE for each in plan.streams])
    values, errors = np.zeros((len(book), len(plan.streams))), np.full(len(book), np.inf)
    rows, table = np.arange(len(book)), np.empty((0, *values.shape))
    for halvings in range(_MOST_HALVINGS + 1):
        if len(table) > len(orders):
            affordable: NDArray[np.bool_] = work(plan, book.take(rows), halvings) <= _MOST_WORK
            rows, table = rows[affordable], table[:, affordable]
        if not len(rows):
            break
        try:
            scheme = _scheme(halvings, _MOST_STATES if halvings < 3 else _MOST_TO_REFINE)
            row = [solver.present_values(plan, book.take(rows), scheme)]
        except TooManyStatesError:
            if halvings < 2:
                raise
            break  # The errors so far are reported.
        for order, coarser in zip(orders, table, strict=False):
            row.append(row[-1] + (row[-1] - coarser) / (2**order - 1))
        values[rows], before, table = row[-1], table[-1:], np.array(row)
        if len(before):
            size = np.maximum(np.abs(row[-1]), 1e-6 * np.abs(values).max(axis=0)) @ _together(plan) + 1e-300
            errors[rows] = (np.abs(row[-1] - before[0]) / size / tolerance).max(axis=1, initial=0)
        if halvings >= _FEWEST_HALVINGS:
            rows, table = rows[errors[rows] > 1], table[:, errors[rows] > 1]
    return values, np.where(errors > 1, errors * TOLERANCE, 0)


def errors_through_time(plan: Plan, book: Book) -> Floats:
    """For each policy, the relative error today on the steps of `schemes`, which later times will share."""
    values, errors = present_values(plan, book)
    rough = extrapolated(plan, book, lambda plan, scheme: solver.present_values(plan, book, scheme))
    size = np.maximum(np.abs(values) @ _together(plan), 1e-6)
    judged = [not each.counts_claims for each in plan.streams]
    return np.maximum(errors, (np.abs(rough - values) / size)[:, judged].max(axis=1, initial=0))


def extrapolated(plan: Plan, book: Book, solve: Callable[[Plan, Scheme], Floats]) -> Floats:
    return np.asarray(sum(weight * solve(without_steps(plan), scheme) for scheme, weight in schemes(plan, book)))


def totals(plan: Plan, book: Book, weights: Floats, order: int, step: float) -> Floats:
    found = extrapolated(plan, book, lambda plan, scheme: solver.totals(plan, book, weights, order, step, scheme))
    found[::2] = found[::2].clip(0)
    return found


def profiles(plan: Plan, book: Book, weights: Floats, order: int, step: float) -> Iterator[Profile]:
    line = Timeline.of(book, step)

    def solve(plan: Plan, scheme: Scheme) -> Floats:
        found = np.zeros((1 + order, *line.table().shape, len(plan.model.states)))
        for each in solver.profiles(plan, book, weights, order, step, scheme=scheme):
            found[:, each.rows, : each.probability.shape[1]] = [each.probability, *each.moments]
        return found

    found = extrapolated(plan, book, solve)
    found[::2] = found[::2].clip(0)
    own = np.arange(len(plan.model.states)) == book.state[:, None, None]
    sojourn = own * (line.table() + (book.sojourn - book.start)[:, None])[:, :, None]
    yield Profile(np.arange(len(book)), line, found[0].clip(0, 1), found[1:], sojourn if order else None)
