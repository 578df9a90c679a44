"""Surrender and paid-up values as shares of the reserve.

The reserve is that of a table of guaranteed values: the net premium reserve, worked out at issue on the same basis, of
the same policy if it could be neither surrendered nor made paid up. It is never taken as less than 0.
"""

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.model import Basis, Contract, Formula, Model, Rate
from msmodel.model.fields import MAX_YEARS, ByState
from msmodel.model.formula import product
from msmodel.model.moves import move_name, select_moves, state_index
from msmodel.model.plan import Plan
from msmodel.model.policies import ROW, SAME_TIME, Book
from msmodel.model.rates import DURATIONS, Floats, Points, in_state
from msmodel.model.streams import ONE, states_of
from msmodel.pricing.valuation import Valuation
from msmodel.projection import portfolio
from msmodel.projection.timeline import Timeline

MOST_RESERVES = 20_000_000


def with_reserves(model: Model, contract: Contract, frame: pd.DataFrame, basis: Basis) -> Contract:
    """The `contract` with its surrender and paid-up values fixed, as plain amounts, on this `model` and `basis`.

    They then stay as promised when the assumptions are shocked. Value it only with the policies of `frame`, in order.
    """
    shares = {name: each for name, each in contract.benefits.items() if each.of_reserve}
    if not shares and not contract.paid_up:
        return contract
    choices = {name: select_moves(each.on, model.states, model.moves) for name, each in shares.items()}
    sources = {state: _source(model, state) for state in contract.paid_up}
    stopped = {*(model.moves[k] for each in choices.values() for k in each), *((b, a) for a, b in sources.items())}
    benefits = {name: each for name, each in contract.benefits.items() if name not in shares}
    premium = contract.premium.model_copy(update={"stated_at": "issue"})
    plain = contract.model_copy(update={"benefits": benefits, "paid_up": {}, "premium": premium})
    rates = {
        move_name(*move): 0 if move in stopped else rate
        for move, rate in zip(model.moves, model.rates.values(), strict=True)
    }
    with located("in working out the reserves for surrender and paid-up values"):
        reserves = _Reserves(Valuation(Model(rates, model.states), plain, frame, basis, watched=False))

    def reserve(state: str) -> Rate:
        return _Interpolated(reserves.table(state).clip(0), reserves.book, basis.step)

    reduced = {}
    for state, share in contract.paid_up.items():
        held, full = reserves.table(sources[state]).clip(0), reserves.table(state)
        ratio = np.divide(held, full, out=np.zeros(full.shape), where=full > 0)
        reduced[state] = product(share, _Interpolated(ratio, reserves.book, basis.step, on_entry=True))
    for name, benefit in shares.items():
        states = dict.fromkeys(model.moves[k][0] for k in choices[name])
        amounts = {
            state: product(in_state(benefit.amount, state), reserve(state), reduced.get(state, ONE)) for state in states
        }
        benefits[name] = benefit.model_copy(update={"amount": ByState(amounts), "of_reserve": False})
    for name in plain.benefits:
        streams = [each for each in reserves.plan.streams if each.benefit == name]
        paying = dict.fromkeys(model.states[k] for each in streams for k in states_of(model, each))
        if not reduced.keys().isdisjoint(paying):
            amounts = {
                state: product(in_state(benefits[name].amount, state), reduced.get(state, ONE)) for state in paying
            }
            benefits[name] = benefits[name].model_copy(update={"amount": ByState(amounts)})
    return contract.model_copy(update={"benefits": {name: benefits[name] for name in contract.benefits}, "paid_up": {}})


def _source(model: Model, state: str) -> str:
    with located("paid_up"):
        state_index(state, model.states)
        sources, live = [a for a, b in model.moves if b == state], {a for a, _ in model.moves}
        if len(sources) != 1 or any(a == state and b in live for a, b in model.moves):
            raise InputError(f'"{state}" should be entered from one state, and be left only for good.')
    return sources[0]


class _Reserves:
    def __init__(self, valuation: Valuation) -> None:
        self.plan: Plan = valuation.plan
        self.book, self.step = valuation.book.at_issue(), self.plan.basis.step or 1 / 12
        self.line = Timeline.of(self.book, self.step)
        if self.plan.needs_paths:
            raise InputError("benefits that depend on a life's whole path have no one reserve.")
        if (count := len(self.book) * (self.line.spans.max() + 1)) > MOST_RESERVES:
            raise InputError(
                f"the policies need {count:,} of them, and the limit is {MOST_RESERVES:,}. Split the book."
            )
        values = valuation.scales * portfolio.present_values(self.plan, self.book)
        annuity, is_premium = values[:, valuation.is_premium].sum(axis=1), valuation.is_premium
        net = values[:, ~is_premium].sum(axis=1) / np.where(annuity > 0, annuity, np.inf)
        self.weights = valuation.scales * np.where(is_premium, -net[:, None], 1)
        self.before = np.zeros((*self.line.table().shape, len(self.plan.model.states)))
        for each in portfolio.profiles(self.plan, self.book, self.weights, 1, self.step):
            self.before[each.rows, : each.moments.shape[2]] = each.moments[0]
        # A reserve of 0 by equivalence is left with rounding error, which would count as a claim and bear its expense.
        self.before *= np.abs(self.before) > 1e-11 * np.abs(self.before).max(axis=(1, 2), keepdims=True)

    def table(self, name: str) -> Floats:
        """[just before or just after the payments due, policy, node]."""
        state, times = self.plan.model.states.index(name), self.line.table()
        if state and state in self.plan.sojourn_states:
            raise InputError(f'the reserve in "{name}" depends on the sojourn, so no one share of it can be paid.')
        after = self.before[:, :, state].copy()
        for rows, plan in self.plan.split(self.book) if not self.plan.basis.step else ():
            for k, stream in enumerate(plan.streams):
                if stream.per_year and state in stream.where:
                    due = stream.due(times[rows], times[rows] >= self.book.end[rows, None]) * stream.payable(
                        times[rows]
                    )
                    policy, node = np.nonzero(due)
                    time = times[rows[policy], node]
                    at = self.book.points_on_dates(stream.shape.variables.difference(DURATIONS), rows[policy], time)
                    paid = due[policy, node] * stream.checked(stream.shape, {**at, "sojourn": time})
                    after[rows[policy], node] -= paid * self.weights[rows[policy], k]
        return np.array([self.before[:, :, state], after])


class _Interpolated(Rate):
    """A table of `_Reserves` at the moment of a move, or `on_entry` to the present state.

    On a clock with steps that is a node. In continuous time it runs straight from one month to the next.
    """

    def __init__(self, table: Floats, book: Book, step: float, on_entry: bool = False) -> None:
        self.table, self.end, self.step, self.on_entry = table, book.end, step, on_entry
        self.variables = frozenset({ROW, "time", *(["sojourn"] if on_entry else [])})

    def evaluate(self, at: Points) -> Floats:
        rows, step = np.asarray(at[ROW]).astype(np.int64), self.step or 1 / 12
        time, last = np.maximum(at["time"] - (at["sojourn"] if self.on_entry else 0), 0), self.table.shape[2] - 1
        if self.step:  # A lump sum is read as its step starts, and paid as it ends.
            node = np.ceil(time / step - 1e-5) if self.on_entry else np.floor(time / step + SAME_TIME) + 1
            return self.table[0, rows, np.minimum(node, last).astype(np.int64)]
        node = np.minimum(time / step, np.ceil(self.end[rows] / step - SAME_TIME) - 1).astype(np.int64)
        part = (time - node * step) / np.minimum(step, self.end[rows] - node * step)
        return (1 - part) * self.table[1, rows, node] + part * self.table[0, rows, node + 1]

    def breaks(self, clock: str) -> Floats:
        return np.arange(1, 12 * MAX_YEARS) / 12 if clock == "time" and not self.on_entry else np.empty(0)

    def guards(self) -> list[Rate]:
        return [Formula("floor(12 * (time - sojourn))")] if self.on_entry else []

    def describe(self) -> str:
        return "the share of the benefits that the reserve buys" if self.on_entry else "the reserve"
