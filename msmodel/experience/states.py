"""Matching the states that a file writes to those of a study."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.files import name_key
from msmodel.model.moves import Move, parse_moves, state_index

Moves = Iterable[str | Move]
"""Text such as "healthy -> sick, dead", or pairs of states."""


def match_states(written: pd.Series, states: Sequence[str], labels: Mapping[Any, str] | None = None) -> pd.Series:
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


def as_moves(moves: Moves) -> tuple[Move, ...]:
    """Pairs of states, from pairs or from text such as "healthy -> sick, dead"."""
    found: list[Move] = []
    for each in [moves] if isinstance(moves, str) else moves:
        if not isinstance(each, str) and len(each) != 2:
            raise InputError(f'{each!r:.60} is no move. Write it as "healthy -> sick".')
        found += parse_moves(each) if isinstance(each, str) else [(each[0], each[1])]
    return tuple(dict.fromkeys(found))


def states_and_moves(states: Moves | None, moves: Moves | None) -> tuple[tuple[str, ...], tuple[Move, ...]]:
    """A reader's two arguments. The states are by default those of the moves, which may then come first."""
    given: list[Any] = [states] if isinstance(states, str) else list(states or ())
    if moves is None and all(not isinstance(each, str) or "->" in each for each in given):
        given, moves = [], given
    if not (pairs := as_moves(moves or ())):
        raise InputError('name the moves, as in moves=["healthy -> sick, dead", "sick -> dead"].')
    named = tuple(dict.fromkeys(state for move in pairs for state in move))
    for state in named if given else ():
        state_index(state, given)
    return tuple(given) or named, pairs
