"""A model, a contract and a basis, resolved once into the positions and streams that every engine consumes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, located, warn
from msmodel.model.basis import Basis
from msmodel.model.contract import Contract, Key
from msmodel.model.fields import MAX_YEARS, as_years
from msmodel.model.formula import product
from msmodel.model.model import Model
from msmodel.model.moves import AND
from msmodel.model.payments import as_frequency
from msmodel.model.policies import ROW, SAME_TIME, Book, read_book
from msmodel.model.rates import DURATIONS, FROM_TODAY, Floats, Integers, Points, Rate, all_breaks
from msmodel.model.streams import ALWAYS, Claim, Stream, Streams, states_of

__all__ = ["ALWAYS", "Claim", "Plan", "Stream", "make_plan"]

# Terms by policy that shape the streams themselves. These values stand in for them until the plan is split.
_STAND_INS = {"deferred": 0.25, "limit": 1.0, "linked": 0.25, "survival": 0.1, "frequency": "monthly"}


@dataclass(frozen=True)
class Plan:
    """A compiled contract. If its terms differ by policy it `varies`, and only the parts from `split` can be solved."""

    model: Model
    streams: tuple[Stream, ...] = ()
    basis: Basis = field(default_factory=lambda: Basis(interest=0))
    claims: tuple[Claim, ...] = ()
    contract: Contract | None = None  # kept only while some of its terms are formulas of the policies' columns
    changes: tuple[Callable[["Plan"], "Plan"], ...] = ()  # to be made again to each part

    @property
    def claim(self) -> Claim | None:
        """For solvers that keep one claim clock."""
        return self.claims[0] if self.claims else None

    @cached_property
    def sojourn_states(self) -> frozenset[int]:
        """The states whose rates or payments depend on how long the stay, or the claim, has lasted."""
        rates = zip(self.sources.tolist(), self.model.rates.values(), strict=True)
        found = {source for source, rate in rates if not rate.variables.isdisjoint(DURATIONS)}
        for stream in self.streams:
            if not stream.shape.variables.isdisjoint(DURATIONS) or len(stream.edges):
                found.update(states_of(self.model, stream))
        return frozenset(found)

    @property
    def needs_sojourn(self) -> bool:
        return bool(self.sojourn_states) or any(stream.survival for stream in self.streams)

    @property
    def needs_paths(self) -> bool:
        return any(stream.needs_paths for stream in self.streams)

    @property
    def needs_steps(self) -> bool:
        """Whether a life has more clocks than the continuous solvers keep: a sojourn, and one claim's windows."""
        in_claim = set(self.claim.states) if self.claim else set()
        apart = any(len(each.edges) and each.claim is None and in_claim & set(each.where) for each in self.streams)
        apart |= bool(self.claim and self.claim.linked and self.claimant(0))
        # A paid-up value is tabulated for each policy by month of entry, which the equations' mesh follows too slowly.
        apart |= any({ROW, "sojourn"} <= each.shape.variables for each in self.streams)
        return apart or len(self.claims) > 1 or not self.moving_variables.isdisjoint(DURATIONS[1:])

    def claimant(self, claim: int) -> int:
        """1 or 2 if the claim is of that one of joint lives, else 0. The other's moves do not break its link."""
        pairs, inside = [state.split(AND) for state in self.model.states], set(self.claims[claim].states)
        for life in (0, 1) if all(len(pair) == 2 for pair in pairs) else ():
            own = {pairs[state][life] for state in inside}
            if inside == {state for state, pair in enumerate(pairs) if pair[life] in own}:
                return life + 1
        return 0

    def pending_after(self, move: int) -> tuple[int, ...]:
        """The streams whose survival period starts with this move."""
        return tuple(k for k, each in enumerate(self.streams) if each.survival and move in each.where)

    def pending_in(self, state: int) -> tuple[int, ...]:
        """The same for a policy in this state today, which is taken to have come by the first move that has any."""
        entries = np.flatnonzero(self.targets == state).tolist() if state else []
        return next(filter(None, map(self.pending_after, entries)), ())

    @cached_property
    def sources(self) -> Integers:
        return np.array([self.model.states.index(source) for source, _ in self.model.moves])

    @cached_property
    def targets(self) -> Integers:
        return np.array([self.model.states.index(target) for _, target in self.model.moves])

    def leading_to(self, states: list[int]) -> NDArray[np.bool_]:
        """These states, and those from which they can be reached."""
        found = np.isin(np.arange(len(self.model.states)), states)
        while (more := found[self.targets] & ~found[self.sources]).any():
            found[self.sources[more]] = True
        return found

    @cached_property
    def in_force(self) -> NDArray[np.bool_]:
        """The states in which, or after which, anything can still fall due."""
        return self.leading_to([state for each in self.streams for state in states_of(self.model, each)])

    @cached_property
    def moving(self) -> list[Rate]:
        """Every rate and shape."""
        return [*self.model.rates.values(), *(stream.shape for stream in self.streams)]

    @cached_property
    def moving_variables(self) -> frozenset[str]:
        return frozenset().union(*(rate.variables for rate in self.moving))

    @cached_property
    def variables(self) -> frozenset[str]:
        terms = [each.until_by_policy for each in self.streams if each.until_by_policy]
        terms += self.contract.by_policy.values() if self.contract else ()
        return self.moving_variables.union(*(each.variables for each in (*terms, *(s.scale for s in self.streams))))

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

    def read(
        self, frame: pd.DataFrame, contract: Contract | None = None, years: float | None = None, also: Any = ()
    ) -> Book:
        """The policies of a frame from `as_frame`, with this plan's variables and `also` those named."""
        variables = self.variables.union(also, [name for name in DURATIONS[1:] if self.claims and name in frame])
        book = read_book(frame, self.model.states, variables, contract, years)
        for (name, key), formula in self.contract.by_policy.items() if self.contract else ():
            if key.endswith("escalation"):
                wrong = ~(np.abs(book.fixed(formula)) < 1)
                book.refuse(wrong, f"the {key} of its {name or 'premium'} is no annual rate. Write 3% as 0.03.")
            elif key not in _STAND_INS:
                wrong = ~((found := book.fixed(formula)) >= 0) | (found > MAX_YEARS)
                book.refuse(wrong, f"the {key} of its {name or 'premium'} is no period from 0 to {MAX_YEARS} years.")
        # A life in a state that no move enters has been there since issue.
        always = ~np.isin(np.arange(len(self.model.states)), self.targets)[book.state]
        unsaid = (frame["sojourn"].isna().to_numpy() if "sojourn" in frame else True) & (book.start > 0)
        if (doubtful := unsaid & ~always & book.running & np.isin(book.state, list(self.sojourn_states))).any():
            others = f" The same goes for {doubtful.sum() - 1:,} more." if doubtful.sum() > 1 else ""
            warn(
                f'Policy "{book.ids[doubtful.argmax()]}" is in force with no sojourn, so it is valued as if it had '
                f'entered its state today. Give the years in that state in a column "sojourn".{others}'
            )
        sojourn = np.where(unsaid & always, book.start, book.sojourn)
        return replace(book, sojourn=sojourn, issue_state=np.where(always, book.state, book.issue_state))

    def changed(self, change: Callable[["Plan"], "Plan"]) -> "Plan":
        """`change(self)`, remembered so that `split` makes it to each part too."""
        return replace(change(self), changes=(*self.changes, change))

    @property
    def varies(self) -> bool:
        return bool(self.contract and _shaping(self.contract)) or any(each.until_by_policy for each in self.streams)

    def split(self, book: Book, by_term: bool = True) -> list[tuple[Integers, "Plan"]]:
        """The policies that agree on the contract's terms, each with its plan. All have this one's streams and scales.

        Without `by_term`, each stream's `until_by_policy` is left for the solver to read.
        """
        shaping = _shaping(self.contract) if self.contract else {}
        values = {key: _term_values(key, formula, book) for key, formula in shaping.items()}
        ends = {k: book.fixed(each.until_by_policy) for k, each in enumerate(self.streams) if each.until_by_policy}
        ends = ends if by_term else {}
        if not values and not ends:
            return [(np.arange(len(book)), self)]
        codes = book.groups((), *values.values(), *ends.values())
        order = np.argsort(codes, kind="stable")
        parts = []
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            with located(f'policy "{book.ids[rows[0]]}"'):
                plan = self._with_terms({key: each[rows[0]] for key, each in values.items()}) if values else self
            streams = list(plan.streams)
            for k, each in ends.items():
                streams[k] = replace(streams[k], until=min(streams[k].until, each[rows[0]]), until_by_policy=None)
            parts.append((rows, replace(plan, streams=tuple(streams))))
        return parts

    def _with_terms(self, values: dict[Key, Any]) -> "Plan":
        assert self.contract is not None
        compiled = Streams(self.model, self.contract.with_terms(values), self.basis.step, apart=True)
        plan = Plan(self.model, tuple(compiled.all), self.basis, compiled.claims)
        for change in self.changes:
            plan = change(plan)
        assert len(plan.streams) == len(self.streams), "The streams of a plan that varies change only by `changed`."
        return plan

    def settled(self) -> "Plan":
        """For continuous time, with a sum paid at the end of the policy year as its value at the moment of claim."""
        if not any(each.paid == "year end" for each in self.streams):
            return self
        wait = _ToYearEnd(self.basis)
        streams = [
            replace(each, shape=product(each.shape, wait), size=product(each.size, wait), paid="")
            if each.paid == "year end"
            else each
            for each in self.streams
        ]
        return replace(self, streams=tuple(streams))


def make_plan(model: Model, contract: Contract, basis: Basis) -> Plan:
    if not (shaping := _shaping(contract)):
        compiled = Streams(model, contract, basis.step)
    else:
        stand_ins = {key: _STAND_INS.get(key[1], 0.03) for key in shaping}
        compiled = Streams(model, contract.with_terms(stand_ins), basis.step, apart=True)
    return Plan(model, tuple(compiled.all), basis, compiled.claims, contract if contract.by_policy else None)


def _shaping(contract: Contract) -> dict[Key, Rate]:
    """The terms by policy that a stream holds as plain numbers. The others are part of its shape."""
    indexed: set[str | None] = {name for name, each in contract.benefits.items() if each.indexed}
    indexed |= {None} if contract.premium.indexed else set()
    return {
        (name, key): formula
        for (name, key), formula in contract.by_policy.items()
        if key in _STAND_INS or (key == "escalation" and name in indexed)
    }


def _term_values(key: Key, formula: Rate, book: Book) -> NDArray[Any]:
    """A column on its own may hold text, such as "13 weeks" or "monthly"."""
    column = book.covariates.get(formula.describe().strip())
    codes, distinct = pd.factorize(book.fixed(formula) if column is None else column, use_na_sentinel=False)
    values = []
    for code, value in enumerate(distinct.tolist()):
        try:
            values.append(
                as_frequency(value) if key[1] == "frequency" else as_years(value) if key[1] in _STAND_INS else value
            )
        except InputError as error:
            book.refuse(codes == code, f"the {key[1]} of its {key[0] or 'premium'}: {error}")
    return np.array(values, dtype=object if key[1] == "frequency" else float)[codes]


class _ToYearEnd(Rate):
    """The discount factor from the next policy anniversary."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.variables = frozenset({"time", FROM_TODAY} if len(basis.curve_terms) else {"time"})

    def evaluate(self, at: Points) -> Floats:
        now = at[FROM_TODAY if FROM_TODAY in self.variables else "time"]
        return self.basis.discount(now + np.floor(at["time"] + SAME_TIME / 2) + 1 - at["time"]) / self.basis.discount(
            now
        )

    def breaks(self, clock: str) -> Floats:
        return np.arange(1.0, MAX_YEARS + 1) if clock == "time" else np.empty(0)

    def describe(self) -> str:
        return "the discount from the end of the policy year"
