"""States and moves as positions in a matrix, and the names that a file gives them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import suggest
from msmodel.experience.states import Moves, match_states
from msmodel.files import require
from msmodel.model.moves import Move, check_states, expand_moves, move_name, parse_moves
from msmodel.model.rates import Floats, Integers

__all__ = ["Moves", "StateSpace", "move_list", "positions", "reachable"]


@dataclass(frozen=True)
class StateSpace:
    states: tuple[str, ...]
    moves: tuple[Move, ...]

    @classmethod
    def of(cls, moves: Moves, states: Sequence[str] | None = None) -> "StateSpace":
        keys = [each if isinstance(each, str) else move_name(*each) for each in move_list(moves)]
        if states is None:
            states = list(dict.fromkeys(state for key in keys for move in parse_moves(key) for state in move))
        check_states(states)
        return cls(tuple(states), tuple(expand_moves(keys, states)))

    @cached_property
    def sources(self) -> Integers:
        return np.array([self.states.index(source) for source, _ in self.moves], dtype=np.int64)

    @cached_property
    def targets(self) -> Integers:
        return np.array([self.states.index(target) for _, target in self.moves], dtype=np.int64)

    @cached_property
    def allowed(self) -> NDArray[np.bool_]:
        allowed = np.zeros((len(self.states),) * 2, bool)
        allowed[self.sources, self.targets] = True
        return allowed

    @property
    def live(self) -> NDArray[np.bool_]:
        """Which states can be left."""
        return np.asarray(self.allowed.any(axis=1))

    @cached_property
    def depth(self) -> int:
        """The most moves that a life can need to get from one state to another."""
        reach, depth = np.eye(len(self.states), dtype=bool), 0
        while ((further := reach | reach @ self.allowed) != reach).any():
            reach, depth = further, depth + 1
        return depth

    def generator(self, intensities: Floats) -> Floats:
        """The generators of intensities whose last axis runs over the moves."""
        size = len(self.states)
        matrix = np.zeros((*intensities.shape[:-1], size, size))
        matrix[..., self.sources, self.targets] = intensities
        matrix[..., range(size), range(size)] = -matrix.sum(axis=-1)
        return matrix

    def labelled(self, matrix: Floats) -> pd.DataFrame:
        return pd.DataFrame(matrix, pd.Index(self.states, name="from"), pd.Index(self.states, name="to"))


def move_list(moves: Moves) -> list[str | Move]:
    """One text, such as "healthy -> sick, dead", may stand for the list."""
    return [moves] if isinstance(moves, str) else list(moves)


def reachable(allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether some path, of no moves or more, leads from each row's state to each column's."""
    reach = allowed | np.eye(len(allowed), dtype=bool)
    for _ in range(len(allowed).bit_length()):
        reach = reach @ reach
    return reach


def positions(written: pd.Series, names: Sequence[str], file: str) -> Integers:
    """Where each written state stands in `names`, whatever its letter case and spacing."""
    codes, distinct = pd.factorize(written, use_na_sentinel=False)
    found = pd.Index(names).get_indexer(match_states(pd.Series(list(map(str, distinct))), names))
    for first in np.flatnonzero(found < 0):
        problem = f'{written.name} "{{}}" names no state of this study. {suggest(distinct[first], names)}'
        require(file, pd.Series(codes != first, written.index), problem, written)
    return np.asarray(found, dtype=np.int64)[codes]
