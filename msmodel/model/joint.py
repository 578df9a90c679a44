"""Two lives as one model, whose states are pairs such as "alive & dead"."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from msmodel.errors import InputError, located, suggest
from msmodel.model.model import Model
from msmodel.model.moves import AND, Move, move_name, parse_moves
from msmodel.model.rates import DURATIONS, FROM_TODAY, Floats, Points, Rate

OTHER = "other"
"""The variable that holds the state of the other life."""

FIRST, SECOND, BOTH = range(3)
"""Who makes a move of the pair."""

_SHARED = ("time", "year", "term", FROM_TODAY)
_AGES = ("age", "issue_age")


def joint_model(first: Model, second: Model | None = None, shock: Mapping[str, Any] | None = None) -> Model:
    """The model whose states are pairs of those of the `first` life and the `second`, which by default is like it.

    A rate may read `other`, the other life's state. Its `sojourn` is its own life's, which the other's moves do not
    restart. `shock` gives the rates of moves that both lives make at once. Policies give the second life's age and
    covariates with the suffix _2, as in `age_2` and `sex_2`, and today's sojourns as `sojourn_1` and `sojourn_2`.

    >>> life = Model({"alive -> dead": 'where(other == "dead", 0.03, 0.02)'})
    >>> joint_model(life, shock={"alive -> dead": 0.001}).generator().loc["alive & alive"].round(3).tolist()
    [-0.041, 0.02, 0.02, 0.001]
    """
    second = second or first
    if "age_gap" in second.variables:
        raise InputError('in its own rates, each life calls its age "age". Only amounts and shocks can read age_2.')
    states, moves = joint_states(first.states, second.states), {}
    for life, (model, partner) in enumerate(((first, second), (second, first))):
        for (move, rate), other in product(zip(model.moves, model.rates.values(), strict=True), partner.states):
            moves[move_name(*_paired(move, other, life))] = _OneLife(rate, other, life == 1)
    for key, rate in (shock or {}).items():
        with located("shock"):
            moves.update({move_name(*move): rate for move in shock_moves(key, states)})
    return Model(moves, states)


def joint_states(first: Sequence[str], second: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{one}{AND}{two}" for one, two in product(first, second))


def shock_moves(key: str, states: Sequence[str]) -> list[Move]:
    """From "a -> b", which both lives make, or from a move between pairs."""
    moves = []
    for move in parse_moves(key):
        source, target = (name if AND in name else f"{name}{AND}{name}" for name in move)
        for name in (source, target):
            if name not in states:
                raise InputError(f'"{name}" names no pair of states. {suggest(name, states)}')
        if any(before == after for before, after in zip(source.split(AND), target.split(AND), strict=True)):
            raise InputError(f'in "{key}" only one life moves. A shock moves both.')
        moves.append((source, target))
    return moves


def movers(states: Sequence[str], moves: Sequence[Move]) -> list[int] | None:
    """FIRST, SECOND or BOTH for each move, or None unless the states are every pair of two lives' states."""
    pairs = [state.split(AND) for state in states]
    if any(len(pair) != 2 for pair in pairs) or len({a for a, _ in pairs}) * len({b for _, b in pairs}) != len(pairs):
        return None
    changed = [[own_move(move, life) is not None for life in (FIRST, SECOND)] for move in moves]
    return [BOTH if all(each) else each.index(True) for each in changed]


def own_move(move: Move, life: int) -> Move | None:
    """One life's part in a move of the pair, if it has any."""
    source, target = (state.split(AND)[life] for state in move)
    return None if source == target else (source, target)


def own_moves(chosen: Collection[Move], states: Sequence[str], moves: Sequence[Move], both: bool) -> set[str]:
    """The names of the moves in which the first life, or either if `both`, makes one of `chosen` on its own."""
    lives = (FIRST, SECOND) if both else (FIRST,)
    return {
        move_name(*move)
        for move, life in zip(moves, movers(states, moves) or [BOTH] * len(moves), strict=True)
        if move in chosen or (life in lives and own_move(move, life) in chosen)
    }


def _paired(move: Move, other: str, life: int) -> list[str]:
    return [f"{other}{AND}{state}" if life else f"{state}{AND}{other}" for state in move]


class _OneLife(Rate):
    """One life's rate, read from the variables of the pair."""

    def __init__(self, rate: Rate, other: str, is_second: bool, age_gap: float | None = None) -> None:
        self.rate, self.other, self.is_second, self.age_gap = rate, other, is_second, age_gap
        self._names = {
            name: f"{name}_2" if is_second and name not in _SHARED + _AGES else name
            for name in rate.variables - {OTHER}
        }
        self._sojourn = "sojourn_2" if is_second else "sojourn_1"
        if "sojourn" in self._names:
            self._names["sojourn"] = self._sojourn
        self._shifted = is_second and not rate.variables.isdisjoint(_AGES)
        self.variables = frozenset([*self._names.values(), *(["age_gap"] if self._shifted and age_gap is None else [])])

    def evaluate(self, at: Points) -> Floats:
        own = {name: at[source] for name, source in self._names.items()}
        for name in own.keys() & _AGES if self._shifted else ():
            own[name] = own[name] + (at["age_gap"] if self.age_gap is None else self.age_gap)
        return self.rate.evaluate({**own, OTHER: np.array(self.other, dtype=object)})

    def breaks(self, clock: str) -> Floats:
        if self._shifted and clock in _AGES:
            return np.empty(0) if self.age_gap is None else self.rate.breaks(clock) - self.age_gap
        if clock in DURATIONS:
            return self.rate.breaks("sojourn") if clock == self._sojourn else np.empty(0)
        return self.rate.breaks(clock)

    def level(self, variable: str) -> bool:
        if variable not in self.variables:
            return True
        if self._shifted and self.age_gap is None and variable in (*_AGES, "age_gap"):
            return False  # Its breaks differ from couple to couple.
        return all(self.rate.level(name) for name, source in self._names.items() if source == variable)

    def guards(self) -> list[Rate]:
        guards = self.rate.guards()
        if self._shifted and self.age_gap is None:
            guards = guards + [_Band(name, edges) for name in _AGES if len(edges := self.rate.breaks(name))]
        return [_OneLife(guard, self.other, self.is_second, self.age_gap) for guard in guards]

    def given(self, covariates: Points) -> Rate:
        own = {
            name: covariates[source]
            for name, source in self._names.items()
            if source in covariates and name not in _AGES
        }
        return _OneLife(self.rate.given(own), self.other, self.is_second, covariates.get("age_gap", self.age_gap))

    def parts(self) -> dict[str, Rate]:
        return {"": self.rate}

    def mapped(self, change: Callable[[Rate], Rate]) -> Rate:
        return _OneLife(self.rate.mapped(change), self.other, self.is_second, self.age_gap)

    def _scaled(self, factor: float, ages: tuple[float, float] | None) -> Rate:
        return _OneLife(self.rate._scaled(factor, ages), self.other, self.is_second, self.age_gap)

    def describe(self) -> str:
        return f"{self.rate.describe()}, for the {'second' if self.is_second else 'first'} life"


class _Band(Rate):
    def __init__(self, variable: str, edges: Floats) -> None:
        self.variable, self.edges, self.variables = variable, edges, frozenset([variable])

    def evaluate(self, at: Points) -> Floats:
        return np.asarray(np.searchsorted(self.edges, at[self.variable], side="right"), float)

    def describe(self) -> str:
        return f"the band of {self.variable}"
