"""Simulated payments and lives by the periods of a stepped clock. Period 0 is today, and period k is the k-th step."""

from typing import NamedTuple

import numpy as np

from msmodel.engine.scenarios import ScenarioTotals
from msmodel.model.rates import Floats
from msmodel.projection.simulation.amounts import payment_times
from msmodel.projection.simulation.cohorts import Cohort


class PeriodTotals(NamedTuple):
    paid: Floats  # [scenario, stream, period]
    dates: Floats  # [stream, period]: when that is paid, since issue
    lives: Floats  # [scenario, period, state], as the period ends


def by_period(cohort: Cohort, totals: ScenarioTotals) -> PeriodTotals:
    """From a run with cash and occupancy."""
    edges, times = cohort.grid.edges[:-1], payment_times(cohort.plan, cohort.grid)
    paid, dates = np.zeros(totals.cash.shape), np.tile(edges, (len(times), 1))
    for k, stream in enumerate(cohort.plan.streams):
        cash = totals.cash[:, k]
        if stream.arrears or stream.trigger == "at_end":  # These belong to the period that they close.
            paid[:, k] = cash
        elif stream.survival and not stream.backdated and cohort.steps > 1:  # It is paid as the next period opens.
            paid[:, k, 2:], dates[k, 2:] = cash[:, :-2], edges[1:-1]
            paid[:, k, -1] += cash[:, -2]
        else:
            paid[:, k, 1:], dates[k, 1:] = cash[:, :-1], times[k, :-1]
    return PeriodTotals(paid, dates, totals.occupancy.transpose(0, 2, 1))
