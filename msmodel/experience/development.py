"""Grossing up recent claims for those that have happened but are not yet settled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.files.dates import as_date
from msmodel.model.fields import DAYS_IN_YEAR, as_years
from msmodel.model.rates import Floats


class SettlementPattern:
    """The share of claims settled within each delay, linear in between. A delay is years, or text such as "30 days".

    >>> pattern = SettlementPattern({"60 days": 0.25, "1 year": 1})
    >>> float(pattern.settled(days=30)), float(pattern.factor(days=30))
    (0.125, 8.0)
    """

    def __init__(self, shares: Mapping[Any, float]) -> None:
        points = {0.0: 0.0} | {round(as_years(delay) * DAYS_IN_YEAR, 9): share for delay, share in shares.items()}
        self.days, self.shares = np.array(sorted(points.items()), dtype=float).T
        if not (self.shares[0] >= 0 and (np.diff(self.shares) >= 0).all() and self.shares[-1] == 1):
            raise InputError(
                'the shares settled are cumulative: they must rise with the delay and end at 1, as in { "3 months" = '
                '0.5, "2 years" = 1 }.'
            )

    def settled(self, days: Any, earliest_days: Any = None) -> Floats:
        """The share settled of claims that happened `days` before the valuation date.

        Where a claim may have happened as long as `earliest_days` before, it is the mean of the shares at both ends.
        """
        latest = np.interp(days, self.days, self.shares)
        return latest if earliest_days is None else (latest + np.interp(earliest_days, self.days, self.shares)) / 2

    def factor(self, days: Any, earliest_days: Any = None) -> Floats:
        """How many claims each settled one stands for."""
        with np.errstate(divide="ignore"):
            return 1 / self.settled(days, earliest_days)


def develop(incidents: pd.DataFrame, pattern: SettlementPattern, valuation_date: Any) -> pd.DataFrame:
    """`incidents` with the columns `settled`, the share of its like that is known, and `events`, its developed count.

    An incident happened on its `date`, or between its `healthy_date` and that, if it has one. `pattern` says how
    fast claims settle, and `valuation_date` is the day on which they were extracted.

    >>> import pandas as pd
    >>> claims = pd.DataFrame({"date": pd.to_datetime(["2020-01-01", "2020-12-01"])})
    >>> develop(claims, SettlementPattern({"60 days": 0.5, "1 year": 1}), "2020-12-31")["events"].round(2).tolist()
    [1.0, 4.0]
    """
    valuation = pd.Timestamp(as_date(valuation_date))
    days = (valuation - incidents["date"]).dt.days
    if (days < 0).any():
        raise InputError(
            f"there is a claim on {incidents['date'].max():%Y-%m-%d}, after the valuation date {valuation:%Y-%m-%d}. "
            "Give the date on which the data was extracted."
        )
    earliest = (valuation - incidents["healthy_date"]).dt.days.fillna(days) if "healthy_date" in incidents else None
    return incidents.assign(settled=pattern.settled(days, earliest), events=pattern.factor(days, earliest))
