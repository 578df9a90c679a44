"""Expenses, fees and commission as streams beside the contract's own, so that every engine values them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msmodel.errors import InputError, located, suggest
from msmodel.model.expenses import NOTHING, BenefitExpenses, Expenses, is_nothing
from msmodel.model.fields import ByState
from msmodel.model.formula import Formula, as_rate, product
from msmodel.model.moves import select_moves, select_states
from msmodel.model.plan import ALWAYS, Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, CLOCKS, DURATIONS, FROM_TODAY, Constant, Floats, Points, Rate, in_state
from msmodel.model.streams import ONE, by_state, states_of
from msmodel.projection.clock import first_in_arrears, instalments

if TYPE_CHECKING:
    from msmodel.pricing.profit.terms import Commission, ProfitTerms

AT_ISSUE = -1
"""The position, after all the others, of a stream that pays 1 as a new policy is issued."""

INCOME = ("premiums", "fees", "clawback", "reinsurance_commission")
ITEM_COLUMNS = {"premiums": "premiums", "fees": "premiums", "claims": "benefits", "expenses": "expenses"}
ITEM_COLUMNS |= dict.fromkeys(("commission", "clawback", "reinsurance_commission"), "commission")
"""Where a valuation shows each item."""

_INSTANT = 1e-6
_READS_STATE = Formula("state")


class Line(NamedTuple):
    """`item` is `amount` times a stream's shape, times the scale of the contract's stream `like` if there is one."""

    item: str
    stream: int
    amount: Rate = ONE
    like: int | None = None
    per_premium: bool = False
    if_any: bool = False  # `like` says only whether anything is paid


class Costs:
    """`plan` is the contract's with more streams, and `lines` turn its streams into every cash flow of the business.

    Other bases with the same `everywhere`, which lists the expenses of them all, get the same streams and lines.
    """

    def __init__(self, plan: Plan, terms: "ProfitTerms | None" = None, everywhere: Sequence[Expenses] = ()) -> None:
        self.terms, self.everywhere, self.own = terms, [plan.basis.expenses, *everywhere], len(plan.streams)
        with located("expenses"):
            _check_names(plan)
        self.lines = _Lines(plan, terms, self.everywhere).lines
        self.plan = plan.changed(self._extended)
        self.variables = self.plan.variables.union(*(line.amount.variables for line in self.lines)) - {"state"}

    def _extended(self, plan: Plan) -> Plan:
        return replace(plan, streams=tuple(_Lines(plan, self.terms, self.everywhere).streams))

    def weights(self, book: Book, scales: Floats, first_year: Floats) -> Floats:
        """[policy, line]: each line's income for a shape of 1, and where it is `per_premium`, a premium of 1.

        `first_year` is the first year's part of that premium. Reinsurance commission is for a quota of 1.
        """
        if self.terms is not None:
            self.terms.commission.check(book)
        found = np.zeros((len(book), len(self.lines)), order="F")
        for column, line in zip(found.T, self.lines, strict=True):
            if line.stream != AT_ISSUE:
                column[:] = book.fixed(line.amount)
            elif len(new := np.flatnonzero(book.start == 0)):
                column[new] = self._at_issue(line, book.take(new))
            if line.like is not None:
                column *= scales[:, line.like] != 0 if line.if_any else scales[:, line.like]
            elif line.per_premium:
                column *= first_year
            column *= 1 if line.item in INCOME else -1
        return found

    def _at_issue(self, line: Line, book: Book) -> Floats:
        found = np.empty(len(book))
        for rows, plan in self.plan.split(book, by_term=False) if line.item == "commission" else [(slice(None), None)]:
            amount = line.amount
            if plan is not None:  # It follows the premium's dates, which may differ by policy.
                amount = _Unearned(plan, self.terms.commission, at_issue=True)  # type: ignore[union-attr]
            part = book.take(rows)
            states = np.array(self.plan.model.states, dtype=object)[part.state]
            found[rows] = amount.evaluate(
                {**part.points(amount.variables - {"state"}, slice(None), part.start), "state": states}
            )
        wrong = ~((found >= 0) & (found < 1e30))
        book.refuse(
            wrong,
            f"the initial {line.item.removesuffix('s')} is {found[wrong.argmax()]:g}. Check {line.amount.describe()}.",
        )
        return found


def _check_names(plan: Plan) -> None:
    expenses, names = plan.basis.expenses, [each.benefit for each in plan.streams if each.benefit]
    for name, own in expenses.by_benefit.items():
        if name not in names:
            raise InputError(f'by_benefit: "{name}" names no benefit. {suggest(name, names)}')
        stream = next(each for each in plan.streams if each.benefit == name)
        if not is_nothing(own.running) and (stream.trigger != "while_in" or stream.claim_rate):
            raise InputError(f'by_benefit: "{name}" is a lump sum, so it has no running expense. Use claim or share.')
    for pattern in expenses.renewal.amounts if isinstance(expenses.renewal, ByState) else ():
        if not plan.in_force[select_states([pattern], plan.model.states)].any():
            raise InputError(f'renewal: a policy in "{pattern}" is no longer in force, and has no expenses.')


class _Lines:
    def __init__(self, plan: Plan, terms: "ProfitTerms | None", everywhere: Sequence[Expenses]) -> None:
        self.plan, self.costs, self.everywhere = plan, plan.basis.expenses, everywhere
        self.streams = list(plan.streams)
        self.premiums = [k for k, each in enumerate(plan.streams) if each.benefit is None]
        # Prices rise from today. The rise since issue is the same for every policy, and the rest is in its weight.
        rise = {"rise": 1 + self.costs.inflation}
        self.prices: Rate = Formula("rise ** time", rise) if self.costs.inflation else ONE
        self.today: Rate = Formula(f"rise ** ({FROM_TODAY} - time)", rise) if self.costs.inflation else ONE
        self.lines = [
            Line("claims" if each.benefit else "premiums", k, like=k, per_premium=not each.benefit)
            for k, each in enumerate(plan.streams)
        ]
        self.lines += [*self._of_policies(), *self._of_claims()]
        if terms is not None:
            self.lines += [*self._fees(terms.fee), *self._commission(terms.commission)]
        if terms is not None and (treaty := terms.reinsurance):
            item = "reinsurance_commission"
            self.lines += [Line(item, k, Constant(treaty.commission), k, per_premium=True) for k in self.premiums]
            self.lines.append(Line(item, AT_ISSUE, Constant(treaty.initial_commission), per_premium=True))

    def _add(self, stream: Stream, shape: Rate, name: str = "") -> int:
        plain = {"of_premiums": False, "of_unused": None, "less": (), "ends_policy": False, "indexed_at": None}
        label = f"{name or 'commission'} {len(self.streams)}"
        self.streams.append(replace(stream, benefit=label, scale=ONE, shape=shape, cost=name, **plain))  # type: ignore[arg-type]
        return len(self.streams) - 1

    def _expense(self, stream: Stream, amount: Rate, name: str, *factors: Rate, by_states: bool) -> Iterator[int]:
        for part, (each, _) in by_state(self.plan.model, stream, amount, _READS_STATE if by_states else ONE):
            size = product(each, self.prices, *factors)
            part = replace(part, read_at_step_start=True, size=size)
            yield self._add(part, product(part.claim_rate or ONE, size), name)

    def _any(self, key: str) -> bool:
        amounts = [getattr(each, key) for each in self.everywhere]
        return any(not is_nothing(each) if isinstance(each, Rate) else each for each in amounts)

    def _of_policies(self) -> Iterator[Line]:
        costs, graded = self.costs, any("state" in each.renewal.variables for each in self.everywhere)
        if self._any("initial"):
            yield Line("expenses", AT_ISSUE, costs.initial)
        if self._any("initial_share"):
            yield Line("expenses", AT_ISSUE, Constant(costs.initial_share), per_premium=True)
        # What runs from a date is what runs throughout, less what runs until then.
        periods = [(1, np.inf), (-1, costs.renewal_from)][: 1 + self._any("renewal_from")]
        for sign, until in periods:
            for stream in self._in_force(until) if self._any("renewal") else ():
                for k in self._expense(stream, costs.renewal, "the renewal expense", stream.covered, by_states=graded):
                    yield Line("expenses", k, product(Constant(sign), self.today))
            for k in self.premiums if self._any("renewal_share") else ():
                charged = k if sign > 0 else self._premiums_until(k, until)
                yield Line("expenses", charged, Constant(sign * costs.renewal_share), k, per_premium=True)

    def _in_force(self, until: float) -> Iterator[Stream]:
        """Streams of 1 a year while the policy is in force. Past the term, that is only while its cover runs on."""
        plan = self.plan
        within = Stream("", "while_in", tuple(np.flatnonzero(plan.in_force).tolist()), ONE, ONE, until=until)
        lasting = sorted((each for each in plan.streams if each.runs_on), key=lambda each: each.runs_on)
        yield replace(within, until_by_policy=Formula("term")) if lasting else within
        for state, stream in {state: each for each in lasting for state in states_of(plan.model, each)}.items():
            clock = "sojourn" if stream.claim is None else CLAIM_TIME
            covered = Formula(f"time - {clock} <= term <= time and {clock} < longest", {"longest": stream.runs_on})
            yield replace(within, where=(state,), claim=stream.claim, covered=covered)

    def _premiums_until(self, number: int, until: float | Rate) -> int:
        stream = self.streams[number]
        if isinstance(until, Rate):
            ends = Formula("min(a, b)", {"a": until, "b": stream.until_by_policy}) if stream.until_by_policy else until
            return self._add(replace(stream, until_by_policy=ends), stream.shape)
        return self._add(replace(stream, until=min(stream.until, until)), stream.shape)

    def _of_claims(self) -> Iterator[Line]:
        for k, stream in enumerate(self.plan.streams):
            if stream.benefit is None:
                continue
            own, *_ = every = [each.by_benefit.get(stream.benefit, BenefitExpenses()) for each in self.everywhere]
            if self._any("claim_share") or any(each.share for each in every):
                yield Line("expenses", k, Constant(self.costs.share_of(stream.benefit)), k)
            claims = [each.claim for each in self.everywhere] + [each.claim for each in every]
            if not all(map(is_nothing, claims)):
                amount: Rate = Formula("claim + further", {"claim": self.costs.claim, "further": own.claim})
                amount = self.costs.claim if own.claim is NOTHING else amount
                begun = self._claims_begun(stream, amount, any("state" in each.variables for each in claims))
                yield from (Line("expenses", each, self.today, k, if_any=True) for each in begun)
            if not all(is_nothing(each.running) for each in every):
                paying = replace(stream, per_year=0, arrears=False)
                graded = any("state" in each.running.variables for each in every)
                running = self._expense(paying, own.running, "the running expense", stream.covered, by_states=graded)
                yield from (Line("expenses", each, self.today, k, if_any=True) for each in running)

    def _claims_begun(self, stream: Stream, amount: Rate, graded: bool) -> Iterator[int]:
        """Streams that pay `amount` as a claim for this benefit starts to be paid."""
        plan, name, deferred = self.plan, "the claim expense", stream.windows[0][0]
        if stream.trigger != "while_in" or stream.claim_rate:
            size = stream.size if stream.claim_rate else stream.shape
            pays = Formula("size != 0", {"size": size}) if size.variables else ONE
            yield from self._expense(stream, amount, name, pays, stream.covered, by_states=graded)
            return
        states = [state for each in plan.streams if each.benefit == stream.benefit for state in each.where]
        linked = stream.claim is not None and plan.claims[stream.claim].linked
        width, stream = plan.basis.step or _INSTANT, replace(stream, lifetime_limit=np.inf)
        for state in [(each,) for each in stream.where] if graded else [stream.where]:
            own = in_state(amount, plan.model.states[state[0]])
            if deferred or stream.covered.variables or linked or (plan.basis.step and len(stream.edges)):
                begun = replace(stream, where=state, per_year=0, arrears=False, counts_claims=True)
                begun, factor = replace(begun, windows=((deferred, deferred + width),)), 1 / width
            else:
                entries = np.flatnonzero(np.isin(plan.targets, state) & ~np.isin(plan.sources, states))
                begun, factor = Stream("", "on", tuple(entries.tolist()), ONE, ONE), 1
            yield from self._expense(begun, own, name, stream.covered, Constant(factor), by_states=False)

    def _fees(self, fee: Rate) -> Iterator[Line]:
        for k in self.premiums if not is_nothing(fee) else ():
            for part, (amount,) in by_state(self.plan.model, replace(self.streams[k], read_at_step_start=True), fee):
                yield Line("fees", self._add(part, product(amount, part.covered), "the fee"))

    def _commission(self, terms: "Commission") -> Iterator[Line]:
        earned = 0 if terms.indemnity else terms.initial
        for k in self.premiums:
            if terms.renewal:
                yield Line("commission", k, as_rate(terms.renewal), k, per_premium=True)
            if (earned or terms.renewal) and terms.initial_period:
                further = Formula("initial - renewal", {"initial": earned, "renewal": terms.renewal})
                yield Line("commission", self._premiums_until(k, terms.initial_period), further, k, per_premium=True)
        if terms.indemnity:
            first = first_premium(self.plan)
            yield Line("commission", AT_ISSUE, _Unearned(self.plan, terms, at_issue=True), first, per_premium=True)
            if terms.clawback_on:
                with located("commission.clawback_on"):
                    lapses = Stream("", "on", self._lapses(terms.clawback_on), ONE, ONE)
                owed = self._add(lapses, _Unearned(self.plan, terms, at_issue=False))
                yield Line("clawback", owed, Constant(terms.recovered), first, per_premium=True)

    def _lapses(self, patterns: tuple[str, ...]) -> tuple[int, ...]:
        """Commission is clawed back once, so only as premiums stop for good."""
        plan = self.plan
        paying = plan.leading_to([state for each in self.premiums for state in plan.streams[each].where])
        moves = select_moves(patterns, plan.model.states, plan.model.moves)
        for move in (move for move in moves if paying[plan.targets[move]]):
            name = list(plan.model.rates)[move]
            raise InputError(f'premiums may still be paid after "{name}". Name only moves that end them for good.')
        return tuple(move for move in moves if paying[plan.sources[move]])


def first_premium(plan: Plan) -> int:
    """The stream of the full premium, on which costs at issue are based: that of the first state that pays it."""
    premiums = [k for k, each in enumerate(plan.streams) if each.benefit is None]
    if not premiums:
        raise InputError("the premium is waived wherever it is due. Check premium.while_in against its waiver.")
    return min(premiums, key=lambda k: (plan.streams[k].reduced, plan.streams[k].where))


class _Unearned(Rate):
    """Indemnity commission for a premium of 1: all of it `at_issue`, or else what a lapse in this step owes back.

    It is paid ahead on the premiums of a policy that always pays, step by step, or in continuous time by month.
    """

    def __init__(self, plan: Plan, terms: "Commission", at_issue: bool) -> None:
        self.premium = replace(plan.streams[first_premium(plan)], windows=ALWAYS)
        self.terms, self.at_issue, self.step = terms, at_issue, plan.basis.step or 1 / 12
        self._fixed = [
            as_rate(each) for each in (terms.initial, terms.initial_period, self.premium.until_by_policy or np.inf)
        ]
        read = (each.variables for each in (self.premium.shape, *self._fixed))
        self.variables = frozenset({"time", "term"}).union(*read).difference(DURATIONS)

    def evaluate(self, at: Points) -> Floats:
        arrays = dict(zip(self.variables, np.broadcast_arrays(*(at[name] for name in self.variables)), strict=True))
        initial, period, until = (each.evaluate(arrays) + 0 * arrays["time"] for each in self._fixed)
        found, some = np.zeros(period.shape), arrays["time"] < np.maximum(period, self.terms.full_clawback)
        arrays = {name: each[some][:, None] for name, each in arrays.items()}
        time, term, step, growth = arrays["time"], arrays["term"], self.step, 1 + self.terms.indemnity_interest
        count = int(np.ceil((period.max(initial=0) - SAME_TIME) / step))
        edges = np.minimum(np.arange(count + 1) * step, np.minimum(period[some][:, None], term))
        start, end = edges[:, :-1], edges[:, 1:]
        premium = replace(self.premium, until=np.minimum(self.premium.until, until[some][:, None]))
        due = instalments(premium, start, end)
        dates = np.where(due > 0, first_in_arrears(premium, start, end) if premium.arrears else start, time)
        then = {
            name: (each + dates - time).round(10) if name in (*CLOCKS, FROM_TODAY) else each
            for name, each in arrays.items()
        }
        parts = due * premium.shape.evaluate(then | dict.fromkeys(DURATIONS, np.zeros(())))
        parts *= growth ** -(end if premium.arrears else start)
        if not self.at_issue:  # A life that lapses does not pay the premium in arrears for that step.
            ends = np.minimum((np.floor(time / step + SAME_TIME) + 1) * step, term)
            later = np.arange(count) >= np.ceil((ends - SAME_TIME) / step) - premium.arrears
            parts *= np.where(ends < self.terms.full_clawback + SAME_TIME, 1, later * growth**ends)
        found[some] = initial[some] * parts.sum(axis=1)
        return found

    def breaks(self, clock: str) -> Floats:
        longest = 10 if isinstance(self.terms.initial_period, Rate) else self.terms.initial_period
        steps = np.ceil(max(longest, self.terms.full_clawback) / self.step)
        return np.arange(1, steps + 1) * self.step if clock == "time" else np.empty(0)

    def describe(self) -> str:
        return "the commission that is not yet earned"
