"""A table of transition matrices by age and covariates, as generators and as crude rates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.experience.display import Displayed
from msmodel.files import require
from msmodel.generator.embedding import REPAIRS, Embedding, Repair, embed
from msmodel.generator.space import Moves, StateSpace, positions
from msmodel.generator.tables import groups_of, require_ages, require_columns
from msmodel.graduation.cells import group_name
from msmodel.model.fields import as_years

COLUMNS = ("age", "from", "to", "probability")


@dataclass(frozen=True, eq=False, repr=False)
class Matrices(Displayed):
    """One `Embedding` for each of `keys`: a matrix's covariates and starting age. `embed_matrices` makes it."""

    keys: tuple[dict[str, Any], ...]
    embeddings: tuple[Embedding, ...]
    space: StateSpace
    floor: float

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Embedding]]:
        return zip(self.keys, self.embeddings, strict=True)

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Each move's intensity from `age` for `width` years, as `graduate` takes it."""
        rows = [
            {"from": source, "to": target, **key, "width": each.period, "rate": each.generator.at[source, target]}
            for key, each in self
            for source, target in self.space.moves
        ]
        return pd.DataFrame(rows)

    @property
    def summary(self) -> pd.DataFrame:
        """For each matrix: its least eigenvalue, the cells of its logarithm at fault, and the size of its repair."""
        rows = [
            {
                **key,
                "least_eigenvalue": each.eigenvalues["real"].min(),
                "has_logarithm": each.logarithm is not None,
                "faults": len(each.faults),
                "distance": each.distance,
                "largest_gap": each.residual.abs().max(axis=None),
            }
            for key, each in self
        ]
        return pd.DataFrame(rows)

    def describe(self) -> str:
        repaired = sum(bool(each.faults) for each in self.embeddings)
        return f"Generators for {len(self.embeddings):,} transition matrices, of which {repaired:,} needed a repair."

    def _shown(self) -> pd.DataFrame:
        return self.summary

    def compare_repairs(self) -> pd.DataFrame:
        """The size of each repair, for each matrix that has a logarithm to repair."""

        def distance(each: Embedding, repair: Repair) -> float:
            if repair != each.repair:
                each = embed(each.matrix, each.period, repair=repair, moves=self.space.moves, floor=self.floor)
            return each.distance

        repairs = [repair for repair in REPAIRS if repair != "none"]
        rows = [
            [*key.values(), *(distance(each, repair) for repair in repairs)]
            for key, each in self
            if each.logarithm is not None
        ]
        return pd.DataFrame(rows, columns=[*self.keys[0], *repairs])


def embed_matrices(
    table: pd.DataFrame,
    moves: Moves,
    period: float | str = 1,
    *,
    states: Sequence[str] | None = None,
    repair: Repair = "constrained",
    floor: float = 0,
    name: str = "matrices",
) -> Matrices:
    """`embed` each matrix of a table with the columns age (at the start), from, to, probability, and any covariates.

    A cell with no row is 0, and a state that the moves never leave needs no rows. Messages give `name` and the index.
    `moves`, `period`, `repair` and `floor` are as in `embed`, and `states` are by default those of the moves. The
    result has the intensities as `rates`, and a `summary` of the repairs.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"age": 60, "from": "alive", "to": ["alive", "dead"], "probability": [0.9, 0.1]})
    >>> embed_matrices(table, "alive -> dead").rates.rate.round(4).tolist()
    [0.1054]
    """
    space = StateSpace.of(moves, states)
    require_columns(table, COLUMNS, name)
    require_ages(table["age"], name)
    require(name, table["probability"].notna(), "probability is empty. Write 0 if the move cannot happen.")
    problem = "probability is {}, but must lie from 0 to 1. Write 5% as 0.05."
    require(name, table["probability"].between(-1e-11, 1 + 1e-11), problem, table["probability"])
    table = table.assign(**{end: positions(table[end], space.states, name) for end in ("from", "to")})
    keys, embeddings = [], []
    for key, rows in groups_of(table, [*(each for each in table.columns if each not in COLUMNS), "age"], name):
        problem = "an earlier row gives the same cell. Remove one, or add the column that tells them apart."
        require(name, ~rows.duplicated(["from", "to"]), problem)
        place = f"{name}, the matrix from row {rows.index[0]} ({group_name(key)})"
        with located(place):
            matrix = _matrix(rows, space)
            embeddings.append(
                embed(matrix, as_years(period), repair=repair, moves=space.moves, floor=floor, name=place)
            )
        keys.append(key)
    return Matrices(tuple(keys), tuple(embeddings), space, floor)


def _matrix(rows: pd.DataFrame, space: StateSpace) -> pd.DataFrame:
    unlisted = ~np.isin(range(len(space.states)), rows["from"])
    for state in np.flatnonzero(unlisted & space.live):
        raise InputError(
            f'it has no row from "{space.states[state]}". Add one. Every further column is a covariate that sets '
            "matrices apart, so remove any that is not."
        )
    matrix = np.diag(unlisted.astype(float))
    matrix[rows["from"], rows["to"]] = rows["probability"]
    return space.labelled(matrix)
