"""What happens within one step of a monthly or annual clock. Every engine that runs on such a clock shares this.

Steps end on whole months or years since issue, so a policy's first and last may be short. In each step:

1. Payments in advance, and continuous ones, are made for the state at its start.
2. The moves out of that state compete. Then the moves `at_step_end` act on the lives that stayed. A life moves once.
3. At its end, lump sums are paid for the moves, as they stood at its start. A life that moved has a sojourn of 0.
4. Payments in arrears, and those at the end of cover, are made for the state at its end.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from msmodel.errors import InputError, located
from msmodel.model.moves import select_moves
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.probability import probability_period
from msmodel.model.rates import Floats, Integers, Points, Rate, all_breaks, describe_point
from msmodel.model.table import CLOSING_INTENSITY
from msmodel.projection.timeline import Pieces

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


def step_probabilities(
    plan: Plan,
    book: Book,
    state: int,
    rows: Integers,
    start: Floats,
    end: Floats,
    sojourn: Floats,
    steps: Integers | None = None,
) -> Floats:
    """[outcome, stay]: the dependent probability of staying, then of each move out of `state` in the model's order.

    Policy `rows[k]` steps from `start[k]` to `end[k]`, having been in the state for `sojourn[k]`. Where many sojourns
    share a step, `steps` gives each one's position in the other three arrays.
    """
    moves, rates = np.flatnonzero(plan.sources == state).tolist(), list(plan.model.rates.values())
    steps = np.arange(len(rows)) if steps is None else steps
    together = order_of_moves(plan, state)[0] if plan.basis.decrements == "dependent" else []
    timed = [move for move in moves if move not in together and "sojourn" in rates[move].variables]
    hazards: dict[int, Floats] = {}
    for group in filter(None, (together, timed, [move for move in moves if move not in together + timed])):
        if any("sojourn" in rates[move].variables for move in group):
            found = step_hazards(plan, book, group, rows[steps], start[steps], end[steps], sojourn, group is together)
        else:
            found = step_hazards(plan, book, group, rows, start, end, None, group is together)[:, steps]
        hazards.update(zip(group, found, strict=True))
    return step_outcomes(plan, state, hazards) if moves else np.ones((1, len(steps)))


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
    end = np.minimum(end, stream.until)
    if not (per_year := stream.per_year):
        length = np.maximum(end - start, 0)
        return np.sum(
            [(b - clock + 0 * end).clip(0, length) - (a - clock + 0 * end).clip(0, length) for a, b in stream.windows],
            axis=0,
        )

    def before(time: Floats | float) -> Floats:
        return np.ceil(np.multiply(time, per_year) - _SAME_COUNT)

    count = np.maximum(
        before(-np.maximum(start, 0)) - before(-end) if stream.arrears else before(end) - before(start), 0
    )
    paid = [
        np.clip(before(high - clock), 0, count) - np.clip(before(low - clock), 0, count) for low, high in stream.windows
    ]
    return np.sum(paid, axis=0) / per_year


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
) -> Floats:
    """[move, step]: the integral of each intensity. A move's single-decrement probability is 1 - exp(-hazard)."""
    names = [list(plan.model.rates)[move] for move in moves]
    rates = [plan.model.rates[name] for name in names]
    pieces = Pieces(np.arange(len(rows)), start, end).cut(all_breaks(rates, "time"))
    for clock, origin in (("age", book.issue_age), ("year", book.issue_year)):
        if len(breaks := all_breaks(rates, clock)):
            pieces = pieces.cut(breaks, origin[rows])
    if sojourn is not None:
        early = _EARLY_SOJOURNS[plan.basis.step > _EARLY_SOJOURNS]
        pieces = pieces.cut(np.union1d(all_breaks(rates, "sojourn"), early), sojourn - start)

    def variables_at(span: Integers, time: Floats) -> Points:
        at = book.points(frozenset().union(*(rate.variables for rate in rates)), rows[span], time)
        return at if sojourn is None else at | {"sojourn": np.maximum(time + (sojourn - start)[span], SAME_TIME)}

    guards = [guard for rate in rates for guard in rate.guards()]
    for guard in guards:
        pieces = _cut_at_jump(pieces, guard, variables_at)
    points, weights = _gauss(nodes or (16 if guards else 2 if plan.basis.step < 0.1 else 5))
    width = pieces.end - pieces.start
    time = pieces.start + points[:, None] * width
    at = variables_at(pieces.span, time)
    forces = [np.broadcast_to(plan.model.intensity(name, at), time.shape) for name in names]
    if dependent:
        forces = list(_dependent_forces(plan, names, np.array(forces), at))
    parts = [(weights @ force) * width for force in forces]
    return np.array(parts if len(width) == len(rows) else [np.bincount(pieces.span, each, len(rows)) for each in parts])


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
