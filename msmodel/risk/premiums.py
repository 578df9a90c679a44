"""How the price moves with the draws of the rates: an interval for each premium, and the moves that cause it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmodel.model import Basis, Contract, Model
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.valuation import Valuation
from msmodel.projection.simulation.cells import Cell, cells_of, scenario_keys
from msmodel.projection.simulation.prices import alike, net_premium, premium_streams, sampled, sobol_points
from msmodel.risk import estimates
from msmodel.risk.uncertainty import Draws, Uncertainty, check_run
from msmodel.risk.work import blocks, model_points, with_progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS_FOR_ONE_MOVE = 100
_LIVES = 1 << 15  # for each draw, where benefits depend on the path
_FEWEST, _MOST = 1 << 8, 1 << 12  # of them for one policy
_MOST_APART = 1000  # policies
_TASK_NUMBERS = 2e6
_STATISTICS = ("sd", "low", "high")


@dataclass(frozen=True, eq=False)
class PremiumRisk:
    """`premiums` gives each policy's net premium, its `sd` over the draws and the interval from `low` to `high`.

    A policy in force with a stated premium has none. `by_move` gives the sd of the portfolio's expected loss when only
    one move is drawn, and its share of their variances. `expected_loss` is that loss when all are, by scenario.
    """

    premiums: pd.DataFrame
    by_move: pd.DataFrame
    expected_loss: Floats
    confidence: float

    def plot(self) -> "Figure":
        from msmodel.risk.plots import plot_by_move

        return plot_by_move(self.by_move)

    def __repr__(self) -> str:
        return repr(self.premiums)


@dataclass(frozen=True)
class _Job:
    plan: Plan
    book: Book  # one policy of each kind
    scales: Floats
    premium: Floats
    values: Floats  # [policy, stream], on premiums of 1 a year
    held: Floats  # [policy, stream]: the expected outgo on all the portfolio's policies of its kind
    draws: Draws
    simulations: int
    confidence: float


def premium_risk(
    model: Model,
    contract: Contract,
    policies: pd.DataFrame,
    basis: Basis,
    *,
    simulations: int = 200,
    seed: int = 1,
    uncertainty: Uncertainty | None = None,
    confidence: float = 0.95,
) -> PremiumRisk:
    """Price every policy on each draw of the rates. The draws are those that `simulate` makes from the same seed."""
    check_run(simulations, seed, confidence)
    valuation = Valuation(model, contract, policies, basis)
    draws, book = (uncertainty or Uncertainty()).draw(model, simulations, seed), valuation.book
    spread, losses = _on_draws(valuation, book, slice(None), valuation.values, draws, simulations, confidence)
    spread[:, :, (book.start > 0) | (valuation.annuity <= 0)] = np.nan
    if len(earlier := np.flatnonzero((book.start > 0) & np.isnan(valuation.stated_premium))):
        new = book.take(earlier).at_issue()
        values = valuation.scales[earlier] * valuation.engine.present_values(valuation.plan, new)
        spread[:, :, earlier] = _on_draws(valuation, new, earlier, values, draws, simulations, confidence)[0]
    spread *= valuation.net_premium
    found = estimates.columns(**dict(zip(_STATISTICS, spread, strict=True)))
    frame = valuation.frame.rename(columns={name: f"{name}_given" for name in ("net_premium", *found)})
    alone = losses[1:, :_DRAWS_FOR_ONE_MOVE].T
    shares = estimates.resampled(lambda each: estimates.ratio(each.var(axis=0), each.var(axis=0).sum()), alone)
    by_move = pd.DataFrame({"move": list(draws.by_move()), **estimates.columns(sd=estimates.sd(alone), share=shares)})
    return PremiumRisk(
        frame.assign(net_premium=valuation.net_premium, **found),
        by_move.sort_values("sd", ascending=False, kind="stable").reset_index(drop=True),
        losses[0],
        confidence,
    )


def _on_draws(
    valuation: Valuation,
    book: Book,
    rows: Integers | slice,
    values: Floats,
    draws: Draws,
    simulations: int,
    confidence: float,
) -> tuple[Floats, Floats]:
    """[statistic, value or error, policy] relative to the premium, and [all moves or each, scenario] of losses."""
    plan, scales, premium = valuation.plan, valuation.scales[rows], valuation.premium[rows]

    def outgo() -> Iterator[Floats]:
        for column, is_premium in zip(values.T, valuation.is_premium, strict=True):
            yield book.count * column * (-premium if is_premium else 1)

    losses = np.full((1 + len(draws.by_move()), simulations), sum(each.sum() for each in outgo()))
    if not draws.sources:
        return np.array([[0.0, 0], [1, 0], [1, 0]])[:, :, None].repeat(len(book), axis=2), losses
    points = model_points(plan, book)
    # Only a refund makes the premium matter. Nearly the same mix of benefits gives nearly the same relative change.
    refunded = premium * any(stream.of_premiums for stream in plan.streams)
    first, kind, _ = alike(plan, points, scales, refunded, digits=13 if len(book) <= _MOST_APART else 2)
    held = np.column_stack([np.bincount(kind, each) for each in outgo()]).astype(float)
    job = _Job(
        plan, points.take(first), scales[first], premium[first], values[first], held, draws, simulations, confidence
    )
    most = int(_TASK_NUMBERS / simulations / len(plan.streams)) + 1
    tasks = [cell[start : start + most] for cell in cells_of(plan, job.book) for start in range(0, len(cell), most)]
    spread = np.empty((len(_STATISTICS), 2, len(first)))
    for task, (found, changes) in with_progress(
        _price_task, tasks, job, [simulations * _MOST] * len(tasks), "Pricing draws"
    ):
        spread[:, :, task] = found
        losses += changes
    return spread[:, :, kind], losses


def _price_task(job: _Job, rows: Integers) -> tuple[Floats, Floats]:
    cell, premium = Cell(job.plan, job.book.take(rows), job.draws), job.premium[rows]
    is_premium, values = premium_streams(job.plan), job.values[rows]
    outgo = np.divide(job.held[rows], values, out=np.zeros(values.shape), where=values != 0)

    def measured(draws: Draws | None, count: int) -> Floats:
        """[values or their slopes against the premium, scenario, policy, stream], of use only as ratios."""
        found = []
        for block in blocks(cell, draws, range(count)):
            moves = cell.hazards.drawn(draws, block)
            if job.plan.needs_paths:  # Every draw meets the same lives.
                points = sobol_points(np.clip(_LIVES / len(job.book), _FEWEST, _MOST))
                keys = scenario_keys(0, 1).repeat(len(block))
                found.append(np.array(sampled(cell, rows, job.scales[rows], premium, keys, points, moves)))
            else:
                expected = np.array([cell.expected(moves, scenario) for scenario in range(len(block))])
                found.append(np.array([expected, 0 * expected]))
        return np.concatenate(found, axis=1)

    best = measured(None, 1)
    # The price itself is more exact than these values, so each draw only moves it.
    correction = np.divide(values, best[0, 0], out=job.scales[rows] * 0 + job.plan.needs_paths, where=best[0, 0] != 0)
    drawn, slope = measured(job.draws, job.simulations) * correction
    changes = np.zeros((1 + len(job.draws.by_move()), job.simulations))
    changes[0] = np.einsum("spk,pk->s", drawn - best[0] * correction, outgo)
    count = min(job.simulations, _DRAWS_FOR_ONE_MOVE)
    for row, alone in zip(changes[1:], job.draws.by_move().values(), strict=True):
        if len(changes) == 2:
            row[:] = changes[0]
        else:
            row[:count] = np.einsum("spk,pk->s", (measured(alone, count)[0] - best[0]) * correction, outgo)

    def solved(values: Floats, slope: Floats) -> Floats:
        """A refund moves with the premium, so its part in proportion counts against the annuity."""
        kept = np.concatenate([values - slope * premium[:, None], -slope], axis=-1)
        return net_premium(kept, np.append(is_premium, np.ones_like(is_premium)))

    base = solved(*(best * correction))
    relative = np.divide(solved(drawn, slope), base, out=np.ones(drawn.shape[:2]), where=base != 0)
    ends = [estimates.quantile(relative, (1 + side * job.confidence) / 2) for side in (-1, 1)]
    return np.array([estimates.sd(relative), *ends]), changes
