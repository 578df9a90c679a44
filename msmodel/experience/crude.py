"""Crude intensities: events over central exposure, with exact Poisson limits."""

import numpy as np
import pandas as pd

from msmodel.model.rates import Floats


def poisson_interval(events: Floats, exposure: Floats, confidence: float = 0.95) -> tuple[Floats, Floats]:
    """Garwood's exact limits for events / exposure. In their gamma form they take fractional counts, and none."""
    from scipy.special import gammaincinv

    tail = (1 - confidence) / 2
    lower = np.where(events > 0, gammaincinv(events, tail), 0.0)
    return lower / exposure, gammaincinv(events + 1, 1 - tail) / exposure


def crude_rates(counts: pd.DataFrame) -> pd.DataFrame:
    """`counts` with the columns crude, lower and upper: an intensity a year and its 95% limits.

    All three are empty where there is no exposure.

    >>> crude_rates(pd.DataFrame({"events": [3], "exposure": [2000]})).round(5)
       events  exposure   crude    lower    upper
    0       3      2000  0.0015  0.00031  0.00438
    """
    events, exposure = counts["events"].to_numpy(dtype=float), counts["exposure"].to_numpy(dtype=float)
    exposure = np.where(exposure > 0, exposure, np.nan)
    lower, upper = poisson_interval(events, exposure)
    return counts.assign(crude=events / exposure, lower=lower, upper=upper)
