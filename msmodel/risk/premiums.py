"""How the price moves with the draws of the rates: an interval for each premium, and the moves that cause it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import ModelWarning, warn
from msmodel.graduation.intervals import narrow_interval
from msmodel.model import Basis, Contract, Model
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.valuation import Valuation
from msmodel.projection.discrete.batches import make_batches
from msmodel.projection.discrete.continuous import work
from msmodel.projection.simulation.cohorts import Cohort, cohorts_of, scenario_keys
from msmodel.projection.simulation.hazards import SCENARIO
from msmodel.projection.simulation.history import without_links
from msmodel.projection.simulation.prices import alike, net_premium, premium_streams, sampled, sobol_points
from msmodel.projection.simulation.reserves import on_steps
from msmodel.risk import estimates
from msmodel.risk.rivals import rival_premiums
from msmodel.risk.sampling import Simulated, likeness, part_of
from msmodel.risk.uncertainty import Draws, Uncertainty, check_run
from msmodel.risk.views import PremiumRiskView
from msmodel.risk.work import blocks, parts_of, with_progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS_FOR_ONE_MOVE = 100
_LIVES = 1 << 15  # for each draw, where benefits depend on the path
_FEWEST, _MOST = 1 << 8, 1 << 12  # of them for one policy
_MOST_APART = 1000  # policies
_TASK_VALUES = 20_000  # policies times draws
_MOST_WORK_WITH_LINKS = 2e5  # steps times expanded states
_STATISTICS = ("sd", "low", "high")


@dataclass(frozen=True, eq=False)
class PremiumRisk(PremiumRiskView):
    """`premiums` gives each policy's net premium, its `sd` over the draws and the interval from `low` to `high`.

    A policy in force with a stated premium has none. `by_move` gives the sd of the portfolio's expected loss when only
    one move is drawn, and its share of their variances. `expected_loss` is that loss when all are, by scenario.
    """

    premiums: pd.DataFrame
    by_move: pd.DataFrame
    expected_loss: Floats
    confidence: float
    _price_rivals: Callable[[pd.DataFrame], pd.DataFrame] | None = None

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """Where the data rejects a fit, each premium under its two best rival laws, beside the premium's interval.

        `fit` names the move and `law` the rival, whose AIC less the fit's is `delta_aic`. `change` takes `net_premium`
        to `rival_premium`, and a warning is given if that lies `outside` the interval from `low` to `high`. A large
        book shows 200 policies, spread over its ages. There are no rows if no fit is rejected, or no rival is better.
        """
        return self._price_rivals(self.premiums) if self._price_rivals else pd.DataFrame()

    def plot(self, ax: Any = None) -> "Figure":
        from msmodel.risk.plots import plot_by_move

        return plot_by_move(self.by_move, ax)

    def __repr__(self) -> str:
        return repr(self.premiums)


@dataclass(frozen=True)
class _PriceJob:
    plans: list[Plan]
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
    most_simulated: float | str | None = None,
) -> PremiumRisk:
    """Price every policy on each draw of the rates and amounts.

    Parameters
    ----------
    model, contract, policies, basis
        As for `price`.
    simulations, seed, uncertainty, most_simulated
        As for `simulate`, which makes the same draws from the same seed. Where a sample stands for the book, each
        premium moves in proportion to that of the nearest policy in the sample.
    confidence
        The probability that each interval covers.

    Returns
    -------
    PremiumRisk
        An interval for each premium, and the moves whose uncertainty matters most.

    >>> from msmodel.risk import Lognormal
    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> parts = Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), Basis(interest=0.03)
    >>> found = premium_risk(*parts, uncertainty=Uncertainty({"deaths": Lognormal("alive -> dead", 0.1)}))
    >>> found.premiums[["net_premium", "sd"]].round().to_numpy().tolist()
    [[20.0, 2.0]]
    """
    check_run(simulations, seed, confidence)
    whole, draws = (
        Valuation(model, contract, policies, basis),
        (uncertainty or Uncertainty()).draw(model, simulations, seed),
    )
    chosen = Simulated.of(whole, draws, seed, most_simulated)
    spread, losses = _on_draws(chosen.valuation, draws, confidence)
    new, charged = whole.book.start == 0, whole.written_premium.copy()
    if (solved := new | np.isnan(charged)).any():
        if not new.all():
            issued = part_of(whole, whole.frame[solved], whole.book.take(solved).at_issue())
            with warnings.catch_warnings(action="ignore", category=ModelWarning):  # They have been given.
                chosen = Simulated.of(issued, draws, seed, most_simulated)
                spread = _on_draws(chosen.valuation, draws, confidence)[0]
        charged[solved] = whole.net_premium[solved]  # as price states it, which may be at today's level
        spread = spread if chosen.sample is None else _from_neighbours(chosen.whole, chosen.sample.rows, spread)
        spread[:, :, chosen.whole.annuity <= 0] = np.nan
        ages = whole.book.issue_age[solved]
        for fit in (fit for source in draws.sources for fit in source.fits):
            if reason := narrow_interval(fit, ages, ages + whole.book.end[solved]):
                warn(reason)
    every = np.full((len(_STATISTICS), 2, len(solved)), np.nan)
    every[:, :, solved] = spread * charged[solved] if solved.any() else np.nan
    found = estimates.columns(**{name: (value, error) for name, (value, error) in zip(_STATISTICS, every, strict=True)})
    frame = whole.frame.rename(columns={name: f"{name}_given" for name in ("net_premium", *found)})
    alone = losses[1:, :_DRAWS_FOR_ONE_MOVE].T
    shares = estimates.resampled(lambda each: estimates.ratio(each.var(axis=0), each.var(axis=0).sum()), alone)
    by_move = pd.DataFrame({"move": list(draws.by_move()), **estimates.columns(sd=estimates.sd(alone), share=shares)})
    return PremiumRisk(
        frame.assign(net_premium=charged, **found),
        by_move.sort_values("sd", ascending=False, kind="stable").reset_index(drop=True),
        losses[0],
        confidence,
        partial(rival_premiums, model, contract, whole.frame, basis),
    )


def _from_neighbours(whole: Valuation, rows: Integers, spread: Floats) -> Floats:
    """Each policy takes the `spread` of the nearest of the `rows`. The gap to the next nearest adds to its error."""
    from scipy.spatial import KDTree

    values = np.abs(whole.values[:, ~whole.is_premium])
    mix = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
    features = np.column_stack([likeness(whole.plan, whole.book)[0], whole.book.state, mix])
    apart = np.unique(features[rows].round(9), axis=0, return_index=True)[1]
    distance, nearest = KDTree(features[rows[apart]]).query(features, [1, 2])
    found, other = (spread[:, :, apart[each.clip(0, len(apart) - 1)]] for each in nearest.T)
    found[:, 1] = np.hypot(found[:, 1], (found[:, 0] - other[:, 0]) * (distance[:, 0] > 1e-8))
    return found


def _on_draws(valuation: Valuation, draws: Draws, confidence: float) -> tuple[Floats, Floats]:
    """[statistic, value or error, policy] relative to the premium, and [all moves or each, scenario] of losses."""
    book, scales, premium, values = valuation.book, valuation.scales, valuation.premium, valuation.values
    outgo = book.count[:, None] * values * np.where(valuation.is_premium, -premium[:, None], 1)
    losses = np.full((1 + len(draws.by_move()), draws.simulations), outgo.sum())
    if not draws.by_move() or not book.running.any():
        return np.array([[0.0, 0], [1, 0], [1, 0]])[:, :, None].repeat(len(book), axis=2), losses
    # Only a refund makes the premium matter. Nearly the same mix of benefits gives nearly the same relative change.
    refunded = premium * any(stream.of_premiums for stream in valuation.plan.streams)
    digits, most = 13 if len(book) <= _MOST_APART else 2, _TASK_VALUES // draws.simulations + 1
    first, kind, tasks = np.empty(0, np.int64), np.zeros(len(book), np.int64), []
    for part, (plan, rows) in enumerate(parts := parts_of(valuation)):
        ours, codes, _ = alike(plan, book.take(rows), scales[rows], refunded[rows], digits)
        for cohort in cohorts_of(plan, book.take(rows[ours])) if plan.needs_paths else [np.arange(len(ours))]:
            tasks += [(part, len(first) + cohort[start : start + most]) for start in range(0, len(cohort), most)]
        kind[rows], first = len(first) + codes, np.append(first, rows[ours])
    held = np.column_stack([np.bincount(kind, each) for each in outgo.T]).astype(float)
    amounts = scales[first], premium[first], values[first], held
    job = _PriceJob([plan for plan, _ in parts], book.take(first), *amounts, draws, draws.simulations, confidence)
    spread, lives = np.empty((len(_STATISTICS), 2, len(first))), [draws.simulations * _MOST] * len(tasks)
    for (_, rows), (found, changes) in with_progress(_price_task, tasks, job, lives, "Pricing draws"):
        spread[:, :, rows] = found
        losses += changes
    return spread[:, :, kind], losses


def _expected(plan: Plan, book: Book, draws: Draws | None, count: int) -> Floats:
    """[scenario, policy, stream]: values on the stepped engine, to which each draw is one more policy."""
    count = count if draws and draws.sources else 1
    plan = plan if work(plan, book, 0).max() <= _MOST_WORK_WITH_LINKS else without_links(plan)
    plan, lives, scheme = on_steps(plan, book.take(np.tile(np.arange(len(book)), count)))
    if draws:
        plan = replace(plan, model=draws.with_factors)
        lives = replace(lives, covariates=lives.covariates | {SCENARIO: np.arange(count).repeat(len(book))})
    found = np.empty((len(lives), len(plan.streams)))
    for (batch,) in make_batches([plan], lives, scheme):
        found[batch.rows] = batch.present_values()
    return found.reshape(count, len(book), -1)


def _price_task(job: _PriceJob, task: tuple[int, Integers]) -> tuple[Floats, Floats]:
    plan, rows = job.plans[task[0]], task[1]
    book, premium, scales = job.book.take(rows), job.premium[rows], job.scales[rows]
    is_premium, values = premium_streams(plan), job.values[rows]
    outgo = np.divide(job.held[rows], values, out=np.zeros(values.shape), where=values != 0)
    cohort = Cohort(plan, book, job.draws) if plan.needs_paths else None

    def measured(draws: Draws | None, count: int) -> Floats:
        """[values or their slopes against the premium, scenario, policy, stream], of use only as ratios."""
        found, factors = [], draws.on_amounts(plan)[0][:count] if draws else np.ones((1, len(is_premium)))
        if cohort is None:
            expected = _expected(plan, book, draws, count) * factors[:, None]
            return np.array([expected, 0 * expected])
        points = sobol_points(np.clip(_LIVES / len(job.book), _FEWEST, _MOST))
        for block in blocks(cohort, draws, range(count)):
            keys, moves = scenario_keys(0, 1).repeat(len(block)), cohort.hazards.drawn(draws, block)  # the same lives
            found.append(np.array(sampled(cohort, rows, scales, premium, keys, points, moves, factors[block])))
        return np.concatenate(found, axis=1)

    best = measured(None, 1)
    # The price itself is more exact than these values, so each draw only moves it.
    correction = np.divide(values, best[0, 0], out=0 * scales + plan.needs_paths, where=best[0, 0] != 0)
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
    # The k-th of n draws has k / (n + 1) below it. NumPy's default would make 200 draws cover 94%, not 95%.
    ends = [estimates.quantile(relative, (1 + side * job.confidence) / 2, "weibull") for side in (-1, 1)]
    return np.array([estimates.sd(relative), *ends]), changes
