"""A model, a contract and a basis, resolved once into the positions and streams that every engine consumes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from msmodel.errors import InputError, located
from msmodel.model.basis import Basis
from msmodel.model.contract import PAYMENTS_A_YEAR, Benefit, Contract, anniversaries
from msmodel.model.formula import Formula
from msmodel.model.model import Model
from msmodel.model.moves import select_moves, select_states
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Constant, Floats, Integers, Points, Rate, all_breaks, describe_point

ALWAYS = ((0.0, np.inf),)


@dataclass(frozen=True)
class Claim:
    """A claim clock that is more than the sojourn. In any state outside `states`, the claim clock is the sojourn.

    It runs on through moves among `states`. When it has reached `deferred` and the life leaves for another state, a
    move straight back within `linked` resumes it where it stopped.
    """

    states: tuple[int, ...]
    deferred: float
    linked: float


@dataclass(frozen=True)
class Stream:
    """One kind of payment, of `scale` (fixed for each policy) times `shape` (which may move).

    Engines value the shape alone, so that policies which differ only in size share their work.
    """

    benefit: str | None  # None for a premium
    trigger: Literal["on", "while_in", "at_end"]
    where: tuple[int, ...]  # moves for "on", else states
    scale: Rate
    shape: Rate
    per_year: int = 0  # 0 is continuous
    arrears: bool = False
    until: float = np.inf
    windows: tuple[tuple[float, float], ...] = ALWAYS  # the ranges of the claim clock in which it is paid
    survival: float = 0
    unless: tuple[int, ...] = ()  # states whose entry during the survival period forfeits the payment
    backdated: bool = False  # whether it is discounted from the move, and not from the end of the survival period
    indexed_at: float | None = None  # the escalation within `shape` for which a simulated price index stands in
    # The rest need a life's whole history, which only the simulation has.
    lifetime_limit: float = np.inf
    ends_policy: bool = False
    of_premiums: bool = False
    of_unused: str | None = None
    less: tuple[str, ...] = ()

    @property
    def needs_paths(self) -> bool:
        return bool(self.lifetime_limit < np.inf or self.of_premiums or self.of_unused or self.less)

    @property
    def edges(self) -> Floats:
        """The readings of the claim clock at which payment starts or stops."""
        edges = np.unique(self.windows)
        return edges[(edges > 0) & (edges < np.inf)]

    def payable(self, clock: Floats) -> np.ndarray:
        """Whether a claim of this duration is paid. An instalment in arrears is for the time just before its date."""
        clock = np.maximum(clock + (-SAME_TIME if self.arrears else SAME_TIME), 0)
        return np.logical_or.reduce([(low <= clock) & (clock < high) for low, high in self.windows])

    @property
    def dated(self) -> bool:
        return self.per_year > 0 or self.trigger == "at_end"

    def checked(self, factor: Rate, at: Points) -> Floats:
        """The value of `scale` or `shape`, refused where it is not finite."""
        with located(f'benefit "{self.benefit}"' if self.benefit else "the premium"):
            values = np.asarray(factor.evaluate(at))
            if (wrong := ~(np.abs(values) < 1e30)).any():
                raise InputError(
                    f"the amount overflows or is not a number{describe_point(at, factor.variables, wrong)}."
                )
        return values

    def due(self, time: Floats, closing: bool | np.ndarray) -> Floats:
        """The part of `shape` that falls due at each `time`. `closing` marks the end of cover."""
        if not self.per_year:
            return np.broadcast_to(closing & (self.trigger == "at_end"), time.shape).astype(float)
        on_date = np.abs(time - np.round(time * self.per_year) / self.per_year) < SAME_TIME
        if self.arrears:
            return (on_date & (time > SAME_TIME) & (time < self.until + SAME_TIME)) / self.per_year
        return (on_date & np.logical_not(closing) & (time < self.until - SAME_TIME)) / self.per_year


@dataclass(frozen=True)
class Plan:
    model: Model
    streams: tuple[Stream, ...] = ()
    basis: Basis = field(default_factory=lambda: Basis(interest=0))
    claim: Claim | None = None

    @cached_property
    def sojourn_states(self) -> frozenset[int]:
        """The states whose rates or payments depend on how long the stay, or the claim, has lasted."""
        rates = zip(self.sources.tolist(), self.model.rates.values(), strict=True)
        found = {source for source, rate in rates if "sojourn" in rate.variables}
        for stream in self.streams:
            if "sojourn" in stream.shape.variables or len(stream.edges):
                found.update(self.sources[list(stream.where)].tolist() if stream.trigger == "on" else stream.where)
        return frozenset(found)

    @property
    def needs_sojourn(self) -> bool:
        return bool(self.sojourn_states) or any(stream.survival for stream in self.streams)

    @property
    def needs_paths(self) -> bool:
        return any(stream.needs_paths for stream in self.streams)

    @cached_property
    def sources(self) -> Integers:
        return np.array([self.model.states.index(source) for source, _ in self.model.moves])

    @cached_property
    def targets(self) -> Integers:
        return np.array([self.model.states.index(target) for _, target in self.model.moves])

    @cached_property
    def moving(self) -> list[Rate]:
        """Every rate and shape."""
        return [*self.model.rates.values(), *(stream.shape for stream in self.streams)]

    @cached_property
    def moving_variables(self) -> frozenset[str]:
        return frozenset().union(*(rate.variables for rate in self.moving))

    @cached_property
    def variables(self) -> frozenset[str]:
        return self.moving_variables.union(*(stream.scale.variables for stream in self.streams))

    @cached_property
    def guards(self) -> list[Rate]:
        return [guard for rate in self.moving for guard in rate.guards()]

    def breaks(self, clock: str) -> Floats:
        return all_breaks(self.moving, clock)

    def dates(self, horizon: float) -> Floats:
        """Every time since issue, up to `horizon`, at which a payment falls due or anything jumps."""
        found = [self.breaks("time"), np.array([stream.until for stream in self.streams])]
        found += [np.arange(horizon * each.per_year + 1) / each.per_year for each in self.streams if each.per_year]
        dates = np.unique(np.concatenate(found))
        return dates[(np.diff(dates, prepend=-np.inf) > SAME_TIME) & (dates <= horizon)]

    def scales(self, book: Book) -> Floats:
        """Each stream's scale, by policy and stream."""
        scales = np.empty((len(book), len(self.streams)), order="F")
        for column, stream in enumerate(self.streams):
            scales[:, column] = stream.checked(
                stream.scale, book.points(stream.scale.variables, slice(None), book.start)
            )
        return scales


def make_plan(model: Model, contract: Contract, basis: Basis) -> Plan:
    streams = []
    for name, benefit in contract.benefits.items():
        with located(f'benefit "{name}"'):
            streams.append(_with_history(_benefit_stream(model, name, benefit), benefit))
    with located("premium"):
        streams += _premium_streams(model, contract)
    return Plan(model, tuple(streams), basis, _claim(model, contract))


def _claim(model: Model, contract: Contract) -> Claim | None:
    timed = {name: each for name, each in contract.benefits.items() if each.deferred or each.limit}
    keys = {name: (_states(model, each.while_in), each.linked) for name, each in timed.items()}
    carried = [name for name, (states, linked) in keys.items() if linked or len(states) > 1]
    if not carried:
        return None
    states, linked = keys[carried[0]]
    sharing = [name for name in timed if name in carried or set(keys[name][0]) & set(states)]
    for name in sharing:
        if keys[name] != (states, linked):
            raise InputError(
                f'benefits "{carried[0]}" and "{name}" would each need their own claim clock, and a contract has one '
                "that can outlast a stay. Give them the same while_in and linked."
            )
    return Claim(states, min(timed[name].deferred for name in sharing), linked)


def _window(benefit: Benefit) -> tuple[float, float]:
    return benefit.deferred, benefit.deferred + (benefit.limit or np.inf)


def _forfeits(model: Model, benefit: Benefit) -> tuple[int, ...]:
    """Unless the benefit says, the state named dead; and if there is none, any move at all."""
    if benefit.unless is not None:
        return _states(model, benefit.unless)
    dead = tuple(number for number, state in enumerate(model.states) if state.casefold() == "dead")
    return dead or tuple(range(len(model.states)))


def _unwaived(waivers: list[Benefit]) -> tuple[tuple[float, float], ...]:
    """The ranges of the claim clock in which none of these benefits is paid."""
    windows, low = [], 0.0
    for start, end in [*sorted(map(_window, waivers)), (np.inf, np.inf)]:
        if start > low:
            windows.append((low, start))
        low = max(low, end)
    return tuple(windows)


def _states(model: Model, names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(select_states(names, model.states))


def _benefit_stream(model: Model, name: str, benefit: Benefit) -> Stream:
    scale, shape = benefit.escalated
    if benefit.claim_escalation is not None and (benefit.linked or len(_states(model, benefit.while_in)) > 1):
        raise InputError(
            "claim_escalation needs a claim that is one stay in one state. With linked claims or several states, "
            "use escalation, which applies both before and during a claim."
        )
    if benefit.on:
        moves = tuple(select_moves(benefit.on, model.states, model.moves))
        survival, unless = benefit.survival, _forfeits(model, benefit)
        return Stream(name, "on", moves, scale, shape, survival=survival, unless=unless, backdated=benefit.backdated)
    if benefit.at_end:
        return Stream(name, "at_end", _states(model, benefit.at_end), scale, shape)
    per_year, arrears = PAYMENTS_A_YEAR[benefit.frequency], benefit.timing == "arrears"
    return Stream(
        name, "while_in", _states(model, benefit.while_in), scale, shape, per_year, arrears, windows=(_window(benefit),)
    )


def _with_history(stream: Stream, benefit: Benefit) -> Stream:
    return replace(
        stream,
        indexed_at=benefit.escalation if benefit.indexed else None,
        lifetime_limit=benefit.lifetime_limit or np.inf,
        ends_policy=benefit.ends_policy,
        of_premiums=benefit.of_premiums,
        of_unused=benefit.of_unused,
        less=benefit.less,
    )


def _premium_streams(model: Model, contract: Contract) -> Iterator[Stream]:
    """Premiums of 1 a year, with the pattern over time of the contract's amount if it gives one."""
    premium = contract.premium
    payers = _states(model, premium.while_in or model.states[:1])
    shares = {state: share for name, share in premium.share.items() for state in _states(model, (name,))}
    for state in shares.keys() - set(payers):
        raise InputError(f'"{model.states[state]}" has a share but pays no premium. Add it to while_in.')
    waivers = [contract.benefits[name] for name in premium.waiver]
    pattern = premium.amount.factors()[1] if premium.amount else Constant(1)
    if premium.escalation:
        rising = f"pattern * growth ** {anniversaries('time', premium.timing)}"
        pattern = Formula(rising, {"pattern": pattern, "growth": 1 + premium.escalation})
    indexed_at = premium.escalation if premium.indexed else None
    until = 1.0 if premium.frequency == "single" else premium.term or np.inf
    full = Constant(1)
    by_share: dict[tuple[Rate, tuple[tuple[float, float], ...]], list[int]] = {}
    for payer in payers:
        if windows := _unwaived([each for each in waivers if payer in _states(model, each.while_in)]):
            by_share.setdefault((shares.get(payer, full), windows), []).append(payer)
    for (share, windows), states in by_share.items():
        scale, shape = share.factors()
        if pattern.variables:
            shape = Formula("share * pattern", {"share": shape, "pattern": pattern})
        per_year, arrears = PAYMENTS_A_YEAR[premium.frequency], premium.timing == "arrears"
        yield Stream(
            None, "while_in", tuple(states), scale, shape, per_year, arrears, until, windows, indexed_at=indexed_at
        )
