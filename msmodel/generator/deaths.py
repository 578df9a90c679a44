"""The mortality of healthy lives, from that of a whole population and its causes of death."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodel.errors import InputError


def dash_grimshaw(
    mortality: ArrayLike,
    share: ArrayLike,
    *,
    covered: ArrayLike | None = None,
    survivors: ArrayLike | None = None,
    prevalence: ArrayLike | None = None,
) -> pd.DataFrame:
    """Split `mortality` by Dash and Grimshaw's method, given the `share` of deaths that are due to the illnesses.

    It assumes that healthy and ill lives die of other causes alike. That rate is the column `healthy`, and `illness`
    is the rest. The results are in the unit of `mortality`, and a Series lends them its index.

    `covered`, the share of all deaths that are due to some of the illnesses, splits `illness` into `covered` and
    `other`. `survivors`, the share of those who die of a covered illness that first outlive its early stage, splits
    that again into `early` and `late`. All of these are deaths per life of the whole population, so none is the
    mortality of an ill life. For that give `prevalence`, the share of lives that are ill: it adds `ill`.

    >>> dash_grimshaw([0.01], [0.6], prevalence=[0.05]).round(4).to_dict("records")
    [{'healthy': 0.004, 'illness': 0.006, 'ill': 0.124}]
    """
    inputs = _aligned(mortality=mortality, share=share, covered=covered, survivors=survivors, prevalence=prevalence)
    _require(inputs["mortality"], inputs["mortality"].between(0, np.inf, inclusive="left"), "It must be 0 or more.")
    for name in inputs.columns.drop("mortality"):
        _require(inputs[name], inputs[name].between(0, 1), "A share lies between 0 and 1: write 55% as 0.55.")
    total = inputs["mortality"]
    split = pd.DataFrame({"healthy": total * (1 - inputs["share"]), "illness": total * inputs["share"]})
    if covered is not None:
        _require(inputs["covered"], inputs["covered"] <= inputs["share"], "It is a part of share, so cannot exceed it.")
        split["covered"] = total * inputs["covered"]
        split["other"] = split["illness"] - split["covered"]
    if survivors is not None:
        deaths = split.get("covered", split["illness"])
        split["early"], split["late"] = deaths * (1 - inputs["survivors"]), deaths * inputs["survivors"]
    if prevalence is not None:
        _require(inputs["prevalence"], inputs["prevalence"] > 0, "With no ill lives, they have no mortality.")
        split["ill"] = split["healthy"] + split["illness"] / inputs["prevalence"]
    return split


def _aligned(**given: ArrayLike | None) -> pd.DataFrame:
    columns = {name: values for name, values in given.items() if values is not None}
    try:
        return pd.DataFrame([columns] if all(np.ndim(each) == 0 for each in columns.values()) else columns, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{', '.join(columns)} should each be a number, or numbers for the same ages.") from None


def _require(values: pd.Series, holds: pd.Series, fix: str) -> None:
    if not holds.all():
        value, place = values[~holds].iloc[0], f"{values.index.name or 'position'} {holds.idxmin()}"
        raise InputError(f"{values.name} is {'missing' if np.isnan(value) else format(value, 'g')} at {place}. {fix}")
