"""Simulate every life of a portfolio in each scenario, and keep only the totals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmodel.engine.scenarios import ScenarioTotals
from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.profit.run import with_premiums
from msmodel.pricing.profit.setting import Setting
from msmodel.pricing.profit.terms import ProfitTerms
from msmodel.pricing.valuation import Valuation
from msmodel.projection.simulation.amounts import payment_times
from msmodel.projection.simulation.cohorts import Cohort, scenario_keys
from msmodel.projection.simulation.grid import check_steps
from msmodel.projection.simulation.prices import premium_streams
from msmodel.risk.economy import Economy, Paths, beyond_escalation, growth
from msmodel.risk.profit import COSTS, ProfitJob, simulate_profits
from msmodel.risk.results import ITEMS, VALUES, SamplingErrors, Simulation, periods_in, periods_until_issue
from msmodel.risk.sampling import Simulated
from msmodel.risk.uncertainty import Draws, Uncertainty, check_run
from msmodel.risk.work import Task, blocks, parts_of, with_progress

MAX_LIVES = 20_000_000
"""In one scenario, which is the least that a run must finish before it can stop."""

_TASK_LIVES = 1e6
_MOST_PERIODS = 5e6  # over all scenarios. Those beyond keep their present values, but no accounts.


@dataclass(frozen=True)
class _Job:
    plans: list[Plan]
    book: Book
    weights: Floats  # [policy, stream], with premiums positive
    values: Floats  # the same, as the price has them
    to_today: Floats  # the discount from issue, for a policy that is still to be issued
    draws: Draws
    keys: np.ndarray
    paths: Paths | None


def simulate(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    *,
    simulations: int = 200,
    seed: int = 1,
    uncertainty: Uncertainty | None = None,
    economy: Economy | None = None,
    terms: ProfitTerms | Mapping[str, Any] | None = None,
    most_simulated: float | str | None = None,
) -> Simulation:
    """Follow all `count` lives of each policy to the end of cover, many times over, on the premiums charged.

    Parameters
    ----------
    model, contract, policies, basis
        As for `price`.
    simulations, seed
        The number of scenarios. A seed gives the same results on any number of threads or workers.
    uncertainty
        What each scenario draws. By default that is the parameters of the model's fits.
    economy
        Scenarios of interest and inflation. Without it the assets earn the basis's interest.
    terms
        `study.profit`, or the keys of `[profit]`. The run is then a stochastic profit test, on the premiums, clock and
        experience basis of `profit_test`. It bears expenses, commission, reinsurance and tax, and the mean of
        `pv_profit` is the test's `npv`.
    most_simulated
        The number of kinds of life above which a sample stands for the book, or "all". By default it is from 200 to
        2,000, by their cost. The standard errors include the error of the sample.

    Returns
    -------
    Simulation
        Each scenario's present values and accounts, and the measures of risk that follow.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> block = pd.DataFrame({"age": [40], "count": [5000]})
    >>> result = simulate(Model({"alive -> dead": 0.02}), cover, block, Basis(interest=0.03))
    >>> round(float(result.simulations.loss_ratio.mean()), 1)
    1.0
    """
    check_run(simulations, seed)
    whole, setting = Valuation(model, contract, policies, basis), None
    if not 0 < (total := whole.book.count @ whole.book.running) <= MAX_LIVES:
        raise InputError(
            f"a simulation needs some lives, and at most {MAX_LIVES:,}. The policies' counts add up to {total:,.0f}."
        )
    if terms is not None:
        terms = terms if isinstance(terms, ProfitTerms) else ProfitTerms.parse(terms)
        setting = Setting(model, whole.contract, basis, terms)
        model, basis = setting.plans[1].model, setting.plans[1].basis
    years, periods = float((whole.book.end - whole.book.today).max()), periods_in(whole.book, basis)
    draws = (uncertainty or Uncertainty()).draw(model, simulations, seed)
    shared = (
        draws,
        scenario_keys(seed, simulations),
        economy.paths(basis, years, simulations, seed) if economy else None,
    )
    run = (
        _of_benefits(whole, shared, seed, most_simulated)
        if setting is None
        else _of_profits(whole, setting, shared, seed, most_simulated)
    )
    del whole  # A million policies' columns are worth freeing.

    tasks, count = [], run.book.count
    for part, rows in sorted(run.cohorts, key=lambda each: -count[each[1]].sum()):
        pieces = min(int(count[rows].sum() * simulations / _TASK_LIVES) + 1, simulations)
        tasks += [Task(part, rows, range(each[0], each[-1] + 1)) for each in np.array_split(range(simulations), pieces)]
    values, items = np.zeros((len(VALUES), simulations)), len(ITEMS) + len(COSTS) * (setting is not None)
    accounts = np.zeros((items, min(simulations, int(_MOST_PERIODS / periods)), periods + 1))
    errors = None if run.deviations is None else SamplingErrors(len(run.deviations), simulations, items, periods + 1)
    lives, waits = (
        [count[task.rows].sum() * len(task.scenarios) for task in tasks],
        periods_until_issue(run.book, basis),
    )
    for task, (present, by_period) in with_progress(run.work, tasks, run.job, lives, "Simulating lives"):
        by_period = np.pad(by_period, ((0, 0), (0, 0), (waits[task.rows[0]], 0)))
        values[:, task.scenarios.start : task.scenarios.stop] += present
        kept = accounts[:, task.scenarios.start : task.scenarios.stop, : by_period.shape[2]]
        kept += by_period[:, : kept.shape[1]]
        if errors is not None and run.deviations is not None:
            errors.add(run.deviations[:, task.rows[0]], present, by_period)
    return Simulation.of(values, accounts, round(1 / (basis.step or 1 / 12)), shared[2], float(total), errors)


class _Workload(NamedTuple):
    work: Callable[[Any, Task], tuple[Floats, Floats]]
    job: _Job | ProfitJob
    book: Book
    cohorts: list[tuple[int, Integers]]
    deviations: Floats | None  # [replicate, policy], if the book is a sample


_Shared = tuple[Draws, np.ndarray, Paths | None]


def _of_benefits(whole: Valuation, shared: _Shared, seed: int, most: float | str | None) -> _Workload:
    chosen = Simulated.of(whole, shared[0], seed, most)
    book, sample, parts = chosen.valuation.book, chosen.sample, parts_of(chosen.valuation)
    check_steps(parts[0][0], book.take(parts[0][1]))
    to_today = whole.plan.basis.discount(book.delay)
    weights, values = _charged(chosen.valuation)
    job = _Job([plan for plan, _ in parts], book, weights, values, to_today, *shared)
    deviations = None if sample is None else sample.deviations.astype(np.float32)[:, sample.kind]
    return _Workload(_simulate_task, job, book, list(chosen.cohorts()), deviations)


def _of_profits(whole: Valuation, setting: Setting, shared: _Shared, seed: int, most: float | str | None) -> _Workload:
    """A profit test is not in proportion to a policy's size, so only identical policies share their work."""
    points = setting.read(whole)
    book, premium = points.book, np.nan_to_num(points.premium, nan=-1)
    places = book.issue_age, book.issue_year, book.today, book.end, book.state, book.sojourn
    kind = book.groups(book.covariates, *places, premium, points.fund, *points.scales.reshape(len(book), -1).T)
    sample = Simulated.of(whole, shared[0], seed, most, kind).sample
    book = replace(book, covariates=whole.book.covariates | book.covariates)
    rows = np.flatnonzero(book.running) if sample is None else sample.rows
    _, first, number = np.unique(book.groups(book.covariates, kind)[rows], return_index=True, return_inverse=True)
    count = np.bincount(number, book.count[rows] if sample is None else sample.count).astype(float)
    points = with_premiums(
        setting, replace(points.take(rows[first]), book=replace(book.take(rows[first]), count=count))
    )
    deviations = None if sample is None else sample.deviations[:, sample.kind[first]]
    each = [(0, np.array([row])) for row in range(len(first))]
    return _Workload(simulate_profits, ProfitJob(setting, points, *shared), points.book, each, deviations)


def _charged(valuation: Valuation) -> tuple[Floats, Floats]:
    """The job's weights and values. They take over the valuation's arrays."""
    premium, weights, values = valuation.premium, valuation.scales, valuation.values
    for k in np.flatnonzero(valuation.is_premium).tolist():
        weights[:, k] *= premium
        values[:, k] *= premium
    return weights, values


def _simulate_task(job: _Job, task: Task) -> tuple[Floats, Floats]:
    cohort, weights = Cohort(job.plans[task.part], job.book.take(task.rows), job.draws), job.weights[task.rows]
    # The reserves forget all history but the present claim. Scaled, they start at the value that the price has.
    to_today, delay = job.to_today[task.rows[0]], cohort.policies.delay[0]
    (later, claim), values = cohort.reserves_today, job.values[task.rows] / to_today
    scalable = (later + claim != 0) & ~cohort.waiting
    reserved = np.divide(values, later + claim, out=weights.copy(), where=scalable)
    # A new policy holds no reserve yet. What its premium leaves over, or short, is profit or loss of the first period.
    in_force = cohort.policies.count * (cohort.policies.start > 0)
    opening = np.array([in_force @ each for each in (reserved * later, values - reserved * later)])
    lives, found = cohort.lives(task.rows, cohort.policies.count, weights, reserved), []
    factors = job.draws.on_amounts(cohort.plan)[0]
    for block in blocks(cohort, job.draws, task.scenarios):
        some, moves = slice(block.start, block.stop), cohort.hazards.drawn(job.draws, block)
        totals = cohort.run(lives, job.keys[some], moves, factors=factors[some], cash=True, reserves=True)
        totals.reserves[..., 0] = opening
        found.append(_accounts(cohort, totals, job.paths.take(block, delay) if job.paths else None))
    present, accounts = zip(*found, strict=True)
    return np.concatenate(present, axis=1) * to_today, np.concatenate(accounts, axis=1)


def _accounts(cohort: Cohort, totals: ScenarioTotals, paths: Paths | None) -> tuple[Floats, Floats]:
    """[value, scenario] in the order of VALUES, and [item, scenario, today and each period] in that of ITEMS."""
    plan, edges, cash, reserves = cohort.plan, cohort.grid.edges[:-1], totals.cash, totals.reserves
    is_premium, today = premium_streams(plan), edges[0]
    sides, times = np.array([is_premium, ~is_premium], float), payment_times(plan, cohort.grid) - today
    discount = plan.basis.discount(times)
    worth = np.einsum("sk,ak->as", totals.values[:, 0, : len(is_premium)], sides)
    unindexed = worth[1] - worth[0]
    for k, stream in enumerate(plan.streams):
        if paths is not None and stream.indexed_at is not None:
            beyond = beyond_escalation(paths, stream.indexed_at, edges + SAME_TIME, today)
            # An instalment in arrears on an anniversary belongs to the year that it closes.
            paid = beyond_escalation(paths, stream.indexed_at, edges - SAME_TIME, today) if stream.arrears else beyond
            worth[int(not is_premium[k])] += (cash[:, k] * (paid - 1) * discount[k]).sum(axis=1)
            reserves[:, :, k] *= beyond[:, None]
            reserves[:, int(cohort.claims[k].any()), k] += cash[:, k] * (paid - beyond)
            cash[:, k] *= paid
    at_short = worth if paths is None else np.einsum("skn,ak->as", cash / growth(paths.short, times), sides)

    bounds = np.arange(cohort.steps + 1) if cohort.grid.discrete else np.union1d(cohort.grid.months, cohort.steps)
    ends = edges[bounds] - today
    earned = discount[None] if paths is None else 1 / growth(paths.earned, times)
    at_ends = plan.basis.discount(ends)[None] if paths is None else 1 / growth(paths.earned, ends)
    flows = np.stack([cash, cash * earned])
    for k, stream in enumerate(plan.streams):
        if stream.arrears or stream.trigger == "at_end":  # These belong to the period that they close.
            reserves[:, int(cohort.claims[k].any()), k, 1:] -= cash[:, k, 1:]
            flows[:, :, k, 0] += flows[:, :, k, 1]
            flows[:, :, k, 1:-1] = flows[:, :, k, 2:].copy()
    plain, discounted = np.add.reduceat(np.einsum("fskn,ak->fasn", flows[..., :-1], sides), bounds[:-1], axis=3)
    held = np.einsum("sckn,k->csn", reserves[..., bounds], sides[1] - sides[0])
    held[:, :, -1] = 0
    total, net = held.sum(axis=0), plain[0] - plain[1]
    accumulated = (total[:, :-1] * at_ends[:, :-1] + discounted[0] - discounted[1]) / at_ends[:, 1:]
    profit = ((accumulated - total[:, 1:]) * plan.basis.discount(ends[1:])).sum(axis=1)
    # The accounts date a payment at the middle of its step. The lifetime loss has it at its own moment.
    profit += (worth - np.einsum("skn,ak->as", cash * discount, sides)).T @ [1, -1]
    accounts = np.zeros((len(ITEMS), *total.shape))
    accounts[:3, :, 1:], accounts[3:] = [*plain, accumulated - total[:, :-1] - net], held
    economic = 0 * profit if paths is None else -profit - unindexed
    return np.array([worth[1], worth[0], at_short[1], at_short[0], profit, total[:, 0], unindexed, economic]), accounts
