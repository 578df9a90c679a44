"""The engine's answers for a whole book of policies. Policies that differ only in size share their work."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from msmodel.engine import steps
from msmodel.engine.compiled import threaded
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.discrete.layout import Layout
from msmodel.projection.discrete.places import Places, last_reading, remembering
from msmodel.projection.timeline import Profile, Timeline, batches, discount, members

BATCH_NUMBERS = 2e6
AnyLayout = TypeVar("AnyLayout")
Moments = Callable[[Integers, Floats], Floats]
"""From each policy's life and weights."""


@dataclass(frozen=True)
class Batch(Generic[AnyLayout]):
    layout: AnyLayout
    lives: Book
    rows: Integers  # in the whole book
    life: Integers  # of each of those rows


def share(
    layout: AnyLayout, numbers: int, plans: Sequence[Plan], book: Book, rows: Integers, step: float
) -> Iterator[Batch[AnyLayout]]:
    """`rows` in batches of distinct lives of like length, each of which needs `numbers` for every step."""
    part = book.take(rows)
    spans = Timeline.of(part, step).spans
    variables = frozenset().union(*(plan.moving_variables for plan in plans))
    sojourn = part.sojourn * any(plan.needs_sojourn for plan in plans)
    code = part.groups(variables, part.issue_age, part.start, part.end, part.state, sojourn)
    first = np.unique(code, return_index=True)[1]
    by_length = np.argsort(spans[first], kind="stable")
    life = np.argsort(by_length)[code]
    order = np.argsort(life, kind="stable")
    edges = np.searchsorted(life[order], np.arange(len(first) + 1))
    for some in batches((spans[first[by_length]] + 1) * numbers, BATCH_NUMBERS):
        chosen = order[edges[some.start] : edges[some.stop]]
        yield Batch(layout, part.take(first[by_length[some]]), rows[chosen], life[chosen] - some.start)


def lay_out(plans: Sequence[Plan], book: Book) -> Iterator[Batch[Layout]]:
    """Batches that cover the book, on places that serve all the `plans`, which have the same moves and streams."""
    plan, step, remember = plans[0], plans[0].basis.step, remembering(*plans)
    longest = int(Timeline.of(book, step).spans.max())
    state, clock = np.full(len(book), -1), np.zeros(len(book), np.int64)
    if any(each.needs_sojourn for each in plans):
        state = book.state
        for each in plan.claim.states if plan.claim else ():
            clock[state == each] = np.minimum(np.round(book.sojourn[state == each] / step), last_reading(plan, each))
    for rows in members(book.groups((), state, clock)):
        own = None if state[rows[0]] < 0 else (int(state[rows[0]]), int(clock[rows[0]]))
        layout = Layout(Places(plan, remember, longest, own))
        numbers = layout.numbers + layout.graph.states * layout.graph.streams
        yield from share(layout, numbers, plans, book, rows, step)


def present_values(plan: Plan, book: Book) -> Floats:
    def value(batch: Batch[Layout]) -> tuple[Integers, Floats]:
        graph, lives, tables = batch.layout.graph, batch.lives, batch.layout.tables(plan, batch.lives)
        worth = steps.flows(graph, tables, tables.worth, steps.occupancy(graph, tables))
        factors = discount(plan, lives, np.arange(len(lives))[:, None], Timeline.of(lives, plan.basis.step).table())
        return batch.rows, np.einsum("clps,lp->lc", worth, factors / factors[:, :1])[batch.life]

    values = np.empty((len(book), len(plan.streams)))
    for rows, found in threaded(value, lay_out([plan], book)):
        values[rows] = found
    return values


def profiles(
    plan: Plan, book: Book, weights: Floats, order: int, step: float, pooled: bool = False
) -> Iterator[Profile]:
    tick = plan.basis.step
    if abs(step - round(step / tick) * tick) > SAME_TIME:
        raise InputError(
            f"the {plan.basis.clock} clock gives results only at its own steps, so step cannot be {step:.4g} years."
        )
    for batch in lay_out([plan], book):
        yield from _profiles(plan, book, batch, weights, order, step, pooled)


def _profiles(
    plan: Plan, book: Book, batch: Batch[Layout], weights: Floats, order: int, step: float, pooled: bool
) -> Iterator[Profile]:
    graph, tables, tick = batch.layout.graph, batch.layout.tables(plan, batch.lives), plan.basis.step
    line, ticks = Timeline.of(batch.lives, step), Timeline.of(batch.lives, tick)
    nodes = np.ceil((line.table() - SAME_TIME) / tick).astype(np.int64) - ticks.first[:, None]
    nodes[:, 0] = 0
    occupied = np.take_along_axis(steps.occupancy(graph, tables), nodes[:, :, None], axis=1)
    in_state = np.eye(graph.states)[graph.state]
    probability = (occupied @ in_state).clip(0, 1)

    def solved(life: Integers, weights: Floats) -> Floats:
        """[moment, policy, node, place, or state if pooled]."""
        found = steps.moments(graph, tables, life, weights[:, None].copy(), order, -np.inf, True)
        found = found[:, np.arange(len(life))[:, None], nodes[life]]
        if pooled and plan.needs_sojourn:
            return (found * occupied[life]) @ in_state / np.where(probability[life] > 0, probability[life], np.inf)
        return found

    moments: Moments = solved
    numbers, pairs = tables.growth.shape[1] * len(graph.state), graph.streams * (graph.streams + 1) // 2
    if order == 0:
        numbers = probability[0].size
    elif pooled and order == 2 and len(batch.rows) > 2 * pairs * len(batch.lives):
        moments = _as_forms(solved, len(batch.lives), np.abs(weights[batch.rows]).mean(axis=0), numbers)
        numbers = pairs * probability[0].size
    for part in batches(np.full(len(batch.rows), numbers), BATCH_NUMBERS):
        rows, life = batch.rows[part], batch.life[part]
        policies, count = Timeline.of(book.take(rows), step), line.spans[life].max() + 1
        chance = probability[life, :count]
        found = moments(life, weights[rows])[:, :, :count] if order else np.empty((0, *chance.shape))
        if order == 0 or pooled or not plan.needs_sojourn:
            yield Profile(rows, policies, chance, found)
            continue
        own = np.arange(graph.states) == book.state[rows, None, None]
        places = np.where(own, _own_places(batch.layout)[nodes[life, :count], None], np.arange(graph.states))
        sojourn = own * (policies.table() + (book.sojourn - book.start)[rows, None])[:, :, None]
        yield Profile(rows, policies, chance, np.take_along_axis(found, places[None], axis=3), sojourn)


def _as_forms(solved: Moments, lives: int, sizes: Floats, numbers: int) -> Moments:
    """The mean is linear in the weights and the variance quadratic, so a few solutions serve a life's policies."""
    sizes = np.where(sizes > 0, sizes, 1)
    first, second = np.triu_indices(len(sizes))
    alone, unit = first == second, np.diag(sizes)
    life, trials = np.repeat(np.arange(lives), len(first)), np.tile(unit[first] + unit[second], (lives, 1))
    parts = [solved(life[part], trials[part]) for part in batches(np.full(len(life), numbers), BATCH_NUMBERS)]
    mean, variance = np.concatenate(parts, axis=1).reshape(2, lives, len(first), *parts[0].shape[2:])
    slopes, squares = mean[:, alone] / 2, variance[:, alone] / 4
    products = variance - squares[:, first] - squares[:, second]
    products[:, alone] = squares

    def moments(life: Integers, weights: Floats) -> Floats:
        shares = weights / sizes
        spread = np.einsum("pk,pkts->pts", shares[:, first] * shares[:, second], products[life])
        return np.array([np.einsum("pk,pkts->pts", shares, slopes[life]), np.maximum(spread, 0)])

    return moments


def _own_places(layout: Layout) -> Integers:
    """Where today's stay stands at each node."""
    places = [layout.graph.states]
    for _ in layout.graph.active[1:]:
        places.append(layout.places.leads[places[-1]][0])
    return np.array(places)
