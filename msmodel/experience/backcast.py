"""Exposure for early years of which only the number of joiners is known."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn


def in_force(joiners: Mapping[int, float] | pd.Series, lapses: Sequence[float] | pd.Series) -> pd.DataFrame:
    """The size of a portfolio in each calendar year, from its `joiners` and its `lapses` by policy year.

    Joiners count in full in the year that they join. The last lapse probability holds for all later policy years.

    >>> in_force({2000: 100, 2001: 50}, [0.2])["in_force"].tolist()
    [100.0, 130.0]
    """
    new, rates = pd.Series(joiners, dtype=float).sort_index(), np.asarray(lapses, dtype=float)
    if new.empty or not (new >= 0).all():
        raise InputError("joiners needs a number of 0 or more for each year, as in { 1994 = 62719, 1995 = 70941 }.")
    if missing := sorted(set(range(int(new.index[0]), int(new.index[-1]))) - set(new.index)):
        raise InputError(f"joiners has no entry for {missing[0]}. Write 0 if nobody joined.")
    if not len(rates) or not ((rates >= 0) & (rates <= 1)).all():
        raise InputError("lapses needs a probability from 0 to 1 for each policy year, as in [0.2, 0.15].")
    staying = np.cumprod(np.r_[1, 1 - rates[np.minimum(np.arange(len(new) - 1), len(rates) - 1)]])
    size, joined = np.convolve(new, staying)[: len(new)], new.cumsum().to_numpy()
    columns = {"joiners": new.to_numpy(), "cumulative_joiners": joined, "cumulative_lapses": joined - size}
    return pd.DataFrame({"year": new.index.astype(int), **columns, "in_force": size})


def exposure_shares(known: pd.DataFrame, years: Iterable[int] = ()) -> pd.DataFrame:
    """Each group's share of each year's exposure: as in `known`, and on a straight-line trend for other `years`.

    `known` has the columns year and exposure. All its others, such as age, label the groups. A trend stops at zero.

    >>> import pandas as pd
    >>> known = pd.DataFrame({"age": [30, 40, 30, 40], "year": [2001, 2001, 2002, 2002], "exposure": [6, 4, 5, 5]})
    >>> exposure_shares(known, [2000]).query("year == 2000")["share"].round(2).tolist()
    [0.7, 0.3]
    """
    groups = [name for name in known.columns if name not in ("year", "exposure")]
    table = known.groupby([*groups, "year"], sort=False, dropna=False)["exposure"].sum().unstack("year", fill_value=0)
    if not (table.sum() > 0).all():
        raise InputError(f"the year {table.sum().idxmin():g} has no exposure to take shares of. Remove its rows.")
    shares = table / table.sum()
    if others := [year for year in years if year not in shares.columns]:
        seen = shares.columns.to_numpy(dtype=float)
        line = np.polynomial.polynomial.polyfit(seen - seen.mean(), shares.to_numpy().T, min(1, len(seen) - 1))
        trend = np.polynomial.polynomial.polyval(np.array(others) - seen.mean(), line)
        if (trend < -1e-12).any():
            warn("The trend in the mix of exposure runs below zero for some ages and years. Those were given none.")
        trend = trend.clip(0)
        shares[others] = trend / trend.sum(axis=0)
    return shares.sort_index(axis=1).stack().rename("share").reset_index()


def backcast(known: pd.DataFrame, sizes: pd.DataFrame, share: float | None = None) -> pd.DataFrame:
    """`known` exposure, and an estimate for each other year of `sizes`, which comes from `in_force`.

    `share` is the years of exposure for each policy in force: below 1 if the data covers part of the portfolio. By
    default it is the ratio in the years that have both. The column `estimated` marks the rows added.

    >>> import pandas as pd
    >>> known = pd.DataFrame({"age": [40], "year": [2001], "exposure": [65]})
    >>> backcast(known, in_force({2000: 100, 2001: 50}, [0.2]))["exposure"].tolist()
    [50.0, 65.0]
    """
    totals, size = known.groupby("year")["exposure"].sum(), sizes.set_index("year")["in_force"]
    if share is None:
        if (both := totals.index.intersection(size.index)).empty:
            raise InputError("no year has both joiners and known exposure to compare. Add one, or give share.")
        share = totals[both].sum() / size[both].sum()
    table = exposure_shares(known, size.index)
    estimated = ~table["year"].isin(totals.index)
    yearly = table["year"].map(totals.combine_first(share * size))
    return table.assign(exposure=table["share"] * yearly, estimated=estimated).drop(columns="share")


def central_exposure(in_force_exposure: pd.Series, exits: pd.Series) -> pd.Series:
    """`in_force_exposure`, which counted every life for a whole year, less half a year for each of the `exits`.

    >>> import pandas as pd
    >>> central_exposure(pd.Series([1000]), pd.Series([10])).tolist()
    [995.0]
    """
    return in_force_exposure - exits / 2
