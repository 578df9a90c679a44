"""Health expectancies: the years that a life can expect in each state, and its chance of ever being there."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.model.fields import as_years
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import as_frame
from msmodel.model.rates import Constant
from msmodel.projection.portfolio import present_values


def health_expectancies(
    model: Model,
    policies: pd.DataFrame,
    years: float | str | None = None,
    *,
    contract: Contract | None = None,
    basis: Basis | None = None,
) -> pd.DataFrame:
    """The years that each of the `policies` can expect in each state of the `model`, undiscounted.

    They run from today for `years`, or else to the end of the cover of `contract`, on the clock of any `basis`.
    Returns the columns policy, state, expected_years and ever: the probability of being in the state at some time,
    which is 1 for the present state.

    >>> model, life = Model({"well -> ill": 0.1, "ill -> dead": 0.5}), pd.DataFrame({"age": [40]})
    >>> health_expectancies(model, life, years=10).round(3).to_numpy().tolist()
    [[1, 'well', 6.321, 1.0], [1, 'ill', 1.084, 0.632], [1, 'dead', 2.595, 0.542]]
    """
    frame, one, states = as_frame(policies), Constant(1), range(len(model.states))
    if (years is None and contract is None and "term" not in frame) or (years is not None and as_years(years) == 0):
        raise InputError("say how far to look: give years above 0, a contract, or a term for each policy.")
    streams = [Stream(trigger, trigger, (state,), one, one) for trigger in ("while_in", "at_end") for state in states]
    undiscounted = Basis(interest=0) if basis is None else basis.model_copy(update={"interest": 0.0})
    plan = Plan(model, tuple(streams), undiscounted)
    book = plan.read(frame, contract, None if years is None else as_years(years))
    spent, ever = np.split(present_values(plan, book), 2, axis=1)
    for state in np.unique(plan.sources):
        # With the ways out closed, whoever has ever entered the state is still there at the end.
        closed = {move: 0 for move, source in zip(model.rates, plan.sources, strict=True) if source == state}
        trap = replace(plan, model=Model(model.rates | closed, model.states), streams=(streams[len(states) + state],))
        ever[:, state] = present_values(trap, book)[:, 0]
    keys = {"policy": np.repeat(book.ids, len(states)), "state": np.tile(np.array(model.states, object), len(book))}
    return pd.DataFrame(keys | {"expected_years": spent.ravel(), "ever": ever.ravel().clip(0, 1)})
