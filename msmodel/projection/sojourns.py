"""Occupancy split by the time already spent in each state."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model import Model
from msmodel.model.fields import as_years
from msmodel.model.plan import Plan
from msmodel.model.policies import as_frame
from msmodel.projection.semimarkov import occupancy_by_sojourn
from msmodel.projection.tables import MOST_LISTED, as_step, by_policy, sum_profiles, totals


def project_sojourns(
    model: Model, policies: pd.DataFrame, years: float | str, bands: Sequence[float | str], *, step: float | str = 1
) -> pd.DataFrame:
    """As `project(...).occupancy`, with a row for each band of sojourn. The column `sojourn` is the band's start.

    The `policies` move by the `model` for `years` from today. `bands` are the sojourns at which to split, and `step` is
    the time between rows. Each period is a number of years, or text such as "13 weeks".

    >>> model, life = Model({"well -> sick": 0.1}), pd.DataFrame({"age": [40]})
    >>> project_sojourns(model, life, 1, ["6 months"]).tail(2).round(4).to_numpy().tolist()
    [[1, 1.0, 'sick', 0.0, 0.0464], [1, 1.0, 'sick', 0.5, 0.0488]]
    """
    starts, plan, step = np.unique([0.0, *map(as_years, bands)]), Plan(model), as_step(step)
    if len(starts) < 2 or as_years(years) == 0:
        raise InputError("give years above 0, and at least one sojourn above 0 at which to split.")
    if plan.needs_steps:
        raise InputError("occupancy can be split by one sojourn, but these rates read another duration. Use project.")
    book = plan.read(as_frame(policies), years=as_years(years))
    profiles, places = occupancy_by_sojourn(plan, book, starts[1:], step), np.repeat(model.states, len(starts)).tolist()
    if len(book) > MOST_LISTED:
        table = totals([sum_profiles(profiles, book)], places, step)
    else:
        table = by_policy(profiles, lambda each: {"probability": each.probability}, book, places, with_end=True)
    table.insert(3, "sojourn", np.resize(starts, len(table)))
    return table
