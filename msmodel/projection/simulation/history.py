"""A plan without the conditions that need a life's whole history, which the solvers of equations can then value."""

from dataclasses import replace
from typing import Any

import numpy as np

from msmodel.model.formula import Formula
from msmodel.model.plan import Plan, Stream


def without_history(plan: Plan) -> Plan:
    """A lifetime limit becomes a limit on each claim, and nothing is deducted for earlier claims.

    A refund is of the years for which premiums were due, so its value is still to be multiplied by the premium.
    """
    until = max((stream.until for stream in plan.streams if stream.benefit is None), default=0)

    def simple(stream: Stream) -> Stream:
        shape = stream.shape
        if stream.of_premiums:
            shape = Formula("amount * min(time, until)", {"amount": shape, "until": min(until, 1e3)})
        windows = tuple((low, min(high, low + stream.lifetime_limit)) for low, high in stream.windows)
        forgotten: dict[str, Any] = {
            "lifetime_limit": np.inf,
            "ends_policy": False,
            "of_premiums": False,
            "of_unused": None,
            "less": (),
        }
        return replace(stream, shape=shape, windows=windows, **forgotten)

    return replace(plan, streams=tuple(map(simple, plan.streams))) if plan.needs_paths else plan


def without_links(plan: Plan) -> Plan:
    """A relapse becomes a new claim, which leaves far fewer expanded states."""
    return replace(plan, claims=tuple(replace(claim, linked=0) for claim in plan.claims))
