"""A plan's streams as tables of amounts on one grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msmodel.engine.lives import StepGrid
from msmodel.engine.payments import AmountTables
from msmodel.errors import InputError
from msmodel.model.plan import ALWAYS, Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, Floats, Integers
from msmodel.projection.clock import (
    expected_claims,
    first_in_arrears,
    instalments,
    sojourn_in_arrears,
    step_probabilities,
)
from msmodel.projection.discrete.states import FIRST_CLAIM, todays_reading
from msmodel.projection.simulation.grid import is_timed, row_steps, ways_out
from msmodel.projection.timeline import claim_clock, claim_rates

# Pairs of places within the step of entry and the step of payment, half on each side of a whole sojourn.
_LATTICE = np.array([[1, 3, 5, 7], [3, 7, 1, 5]])[:, :, None] / 8
_WITHIN_STEP = {"start": 0, "middle": 0.5, "end": 1}
_ARREARS_LAG = 5e-7


def make_streams(plan: Plan, life: Book, grid: StepGrid) -> AmountTables:
    streams, states = plan.streams, range(len(plan.model.states))
    names, ways = [stream.benefit for stream in streams], ways_out(plan)
    years = [_years(grid, stream) for stream in streams]
    tables = [_amounts(plan, life, grid, stream, length) for stream, length in zip(streams, years, strict=True)]
    sizes = np.array([table.shape[1] for table in tables], np.int64)
    paid, worth, counts = np.concatenate([np.empty((3, 0)), *tables], axis=1)
    windows = np.zeros((len(streams), max((len(stream.windows) for stream in streams), default=0), 2))
    for k, stream in enumerate(streams):
        windows[k, : len(stream.windows)] = stream.windows

    def set_off(trigger: str, place: int) -> list[int]:
        found = [k for k, stream in enumerate(streams) if stream.trigger == trigger and place in stream.where]
        if sum(streams[k].ends_policy for k in found) > 1:
            raise InputError(f'two benefits in "{plan.model.states[place]}" have ends_policy. Keep it on one.')
        # The others must know when the policy ends.
        return sorted(found, key=lambda k: not streams[k].ends_policy)

    def listed(lists: Sequence[list[int]]) -> Integers:
        return np.array([each + [-1] * (2 * len(streams) - len(each)) for each in lists], np.int64)

    def each(name: str, kind: type) -> np.ndarray:
        return np.array([getattr(stream, name) for stream in streams], kind)

    return AmountTables(
        base=np.cumsum(sizes) - sizes,
        timed=np.array([is_timed(stream) for stream in streams], bool),
        claim=np.array([-1 if stream.claim is None else stream.claim for stream in streams], np.int64),
        by_claim=np.array([CLAIM_TIME in stream.shape.variables for stream in streams], bool),
        paid=paid.copy(),
        worth=worth.copy(),
        counts=counts.copy(),
        at_rate=np.array([stream.claim_rate is not None for stream in streams], bool),
        timing=_timing(plan, grid),
        cover=np.array([np.append(0, np.cumsum(length)) for length in years]).reshape(-1, len(grid.edges)),
        per_year=each("per_year", float),
        lag=each("arrears", float) * (0 if grid.discrete else _ARREARS_LAG),
        windows=windows,
        annuities=listed([set_off("while_in", state) for state in states]),
        lumps=listed([[k for move in way for k in set_off("on", move)] for way in ways]),
        maturities=listed([set_off("at_end", state) for state in states]),
        waiting=listed([list(plan.pending_in(state)) for state in states]),
        survival=each("survival", float),
        deadlines=np.ascontiguousarray(_deadlines(plan, life, grid)[:, [way[0] for way in ways]]),
        forfeits=np.array([np.isin(states, stream.unless) for stream in streams], bool).reshape(-1, len(states)),
        backdated=each("backdated", bool),
        is_premium=np.array([name is None for name in names], bool),
        lifetime_limit=each("lifetime_limit", float),
        pool=np.array([names.index(name) for name in names], np.int64),
        ends_policy=each("ends_policy", bool),
        of_premiums=each("of_premiums", bool),
        of_unused=np.array([names.index(one.of_unused) if one.of_unused else -1 for one in streams], np.int64),
        less=np.array([name in one.less for one in streams for name in names], bool).reshape(len(names), len(names)),
        deducts=np.array([bool(stream.less) for stream in streams], bool),
        needs_history=plan.needs_paths,
        claim_sd=np.zeros(len(streams)),
    )


def payment_times(plan: Plan, grid: StepGrid) -> Floats:
    """[stream, step]: when each step's payments are made, since issue."""
    start = grid.edges[:-1]
    end = np.append(start[1:], start[-1])
    times = np.empty((len(plan.streams), len(start)))
    for row, each in zip(times, plan.streams, strict=True):
        lump = each.trigger == "on" or each.claim_rate is not None
        usual = 0 if each.dated else lump if grid.discrete else 0.5  # of the way through the step
        row[:] = start + (_WITHIN_STEP.get(each.paid, usual) if grid.discrete else usual) * (end - start)
        if each.paid == "year end":
            row[:] = np.floor(start + SAME_TIME) + 1
    return times


def _timing(plan: Plan, grid: StepGrid) -> Floats:
    moved = np.array([each.trigger == "on" and grid.discrete for each in plan.streams], bool)[:, None]
    return np.where(moved, plan.basis.discount(payment_times(plan, grid) - grid.edges[0]) / grid.discount[1:], 1.0)


def claim_clocks(plan: Plan, book: Book) -> Floats:
    """[claim, policy]: each claim's clock today, or 0 for a life outside it."""
    found = np.zeros((len(plan.claims), len(book)))
    for number, claim in enumerate(plan.claims):
        found[number] = todays_reading(plan, book, FIRST_CLAIM + number) * np.isin(book.state, claim.states)
    return found


def earlier_payments(plan: Plan, book: Book) -> tuple[Floats, Floats]:
    """[policy, stream]: the amount and the years paid before today, if the present stay followed the first."""
    paid, used = np.zeros((2, len(book), len(plan.streams)))
    if not plan.needs_paths or not book.start.any():
        return paid, used
    months = np.arange(np.ceil(book.start.max() * 12) + 1) / 12
    names, clocks = [stream.benefit for stream in plan.streams], claim_clocks(plan, book)
    for k, stream in enumerate(plan.streams):
        began = book.start - claim_clock(plan, book)
        if stream.claim is not None:
            began = np.where(np.isin(book.state, stream.where), book.start - clocks[stream.claim], began)
        stays = [(np.isin(book.state, stream.where), began * (book.state > 0), book.start)]
        stays.append(((book.state > 0) & (0 in stream.where), 0 * began, began))
        for applies, since, until in stays if stream.trigger == "while_in" else ():
            rows = np.flatnonzero(applies)[:, None]
            edges = months.clip(since[rows].clip(0), until[rows].clip(0))
            start, clock = edges[:, :-1], edges[:, :-1] - since[rows]
            years = instalments(stream, start, edges[:, 1:], clock)
            at = {**book.points_on_dates(stream.shape.variables, rows, start), "sojourn": clock, CLAIM_TIME: clock}
            if len(rows):
                paid[rows[:, 0], k] += (years * stream.checked(stream.shape, at)).sum(axis=1)
                used[rows[:, 0], names.index(stream.benefit)] += years.sum(axis=1)
    return paid, used


def pending_amounts(plan: Plan, book: Book, waiting: np.ndarray) -> Floats:
    """[policy, stream]: the sums that are `waiting` out a survival period, as they stood when the stay began."""
    found = np.zeros(waiting.shape)
    for k in np.flatnonzero(waiting.any(axis=0)).tolist():
        stream, rows = plan.streams[k], np.flatnonzero(waiting[:, k])
        at = book.points_on_dates(stream.shape.variables, rows, (book.start - book.sojourn)[rows].clip(0))
        found[rows, k] = stream.checked(stream.shape, at)
    return found


def _deadlines(plan: Plan, life: Book, grid: StepGrid) -> Floats:
    """A move's moment is drawn as if its force were level over the step. These restore how often it is early."""
    waits = {k: stream for k, stream in enumerate(plan.streams) if stream.survival and grid.discrete}
    found = np.zeros((len(plan.streams) * bool(waits), len(plan.sources), len(grid.entry)))
    edges, rows = grid.edges[:-1], np.zeros(len(grid.entry), np.int64)
    for k, stream in waits.items():
        step = (np.searchsorted(edges, grid.entry + stream.survival + SAME_TIME) - 1).clip(0, len(edges) - 2)
        start, end = edges[step], edges[step + 1]
        due, sojourn = (grid.entry + stream.survival).clip(start, end), np.maximum(start - grid.entry, 0)
        for state in np.intersect1d(plan.targets[list(stream.where)], plan.sources).tolist():
            whole, early = (step_probabilities(plan, life, state, rows, start, until, sojourn) for until in (end, due))
            share = np.clip(early[1:] / np.maximum(whole[1:], 1e-300), 0, 1)
            leaving = np.clip(1 - whole[0], 1e-12, 1 - 1e-15)
            part = np.log1p(-share * leaving) / np.log1p(-leaving)
            found[k, plan.sources == state] = start + part * (end - start) + SAME_TIME
    return found


def _previous(start: Floats) -> Floats:
    """The start of the step that a discrete clock's payment in arrears is for."""
    return np.append(start[0] - 1e-6, start[:-1])  # Today, only what is due this very day.


def _years(grid: StepGrid, stream: Stream) -> Floats:
    """The part of a year's amount that each step can pay. For a lump sum it is 1 where one can fall due."""
    start = grid.edges[:-1]
    end, closing = np.append(start[1:], start[-1]), np.arange(len(start)) == len(start) - 1
    if stream.trigger != "while_in":
        return (closing == (stream.trigger == "at_end")).astype(float)
    if stream.dated and not grid.discrete:
        return stream.due(start, closing)
    always = replace(stream, windows=ALWAYS)
    return instalments(always, _previous(start), start) if stream.arrears else instalments(always, start, end)


def _amounts(plan: Plan, life: Book, grid: StepGrid, stream: Stream, years: Floats) -> Floats:
    """Cumulative amounts, plain and discounted, and numbers of claims: by step or by row and step."""
    edges, steps = grid.edges, len(grid.edges) - 2
    row, step = row_steps(grid) if is_timed(stream) else (None, np.arange(steps + 2))
    due = np.append(years, 0)[step] * (True if row is None else step <= grid.last[row])
    places = np.flatnonzero(due)
    step = step[places]
    time = paid_at = edges[step][None]
    if not grid.discrete and not stream.dated:
        time = paid_at = time + _LATTICE[1] * np.diff(edges)[step]
    elif grid.discrete and stream.arrears:
        time = first_in_arrears(stream, _previous(edges[:-1])[step], time)
    if grid.discrete and stream.read_at_step_start and (stream.arrears or stream.trigger == "at_end"):
        time = edges[np.maximum(step - 1, 0)][None]
    at = dict(life.points_on_dates(stream.shape.variables, 0, time))
    if row is not None:
        row = row[places]
        entry = grid.entry[row][None]
        if not grid.discrete:
            entry = entry + (_LATTICE[0] - 0.5) * np.append(np.diff(edges)[:steps], 0)[np.minimum(row, steps)]
        sojourn = np.abs(paid_at - entry)
        if grid.discrete and stream.arrears:
            sojourn = sojourn_in_arrears(sojourn, paid_at - time, row >= steps)
        at["sojourn"] = at[CLAIM_TIME] = sojourn.round(10)
    amounts = due[places] * stream.checked(stream.shape, at) * np.ones(time.shape)
    table = np.zeros((3, len(due)))
    if stream.claim_rate is not None:
        counts = due[places] * claim_rates(stream, at) * np.ones(time.shape)
        if grid.discrete:  # The rate is integrated over the step, and the amount is read as it starts.
            since = at["sojourn"][0] if "sojourn" in stream.claim_rate.variables else None
            counts = expected_claims(stream, life, 0 * step, edges[step], edges[step + 1], since, plan.basis.step)[None]
            amounts = counts * stream.checked(stream.size, at)
            paid_at = payment_times(replace(plan, streams=(stream,)), grid)[:, step]
        table[2, places + 1] = counts.mean(axis=0)
    table[0, places + 1] = amounts.mean(axis=0)
    table[1, places + 1] = (amounts * plan.basis.discount(paid_at - edges[0])).mean(axis=0)
    return np.cumsum(table, axis=1)
