"""A contract as streams of payments and claim clocks: the one home of the claim rules, which every engine reads.

The deferred-period rule: an annuity is paid while

    deferred <= claim clock < deferred + limit,

and a premium that it waives is paid outside that window.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from msmodel.errors import InputError, located, warn
from msmodel.model.contract import Contract
from msmodel.model.fields import ByState
from msmodel.model.formula import Formula, product
from msmodel.model.model import Model
from msmodel.model.moves import AND, select_moves, select_states
from msmodel.model.payments import PAYMENTS_A_YEAR, Benefit, anniversaries
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import CLAIM_TIME, Constant, Floats, Points, Rate, describe_point, in_state

Windows = tuple[tuple[float, float], ...]
ALWAYS: Windows = ((0.0, np.inf),)
ONE = Constant(1)
_VOLUNTARY = re.compile("laps|surrender|withdr|cancel|expir", re.IGNORECASE)


@dataclass(frozen=True)
class Claim:
    """A claim clock that is more than the sojourn. A stream that names no claim is timed by the sojourn.

    It runs on through moves among `states`. When it has reached `deferred` and the life leaves for another state, a
    move straight back within `linked` resumes it where it stopped.
    """

    states: tuple[int, ...]
    deferred: float
    linked: float


@dataclass(frozen=True)
class Stream:
    """One kind of payment, of `scale` (fixed for each policy) times `shape` (which may move).

    Engines value the shape alone, so that policies which differ only in size share their work. A benefit whose amount
    depends on the state has a stream for each.
    """

    benefit: str | None  # None for a premium
    trigger: Literal["on", "while_in", "at_end"]
    where: tuple[int, ...]  # moves for "on", else states
    scale: Rate
    shape: Rate
    per_year: int = 0  # 0 is continuous
    arrears: bool = False
    until: float = np.inf
    windows: Windows = ALWAYS  # the ranges of the claim clock in which it is paid
    survival: float = 0
    unless: tuple[int, ...] = ()  # states whose entry during the survival period forfeits the payment
    backdated: bool = False  # whether it is discounted from the move, and not from the end of the survival period
    indexed_at: float | None = None  # the escalation within `shape` for which a simulated price index stands in
    claim: int | None = None  # the position of its claim clock among the plan's
    paid: str = ""  # when a lump sum is paid: "start", "middle" or "end" of its step, or "year end"
    until_by_policy: Rate | None = None  # a further limit on `until`
    runs_on: float = 0  # the longest stay that is covered past the term
    reduced: bool = False  # for a premium: whether its states pay a share of it, or may have it waived
    # For lump sums that leave the state unchanged, `shape` is their expected cost a year: `claim_rate` times `size`.
    claim_rate: Rate | None = None
    size: Rate = ONE
    covered: Rate = ONE  # the factor of `shape` that is 0 for a claim in a waiting period or past the term
    # For expenses and fees.
    cost: str = ""  # what messages call it. It may not be negative
    read_at_step_start: bool = False  # its shape is read as the step in which it falls due starts
    counts_claims: bool = False  # its window is narrow, and stands for the moment at which a claim reaches it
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
        return np.array(sorted({edge for window in self.windows for edge in window if 0 < edge < np.inf}))

    def payable(self, clock: Floats) -> np.ndarray:
        """Whether a claim of this duration is paid. An instalment in arrears is for the time just before its date."""
        clock = np.maximum(clock + (-SAME_TIME if self.arrears else SAME_TIME), 0)
        return np.logical_or.reduce([(low <= clock) & (clock < high) for low, high in self.windows])

    @property
    def dated(self) -> bool:
        return self.per_year > 0 or self.trigger == "at_end"

    def checked(self, factor: Rate, at: Points, ids: np.ndarray | None = None) -> Floats:
        """The value of `scale` or `shape`, refused where it is not finite. `ids` name the policy at each point."""
        with located(self.cost or (f'benefit "{self.benefit}"' if self.benefit else "the premium")):
            values = np.asarray(factor.evaluate(at))
            if (wrong := ~(np.abs(values) < 1e30)).any():
                raise InputError(
                    f"the amount overflows or is not a number{describe_point(at, factor.variables, wrong)}."
                )
        if self.cost and (wrong := values < 0).any():
            whose = "" if ids is None else f'policy "{ids[wrong.argmax()]}": '
            raise InputError(f"{whose}{self.cost} is {values[wrong][0]:g}. Check {factor.describe()}.")
        return values

    def due(self, time: Floats, closing: bool | np.ndarray) -> Floats:
        """The part of `shape` that falls due at each `time`. `closing` marks the end of cover."""
        if not self.per_year:
            return np.broadcast_to(closing & (self.trigger == "at_end"), time.shape).astype(float)
        on_date = np.abs(time - np.round(time * self.per_year) / self.per_year) < SAME_TIME
        if self.arrears:
            return (on_date & (time > SAME_TIME) & (time < self.until + SAME_TIME)) / self.per_year
        return (on_date & np.logical_not(closing) & (time < self.until - SAME_TIME)) / self.per_year


class Streams:
    """The streams and claims of a contract whose claim conditions and frequencies are plain values.

    `step` is the clock's, or 0. With `apart`, each paying state gets premium streams of its own, so that contracts
    which differ only in those values have the same streams.
    """

    def __init__(self, model: Model, contract: Contract, step: float, apart: bool = False) -> None:
        self.model, self.contract, self.step = model, contract, step
        self.claims, self._claim_of = self._claims()
        self.all: list[Stream] = []
        for name, benefit in contract.benefits.items():
            with located(f'benefit "{name}"'):
                self.all += self._benefit(name, benefit)
        with located("premium"):
            self.all += self._premiums(apart)

    def _states(self, names: Sequence[str]) -> tuple[int, ...]:
        return tuple(select_states(names, self.model.states))

    def _window(self, benefit: Benefit, shifted: bool = True) -> tuple[float, float]:
        """A life has been in payment through a whole step when its claim is one step past the deferred period."""
        low = benefit.deferred + self.step * (shifted and benefit.whole_steps)
        return low, low + (benefit.limit or np.inf)

    def _claims(self) -> tuple[tuple[Claim, ...], dict[str, int]]:
        """Benefits with the same states and linked period share a clock, where they need more than the sojourn."""
        timed = {}
        for name, each in self.contract.benefits.items():
            begins = each.waiting or each.runs_on or each.claim_escalation is not None
            if each.is_annuity and (self._window(each) != ALWAYS[0] or begins or CLAIM_TIME in each.amount.variables):
                with located(f'benefit "{name}"'):
                    timed[name] = self._states(each.while_in), each.linked
        keys = list(dict.fromkeys(key for key in timed.values() if key[1] or len(key[0]) > 1))
        claim_of = {name: keys.index(key) for name, key in timed.items() if key in keys}
        claims = [
            Claim(
                states, min(self.contract.benefits[name].deferred for name in claim_of if claim_of[name] == k), linked
            )
            for k, (states, linked) in enumerate(keys)
        ]
        return tuple(claims), claim_of

    def _benefit(self, name: str, benefit: Benefit) -> Iterator[Stream]:
        model, claim = self.model, self._claim_of.get(name)
        stream = Stream(
            name,
            "on" if benefit.on else "at_end" if benefit.at_end else "while_in",
            tuple(select_moves(benefit.on, model.states, model.moves))
            or self._states(benefit.while_in + benefit.at_end),
            ONE,
            ONE,
            per_year=PAYMENTS_A_YEAR[benefit.frequency],
            arrears=benefit.timing == "arrears",
            windows=(self._window(benefit),),
            survival=benefit.survival,
            backdated=benefit.backdated,
            indexed_at=benefit.escalation if benefit.indexed else None,
            claim=claim,
            paid=benefit.paid or "",
            runs_on=benefit.runs_on,
            lifetime_limit=benefit.lifetime_limit or np.inf,
            ends_policy=benefit.ends_policy,
            of_premiums=benefit.of_premiums,
            of_unused=benefit.of_unused,
            less=benefit.less,
        )
        if benefit.on:
            stream = replace(stream, unless=self._forfeits(stream, benefit))
        elif self.contract.runs_on and benefit.is_annuity and not benefit.runs_on:
            stream = replace(stream, until_by_policy=Formula("term"))
        duration = "sojourn" if claim is None else CLAIM_TIME
        stream = replace(stream, covered=product(*self._conditions(benefit, duration)))
        if isinstance(benefit.amount, ByState):
            self._check_grades(stream, benefit.amount)
        for part, (amount, rate) in by_state(model, stream, benefit.amount, benefit.at_rate or ONE):
            scale, size = amount.factors()
            if CLAIM_TIME in size.variables and claim is None:
                raise InputError(f"{CLAIM_TIME} times a claim that is linked or has several states. Use sojourn.")
            size = product(size, benefit.growth(duration) or ONE, stream.covered)
            if benefit.at_rate is None:
                yield replace(part, scale=scale, shape=size)
            else:
                yield replace(part, scale=scale, shape=product(rate, size), claim_rate=rate, size=size)

    def _check_grades(self, stream: Stream, amount: ByState) -> None:
        paying = set(states_of(self.model, stream))
        for pattern in amount.amounts:
            if paying.isdisjoint(self._states([pattern])):
                raise InputError(f'it has an amount for "{pattern}", a state in which it is never paid.')
        for state in sorted(paying - set(self._states(list(amount.amounts)))):
            raise InputError(f'it has no amount for "{self.model.states[state]}". Give one, or 0.')

    def _conditions(self, benefit: Benefit, duration: str) -> Iterator[Rate]:
        """Factors that are 1 where a claim is covered. A step that straddles a lump sum's threshold pays its share."""
        names = {key: getattr(benefit, key) for key in ("waiting", "moratorium", "runs_on")} | {"step": self.step}

        def after(clock: str, period: str) -> str:
            return f"min(1, max(0, ({clock} + step - {period}) / step))" if self.step else f"{clock} >= {period}"

        if benefit.waiting:
            yield Formula(f"time - {duration} > waiting" if benefit.is_annuity else after("time", "waiting"), names)
        if benefit.moratorium:
            yield Formula(after("sojourn", "moratorium"), names)
        ahead, within = ("<=", "<=") if benefit.timing == "arrears" else ("<", "<=" if self.step else "<")
        if benefit.runs_on:
            yield Formula(
                f"time {ahead} term or (time - {duration} {within} term and {duration} {ahead} runs_on)", names
            )
        elif self.contract.runs_on and not benefit.is_annuity:
            yield Formula("time < term")
        if benefit.whole_steps and benefit.linked and self.step:  # A relapse resumes the claim only as its step ends.
            if len(self._states(benefit.while_in)) > 1:
                raise InputError("whole_steps cannot apply to a linked claim through several states.")
            yield Formula("sojourn > step / 2", names)

    def _forfeits(self, stream: Stream, benefit: Benefit) -> tuple[int, ...]:
        """Unless the benefit says, the state named dead; and if there is none, any move at all."""
        if benefit.unless is not None:
            return self._states(benefit.unless)
        states, moves = self.model.states, self.model.moves
        dead = tuple(number for number, state in enumerate(states) if state.casefold() == "dead")
        entered, live = {moves[move][1] for move in stream.where}, {source for source, _ in moves}
        later = [target for source, target in moves if source in entered and benefit.survival]
        for state in later:
            if dead and state not in live and state.casefold() != "dead" and not _VOLUNTARY.search(state):
                doubt = f'a move to "{state}" in its survival period does not forfeit it'
            elif not dead and (state in live or AND in state):
                doubt = f'any move in its survival period forfeits it, even one to "{state}"'
            else:
                continue
            warn(f'"{stream.benefit}" names no states in unless, so {doubt}. List the states that forfeit it.')
            break
        return dead or tuple(range(len(states)))

    def _premiums(self, apart: bool) -> Iterator[Stream]:
        """Premiums of 1 a year, with the pattern over time of the contract's amount if it gives one."""
        premium = self.contract.premium
        payers = self._states(premium.while_in or self.model.states[:1])
        shares = {state: share for name, share in premium.share.items() for state in self._states((name,))}
        for state in shares.keys() - set(payers):
            raise InputError(f'"{self.model.states[state]}" has a share but pays no premium. Add it to while_in.')
        term = 1.0 if premium.frequency == "single" else premium.term
        if self.contract.runs_on:
            term = Formula("min(own, term)", {"own": term}) if term else Formula("term")
        stream = Stream(
            None,
            "while_in",
            (),
            ONE,
            ONE,
            per_year=PAYMENTS_A_YEAR[premium.frequency],
            arrears=premium.timing == "arrears",
            until=np.inf if isinstance(term, Rate) else term or np.inf,
            until_by_policy=term if isinstance(term, Rate) else None,
            indexed_at=premium.escalation if premium.indexed else None,
        )
        alike: dict[tuple[Rate, Windows, int | None, Rate, int], list[int]] = {}
        for payer in payers:
            for windows, claim, factor in self._unwaived(payer):
                if windows or apart:
                    alike.setdefault((shares.get(payer, ONE), windows, claim, factor, payer * apart), []).append(payer)
        waived = {state for name in premium.waiver for state in self._states(self.contract.benefits[name].while_in)}
        for (share, windows, claim, factor, _), states in alike.items():
            reduced = all(state in shares or state in waived for state in states)
            whole = replace(stream, where=tuple(states), windows=windows or ALWAYS, claim=claim, reduced=reduced)
            for part, (own, pattern) in by_state(self.model, whole, share, premium_pattern(self.contract)):
                scale, shape = own.factors()
                part = replace(part, scale=scale, shape=product(shape, pattern, factor), covered=factor)
                yield part if windows else replace(part, until=0.0)

    def _unwaived(self, payer: int) -> Iterator[tuple[Windows, int | None, Rate]]:
        """The ranges of a claim clock in which this state pays premiums, that clock, and a factor on them."""
        benefits = self.contract.benefits
        names = [name for name in self.contract.premium.waiver if payer in self._states(benefits[name].while_in)]
        covered = [self._window(benefits[name], shifted=False) for name in names]
        clocks = {self._claim_of.get(name) for name in names}
        if len(names) > 1 and (
            (len(clocks) > 1 and ALWAYS[0] not in covered) or any(benefits[n].waiting for n in names)
        ):
            raise InputError(
                f'in "{self.model.states[payer]}" it is waived by {" and ".join(names)}, whose claims are timed apart. '
                "Keep one of them in waiver, or leave that state out of while_in."
            )
        windows, low, claim = [], 0.0, next(iter(clocks), None)
        for start, end in [*sorted(covered), (np.inf, np.inf)]:
            if start > low:
                windows.append((low, start))
            low = max(low, end)
        yield tuple(windows), claim, ONE
        if names and (waiting := benefits[names[0]].waiting):  # A claim that is not covered waives nothing.
            excluded = f"time - {'sojourn' if claim is None else CLAIM_TIME} <= waiting"
            yield (covered[0],), claim, Formula(excluded, {"waiting": waiting})


def premium_pattern(contract: Contract) -> Rate:
    """How the premium moves over the term."""
    premium = contract.premium
    pattern = premium.amount.factors()[1] if premium.amount else ONE
    rising = Formula(f"(1 + rise) ** {anniversaries('time', premium.timing)}", {"rise": premium.escalation})
    return product(pattern, rising) if premium.escalation else pattern


def states_of(model: Model, stream: Stream) -> list[int]:
    """The state that a life is in as it is paid, for each of the stream's `where`."""
    return [model.states.index(model.moves[k][0]) for k in stream.where] if stream.trigger == "on" else [*stream.where]


def by_state(model: Model, stream: Stream, *rates: Rate) -> Iterator[tuple[Stream, tuple[Rate, ...]]]:
    """The stream and the rates, or if any of them reads `state`, a stream and the rates for each state."""
    if not any("state" in rate.variables for rate in rates):
        yield stream, rates
        return
    states = states_of(model, stream)
    for state in dict.fromkeys(states):
        where = tuple(k for k, each in zip(stream.where, states, strict=True) if each == state)
        yield replace(stream, where=where), tuple(in_state(rate, model.states[state]) for rate in rates)
