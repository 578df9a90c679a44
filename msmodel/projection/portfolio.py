"""The driver: it splits a book by its contract terms, picks a solver for each part, and puts the results together."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msmodel.errors import warn
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, Floats, Integers
from msmodel.projection import discrete
from msmodel.projection.discrete import calendar, continuous, solver
from msmodel.projection.discrete.calendar import ByMonth, Columns
from msmodel.projection.engines import engine_for
from msmodel.projection.tables import MOST_LISTED, added, sum_profiles, totals
from msmodel.projection.timeline import Profile, members
from msmodel.projection.work import progress, run

Result = TypeVar("Result")

_PART = 125_000
_PART_WITH_SOJOURNS = 12_500
_CHECKED = 8  # policies


class Subbook(NamedTuple):
    """Policies that are still running and agree on the contract's terms. `rows` are their positions in the book."""

    rows: Integers
    plan: Plan
    book: Book


def parts(plan: Plan, book: Book, by_term: bool = False) -> Iterator[Subbook]:
    """Only the stepped engine can take a premium term for each policy: the others need the book split `by_term`."""
    running = np.flatnonzero(book.running)
    book = book if len(running) == len(book) else book.take(running)
    for rows, each in plan.split(book, by_term) if len(book) else ():
        yield Subbook(running[rows], each, book if len(rows) == len(book) else book.take(rows))


def present_values(plan: Plan, book: Book) -> Floats:
    """[policy, stream]: the expected value today of each stream's shape. A policy whose cover has ended has none."""
    values = np.zeros((len(book), len(plan.streams)), order="F")
    for rows, each, part in parts(plan, book):
        if each.basis.step and not each.needs_paths:
            values[rows] = discrete.present_values(each, part)
            continue
        if _needs_steps(each, part) or _suits_steps(each, part):
            values[rows], errors = continuous.present_values(each, part)
            if _needs_steps(each, part):
                _warn_of_errors(part, errors)
                continue
            rows, part = rows[errors > 0], part.take(errors > 0)
        for some, settled, policies in for_equations(each, part):
            to_today = each.basis.discount(policies.delay)[:, None]
            for chosen, found in _in_parts(_values, settled, policies, np.empty((len(some), 0))):
                values[rows[some[chosen]]] = found * to_today[chosen]
    return values


def profiles(plan: Plan, book: Book, weights: Floats, order: int, step: float) -> Iterator[Profile]:
    """Occupancy, and moments up to `order` of the streams weighted by `weights[policy, stream]`, in batches."""
    for rows, each, part in parts(plan, book):
        if each.basis.step and not each.needs_paths:
            found = [(rows, discrete.profiles(each, part, weights[rows], order, step))]
        elif _needs_steps(each, part):
            _check_steps(each, part, order)
            found = [(rows, continuous.profiles(each, part, weights[rows], order, step))]
        else:
            found = [
                (rows[some], engine_for(settled).profiles(settled, policies, weights[rows[some]], order, step))
                for some, settled, policies in for_equations(each, part)
            ]
        yield from (replace(profile, rows=chosen[profile.rows]) for chosen, batch in found for profile in batch)


def by_month(
    plan: Plan, book: Book, request: Columns, weights: Floats, group: Integers, groups: int, shapes: Floats | None
) -> ByMonth:
    """Cash flows and moves by calendar month. In continuous time they are scaled to the known values `shapes`."""
    if plan.needs_paths:
        from msmodel.projection.simulation.history import without_history

        plan = plan.changed(without_history)
        warn(
            "Some benefits depend on each life's history. Their cash flows by month follow the same contract with a "
            "limit on each claim, scaled to the simulated present values. The profit test simulates each month's."
        )
    found = ByMonth(
        np.zeros((len(book), len(plan.streams)), order="F"),
        np.zeros((len(book), len(plan.sources))),
        np.zeros((groups, request.months, request.width + 1 + len(plan.sources))),
    )
    for rows, each, part in parts(plan, book):
        sizes, schemes = weights[rows], [(None, 1.0)] if each.basis.step else continuous.schemes(each, part)
        if shapes is not None:
            each = each if each.basis.step else continuous.without_steps(each)
            rough = np.sum([share * solver.present_values(each, part, scheme) for scheme, share in schemes], axis=0)
            sizes = (
                sizes * np.divide(shapes[rows], rough, out=np.ones(rough.shape), where=rough != 0)[:, request.streams]
            )
        for scheme, share in schemes:
            some = calendar.by_month(each, part, request, sizes, group[rows], groups, scheme)
            found.shapes[rows] += share * some.shapes
            found.moves[rows] += share * some.moves
            found.totals[:] += share * some.totals
    return found


def portfolio_totals(plan: Plan, book: Book, weights: Floats, step: float) -> pd.DataFrame:
    """Lives by time and state, and with any `weights` the total of their means and variances, as `reserve` and `sd`."""
    order = 2 if weights.shape[1] else 0
    sums = [np.zeros((1 + order, 1, len(plan.model.states)))]
    waits = np.ceil(book.delay / step - SAME_TIME).astype(np.int64)  # A policy counts once it has been issued.
    for waiting in members(waits):
        for rows, each, part in parts(plan, book.take(waiting) if len(waiting) < len(book) else book):
            found = _totals(each, part, weights[waiting[rows]], order, step)
            sums += [np.pad(one, ((0, 0), (waits[waiting[0]], 0), (0, 0))) for one in found]
    return totals(sums, plan.model.states, step)


def _totals(plan: Plan, book: Book, weights: Floats, order: int, step: float) -> Iterator[Floats]:
    whole_months = abs(12 * step - round(12 * step)) < SAME_TIME
    if plan.basis.step and not plan.needs_paths:
        yield solver.totals(plan, book, weights, order, step)
    elif _needs_steps(plan, book) or (whole_months and _suits_steps(plan, book)):
        _check_steps(plan, book, order)
        yield continuous.totals(plan, book, weights, order, step)
    else:
        for rows, settled, part in for_equations(plan, book):
            yield added([found for _, found in _in_parts(_sums, settled, part, weights[rows], order, step)])


def _needs_steps(plan: Plan, book: Book) -> bool:
    """Whether only the stepped engine can value these policies, of the solvers that do not simulate."""
    own_clock = CLAIM_TIME in book.covariates and (book.covariates[CLAIM_TIME] != book.sojourn).any()
    return not plan.needs_paths and bool(
        plan.needs_steps or own_clock or (plan.claims and "sojourn_2" in book.covariates)
    )


def _suits_steps(plan: Plan, book: Book) -> bool:
    """The semi-Markov solver shares its work among new policies of like terms. Those in force share little."""
    if plan.needs_paths or not plan.needs_sojourn or len(book) <= MOST_LISTED:
        return False
    ends = [each.round(8) for each in (book.end, book.end + book.issue_age)]
    own_terms = [book.fixed(each.until_by_policy) for each in plan.streams if each.until_by_policy]
    kinds = min(book.groups(plan.moving_variables, end, book.start, *own_terms).max() for end in ends)
    return kinds >= MOST_LISTED and continuous.suits(plan, book)


def _check_steps(plan: Plan, book: Book, order: int) -> None:
    """Reserves through time are not refined policy by policy, so a few are set against values that are."""
    if order:
        some = book.take(np.unique(np.linspace(0, len(book) - 1, _CHECKED).astype(np.int64)))
        _warn_of_errors(some, continuous.errors_through_time(plan, some))


def _warn_of_errors(book: Book, errors: Floats) -> None:
    if errors.max() > 2 * continuous.TOLERANCE:
        warn(
            f'In continuous time this contract is valued on fine steps, which for policy "{book.ids[errors.argmax()]}" '
            f'leave an error of about {errors.max():.2%}. With clock = "monthly" its values are exact for that clock.'
        )


def for_equations(plan: Plan, book: Book) -> Iterator[Subbook]:
    """The solvers that do not step value a policy at its start, so one still to be issued meets the curve from then."""
    for rows, each, part in parts(plan, book, by_term=True):
        each = each if each.basis.step else each.settled()
        for some in (
            members(part.groups((), part.delay)) if len(each.basis.curve_terms) and part.delay.any() else [None]
        ):
            if some is None:
                yield Subbook(rows, each, part)
            else:
                delay = float(part.delay[some[0]])
                yield Subbook(
                    rows[some], replace(each, basis=each.basis.forward(delay)) if delay else each, part.take(some)
                )


def _values(plan: Plan, part: tuple[Any, ...]) -> Floats:
    return engine_for(plan).present_values(plan, part[0])


def _sums(plan: Plan, part: tuple[Any, ...]) -> Floats:
    book, weights, order, step = part
    return sum_profiles(engine_for(plan).profiles(plan, book, weights, order, step, pooled=True), book, order)


def _in_parts(
    work: Callable[[Plan, tuple[Any, ...]], Result], plan: Plan, book: Book, weights: Floats, *more: Any
) -> Iterator[tuple[Integers | slice, Result]]:
    size = _PART_WITH_SOJOURNS if plan.needs_sojourn else _PART
    if len(book) <= size:
        yield slice(None), work(plan, (book, weights, *more))
        return
    # Neighbours in age share work, so they stay together.
    order = np.argsort((book.issue_age * 12).astype(np.int16), kind="stable")
    chosen = np.array_split(order, -(-len(book) // size))
    tasks = ((book.take(rows), weights[rows], *more) for rows in chosen)
    with progress(len(book), "Solving", long=True) as bar:
        for rows, found in zip(chosen, run(partial(work, plan), tasks, len(book), send=True), strict=True):
            bar.update(len(rows))
            yield rows, found
