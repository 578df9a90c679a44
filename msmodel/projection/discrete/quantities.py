"""What the recursions read in a step: hazards, probabilities, amounts and discount factors, for any policies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msmodel.engine.steps import END, MIDDLE, SPREAD, START, YEAR_END
from msmodel.model.formula import Formula, product
from msmodel.model.plan import ALWAYS, Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, DURATIONS, FROM_TODAY, Floats, Integers, Rate, all_breaks
from msmodel.projection import clock
from msmodel.projection.discrete.states import FIRST_CLAIM, OWN, SOJOURN, Edges, Scheme, joined, timer_edges
from msmodel.projection.discrete.states import todays_reading as _today
from msmodel.projection.timeline import Pieces

_INSTANT = 1e-6
_PAID = {"": END, "start": START, "middle": MIDDLE, "end": END, "year end": YEAR_END}


@dataclass(frozen=True)
class StepCells:
    """Steps of policies, each with a life's timers. Arrays are by cell. Today is a step of length 0."""

    plan: Plan
    scheme: Scheme
    book: Book
    rows: Integers
    start: Floats
    end: Floats
    closing: NDArray[np.bool_]  # whether cover ends with the step
    timers: Mapping[int, Integers]

    def is_own(self, timer: int) -> bool:
        """A sheet's cells are all of today's stay, or all of later ones."""
        return timer in self.timers and bool(self.timers[timer][0] < 0)

    def reading(self, timer: int, at_end: bool = False) -> Floats:
        """A timer in years, for a life that has it as the step starts, or else as it ends."""
        if timer not in self.timers:
            return np.zeros(len(self.rows))
        count, step, today = self.timers[timer], self.scheme.step, self.book.start[self.rows]
        if count[0] == OWN:
            return _today(self.plan, self.book, timer)[self.rows] + ((self.end if at_end else self.start) - today)
        length = self.end - self.start
        if count[0] < OWN:
            first, count = (np.floor(today / step + SAME_TIME / step) + 1) * step - today, -2 - count
            passed = np.maximum(first + (count - 1) * step - (step - length) * (at_end & self.closing), 0)
            return _today(self.plan, self.book, timer)[self.rows] + passed * (count > 0)
        years = (count + self.scheme.centred / 2) * step
        if at_end:
            return np.where(count > 0, years - (step - length), self.scheme.centred * length / 2)
        return years if self.scheme.centred else np.minimum(years, self.start - today)

    def discount(self, time: Floats) -> Floats:
        return self.plan.basis.discount(time - self.book.today[self.rows])


@dataclass(frozen=True, eq=False)
class Quantity:
    """`evaluate` gives [output, cell], or [cell]. The rest says on what that depends, so that it can be tabulated."""

    evaluate: Callable[[StepCells], Floats]
    reads: tuple[Rate, ...] = ()
    timers: Edges = field(default_factory=dict)
    outputs: int = 1
    integral: bool = False  # of its rates over the step, and so not changed by a break at either end
    dated: bool = False  # whether it differs between whole steps for any other cause than `reads`
    opens: int = 1  # its first period
    closing: bool = False  # whether the last period is a special case
    head: int = 0  # this many steps are special cases after a short first one

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(rate.variables for rate in self.reads)).difference(DURATIONS)

    def breaks(self, variable: str) -> Floats | None:
        """Where it changes with a variable, or None if it may do so anywhere."""
        return all_breaks(self.reads, variable) if all(rate.level(variable) for rate in self.reads) else None


_TODAY = Formula(FROM_TODAY)


def discounting(plan: Plan, timings: int) -> Quantity:
    """The value of 1 paid at each of the first `timings` timings, which `to_today` brings to today."""
    curve = bool(len(plan.basis.curve_terms))

    def evaluate(cells: StepCells) -> Floats:
        middle, year_end = (cells.start + cells.end) / 2, np.floor(cells.start + SAME_TIME) + 1
        times = np.array([cells.start, cells.end, middle, year_end, middle][:timings])
        return cells.discount(times) if curve else plan.basis.discount(times)

    return Quantity(evaluate, (_TODAY,) * curve, outputs=timings, dated=timings > YEAR_END or not curve, opens=0)


def to_today(plan: Plan, book: Book) -> Floats:
    """At a flat rate, factors are to the date of issue, so that all policies share them."""
    return np.ones(len(book)) if len(plan.basis.curve_terms) else plan.basis.discount(-book.today)


def hazard(plan: Plan, move: int, second_half: bool = False) -> Quantity:
    """A move's hazard over the step, or over its second half for a life that has just moved."""
    rates = [list(plan.model.rates.values())[each] for each in clock.stated_together(plan, move)]

    def evaluate(cells: StepCells) -> Floats:
        return _hazard(
            cells, move, (cells.start + cells.end) / 2 if second_half else cells.start, cells.end, second_half
        )

    return Quantity(evaluate, tuple(rates), timer_edges(rates), integral=True)


def _hazard(cells: StepCells, move: int, start: Floats, end: Floats, by_end: bool = False) -> Floats:
    plan, moves = cells.plan, clock.stated_together(cells.plan, move)
    variables = frozenset().union(*(list(plan.model.rates.values())[each].variables for each in moves))
    timer = next((timer for timer, name in enumerate(DURATIONS[:FIRST_CLAIM]) if name in variables), None)
    sojourn = None if timer is None else np.maximum(cells.reading(timer, by_end) - (end - start) * by_end, 0)
    dependent = plan.basis.decrements == "dependent" and move in clock.order_of_moves(plan, plan.sources[move])[0]
    found = clock.step_hazards(
        plan, cells.book, moves, cells.rows, start, end, sojourn, dependent, step=cells.scheme.step
    )
    return found[moves.index(move)]


def probabilities(plan: Plan, state: int, pending: tuple[int, ...], ways: list[tuple[int, ...]]) -> Quantity:
    """Of each of `ways`, for the cases that the kernel cannot work out from hazards.

    With survival periods `pending`, the ways that move come once for each number of them that were over by the move.
    """
    moves = sorted({move for way in ways for move in way})
    rates = tuple(list(plan.model.rates.values())[move] for move in moves)
    waits = sorted(plan.streams[k].survival for k in pending)
    at_end = np.isin([way[0] for way in ways[1:]], clock.order_of_moves(plan, state)[1])[:, None]

    def until(cells: StepCells, end: Floats) -> Floats:
        return clock.way_probabilities(plan, state, ways, {m: _hazard(cells, m, cells.start, end) for m in moves})

    def evaluate(cells: StepCells) -> Floats:
        whole = until(cells, cells.end)
        sooner = [0 * whole[1:]]
        for wait in waits:
            over = (cells.start + wait - cells.reading(SOJOURN)).clip(cells.start, cells.end)
            part = until(cells, over)[1:] * (~at_end | (over > cells.end - SAME_TIME))
            sooner.append(np.clip(part, sooner[-1], whole[1:]))
        return np.vstack([whole[:1], *np.diff([*sooner, whole[1:]], axis=0)])

    timers = joined(timer_edges(rates), {SOJOURN: np.array(waits)} if waits else {})
    return Quantity(evaluate, rates, timers, outputs=1 + (len(ways) - 1) * (len(waits) + 1))


@dataclass(frozen=True)
class Payments:
    """A stream's amounts, each with its timing, by what sets them off."""

    certain: list[tuple[Quantity, int, int]] = field(default_factory=list)  # with the moment that each adds to
    on_move: tuple[Quantity, int] | None = None
    on_arrival: tuple[Quantity, int] | None = None  # for the expanded state in which the step ends
    closes: bool = True  # whether that falls due at the step's end, and not during it
    survived: tuple[Quantity, int] | None = None  # as a survival period runs out in the step
    released: tuple[Quantity, int] | None = None  # as a move that forfeits nothing cuts it short


def payments(plan: Plan, stream: Stream, scheme: Scheme) -> Payments:
    def quantity(evaluate: Callable[[Stream, StepCells], Floats], of: Stream = stream, **options: Any) -> Quantity:
        ends = (of.until_by_policy,) if of.until_by_policy else ()
        irregular = abs(of.per_year * scheme.step - round(of.per_year * scheme.step)) > SAME_TIME
        reads = (of.shape, *ends, *([_TODAY] if of.backdated and len(plan.basis.curve_terms) else []))
        dated = bool(ends or irregular or of.until < np.inf)
        return Quantity(partial(evaluate, of), reads, timer_edges([of.shape], of), dated=dated, **options)

    timing = _PAID[stream.paid] if not scheme.centred or stream.paid == "year end" else SPREAD
    if stream.trigger == "at_end":
        return Payments(on_arrival=(quantity(_at_end, closing=True), END))
    if stream.trigger == "on":
        lump = quantity(_lump_sum, replace(stream, survival=0)), timing
        if not stream.survival:
            return Payments(on_move=lump)
        # The amount is that of the step of the move, which for the first may be short.
        head = int(stream.survival / scheme.step) + 3 if stream.shape.variables else 0
        return Payments(
            on_move=lump,
            on_arrival=(quantity(partial(_after_survival, "closing"), closing=True, head=head), END),
            survived=(quantity(partial(_after_survival, "survived"), head=head), SPREAD if scheme.centred else START),
            released=(quantity(partial(_after_survival, "released"), head=head), timing),
        )
    if stream.claim_rate is not None:  # Each cumulant of a compound Poisson sum is the rate times a power of the size.
        sizes = [product(*[stream.size] * power) for power in (1, 2, 3)]
        powers = [replace(stream, size=size, shape=product(stream.claim_rate, size)) for size in sizes]
        return Payments([(quantity(_poisson, each), timing, moment) for moment, each in enumerate(powers)])
    if stream.arrears:
        return Payments(on_arrival=(quantity(_in_arrears, opens=0), END))
    if not scheme.centred or stream.per_year:
        return Payments([(quantity(_in_advance), START, 0)])
    if stream.counts_claims:
        leaving = [k for k, source in enumerate(plan.sources) if source in stream.where]
        rates = [list(plan.model.rates.values())[move] for move in leaving]
        plain = quantity(partial(_claims_begun, leaving), closing=True)
        begun = replace(plain, reads=(*plain.reads, *rates), timers=joined(plain.timers, timer_edges(rates)))
        return Payments([(begun, SPREAD, 0)])
    halves = [(quantity(partial(_half_step, at_end)), SPREAD) for at_end in (False, True)]
    return Payments([(*halves[0], 0)], on_arrival=halves[1], closes=False)


def _timer(stream: Stream) -> int:
    return SOJOURN if stream.claim is None else FIRST_CLAIM + stream.claim


def _durations(stream: Stream, cells: StepCells, at_end: bool = False) -> dict[str, Floats]:
    timers = {**{name: timer for timer, name in enumerate(DURATIONS[:FIRST_CLAIM])}, CLAIM_TIME: _timer(stream)}
    return {name: cells.reading(timer, at_end) for name, timer in timers.items() if name in stream.shape.variables}


def _amounts(stream: Stream, cells: StepCells, due: Floats, time: Floats, durations: Mapping[str, Floats]) -> Floats:
    """`due` times the shape, which is read only where something is due: it need not be defined elsewhere."""
    if not stream.shape.variables:
        return due * stream.checked(stream.shape, {})
    found, some = np.zeros(len(due)), np.flatnonzero(due)
    time = cells.start if stream.read_at_step_start and not cells.scheme.centred else time
    at = cells.book.points_on_dates(stream.shape.variables.difference(DURATIONS), cells.rows[some], time[some])
    if len(some):
        at = {**at, **{name: each[some].round(10) for name, each in durations.items()}}
        found[some] = due[some] * stream.checked(
            stream.shape, at, cells.book.ids[cells.rows[some]] if stream.cost else None
        )
    return found


def _for_cells(stream: Stream, cells: StepCells) -> Stream:
    """With each cell's own `until`."""
    if (ends := stream.until_by_policy) is None:
        return stream
    until = ends.evaluate(cells.book.points(ends.variables, cells.rows, cells.start))
    return replace(stream, until=np.minimum(stream.until, until))  # type: ignore[arg-type]


def _at_end(stream: Stream, cells: StepCells) -> Floats:
    return _amounts(stream, cells, 1.0 * cells.closing, cells.end, _durations(stream, cells, at_end=True))


def _lump_sum(stream: Stream, cells: StepCells) -> Floats:
    if cells.scheme.centred:  # Its timers are those of the step's end.
        half = (cells.end - cells.start) / 2
        return _over_cohort(stream, cells, np.ones(len(half)), cells.start + half, True, -half, own_reach=half)
    return _amounts(stream, cells, np.ones(len(cells.rows)), cells.start, _durations(stream, cells))


def _poisson(stream: Stream, cells: StepCells) -> Floats:
    assert stream.claim_rate is not None
    sojourn = cells.reading(SOJOURN) if "sojourn" in stream.claim_rate.variables else None
    claims = clock.expected_claims(stream, cells.book, cells.rows, cells.start, cells.end, sojourn, cells.scheme.step)
    half = (cells.end - cells.start) / 2 * cells.scheme.centred
    durations = {name: each + half for name, each in _durations(stream, cells).items()}
    return _amounts(replace(stream, shape=stream.size), cells, claims, cells.start + half, durations)


def _in_advance(stream: Stream, cells: StepCells) -> Floats:
    stream = _for_cells(stream, cells)
    if cells.scheme.centred:
        due = clock.instalments(replace(stream, windows=ALWAYS), cells.start, cells.end)
        return _over_cohort(stream, cells, due, cells.start, at_end=False)
    due = clock.instalments(stream, cells.start, cells.end, cells.reading(_timer(stream)))
    return _amounts(stream, cells, due, cells.start, _durations(stream, cells))


def _in_arrears(stream: Stream, cells: StepCells) -> Floats:
    stream, end = _for_cells(stream, cells), cells.end
    start = np.where(end > cells.start, cells.start, end - _INSTANT)  # Today, only what is due this very day.
    if cells.scheme.centred:
        due = clock.instalments(replace(stream, windows=ALWAYS), start, end)
        return _over_cohort(stream, cells, due, end, at_end=True)
    due = clock.instalments(stream, start, end, cells.reading(_timer(stream), at_end=True))
    first = clock.first_in_arrears(stream, start, end)
    durations = {
        name: clock.sojourn_in_arrears(each, end - first, np.array(cells.is_own(_timer(stream) * (name == CLAIM_TIME))))
        for name, each in _durations(stream, cells, at_end=True).items()
    }
    return _amounts(stream, cells, due, first, durations)


def _after_survival(event: str, stream: Stream, cells: StepCells) -> Floats:
    closing, centred, length = event == "closing", cells.scheme.centred, cells.end - cells.start
    time, sojourn = cells.end if closing else cells.start, cells.reading(SOJOURN, at_end=closing)
    left = stream.survival - sojourn + SAME_TIME
    waiting = (left > 0) | (centred & (cells.timers[SOJOURN] == 0))
    due = 1.0 * (waiting & (cells.closing if closing else left < length if event == "survived" else left >= length))
    entered = time - sojourn
    if stream.backdated:
        paid = cells.end if closing else cells.start + length * (0.5 if centred else event == "released")
        due *= cells.discount(entered) / cells.discount(paid)
    if not (centred or cells.is_own(SOJOURN)):
        entered = np.where(entered > cells.start + SAME_TIME, cells.start, entered - cells.scheme.step)
        entered = np.maximum(entered, cells.book.start[cells.rows])
    return _amounts(stream, cells, due, entered.clip(0), {})


def _half_step(at_end: bool, stream: Stream, cells: StepCells) -> Floats:
    """A continuous annuity by the trapezium rule: half of each step is paid to the lives at either end of it."""
    middle, until = (cells.start + cells.end) / 2, _for_cells(stream, cells).until
    low, high = (middle, cells.end) if at_end else (cells.start, middle)
    due, inside = np.maximum(np.minimum(high, until) - low, 0), (high - low) * _INSTANT
    if cells.is_own(_timer(stream)):  # Today's stay is one life, whose edges fall where they fall.
        quarter = (high - low) / 2 * (-1 if at_end else 1)
        return _over_cohort(stream, cells, due, (low + high) / 2, at_end, quarter, own_reach=np.abs(quarter))
    return _over_cohort(stream, cells, due, high - inside if at_end else low + inside, at_end)


def _over_cohort(
    stream: Stream,
    cells: StepCells,
    due: Floats,
    time: Floats,
    at_end: bool,
    shift: Floats | float = 0.0,
    own_reach: Floats | float = 0.0,
) -> Floats:
    """`due` times the mean payment to the lives that entered in one step, which are spread evenly over it."""
    timer, durations = _timer(stream), _durations(stream, cells, at_end)
    if timer not in cells.timers:
        return _amounts(stream, cells, due, time, {name: each + shift for name, each in durations.items()})
    reading, own = cells.reading(timer, at_end), cells.is_own(timer)
    middle, reach = reading + shift, own_reach if own else cells.scheme.step / 2
    low, high = np.maximum(middle - reach, 0), middle + reach
    name = "sojourn" if timer == SOJOURN else CLAIM_TIME
    cell, start, end = Pieces(np.arange(len(due)), low, high).cut(np.union1d(stream.edges, stream.shape.breaks(name)))
    share = np.divide(end - start, (high - low)[cell], out=np.ones(len(cell)), where=(high > low)[cell])
    centre = (start + end) / 2
    parts = replace(cells, rows=cells.rows[cell], start=cells.start[cell])
    moved = {name: np.maximum(each[cell] + centre - reading[cell], 0) for name, each in durations.items()}
    when = time[cell] + (centre - middle[cell]) * own
    paid = _amounts(stream, parts, due[cell] * share * stream.payable(centre), when, moved)
    return np.bincount(cell, paid, len(due)).astype(float)


def _claims_begun(leaving: list[int], stream: Stream, cells: StepCells) -> Floats:
    """The share of a cohort that reaches the window within the step, times the window's length and the shape."""
    (low, high), plan = stream.windows[0], cells.plan
    wait = low - cells.reading(_timer(stream))
    length, ahead = cells.end - cells.start, (wait > -SAME_TIME) | (cells.timers[_timer(stream)] == 0)
    reached = 1.0 * (wait < length - SAME_TIME)
    if not cells.is_own(_timer(stream)):  # A cohort counts as its middle does, except where the end of cover splits it.
        reached = np.where(cells.closing, ((length - wait) / cells.scheme.step + 0.5).clip(0, 1), reached)
    due = (high - low) * (reached - ~ahead)
    time, inside = (
        (cells.start + wait).clip(cells.start, cells.end),
        plan.claims[stream.claim].states if stream.claim is not None else stream.where,
    )
    ending = sum(_hazard(cells, move, cells.start, time) for move in leaving if plan.targets[move] not in inside)
    return _amounts(stream, cells, due * np.exp(-np.asarray(ending)), time, _durations(stream, cells))
