"""The profit test of benefits that depend on a life's whole path. Their expected cash flows are simulated.

Reserves come from the same contract without history, and are held for the lives that the simulation has in each state.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from msmodel.engine.lives import SimulatedLives
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.pricing.costs import AT_ISSUE
from msmodel.pricing.profit.accounts import Accounts
from msmodel.pricing.profit.outlook import Lives
from msmodel.pricing.profit.setting import Points
from msmodel.projection.portfolio import for_equations
from msmodel.projection.simulation.cohorts import Cohort, cohorts_of, scenario_keys
from msmodel.projection.simulation.periods import by_period
from msmodel.projection.simulation.prices import NO_PREMIUM, REPLICATES, premium_streams, sobol_points

_LIVES = 1 << 16  # in one replicate, over the policies of a part
_FEWEST, _MOST = 1 << 9, 1 << 14  # of them for one policy
_SECANT_STEPS, _TOLERANCE = 8, 1e-7


def amounts_paid(plan: Plan, points: Points, basis: int) -> tuple[Floats, Floats]:
    """[policy, stream]: the weights that the simulation pays, and what makes its payments those of a shape of 1."""
    scales, premium = points.scales[:, min(basis, points.scales.shape[1] - 1)], points.book.premium[:, None]
    units = np.column_stack([scales, np.ones((len(scales), len(plan.streams) - scales.shape[1]))])
    if not (refunds := np.array([each.of_premiums for each in plan.streams])).any():
        return units, np.where(units == 0, 1, units)
    units = units * np.where(premium_streams(plan), premium, 1)
    return units / np.where(refunds, premium, 1), np.where(units == 0, 1, units)


class SampledLives(Lives):
    """The mean of the simulation's replicates, or `only` one of them. `guide` is the same policies without history."""

    def __init__(self, guide: Lives, plan: Plan, points: Points, basis: int) -> None:
        super().__init__(guide.setting, guide.batch, guide.part)
        self.guide, self.only = guide, slice(None)
        weights, units = amounts_paid(plan, points, basis)
        self._paid, self._growth, self._lives = _simulate(plan, points.book, weights, guide.discount.shape[1])
        self._paid /= units[:, :, None]

    def replicate(self, number: int) -> "SampledLives":
        one = copy(self)
        one.only = slice(number, number + 1)
        for name in ("opening", "closing", "flows"):
            vars(one).pop(name, None)
        return one

    @cached_property
    def closing(self) -> Floats:
        return self._lives[self.only].mean(axis=0)

    @cached_property
    def opening(self) -> Floats:
        before = np.concatenate([self.closing[:, :1], self.closing[:, :-1]], axis=1)[:, :, self.setting.streams.states]
        return before * (np.arange(before.shape[1]) <= self.spans[:, None])[:, :, None]

    @cached_property
    def flows(self) -> dict[int, tuple[Floats, Floats | None]]:
        """Each stream's payments are shared among the states as they are without history, or else as the lives are."""
        found = {AT_ISSUE: self.guide.flows[AT_ISSUE]}
        for k, paid in enumerate(self._paid[self.only].mean(axis=0).swapaxes(0, 1)):
            shares = np.abs(self.guide.flows.get(k, (0.0,))[0]) + 1e-100 * self.guide.opening + 1e-200
            by_state = paid[:, :, None] * (shares / shares.sum(axis=2, keepdims=True))
            found[k] = by_state, by_state * (self._growth[:, k, :, None] - 1)
        return found

    def adjusted(self, held: Floats) -> Floats:
        ours, theirs = (each.closing[:, :, self.setting.streams.states] for each in (self, self.guide))
        before = held[:, 2].sum(axis=-1, keepdims=True)
        held[:, 2] *= np.divide(ours, theirs, out=np.zeros(ours.shape), where=theirs > 0)
        held[:, 0, :, 1:] = held[:, 2, :, :-1]
        shares = self.opening + 1e-200
        held[:, 1] += (held[:, 2].sum(axis=-1, keepdims=True) - before) * shares / shares.sum(axis=2, keepdims=True)
        return held


def _simulate(plan: Plan, book: Book, weights: Floats, periods: int) -> tuple[Floats, Floats, Floats]:
    """[replicate, policy, stream, period] payments, their growth to the period's end, and the lives by state."""
    paid, growth = np.zeros((REPLICATES, *weights.shape, periods)), np.ones((*weights.shape, periods))
    lives = np.zeros((REPLICATES, len(book), periods, len(plan.model.states)))
    points, keys = sobol_points(np.clip(_LIVES / len(book), _FEWEST, _MOST)), scenario_keys(0, REPLICATES)
    for chosen, each, part in for_equations(plan, book):
        for rows in cohorts_of(each, part):
            cohort, rows = Cohort(each, part.take(rows)), chosen[rows]
            every, edges = cohort.lives(rows, np.full(len(rows), len(points)), weights[rows]), cohort.grid.edges
            for number, row in enumerate(rows):
                one = SimulatedLives._make(column[[number]] for column in every)
                found = by_period(cohort, cohort.run(one, keys, points=points, cash=True, occupancy=True))
                paid[:, row, :, : len(edges) - 1], lives[:, row, : len(edges) - 1] = found.paid, found.lives
                growth[row, :, : len(edges) - 1] = (
                    each.basis.discount(found.dates - edges[0]) / cohort.grid.discount[:-1]
                )
    return paid / len(points), growth, lives / len(points)


def replicated_npv(accounts: Accounts, premium: Floats) -> Floats:
    """[replicate, policy], on the `premium` that is charged. There are no replicates if nothing is simulated."""
    lives = [each.lives for each in (accounts.pricing, accounts.experience, accounts.reserving)]
    if not isinstance(sampled := lives[1], SampledLives):
        return np.empty((0, len(premium)))
    discount = accounts.discount(accounts.terms.discount_rate)
    each = (Accounts(accounts.periods, [lives[0], sampled.replicate(k), lives[2]]) for k in range(REPLICATES))
    return np.array([(one.of("insurer", premium)["profit"].sum(axis=2) * discount).sum(axis=1) for one in each])


def with_refunds(plan: Plan, points: Points, solve: Callable[[Points], Floats]) -> Points:
    """Refunds of premiums scaled by the premium charged. `solve` gives each premium with the refunds held fixed.

    One that is not stated must give itself back, and the secant method finds it.
    """
    if not (refunds := np.array([each.of_premiums for each in plan.streams])).any():
        return points

    def refunding(premium: Floats) -> Points:
        premium = np.maximum(premium, NO_PREMIUM)
        scales = points.scales * np.where(refunds, premium[:, None, None], 1)
        return replace(points, book=replace(points.book, premium=premium), scales=scales, premium=points.premium.copy())

    before = np.nan_to_num(points.premium)
    premium = solve(refunding(before))
    short = premium - before
    for _ in range(_SECANT_STEPS if short.any() else 0):
        gap = solve(refunding(premium)) - premium
        if (np.abs(gap) <= _TOLERANCE * premium).all():
            break
        slope = np.divide(gap - short, premium - before, out=-np.ones(len(gap)), where=premium != before)
        if (wrong := (slope >= 0) & (np.abs(gap) > 1e-4 * premium)).any():
            raise InputError(
                f'policy "{points.book.ids[wrong.argmax()]}": the refund costs more than the premiums leave over, so '
                "no premium can pay for it. Lower its amount, or state the premium."
            )
        before, short, premium = premium, gap, premium - gap / np.where(slope < 0, slope, -1)
    premium = np.where(np.isnan(points.premium), points.rounded(premium), premium)
    return replace(refunding(premium), premium=premium)
