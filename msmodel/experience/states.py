"""Matching the states that a file writes to those of a study."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.files import name_key
from msmodel.files.numbers import NO_TEXT
from msmodel.model.moves import Move, parse_moves, state_index

Moves = Iterable[str | Move]
"""Text such as "healthy -> sick, dead", or pairs of states."""

CENSORED = r"(?i)cens(?:ored)?"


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


def spelt_as_known(stays: pd.DataFrame, known: Sequence[str]) -> pd.DataFrame:
    """Unchecked stays, with their states spelt as in `known`. Any other is no move's, so it would only censor."""
    spellings, respelt, strays = {name_key(state): state for state in known}, {}, {}
    for end in ("from", "to"):
        if end not in stays:
            raise InputError(f'the stays have no column "{end}". Add it, or use read_histories, which can do without.')
        if end == "from" and stays[end].isna().any():
            raise InputError('"from" is empty in some stays. Fill it in, or use read_histories to leave them out.')
        for name in stays[end].dropna().unique().tolist():
            if name not in known and name_key(name) in spellings:
                respelt[name] = spellings[name_key(name)]
            elif name not in known and not re.fullmatch(f"{CENSORED}||{NO_TEXT}", str(name).strip()):
                strays[str(name)] = end
    fix = "If it is another state, list them all in states=[...]."
    for name in strays:
        near = get_close_matches(name_key(name), spellings, n=1, cutoff=0.79)
        # ded and dead are one state, but not able and disabled, or those told apart by their ends: stage_1, stage_2.
        if near and abs(len(near[0]) - len(name)) < 2 and not _numbered(name_key(name), near[0]):
            raise InputError(f'{strays[name]} "{name}" is in no move. Did you mean "{spellings[near[0]]}"? {fix}')
    if strays:
        warn(
            f"No move names {', '.join(list(strays)[:10])}, so a stay that ends there was censored, and one spent "
            "there was left out. To confirm that, list all the states in states=[...]."
        )
    return (
        stays.assign(**{end: stays[end].astype(object).replace(respelt) for end in ("from", "to")})
        if respelt
        else stays
    )


def _numbered(first: str, second: str) -> bool:
    shared = min(len(first), len(second)) - 1
    return bool(re.search(r"\d", first + second)) or (shared > 3 and first[:shared] == second[:shared])
