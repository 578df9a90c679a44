"""The profit test of a whole book, in batches."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit.accounts import PARTIES, Accounts
from msmodel.pricing.profit.outlook import Lives, Periods
from msmodel.pricing.profit.results import Profits, assemble
from msmodel.pricing.profit.selection import select
from msmodel.pricing.profit.setting import BASES, Points, Setting
from msmodel.pricing.profit.simulated import SampledLives, replicated_npv, with_refunds
from msmodel.pricing.profit.solve import equivalence_premium, target_premium
from msmodel.pricing.profit.tally import FIGURES, WHEN_ENDED, Tally
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation
from msmodel.projection import portfolio
from msmodel.projection.discrete.batches import Batch, make_batches
from msmodel.projection.simulation.prices import REPLICATES
from msmodel.projection.tables import is_listed
from msmodel.projection.timeline import Timeline
from msmodel.projection.work import run

Result = TypeVar("Result")
Parts = Iterator[tuple[Integers, Accounts]]

_PART_NUMBERS = 1e5  # policies times periods, so that the accounts stay in the processor's cache
_CLOCK_SAMPLE, _CLOCK_GAP = 10, 0.01


def profit_test(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    terms: ProfitTerms | Mapping[str, Any] | None = None,
    *,
    listed: bool | None = None,
) -> Profits:
    """Project every policy's cash flows and profits, on the clock of `basis`, or monthly if that is continuous.

    Args:
        model: the states and rates of the pricing basis.
        contract: the premium and benefits.
        policies: a row for each, as for `price`.
        basis: the interest, clock and expenses.
        terms: `study.profit`, or a dict with the keys of `[profit]`.
        listed: whether `cash_flows` and `signature` list each policy, or hold totals. By default up to 200 are listed.

    Returns:
        `.summary` has each policy's premium, npv, margin, irr, payback and strain, and `.portfolio` those of them all.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> basis = Basis(interest=0.03, clock="annual", expenses={"initial": 40})
    >>> terms = {"discount_rate": 0.1, "zeroise": True, "target": {"margin": 0.05}}
    >>> found = profit_test(Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), basis, terms)
    >>> found.summary[["premium", "margin"]].round(2).to_numpy().tolist()
    [[27.49, 0.05]]
    """
    valuation = Valuation(model, contract, policies, basis)
    terms = terms if isinstance(terms, ProfitTerms) else ProfitTerms.parse({} if terms is None else terms)
    setting = Setting(model, valuation.contract, basis, terms)
    selection = select(setting, setting.read(valuation), listed)
    points = _prepared(setting, selection.points)
    book, step, listed = points.book, setting.basis.step, selection.draws is None and is_listed(valuation.book, listed)
    if not basis.step:
        _compare_clocks(model, contract, valuation.frame.head(_CLOCK_SAMPLE), basis, setting.basis)
    solved = _solve_unstated(setting, points, book.start > 0)
    periods = int((Timeline.of(book, step).spans + np.ceil(book.delay / step)).max()) + 1
    shape = points.counts.shape[1], len(PARTIES) if terms.reinsurance else 1, periods, len(setting.streams.states), step
    figures, total = np.tile(np.array(WHEN_ENDED)[:, None], len(book)), Tally.empty(*shape)
    replicates = np.zeros((REPLICATES * setting.needs_paths, len(book)))
    for tally, found in _each_batch(setting, points, partial(_test, shape, listed)):
        total.add(tally)
        for rows, premium, premiums, measured, npv in found:
            points.premium[rows], figures[:, rows], replicates[:, rows] = premium, measured, npv
            solved[:, rows] = np.where(book.start[rows] == 0, premiums, solved[:, rows])
    named: dict[str, Floats] = dict(zip(FIGURES, figures, strict=True))
    result = assemble(setting, valuation.frame, replace(selection, points=points), solved, named, total)
    if setting.needs_paths:
        warn("Some benefits depend on each life's history, so the profit test is simulated. See its npv_std_error.")
        errors = np.column_stack([replicates, replicates @ book.count]).std(axis=0, ddof=1) / np.sqrt(REPLICATES)
        result.summary["npv_std_error"] = errors[selection.point]
        result.portfolio["npv_std_error"] = np.hypot(errors[-1], result.portfolio.get("npv_std_error", 0))
    return result


def tested_premiums(valuation: Valuation, terms: ProfitTerms) -> Floats:
    """The premium of each policy in a profit test: that stated, or else the target's, or else by equivalence."""
    setting = Setting(valuation.plan.model, valuation.contract, valuation.plan.basis, terms)
    return with_premiums(setting, setting.read(valuation)).premium


def with_premiums(setting: Setting, points: Points) -> Points:
    points = _prepared(setting, points)
    _solve_unstated(setting, points, points.book.running)
    return points


def accounts_of(setting: Setting, point: Points) -> Accounts:
    """Those of one policy, without any conditions on its history."""
    ((_, plan, book),) = portfolio.parts(setting.plans[0], point.book)
    (batches,) = make_batches(setting.plans_like(plan, book), book, names=[f"on the {name} basis" for name in BASES])
    made = {id(batch): Lives(setting, batch, slice(0, 1)) for batch in batches}
    lives = [made[id(batch)] for batch in batches]
    return Accounts(Periods(setting, point, lives[0]), lives)


def _prepared(setting: Setting, points: Points) -> Points:
    def solve(given: Points) -> Floats:
        unrounded = replace(given, rounding=0 * given.rounding)
        _solve_unstated(setting, unrounded, given.book.running)
        return unrounded.premium

    return with_refunds(setting.contracts[0], setting.with_net_premiums(points), solve)


def _solve_unstated(setting: Setting, points: Points, chosen: np.ndarray) -> Floats:
    """Fill in the premiums that the `chosen` policies lack, as at issue. Return them as `_solve` does."""
    solved = np.full((2, len(points.book)), np.nan)
    if len(wanted := np.flatnonzero(chosen & np.isnan(points.premium))):
        with located('in solving at issue for policies that have no "premium"'):
            for found in _each_batch(setting, points.take(wanted).at_issue(), _solve_all):
                for rows, premiums in found:
                    solved[:, wanted[rows]] = premiums
        points.premium[wanted] = points.take(wanted).rounded(solved[int(setting.terms.target is not None), wanted])
    return solved


def _test(shape: tuple[Any, ...], listed: bool, parts: Parts) -> tuple[Tally, list[tuple[Any, ...]]]:
    tally, found = Tally.empty(*shape), []
    for rows, accounts in parts:
        points, premiums = accounts.periods.points, np.full((2, len(rows)), np.nan)
        if accounts.periods.new.any():
            premiums = _solve(accounts)
        aimed = points.rounded(premiums[int(accounts.terms.target is not None)])
        premium = np.where(np.isnan(points.premium), aimed, points.premium)
        figures = tally.record(accounts, premium, rows if listed else None)
        found.append((rows, premium, premiums, figures, replicated_npv(accounts, premium)))
    return tally, found


def _each_batch(setting: Setting, points: Points, work: Callable[[Parts], Result]) -> Iterator[Result]:
    def tasks() -> Iterator[tuple[list[Batch], Integers, Points]]:
        for rows, plan, book in portfolio.parts(setting.plans[0], points.book):
            for batches in make_batches(
                setting.plans_like(plan, book), book, names=[f"on the {name} basis" for name in BASES]
            ):
                yield batches, rows[batches[0].rows], points.take(rows[batches[0].rows])

    return run(partial(_on_batch, setting, work), tasks(), len(points.book))


def _on_batch(setting: Setting, work: Callable[[Parts], Result], task: tuple[list[Batch], Integers, Points]) -> Result:
    batches, rows, points = task

    def parts() -> Parts:
        for part in batches[0].parts(1, _PART_NUMBERS):
            made = {id(batch): Lives(setting, batch, part) for batch in batches}
            for basis in {id(batches[k]): k for k in (1, 0)}.values() if setting.needs_paths else ():
                guide = made[id(batches[basis])]
                made[id(batches[basis])] = SampledLives(guide, setting.with_history[basis], points.take(part), basis)
            lives = [made[id(batch)] for batch in batches]
            yield rows[part], Accounts(Periods(setting, points.take(part), lives[0]), lives)

    return work(parts())


def _solve_all(parts: Parts) -> list[tuple[Integers, Floats]]:
    return [(rows, _solve(accounts)) for rows, accounts in parts]


def _solve(accounts: Accounts) -> Floats:
    """[by equivalence or for the target, policy]. One that is to be charged must exist."""
    target, periods = accounts.terms.target, accounts.periods
    gross = equivalence_premium(accounts)
    aimed = target_premium(accounts, target) if target else np.full(len(gross), np.nan)
    if (wrong := np.isnan(aimed if target else gross) & np.isnan(periods.points.premium)).any():
        aim = f"gives {target.describe()}" if target else "balances its benefits and expenses"
        raise InputError(
            f'policy "{periods.book.ids[wrong.argmax()]}": no premium {aim}. {_reason(accounts, int(wrong.argmax()))}'
        )
    return np.array([gross, aimed])


def _reason(accounts: Accounts, row: int) -> str:
    """Why a policy has no premium, from what a very large one would leave of itself."""
    target, discount = accounts.terms.target, accounts.discount(accounts.terms.discount_rate)
    large, none = np.full(len(discount), 1e12), np.zeros(len(discount))
    paid = accounts.premiums_value(large, discount)[row] - accounts.premiums_value(none, discount)[row]
    if paid <= 0:
        return "It never pays one. Check its state against premium.while_in, or state its premium (0 for a claim)."
    best = (accounts.of("insurer", large)["profit"][row].sum(axis=1) @ discount[row]) / paid
    limit = f"However high the premium, the margin only approaches {best:.1%}."
    if target and target.margin is not None and target.margin >= best:
        return f"{limit} Lower the target, or the expenses, commission and tax that grow with the premium."
    if best <= 1e-9:
        return f"{limit} Lower the expenses, commission or allocation that grow with the premium."
    if target and target.irr is not None:
        return "The costs that grow with the premium earn less than that themselves. Lower the target, or those costs."
    return "A premium of 0 already gives more. Check the fee and the target, or state the premium."


def _compare_clocks(model: Model, contract: Contract, sample: pd.DataFrame, continuous: Basis, monthly: Basis) -> None:
    exact, stepped = (
        Valuation(model, contract, sample, basis, watched=False).benefits for basis in (continuous, monthly)
    )
    gaps = np.divide(stepped - exact, exact, out=np.zeros(len(exact)), where=exact != 0)
    worst = np.abs(gaps).argmax()
    if abs(gap := gaps[worst]) > _CLOCK_GAP:
        warn(
            f'The profit test runs in monthly steps, on which the benefits of policy "{sample["policy"].iloc[worst]}" '
            f"are worth {abs(gap):.1%} {'more' if gap > 0 else 'less'} than in continuous time. To price and test "
            'them alike, set basis.clock = "monthly".'
        )
