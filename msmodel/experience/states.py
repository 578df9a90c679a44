"""Matching the states that a file writes to those of a study."""

from collections.abc import Mapping, Sequence

import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.files import name_key


def match_states(written: pd.Series, states: Sequence[str], labels: Mapping[str, str] | None = None) -> pd.Series:
    """Each cell's state, in any letter case or by `labels`, which maps the file's codes to states. Others are NaN."""
    spellings = {name_key(state): state for state in states}
    for label, state in (labels or {}).items():
        if state and state not in states:
            raise InputError(f'labels gives "{label}" the state "{state}", which is unknown. {suggest(state, states)}')
        spellings[name_key(label)] = state
    exact = {state: state for state in states if state not in (labels or {})}
    codes, distinct = pd.factorize(written)
    found = pd.array([exact.get(name, spellings.get(name_key(name))) for name in distinct], dtype=written.dtype)
    return pd.Series(found.take(codes), written.index, name=written.name)
