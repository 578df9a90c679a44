"""What happens within one step of a monthly or annual clock. Every engine that runs on such a clock shares this.

Steps end on whole months or years since issue, so a policy's first and last may be short. In each step:

1. Payments in advance, and continuous ones, are made for the state at its start.
2. The moves out of that state compete. Then the moves `at_step_end` act on the lives that stayed. A life moves once,
   though each of joint lives may.
3. At its end, lump sums are paid for the moves, as they stood at its start. A life that moved has a sojourn of 0.
4. Payments in arrears, and those at the end of cover, are made for the state at its end.
"""

from collections.abc import Callable, Mapping
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from msmodel.errors import InputError, located
from msmodel.model.joint import FIRST, SECOND, movers
from msmodel.model.moves import select_moves
from msmodel.model.plan import ALWAYS, Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.probability import probability_period
from msmodel.model.rates import (
    DURATIONS,
    FROM_TODAY,
    MOVING,
    Floats,
    Integers,
    Points,
    Rate,
    all_breaks,
    describe_point,
)
from msmodel.model.table import CLOSING_INTENSITY
from msmodel.projection.timeline import Pieces, claim_rates

# A rate may be steep, or infinite, as a stay begins.
_EARLY_SOJOURNS = 4.0 ** -np.arange(1, 11)
_SAME_COUNT = 1e-7
_HALVINGS = 24


def order_of_moves(plan: Plan, state: int) -> tuple[list[int], list[int]]:
    """The moves out of `state` that compete during a step, and those that follow at its end, each in order."""
    model, basis = plan.model, plan.basis

    def listed(key: str) -> list[int]:
        with located(f"basis.{key}"):
            found = [move for each in getattr(basis, key) for move in select_moves([each], model.states, model.moves)]
        return [move for move in dict.fromkeys(found) if plan.sources[move] == state]

    last, first = listed("at_step_end"), listed("order")
    if basis.order and basis.decrements != "ordered":
        raise InputError(f'basis.order has no effect on {basis.decrements} decrements. Set decrements = "ordered".')
    every = dict.fromkeys([*first, *np.flatnonzero(plan.sources == state).tolist()])
    return [move for move in every if move not in last], last


def stated_together(plan: Plan, move: int) -> list[int]:
    """The moves whose rates set this one's hazard: itself alone, unless probabilities are given as dependent."""
    during = order_of_moves(plan, plan.sources[move])[0] if plan.basis.decrements == "dependent" else []
    return during if move in during else [move]


def step_ways(plan: Plan, state: int, again: bool = False) -> list[tuple[int, ...]]:
    """What can happen in a step: no move, each move, and then each move followed by a second.

    The second is the other of joint lives', or if a life may move `again`, any.
    """
    moves = np.flatnonzero(plan.sources == state).tolist()
    lives = None if plan.basis.decrements == "dependent" else movers(plan.model.states, plan.model.moves)
    pairs = [
        (first, second)
        for first in moves
        for second in np.flatnonzero(plan.sources == plan.targets[first]).tolist()
        if again or (lives and {lives[first], lives[second]} == {FIRST, SECOND})
    ]
    return [(), *((move,) for move in moves), *pairs]


def way_probabilities(plan: Plan, state: int, ways: list[tuple[int, ...]], hazards: Mapping[int, Floats]) -> Floats:
    """[way, step], for `step_ways`, from the hazard of every move that they hold.

    Joint lives compete to move first. The other life then has what is left of its own year's risk, so that two
    independent lives both move with the product of their probabilities.
    """
    lives = movers(plan.model.states, plan.model.moves) or []

    def outcomes(source: int, *moving: int) -> dict[int | None, Floats]:
        moves = np.flatnonzero(plan.sources == source).tolist()
        none = np.zeros(next(iter(hazards.values())).shape)
        acting = {move: hazards[move] if not moving or lives[move] in moving else none for move in moves}
        return dict(zip([None, *moves], step_outcomes(plan, source, acting), strict=True))

    first = outcomes(state)
    found = {way: first[way[0] if way else None] for way in ways if len(way) < 2}
    if len(found) < len(ways):
        both, alone = outcomes(state, FIRST, SECOND), [outcomes(state, life) for life in (FIRST, SECOND)]
        for move, then in (way for way in ways if len(way) == 2):
            stays = alone[lives[then]][None]
            early = both[move] - alone[lives[move]][move] * stays
            whole = both[move] * (1 - stays)
            left = np.divide(early, whole, out=np.full(len(early), 0.5), where=(stays < 1 - 1e-9) & (whole > 0))
            found[move, then] = first[move] * left.clip(0, 1) * outcomes(plan.targets[move], lives[then])[then]
            found[move,] = np.maximum(found[move,] - found[move, then], 0)
    return np.array([found[way] for way in ways])


def step_probabilities(
    plan: Plan, book: Book, state: int, rows: Integers, start: Floats, end: Floats, sojourn: Floats
) -> Floats:
    """[outcome, stay]: the dependent probability of staying, then of each move out of `state` in the model's order.

    Policy `rows[k]` steps from `start[k]` to `end[k]`, having been in the state for `sojourn[k]`.
    """
    moves = np.flatnonzero(plan.sources == state).tolist()
    together = order_of_moves(plan, state)[0] if plan.basis.decrements == "dependent" else []
    hazards: dict[int, Floats] = {}
    for group in filter(None, (together, *([move] for move in moves if move not in together))):
        found = step_hazards(plan, book, group, rows, start, end, sojourn, group is together)
        hazards.update(zip(group, found, strict=True))
    return step_outcomes(plan, state, hazards)


def step_outcomes(plan: Plan, state: int, hazards: Mapping[int, Floats]) -> Floats:
    """As `step_probabilities`, from the hazard over the step of each move out of `state`, by its number."""
    moves, (during, last) = sorted(hazards), order_of_moves(plan, state)
    result = np.ones((1 + len(moves), *hazards[moves[0]].shape))
    for group, method in ((during, plan.basis.decrements), (last, "ordered")):
        if group:
            shares, staying = _compete(np.array([hazards[move] for move in group]), method)
            result[[1 + moves.index(move) for move in group]] = shares * result[0]
            result[0] *= staying
    return result


def instalments(stream: Stream, start: Floats, end: Floats, clock: Floats | float = 0.0) -> Floats:
    """The part of a year's `while_in` amount that is paid for a step, all at its start or, in arrears, at its end.

    `clock` is the claim clock at that moment. Where a step gathers several instalments, it is that of the first.
    """
    end, always = np.minimum(end, stream.until), stream.windows == ALWAYS
    if not (per_year := stream.per_year):
        length = np.maximum(end - start, 0)

        def within(edge: float) -> Floats:
            return np.minimum(np.maximum(edge - clock, 0), length)

        return length + 0 * clock if always else reduce(np.add, (within(b) - within(a) for a, b in stream.windows))

    def before(time: Floats | float) -> Floats:
        return np.ceil(np.multiply(time, per_year) - _SAME_COUNT)

    count = before(-np.maximum(start, 0)) - before(-end) if stream.arrears else before(end) - before(start)
    count = np.maximum(count, 0)

    def up_to(edge: float) -> Floats | float:
        return count if edge == np.inf else np.minimum(np.maximum(before(edge - clock), 0), count)

    due = reduce(np.add, (up_to(high) - up_to(low) for low, high in stream.windows))
    return np.asarray(due / per_year + 0 * clock)


def first_in_arrears(stream: Stream, start: Floats, end: Floats) -> Floats:
    """The date of a step's first instalment in arrears, which sets the amount of them all."""
    return np.minimum(end, np.floor(start * stream.per_year + 1 + _SAME_COUNT) / stream.per_year)


def sojourn_in_arrears(sojourn: Floats, since_first: Floats, own: NDArray[np.bool_]) -> Floats:
    """The sojourn that sets the amount of a step's instalments in arrears, from that at its end.

    The policy's `own` stay is read on the first of their dates. Any other began just before the end of its step.
    """
    return np.where(own, np.maximum(sojourn - since_first, 0), sojourn + _SAME_COUNT)


def _compete(hazards: Floats, method: str) -> tuple[Floats, Floats]:
    """Each move's dependent probability, and that of staying, from `hazards[move]` over the step."""
    total = hazards.sum(axis=0)
    if method == "ordered":
        earlier = np.cumsum(np.vstack([0 * total, hazards[:-1]]), axis=0)
        shares = -np.expm1(-hazards) * np.exp(-earlier)
    elif method == "uniform":
        # Each is its own probability times the integral of a polynomial, which this many nodes give exactly.
        single = -np.expm1(-hazards)
        shares = np.zeros(hazards.shape)
        for node, weight in zip(*_gauss((len(hazards) + 1) // 2), strict=True):
            left = 1 - node * single
            shares += weight * single * left.prod(axis=0) / left
    else:
        shares = hazards * (-np.expm1(-total) / np.maximum(total, 1e-300))
    return shares, np.exp(-total)


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def step_hazards(
    plan: Plan,
    book: Book,
    moves: list[int],
    rows: Integers,
    start: Floats,
    end: Floats,
    sojourn: Floats | None,
    dependent: bool,
    nodes: int | None = None,
    step: float | None = None,
) -> Floats:
    """[move, step]: the integral of each intensity. A move's single-decrement probability is 1 - exp(-hazard)."""
    names = [list(plan.model.rates)[move] for move in moves]

    def forces(at: Points) -> Floats:
        found = np.array([np.broadcast_to(plan.model.intensity(name, at), at["time"].shape) for name in names])
        return _dependent_forces(plan, names, found, at) if dependent else found

    rates = [plan.model.rates[name] for name in names]
    return _integrals(rates, forces, book, rows, start, end, sojourn, step or plan.basis.step, nodes)


def expected_claims(
    stream: Stream, book: Book, rows: Integers, start: Floats, end: Floats, sojourn: Floats | None, step: float
) -> Floats:
    """The integral of the rate of claims that leave the state unchanged."""
    assert stream.claim_rate is not None

    def forces(at: Points) -> Floats:
        return np.broadcast_to(claim_rates(stream, at), at["time"].shape)[None]

    return _integrals([stream.claim_rate], forces, book, rows, start, end, sojourn, step, None)[0]


def _integrals(
    rates: list[Rate],
    forces: Callable[[Points], Floats],
    book: Book,
    rows: Integers,
    start: Floats,
    end: Floats,
    sojourn: Floats | None,
    step: float,
    nodes: int | None,
) -> Floats:
    """[force, step], by Gauss's rule between the breaks of `rates`. `sojourn` is whichever duration they read."""
    variables = frozenset().union(*(rate.variables for rate in rates))
    if not variables:
        return forces({"time": np.zeros((1, 1))})[:, 0] * (end - start)
    durations = variables.intersection(DURATIONS)
    level = all(rate.level(name) for rate in rates for name in variables & MOVING)
    pieces = Pieces(np.arange(len(rows)), start, end).cut(all_breaks(rates, "time"))
    for clock in variables & {"age", "year", FROM_TODAY}:
        pieces = pieces.cut(all_breaks(rates, clock), book.origin(clock)[rows])
    offset = None if sojourn is None else sojourn - start
    for name in durations if offset is not None else ():
        early = _EARLY_SOJOURNS[(step > _EARLY_SOJOURNS) & (not all(rate.level(name) for rate in rates))]
        pieces = pieces.cut(np.union1d(all_breaks(rates, name), early), offset)

    def variables_at(span: Integers, time: Floats) -> Points:
        at = book.points(variables - durations, rows[span], time)
        if offset is None:
            return at
        return at | dict.fromkeys(durations, np.maximum(time + offset[span], SAME_TIME))

    guards = [
        guard
        for rate in rates
        for guard in rate.guards()
        if guard.variables != {FROM_TODAY} or not len(guard.breaks(FROM_TODAY))
    ]
    for guard in guards:
        pieces = _cut_at_jump(pieces, guard, variables_at)
    points, weights = _gauss(nodes or (16 if guards else 1 if level else 2 if step < 0.1 else 5))
    width = pieces.end - pieces.start
    parts = (weights @ forces(variables_at(pieces.span, pieces.start + points[:, None] * width))) * width
    return parts if len(width) == len(rows) else np.array([np.bincount(pieces.span, each, len(rows)) for each in parts])


def _cut_at_jump(pieces: Pieces, guard: Rate, variables_at: Callable[[Integers, Floats], Points]) -> Pieces:
    """Split each piece whose ends differ in `guard`, as at a second life's birthday. Any later jump is only sampled."""

    def level(span: Integers, time: Floats) -> Floats:
        return np.broadcast_to(np.nan_to_num(guard.evaluate(variables_at(span, time))), time.shape)

    inside = np.minimum(_SAME_COUNT, (pieces.end - pieces.start) / 2)
    first = level(pieces.span, pieces.start + inside)
    jumps = first != level(pieces.span, pieces.end - inside)
    if not jumps.any():
        return pieces
    (span, low, high), first = pieces.take(jumps), first[jumps]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        before = level(span, middle) == first
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    end = pieces.end.copy()
    end[jumps] = high
    return Pieces(np.append(pieces.span, span), np.append(pieces.start, high), np.append(end, pieces.end[jumps]))


def _dependent_forces(plan: Plan, names: list[str], forces: Floats, at: Points) -> Floats:
    """The constant forces that give these moves their stated probabilities when they act together."""
    rates = [plan.model.rates[name] for name in names]
    periods = {
        name: probability_period(rate) for name, rate, each in zip(names, rates, forces, strict=True) if each.any()
    }
    for name in (name for name, period in periods.items() if period is None):
        raise InputError(
            f'"{name}" is an intensity, but basis.decrements says that the moves have dependent probabilities. '
            'Give it as { probability = ... }, or as a table with holds = "probability".'
        )
    if len(set(periods.values())) > 1:
        raise InputError(f"the dependent probabilities of {', '.join(periods)} should all be over the same period.")
    period = next(iter(periods.values()), None) or 1.0
    stated = -np.expm1(-forces * period)
    total = stated.sum(axis=0)
    if (wrong := total > 1 + 1e-9).any():
        point = describe_point(at, frozenset().union(*(rate.variables for rate in rates)), wrong)
        raise InputError(
            f"the dependent probabilities of {', '.join(names)} add up to {total[wrong][0]:.6g}{point}, which exceeds "
            '1. If each was measured as though it acted alone, set basis.decrements to "constant force", "uniform" '
            'or "ordered".'
        )
    with np.errstate(divide="ignore"):
        force = np.where(total > 1 - 1e-14, CLOSING_INTENSITY, -np.log1p(-np.minimum(total, 1)) / period)
    return stated * (force / np.maximum(total, 1e-300))
