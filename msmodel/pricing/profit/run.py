"""The profit test of a whole book, in batches."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmodel.engine.compiled import threaded
from msmodel.errors import InputError, located, warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit.accounts import ITEMS, PARTIES, Accounts
from msmodel.pricing.profit.outlook import Lives, Periods
from msmodel.pricing.profit.results import Profits, assemble
from msmodel.pricing.profit.selection import select
from msmodel.pricing.profit.setting import Points, Setting
from msmodel.pricing.profit.solve import equivalence_premium, target_premium
from msmodel.pricing.profit.tally import FIGURES, Tally
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation
from msmodel.projection.discrete.book import Batch, lay_out
from msmodel.projection.discrete.layout import Layout
from msmodel.projection.tables import MOST_LISTED
from msmodel.projection.timeline import Timeline, batches

Result = TypeVar("Result")
Parts = Iterator[tuple[Integers, Accounts]]

_PART_NUMBERS = 3e6
_CLOCK_SAMPLE, _CLOCK_GAP = 10, 0.01


def profit_test(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    terms: ProfitTerms | Mapping[str, Any] | None = None,
) -> Profits:
    """Project every policy's cash flows and profits. `terms` is `study.profit`, or the keys of `[profit]`.

    It runs on the clock of `basis`, or monthly if that is continuous.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> basis = Basis(interest=0.03, clock="annual", expenses={"initial": 40})
    >>> terms = {"discount_rate": 0.1, "zeroise": True, "target": {"margin": 0.05}}
    >>> found = profit_test(Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), basis, terms)
    >>> found.summary[["premium", "margin"]].round(2).to_numpy().tolist()
    [[27.49, 0.05]]
    """
    valuation = Valuation(model, contract, policies, basis)
    terms = terms if isinstance(terms, ProfitTerms) else ProfitTerms.parse({} if terms is None else terms)
    setting = Setting(model, contract, basis, terms)
    selection = select(setting, setting.read(valuation))
    points = setting.with_net_premiums(valuation, selection.points)
    listed = len(valuation.frame) <= MOST_LISTED
    book, step = points.book, setting.basis.step
    if not basis.step:
        _compare_clocks(model, contract, valuation.frame.head(_CLOCK_SAMPLE), basis, setting.basis)
    solved = np.full((2, len(book)), np.nan)
    if len(old := np.flatnonzero((book.start > 0) & np.isnan(points.premium))):
        with located('in solving at issue for policies in force that have no "premium"'):
            for found in _each_batch(setting, points.take(old).at_issue(), _solve_all):
                for rows, premiums in found:
                    solved[:, old[rows]] = premiums
        points.premium[old] = solved[int(terms.target is not None), old]
    periods = int(Timeline.of(book, step).spans.max()) + 1
    shape = len(PARTIES) if terms.reinsurance else 1, periods, len(setting.streams.states), step
    figures, total = np.empty((len(FIGURES), len(book))), Tally.empty(*shape)

    def test(parts: Parts) -> Tally:
        tally = Tally.empty(*shape)
        for rows, accounts in parts:  # No two parts share a row.
            if (new := accounts.periods.new[:, 0]).any():
                premiums = _solve(accounts)
                solved[:, rows[new]] = premiums[:, new]
                unstated = np.isnan(points.premium[rows])
                points.premium[rows[unstated]] = premiums[int(terms.target is not None), unstated]
            figures[:, rows] = tally.record(accounts, points.premium[rows], rows if listed else None)
        return tally

    for tally in _each_batch(setting, points, test):
        total.add(tally)
    named: dict[str, Floats] = dict(zip(FIGURES, figures, strict=True))
    return assemble(setting, valuation.frame, replace(selection, points=points), solved, named, total)


def _each_batch(setting: Setting, points: Points, work: Callable[[Parts], Result]) -> Iterator[Result]:
    def parts(batch: Batch[Layout]) -> Parts:
        made: dict[int, Lives] = {}
        for name, plan in zip(("pricing", "experience", "reserving"), setting.plans, strict=True):
            if id(plan) not in made:
                with located(f"on the {name} basis"):
                    made[id(plan)] = Lives(setting, plan, batch.layout, batch.lives)
        lives, graph = [made[id(plan)] for plan in setting.plans], batch.layout.graph
        width = 2 * len(graph.state) + 2 * graph.streams + len(ITEMS) * len(setting.streams.states)
        for part in batches(np.full(len(batch.rows), lives[0].times.shape[1] * width), _PART_NUMBERS):
            rows = batch.rows[part]
            yield rows, Accounts(Periods(setting, points.take(rows), batch.life[part], lives[0]), lives)

    return threaded(lambda batch: work(parts(batch)), lay_out(setting.plans, points.book))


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
    best = (accounts.of("insurer", large)["profit"][row, :, 0] @ discount[row]) / paid
    limit = f"However high the premium, the margin only approaches {best:.1%}."
    if target and target.margin is not None and target.margin >= best:
        return f"{limit} Lower the target, or the expenses, commission and tax that grow with the premium."
    if best <= 1e-9:
        return f"{limit} Lower the expenses, commission or allocation that grow with the premium."
    if target and target.irr is not None:
        return "The costs that grow with the premium earn less than that themselves. Lower the target, or those costs."
    return "A premium of 0 already gives more. Check the fee and the target, or state the premium."


def _compare_clocks(model: Model, contract: Contract, sample: pd.DataFrame, continuous: Basis, monthly: Basis) -> None:
    exact, stepped = (Valuation(model, contract, sample, basis).benefits for basis in (continuous, monthly))
    gaps = np.divide(stepped - exact, exact, out=np.zeros(len(exact)), where=exact != 0)
    worst = np.abs(gaps).argmax()
    if abs(gap := gaps[worst]) > _CLOCK_GAP:
        warn(
            f'The profit test runs in monthly steps, on which the benefits of policy "{sample["policy"].iloc[worst]}" '
            f"are worth {abs(gap):.1%} {'more' if gap > 0 else 'less'} than in continuous time. To price and test "
            'them alike, set basis.clock = "monthly".'
        )
