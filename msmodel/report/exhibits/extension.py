"""How much of a price rests on rates that are extended to ages with no data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.graduation import Fit
from msmodel.model import Basis, Contract, Model, Rate, RateTable
from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import CLOCKS, innermost
from msmodel.pricing import key_rates
from msmodel.report.display import Exhibit

_WORTH_SAYING, _WORTH_A_WARNING = 0.005, 0.2


def extended_rates(model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis) -> Exhibit:
    """The share of each policy's key rates, taken without their signs, that lies beyond the ages of a fit or a table.

    A large share gives a warning.
    """
    out = Exhibit()
    parts = {move: [part for _, part in innermost(rate, move) if _ends(part)] for move, rate in model.rates.items()}
    if not (ends := {age for each in parts.values() for part in each for age in _ends(part)}):
        return out
    edges = np.unique([0, *(age for age in ends if 0 < age < 2 * MAX_YEARS), 2 * MAX_YEARS])
    table = None
    with suppress(InputError):
        table = key_rates(model, contract, policies, basis, edges).table
    if table is None:
        warn("Some rates may be extended past their data, and this contract has no key rates to weigh that.")
        return out
    lives = policies.set_index("policy").drop(columns=list(CLOCKS), errors="ignore").to_dict("index")
    moves, middles = (
        table["from"] + " -> " + table["to"],
        table["age"] + np.diff(edges)[edges.searchsorted(table["age"])] / 2,
    )
    beyond = np.array(
        [
            any(_outside(part, age, lives[policy]) for part in parts[move])
            for policy, move, age in zip(table["policy"], moves, middles, strict=True)
        ],
        dtype=bool,
    )
    size = table["reserve_change"].abs()
    shares = ((size * beyond).groupby(table["policy"]).sum() / size.groupby(table["policy"]).sum()).fillna(0)
    if not shares.max() >= _WORTH_SAYING:
        return out
    by_move = size[beyond].groupby(moves[beyond]).sum()
    chief = table[beyond & (moves == by_move.idxmax())]
    age = chief["age"].iloc[chief["reserve_change"].abs().argmax()]
    low, high = f"{shares.min():.0%}", f"{shares.max():.0%}"
    text = (
        f"{high if low == high else f'From {low} to {high}'} of a policy's sensitivity to its rates lies at ages "
        f"beyond their data, in {(by_move > 0).sum()} of its moves. "
        f"The chief is {by_move.idxmax()}, {f'above age {age:g}' if age else f'below age {edges[1]:g}'}."
    )
    out.say("{text}", text=text, front="What drives the price")
    if shares.max() >= _WORTH_A_WARNING:
        warn(f"Much of the price rests on rates that are extended past their data. {text} Test other extensions.")
    return out


def _ends(rate: Rate) -> list[float]:
    """The ages at which the data of an extended rate starts or stops."""
    if isinstance(rate, Fit) and rate.extend:
        return [float(age) for group in rate.groups for age in group.curve.spans["age"].ravel()]
    if isinstance(rate, RateTable) and "age" in rate.extended:
        return [float(age) for age in rate.breaks("age")[[0, -1]]]
    return []


def _outside(rate: Rate, age: float, life: Mapping[Any, Any]) -> bool:
    if isinstance(rate, Fit):
        return bool(rate.extended(age=age, **{name: life[name] for name in rate.by if name in life}))
    first, last = _ends(rate)
    return not first <= age <= last
