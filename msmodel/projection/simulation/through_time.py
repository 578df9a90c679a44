"""Occupancy and the moments of later payments in each state, measured on simulated lives."""

from collections.abc import Iterator

import numpy as np

from msmodel.engine.compiled import threaded
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.simulation.amounts import payment_times
from msmodel.projection.simulation.cohorts import Cohort, scenario_keys
from msmodel.projection.simulation.prices import alike, premium_streams
from msmodel.projection.timeline import Profile, Timeline, members

_LIVES = 1 << 17
_FEWEST, _MOST = 1 << 4, 1 << 14  # for one policy
_BATCH_NUMBERS = 1e6


def profiles(
    plan: Plan, book: Book, weights: Floats, order: int, step: float, pooled: bool = False
) -> Iterator[Profile]:
    """A state's moments are over all the histories that lead to it, and NaN where no simulated life is in it."""
    is_premium = premium_streams(plan)
    if weights.shape[1] != len(plan.streams):
        weights = plan.scales(book)
    # Premiums count against the loss, but a refund must see them as paid.
    sign = np.where(is_premium & (weights < 0).any(axis=0), -1.0, 1.0)
    amounts = weights * sign
    first, kind, size = alike(plan, book, np.where(is_premium, 0, amounts), amounts[:, is_premium].sum(axis=1))
    keys = scenario_keys(0, int(np.clip(_LIVES / len(first), _FEWEST, _MOST)))
    states = len(plan.model.states)

    def profile(rows: Integers) -> Profile:
        life, line = book.take(rows[:1]), Timeline.of(book.take(rows), step)
        cohort, times = Cohort(plan, life), line.table()[0]
        edges = np.searchsorted(cohort.grid.edges, times - SAME_TIME)
        if (np.abs(cohort.grid.edges[edges] - times) > SAME_TIME).any():
            raise InputError(f"simulated results stand at whole months or steps, so step cannot be {step:.4g} years.")
        worth = sign[:, None] * plan.basis.discount(payment_times(plan, cohort.grid) - times[0])
        lives = cohort.lives(rows[:1], np.ones(1), amounts[rows[:1]])
        sums = np.zeros((4, len(times), states))
        for some in np.array_split(keys, int(len(keys) * cohort.steps * (states + len(sign)) / _BATCH_NUMBERS) + 1):
            totals = cohort.run(lives, some, cash=True, occupancy=True)
            later = np.cumsum(np.einsum("lks,ks->ls", totals.cash, worth)[:, ::-1], axis=1)[:, ::-1]
            loss, present = later[:, edges] / cohort.grid.discount[edges], totals.occupancy[:, :, edges]
            sums += [np.einsum("lit,lt->ti", present, loss**power) for power in range(4)]
        mean, square, cube = sums[1:] / np.where(sums[0] > 0, sums[0], np.inf if pooled else np.nan)
        moments = np.array([mean, np.maximum(square - mean**2, 0), cube - 3 * mean * square + 2 * mean**3])[:order]
        relative = (size[rows] / size[rows[0]])[:, None, None] ** np.arange(1, order + 1)[:, None, None, None]
        probability = np.broadcast_to(sums[0] / len(keys), (len(rows), *sums[0].shape))
        return Profile(rows, line, probability, moments[:, None] * relative, lives=len(keys))

    return threaded(profile, members(kind))
