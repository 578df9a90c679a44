"""Crude intensities: events over central exposure, with exact Poisson limits."""

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.experience.cells import AMOUNTS
from msmodel.model.rates import Floats


def poisson_interval(events: Floats, exposure: Floats, confidence: float = 0.95) -> tuple[Floats, Floats]:
    """Garwood's exact limits for events / exposure. In their gamma form they take fractional counts, and none."""
    from scipy.special import gammaincinv

    tail = (1 - confidence) / 2
    lower = np.where(events > 0, gammaincinv(events, tail), 0.0)
    return lower / exposure, gammaincinv(events + 1, 1 - tail) / exposure


def amount_columns(counts: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The columns of `AMOUNTS`. Without the squares, the amounts within each row can only be taken as equal."""
    if any(name not in counts or counts[name].isna().any() for name in AMOUNTS[:2]):
        raise InputError(
            'experience by amounts needs the columns events_amount and exposure_amount. Add amount = "sum_assured", '
            "or your own column, where the histories are read or split."
        )
    claimed, insured = counts[AMOUNTS[0]], counts[AMOUNTS[1]]
    if (squared := counts.get(AMOUNTS[2], pd.Series(np.nan, counts.index))).isna().any():
        warn(
            f"The counts have no {AMOUNTS[2]}, so the amounts within each row were taken as equal. As they vary, the "
            "limits by amounts are too narrow and the credibility too high."
        )
    return claimed, insured, squared.fillna(insured**2 / counts["exposure"]).fillna(0)


def crude_rates(counts: pd.DataFrame, *, amounts: bool = False) -> pd.DataFrame:
    """`counts` with the columns crude, lower and upper: an intensity a year and its 95% limits.

    All three are empty where there is no exposure. With `amounts`, each life is weighted by its amount, as in
    `actual_expected`.

    >>> import pandas as pd
    >>> crude_rates(pd.DataFrame({"events": [3], "exposure": [2000]})).round(5)
       events  exposure   crude    lower    upper
    0       3      2000  0.0015  0.00031  0.00438
    """
    events, exposure = counts["events"].to_numpy(dtype=float), counts["exposure"].to_numpy(dtype=float)
    if amounts:
        claimed, insured, squared = amount_columns(counts)
        size = squared / insured
        events, exposure = (claimed / size).to_numpy(), (insured / size).to_numpy()
    exposure = np.where(exposure > 0, exposure, np.nan)
    lower, upper = poisson_interval(events, exposure)
    return counts.assign(crude=events / exposure, lower=lower, upper=upper)
