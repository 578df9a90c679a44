"""Present values, and reserves through time, on one scheme of steps."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msmodel.engine.lanes import LANES
from msmodel.engine.steps import END
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import DURATIONS, Floats, Integers
from msmodel.projection.discrete.batches import Batch, make_batches, paid_rows
from msmodel.projection.discrete.graph import Row
from msmodel.projection.discrete.states import Scheme, memory
from msmodel.projection.tables import added, sum_profiles
from msmodel.projection.timeline import Profile, Timeline
from msmodel.projection.work import run

_PART_NUMBERS = 1e6


def present_values(plan: Plan, book: Book, scheme: Scheme | None = None) -> Floats:
    """The expected value of each stream's shape, on the plan's monthly or annual clock.

    Args:
        plan: a compiled contract.
        book: the policies, all running.
        scheme: other steps than the clock's.

    Returns:
        Values today, by policy and stream.

    >>> import pandas as pd
    >>> from msmodel.model import Basis, Contract, Model, plan, policies
    >>> cover = Contract(term=1, benefits={"death": {"on": "alive -> dead", "amount": 1}})
    >>> compiled = plan.make_plan(Model({"alive -> dead": 0.1}), cover, Basis(interest=0, clock="annual"))
    >>> present_values(compiled, compiled.read(policies.as_frame({"age": [40]}), cover)).round(4).tolist()
    [[0.0952, 1.0]]
    """
    values = np.empty((len(book), len(plan.streams)), order="F")
    for rows, found in run(_values, make_batches([plan], book, scheme), len(book)):
        values[rows] = found
    return values


def _values(batches: list[Batch]) -> tuple[Integers, Floats]:
    return batches[0].rows, batches[0].present_values()


def profiles(
    plan: Plan, book: Book, weights: Floats, order: int, step: float, pooled: bool = False, scheme: Scheme | None = None
) -> Iterator[Profile]:
    """Occupancy and the moments of later payments through time, in batches.

    Args:
        plan: a compiled contract.
        book: the policies, all running.
        weights: the size of each stream, by policy and stream.
        order: how many moments, from 0 to 3.
        step: the years between results, a multiple of the clock's.
        pooled: average over the sojourns that lives in each state will have. Otherwise a policy's own stay runs on,
            and other states are valued as just entered.
        scheme: other steps than the clock's.

    Returns:
        Profiles that together cover the book.
    """
    _check_step(plan, step, scheme)
    for (batch,) in make_batches([plan], book, scheme):
        yield from _profiles(batch, weights[batch.rows], order, step, pooled)


def totals(plan: Plan, book: Book, weights: Floats, order: int, step: float, scheme: Scheme | None = None) -> Floats:
    """As `sum_profiles` of the pooled profiles."""
    _check_step(plan, step, scheme)
    tasks = ((batch, weights[batch.rows]) for (batch,) in make_batches([plan], book, scheme))
    return added(list(run(partial(_totals, order, step), tasks, len(book))))


def _totals(order: int, step: float, task: tuple[Batch, Floats]) -> Floats:
    batch = replace(task[0], rows=np.arange(len(task[0].rows)))
    return sum_profiles(_profiles(batch, task[1], order, step, pooled=True), batch.book, order)


def _check_step(plan: Plan, step: float, scheme: Scheme | None) -> None:
    tick = scheme.step if scheme else plan.basis.step
    if abs(step - round(step / tick) * tick) > SAME_TIME:
        steps = (
            "this contract gives results only at whole months"
            if scheme
            else f"the {plan.basis.clock} clock gives results only at its own steps"
        )
        raise InputError(f"{steps}, so step cannot be {step:.4g} years.")


def lives_rows(kind: str, what: int, timing: int, state: int) -> Iterable[Row]:
    return [("lives", state)] if kind == "lives" else [("move", what)] if kind == "move" else []


def occupancy(plan: Plan, found: dict[Row, Floats]) -> tuple[Floats, Floats]:
    """[policy, period, state]: the lives as each period starts and as it ends, from the rows of `lives_rows`."""
    none = np.zeros(found["one",].shape)
    opening = np.stack([found.get(("lives", state), none) for state in range(len(plan.model.states))], axis=2)
    closing = opening.copy()
    for move, (source, target) in enumerate(zip(plan.sources, plan.targets, strict=True)):
        closing[:, :, source] -= found.get(("move", move), 0)
        closing[:, :, target] += found.get(("move", move), 0)
    # The next period's opening figure is the same, without the rounding error of a difference.
    runs_on = opening[:, 1:].any(axis=2, keepdims=True)
    closing[:, :-1] = np.where(runs_on, opening[:, 1:], closing[:, :-1])
    return opening, closing.clip(0, 1)


def _profiles(batch: Batch, weights: Floats, order: int, step: float, pooled: bool) -> Iterator[Profile]:
    plan, reading, ticks = batch.wiring.plan, batch.wiring.reading(lives_rows), batch.lattice.line
    for part in batch.parts(len(reading[1]) + (2 + 2 * order) * len(plan.model.states), _PART_NUMBERS):
        line = Timeline.of(batch.book.take(part), step)
        nodes = np.ceil((line.table() - SAME_TIME) / ticks.step).astype(np.int64) - ticks.first[part, None]
        nodes[:, 0] = 0
        at = np.arange(len(nodes))[:, None], nodes
        values = batch.backward(part, weights[part].T[None], order, before=True) if order else None
        found, held = batch.forward(reading, part, values if pooled else None)
        probability = occupancy(plan, found)[1][at]
        if pooled or not order:
            moments = held[:, 0].transpose(0, 3, 1, 2)[:, *at] / np.where(probability > 0, probability, np.inf)
            yield Profile(batch.rows[part], line, probability, moments)
            continue
        assert values is not None
        states, book = batch.wiring.states, batch.book.take(part)
        own = np.arange(len(states.start)) == book.state[:, None, None]
        stays = {state: states.own_stay(state, int(nodes.max())) for state in set(book.state.tolist())}
        places = np.where(
            own, np.array([stays[s][each] for s, each in zip(book.state, nodes, strict=True)])[:, :, None], states.entry
        )
        moments = np.empty((order, *places.shape))
        for first in range(0, len(book), LANES):
            some = np.arange(first, min(first + LANES, len(book)))
            solved = values((part.start + first) // LANES)
            moments[:, some] = solved[:, nodes[some, :, None], places[some], (some - first)[:, None, None]]
        # The lattice holds no life that enters a state between its nodes, nor in centred steps at them.
        between = states.scheme.centred | ((nodes == 0) & ~ticks.on_step(book.start)[:, None])
        wanted = between[:, :, None] & ~own & memory([plan]).any(axis=1)
        moments[:, wanted] = _just_entered(plan, states.scheme, book, weights[part], order, line.table(), wanted)
        sojourn = own * (line.table() + (book.sojourn - book.start)[:, None])[:, :, None]
        yield Profile(batch.rows[part], line, probability, moments, sojourn if plan.needs_sojourn else None)


def _just_entered(
    plan: Plan, scheme: Scheme, book: Book, weights: Floats, order: int, times: Floats, wanted: np.ndarray
) -> Floats:
    """[moment, case]: for a life that enters a state at each wanted [policy, time, state]."""
    policy, index, state = np.nonzero(wanted)
    found, lives = np.zeros((order, len(policy))), book.take(policy)
    if not len(policy):
        return found
    fresh = {name: 0 * each if name in DURATIONS else each for name, each in lives.covariates.items()}
    # As cover ends, only what falls due at that moment is left.
    start = np.minimum(times[policy, index], lives.end - 4 * SAME_TIME)
    lives = replace(lives, start=start, state=state, sojourn=0 * start, covariates=fresh)
    for (batch,) in make_batches([plan], lives, scheme):
        for part in batch.parts(1, _PART_NUMBERS):
            values = batch.backward(part, weights[policy[batch.rows[part]]].T[None], order, before=True)
            for first in range(part.start, part.stop, LANES):
                rows = batch.rows[first : min(first + LANES, part.stop)]
                start_places = batch.sheets.start[first // LANES, : len(rows)]
                found[:, rows] = values(first // LANES)[:, 0, start_places, np.arange(len(rows))]
    return found


def surplus(plan: Plan, changed: Sequence[Plan], book: Book, weights: Floats, scheme: Scheme | None = None) -> Floats:
    """By how much each step adds to the value of the payments, when lives move by other rates.

    A step's part is the lives then in each state, times the change in each move's probability, times its sum at risk
    on `plan`. The parts add up to the whole change exactly.

    Args:
        plan: a compiled contract on a monthly or annual clock.
        changed: the same with other rates.
        book: the policies, all running.
        weights: the size of each stream, by policy and stream.
        scheme: other steps than the clock's.

    Returns:
        Values today, by changed plan, policy and period. Period k is the policy's k-th step from today.
    """
    found = np.zeros(
        (len(changed), len(book), Timeline.of(book, scheme.step if scheme else plan.basis.step).spans.max() + 1)
    )

    for base, *others in make_batches([plan, *changed], book, scheme):
        for result, batch in zip(found, others, strict=True):
            reading = batch.wiring.reading(paid_rows)
            for part in batch.parts(len(reading[1]) + 2 * len(plan.model.states), _PART_NUMBERS):
                sizes = weights[batch.rows[part]]
                flows, held = batch.forward(reading, part, base.backward(part, sizes.T[None]))
                reserves = held[0, 0].sum(axis=1).T * flows["discount", END]
                parts = np.diff(reserves, prepend=0)
                for key in (key for key in flows if key[0] == "paid"):
                    parts += sizes[:, key[1], None] * flows[key] * flows["discount", key[2]]
                result[batch.rows[part], 1 : parts.shape[1]] = parts[:, 1:]
    return found
