"""Actual results, set beside the limits that the simulated ones give."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.model.rates import Floats
from msmodel.risk import estimates

MONITORED = {"paid_claims": 1, "incurred_claims": 1, "loss_ratio": 1, "profit": -1, "profit_ratio": -1}
"""What can be set beside actual results, and the direction in which each is bad."""


def check_actual(actual: pd.DataFrame, period: str, count: int) -> None:
    """Refuse results that cannot be set beside a run of `count` periods."""
    names = [name for name in MONITORED if name in actual]
    if "period" not in actual or not names or actual.empty:
        raise InputError(f'actual results need rows, a column "period" and one of: {", ".join(MONITORED)}.')
    if unused := [str(name) for name in actual.columns if name not in ("period", *names)]:
        warn(f"The monitor has no limits for {', '.join(unused)}. It has them for {', '.join(MONITORED)}.")
    if (wrong := ~actual["period"].isin(range(1, count + 1)) | actual["period"].duplicated()).any():
        raise InputError(
            f"row {wrong.idxmax()}: each period is listed once, as a whole number of {period}s from 1 to {count}."
        )


def compare_actual(actual: pd.DataFrame, lines: Mapping[str, Floats], confidence: float) -> pd.DataFrame:
    periods, frames = np.arange(1, lines["profit"].shape[1] + 1), []
    for name in (name for name in MONITORED if name in actual):
        values, sign = lines[name], MONITORED[name]
        limit = estimates.resampled(partial(_limit, sign * estimates.normal_quantile(confidence)), values)
        seen = actual.set_index("period")[name].reindex(periods).to_numpy(float)
        breaches = sign * (np.vstack([seen, values]) - limit[0]) > 1e-9 * np.abs(limit[0])
        pairs = np.column_stack([np.zeros(len(breaches), bool), breaches[:, 1:] & breaches[:, :-1]])
        columns = {"item": name, "period": periods, "actual": seen}
        columns |= estimates.columns(expected=estimates.mean(values), limit=limit)
        columns |= {"breach": breaches[0], "two_in_a_row": pairs[0]}
        frames.append(pd.DataFrame(columns | estimates.columns(false_alarm=estimates.mean(pairs[1:].astype(float)))))
    return pd.concat(frames).dropna(subset="actual").reset_index(drop=True)


def _limit(deviations: float, values: Floats) -> Floats:
    return values.mean(axis=0) + deviations * values.std(axis=0, ddof=1)
