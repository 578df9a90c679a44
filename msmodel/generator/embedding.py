"""From one transition matrix to a valid generator: the logarithm, what is wrong with it, and its repairs."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodel.errors import InputError, suggest, warn
from msmodel.experience.display import Displayed
from msmodel.generator.space import Moves, StateSpace, reachable
from msmodel.model.fields import as_years
from msmodel.model.moves import move_name
from msmodel.model.rates import Floats

Repair = Literal["constrained", "quasi-optimal", "weighted", "diagonal", "none"]
REPAIRS: tuple[Repair, ...] = get_args(Repair)

ROUNDED, MOST_ROUNDED = 1e-5, 2e-3
"""A row's sum may miss 1 by the first without remark, and by the second with a caution."""
NOISE = 1e-11
MOST_EXITS = 30.0
"""The most that an intensity times the period may be. Beyond it, no matrix tells one value from another."""


@dataclass(frozen=True, eq=False)
class Embedding(Displayed):
    """A transition matrix over `period` years, and the valid `generator` (intensities a year) that `repair` gave.

    `logarithm` is the unrepaired one, a year, or None where no real one exists. `faults` says why it is no generator.
    """

    matrix: pd.DataFrame
    period: float
    repair: Repair
    logarithm: pd.DataFrame | None
    generator: pd.DataFrame
    faults: tuple[str, ...]

    @property
    def eigenvalues(self) -> pd.DataFrame:
        """The matrix's eigenvalues, the largest first, as real and imaginary parts."""
        values = np.sort_complex(np.linalg.eigvals(self.matrix.to_numpy()))[::-1]
        return pd.DataFrame({"real": values.real, "imaginary": values.imag})

    @property
    def residual(self) -> pd.DataFrame:
        """The probabilities that the generator gives over the period, less those of the matrix."""
        from scipy.linalg import expm

        return expm(self.generator.to_numpy() * self.period) - self.matrix

    @property
    def distance(self) -> float:
        """The size of the repair: the Frobenius norm of `residual`."""
        return float(np.linalg.norm(self.residual))

    def describe(self) -> str:
        return f"The generator, in intensities a year (repair: {self.repair}, at a distance of {self.distance:.6f})."

    def _shown(self) -> pd.DataFrame:
        return self.generator.rename_axis(columns=None).reset_index(allow_duplicates=True)

    def __repr__(self) -> str:
        return f"{self.generator!r}\nrepair: {self.repair}, at a distance of {self.distance:.6f}"


def embed(
    matrix: pd.DataFrame | ArrayLike,
    period: float | str = 1,
    *,
    repair: Repair = "constrained",
    moves: Moves | None = None,
    floor: float = 0,
    name: str = "The matrix",
) -> Embedding:
    """Find a generator Q for which exp(Q * period) is the transition matrix, or is near it.

    Q has intensities only on `moves` (by default all, but out of absorbing states), each at least `floor` a year.
    The `repair` "constrained" is the nearest such Q by least squares on the probabilities. The others adjust the
    logarithm, and "none" refuses a logarithm that needs it. `name` is what messages call the matrix.

    >>> states = ["alive", "dead"]
    >>> found = embed(pd.DataFrame([[0.9, 0.1], [0, 1]], states, states), "6 months")
    >>> float(found.generator.loc["alive", "dead"].round(4))
    0.2107
    """
    years = as_years(period)
    if repair not in REPAIRS:
        raise InputError(f'"{repair}" is no repair. {suggest(repair, REPAIRS)}')
    if years == 0 or not 0 <= floor * years < MOST_EXITS:
        raise InputError("the period must be above 0, and the floor a small intensity such as 0.0001.")
    states, given = _checked(matrix, name)
    if moves is None:
        moves = [(a, b) for a, stay in zip(states, np.diag(given), strict=True) for b in states if a != b and stay < 1]
    space = StateSpace.of(moves, states)
    _refuse_forbidden_paths(given, space)
    least = floor * years
    logarithm, obstacle = _logarithm(given, states)
    if logarithm is None:
        if repair != "constrained":
            raise InputError(f'{obstacle} Check that row, or use repair = "constrained", which needs no logarithm.')
        warn(f"{name}: {obstacle} The nearest generator was taken, and may fit badly.")
        faults, intensities = [obstacle], _constrained(given, space, given[space.sources, space.targets], least)
    else:
        faults = _faults(logarithm, space, least, years)
        if faults and repair == "none":
            raise InputError(f'{faults[0]} So the logarithm is no generator. Use repair = "constrained".')
        intensities = _adjusted(logarithm, space, least, repair)
        if faults and repair == "constrained":
            intensities = _constrained(given, space, intensities, least)
    return Embedding(
        space.labelled(given),
        years,
        repair,
        None if logarithm is None else space.labelled(logarithm / years),
        space.labelled(space.generator(intensities / years)),
        tuple(faults),
    )


def _checked(matrix: pd.DataFrame | ArrayLike, name: str) -> tuple[list[str], Floats]:
    """The states, and the probabilities with any rounding in a row's sum moved to its largest cell."""
    frame = pd.DataFrame(matrix).rename(index=str, columns=str)
    states = list(frame.index)
    if sorted(states) != sorted(frame.columns):
        raise InputError("a transition matrix is square, with the same states in its rows as in its columns.")
    given = frame[states].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, copy=True)
    for source, target in np.argwhere(~((given >= -NOISE) & (given <= 1 + NOISE))):
        raise InputError(
            f'the row from "{states[source]}" has {frame[states].iat[source, target]} under "{states[target]}", '
            "which is no probability from 0 to 1. Write 5% as 0.05."
        )
    given = given.clip(0, 1)
    for row, total in enumerate(given.sum(axis=1)):
        problem = f'the row from "{states[row]}" sums to {total:.6g}, not 1.'
        if abs(total - 1) > MOST_ROUNDED:
            raise InputError(f"{problem} Look for a mistyped or missing cell, such as the chance of staying put.")
        if abs(total - 1) > ROUNDED:
            warn(f"{name}: {problem} The gap was taken for rounding, and closed in the row's largest cell.")
        given[row, given[row].argmax()] += 1 - total
    return states, given


def _refuse_forbidden_paths(given: Floats, space: StateSpace) -> None:
    for source, target in np.argwhere((given > NOISE) & ~reachable(space.allowed)):
        raise InputError(
            f'"{move_name(space.states[source], space.states[target])}" has probability {given[source, target]:.6g}, '
            "but no path of the model's moves leads that way. Add the move, or correct the row."
        )


def _logarithm(given: Floats, states: list[str]) -> tuple[Floats | None, str]:
    """The principal logarithm, or else the reason that there is no real one."""
    from scipy.linalg import logm

    values, vectors = np.linalg.eig(given.T)
    smallest = np.linalg.svd(given.T)
    if smallest.S[-1] < 1e-12:
        rows = _rows_in(smallest.Vh[-1], states)
        return None, f"the matrix is singular, so it has no logarithm: the rows from {rows} depend on one another."
    for place in np.flatnonzero((values.real < 0) & (np.abs(values.imag) < 1e-7)):
        return None, (
            f"the matrix has the negative eigenvalue {values[place].real:.4g}, so it has no real principal logarithm: "
            f"in the rows from {_rows_in(vectors[:, place], states)}, too few lives stay put."
        )
    return np.asarray(logm(given)).real, ""


def _rows_in(vector: NDArray[np.generic], states: list[str]) -> str:
    sizes = np.abs(vector)
    return " and ".join(f'"{state}"' for state, size in zip(states, sizes, strict=True) if size > sizes.max() / 4)


def _faults(logarithm: Floats, space: StateSpace, least: float, years: float) -> list[str]:
    faults = []
    wrong = np.where(space.allowed, logarithm < least - NOISE, np.abs(logarithm) > NOISE)
    for source, target in np.argwhere(wrong & ~np.eye(len(wrong), dtype=bool)):
        value = logarithm[source, target]
        cause = "is negative" if value < -NOISE else "is below the floor"
        if value > 0 and not space.allowed[source, target]:
            cause = "is on a move that the model lacks"
        move = move_name(space.states[source], space.states[target])
        faults.append(f'the intensity of "{move}", {value / years:.3g} a year, {cause}.')
    return faults


def _adjusted(logarithm: Floats, space: StateSpace, least: float, repair: Repair) -> Floats:
    """The intensities after clearing the cells at fault. The repairs differ in which cells of the row pay for it."""
    diagonal = np.eye(len(logarithm), dtype=bool)

    def cleared(matrix: Floats) -> Floats:
        return np.where(diagonal, matrix, np.where(space.allowed, np.maximum(matrix, least), 0))

    matrix = cleared(logarithm)
    if repair == "weighted":  # every cell, in proportion to its size
        sizes = np.abs(matrix).sum(axis=1, keepdims=True)
        matrix = cleared(matrix - np.abs(matrix) * matrix.sum(axis=1, keepdims=True) / np.where(sizes > 0, sizes, 1))
    elif repair in ("quasi-optimal", "constrained"):  # every cell alike, which gives the valid row nearest the log's
        shift = np.zeros((len(matrix), 1))
        for _ in matrix:  # Newton's method on a convex, piecewise linear sum: each step passes a corner or ends
            free = diagonal | (space.allowed & (logarithm - shift > least))
            shift += matrix.sum(axis=1, keepdims=True) / free.sum(axis=1, keepdims=True)
            matrix = cleared(logarithm - shift)
    return matrix[space.sources, space.targets]


def _constrained(given: Floats, space: StateSpace, start: Floats, least: float) -> Floats:
    from scipy.linalg import expm, expm_frechet
    from scipy.optimize import minimize

    def squares(intensities: Floats) -> tuple[float, Floats]:
        generator = space.generator(intensities)
        residual = expm(generator) - given
        slopes = expm_frechet(generator.T, residual, compute_expm=False)
        return (residual**2).sum() / 2, slopes[space.sources, space.targets] - np.diag(slopes)[space.sources]

    if not len(start):
        return start
    limits, options = [(least, MOST_EXITS)] * len(start), {"ftol": 0, "gtol": 1e-11, "maxiter": 2000, "maxcor": 30}
    found = minimize(squares, start.clip(least, MOST_EXITS), jac=True, bounds=limits, options=options)
    return np.asarray(found.x)
