"""The stochastic profit test: simulated payments, entered in the accounts of the profit test.

A life holds the reserve and solvency margin that the profit test expects of a life in its state. Profit is then linear
in what is simulated, so its mean is the profit test's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msmodel.model.rates import Floats
from msmodel.pricing.costs import AT_ISSUE
from msmodel.pricing.profit.accounts import Accounts
from msmodel.pricing.profit.run import accounts_of
from msmodel.pricing.profit.setting import Points, Setting
from msmodel.pricing.profit.simulated import amounts_paid
from msmodel.projection.portfolio import for_equations
from msmodel.projection.simulation.cohorts import Cohort
from msmodel.projection.simulation.periods import PeriodTotals, by_period
from msmodel.risk.economy import Paths, beyond_escalation, growth
from msmodel.risk.uncertainty import Draws
from msmodel.risk.work import Task, blocks

COSTS = {
    "expenses": ("expenses",),
    "commission": ("commission", "clawback", "reinsurance_commission"),
    "tax": ("tax",),
    "solvency": ("solvency",),
    "units": ("allocation", "charges", "units_released"),
}
"""Further lines of the simulated accounts, with the items of the profit test that they add up. Outgo is positive."""


@dataclass(frozen=True)
class ProfitJob:
    setting: Setting
    points: Points  # all different, each with its premium
    draws: Draws
    keys: np.ndarray
    paths: Paths | None


class _Ledger(NamedTuple):
    """One policy on the profit test's bases."""

    accounts: Accounts
    premium: Floats
    held: Floats  # [reserve and any solvency margin, period, each of `streams.states`], for a life in it


def simulate_profits(job: ProfitJob, task: Task) -> tuple[Floats, Floats]:
    """[value, scenario] in the order of VALUES, and [item, scenario, today and each period] of ITEMS and `COSTS`."""
    point = job.points.take(task.rows)
    ((_, plan, book),) = for_equations(job.setting.with_history[1], point.book)
    accounts, cohort = accounts_of(job.setting, point), Cohort(plan, book, job.draws)
    held = accounts.held("insurer", point.premium, *accounts.experience.entries(point.premium))[:, 2, 0]
    expected = accounts.experience.lives.closing[0][:, job.setting.streams.states]
    ledger = _Ledger(accounts, point.premium, np.divide(held, expected, out=0 * held, where=expected > 0))
    weights, units = amounts_paid(plan, point, 1)
    lives, factors, found = cohort.lives(task.rows, book.count, weights), job.draws.on_amounts(plan)[0], []
    for block in blocks(cohort, job.draws, task.scenarios):
        some, moves = slice(block.start, block.stop), cohort.hazards.drawn(job.draws, block)
        totals = cohort.run(lives, job.keys[some], moves, factors=factors[some], cash=True, occupancy=True)
        simulated = by_period(cohort, totals)
        simulated.paid[:] /= units[0, :, None]
        values, items = _entered(ledger, cohort, simulated, None)
        if job.paths is not None:
            plain = values
            values, items = _entered(ledger, cohort, simulated, job.paths.take(block, book.delay[0]))
            values[-2:] = plain[-2], plain[4] - values[4]
        found.append((values, items))
    present, by_periods = zip(*found, strict=True)
    return np.concatenate(present, axis=1), np.concatenate(by_periods, axis=1)


def _entered(ledger: _Ledger, cohort: Cohort, simulated: PeriodTotals, paths: Paths | None) -> tuple[Floats, Floats]:
    accounts, plan, edges = ledger.accounts, cohort.plan, cohort.grid.edges[:-1]
    paid, times, ends = simulated.paid.copy(), simulated.dates - edges[0], edges - edges[0]
    at_dates, at_ends = (
        plan.basis.discount(each)[None] if paths is None else 1 / growth(paths.earned, each) for each in (times, ends)
    )
    for k, stream in enumerate(plan.streams):
        if paths is not None and stream.indexed_at is not None:
            opens = np.append(edges[0] - 1e-6, edges[:-1]) + 1e-9
            paid[:, k] *= beyond_escalation(paths, stream.indexed_at, opens, edges[0])
    interest = paid * (at_dates / at_ends[:, None] - 1)
    flows = {k: (paid[:, k, :, None], interest[:, k, :, None]) for k in range(len(plan.streams))}
    issued = simulated.lives.sum(axis=2, keepdims=True) * (np.arange(len(edges)) == 0)[:, None]
    flows[AT_ISSUE] = issued, 0 * issued
    states = accounts.streams.states
    by_state = ledger.held[:, None] * simulated.lives[:, :, states]
    closing = by_state.sum(axis=3, keepdims=True)
    held = np.stack([np.roll(closing, 1, axis=2), closing], axis=1)
    gross = accounts.experience.entries(ledger.premium)[0]
    entries = accounts.share("insurer", accounts.experience, gross, ledger.premium)
    earned = np.column_stack([at_ends[:, 0], at_ends[:, :-1]]) / at_ends
    items = {name: each[:, :, 0] for name, each in accounts.drawn_up(entries, flows, held, earned).items()}

    def total(*names: str) -> Floats:
        return sum((items[name] for name in names if name in items), 0 * items["profit"])

    def worth(item: str, discount: Floats) -> Floats:
        parts = (each.weight * (paid * discount)[:, each.stream] for each in gross if each.item == item)
        return np.abs(sum(parts, 0 * items["profit"]).sum(axis=1)) * to_today

    in_claim = cohort.claims[: accounts.experience.costs.own, states].any(axis=0)
    claim = by_state[0][:, :, in_claim].sum(axis=2) * accounts.tested
    opening = items["reserve"][:, 0] + items["reserving"][:, 0]  # before what falls due today
    lines = np.array(
        [total("premiums", "fees"), -total("claims"), total("interest"), items["reserve"] - claim, claim]
        + [-total(*names) for names in COSTS.values()]
    )
    flowing = [k for k in range(len(lines)) if k not in (3, 4)]
    lines[flowing, :, 1] += lines[flowing, :, 0]
    lines[flowing, :, 0] = 0
    lines[4, :, 0] *= ~accounts.periods.new[0]
    lines[3, :, 0] = opening - lines[4, :, 0]
    to_today, flat = accounts.experience.lives.discount[0, 0], plan.basis.discount(times)
    short = flat if paths is None else 1 / growth(paths.short, times)
    benefits, premiums = worth("claims", flat), worth("premiums", flat)
    profit = items["profit"] @ accounts.discount(accounts.terms.discount_rate)[0]
    values = [benefits, premiums, worth("claims", short), worth("premiums", short), profit, opening]
    return np.array([*values, benefits - premiums, 0 * profit]), lines
