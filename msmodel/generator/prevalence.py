"""The intensities that carry the shares of lives in each state from one age to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, located, warn
from msmodel.experience.display import Displayed
from msmodel.files import name_key, require
from msmodel.generator.embedding import MOST_EXITS, MOST_ROUNDED
from msmodel.generator.space import Moves, StateSpace, move_list, positions
from msmodel.generator.tables import groups_of, require_ages, require_columns
from msmodel.graduation.cells import group_name
from msmodel.model import Model
from msmodel.model.formula import as_rate
from msmodel.model.moves import move_name
from msmodel.model.rates import Floats, Rate, all_breaks, as_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.charts import Ax

COLUMNS = ("age", "state", "share")
_STEP = 1 / 8
_NOISE = 1e-8
_MISFIT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Prevalence(Displayed):
    """`rates` has each solved intensity from `age` for `width` years, as `graduate` takes it.

    `shares` has each observed share, and the one that those rates give from the observed shares at the age before.
    """

    rates: pd.DataFrame
    shares: pd.DataFrame
    _space: StateSpace
    _counted: NDArray[np.bool_]

    def expected(self, model: Model) -> pd.DataFrame:
        """The observed shares beside those of `model`, which starts from the observed ones at the first age."""
        covariates = [name for name in self.shares if name not in (*COLUMNS, "solved")]
        space, frames = StateSpace.of(model.moves, self._space.states), []
        for key, rows in groups_of(self.shares.drop(columns="solved"), covariates, "prevalence"):
            lives: Floats = np.zeros(len(space.states))
            lives[self._counted] = rows["share"].iloc[: self._counted.sum()]
            found = [lives[self._counted]]
            for start, end in pairwise(rows["age"].unique()):
                lengths, at = _pieces(start, end, list(model.rates.values()), key)
                lives = _carried(lives, space.generator(_intensities(model, at)), lengths)
                lives /= lives[self._counted].sum()
                found.append(lives[self._counted])
            frames.append(rows.assign(expected=np.concatenate(found)))
        return pd.concat(frames, ignore_index=True)

    def plot(self, model: Model, *, ax: "Ax" = None, **group: Any) -> "Figure":
        """The observed shares against those of `model`, for one group: by default, the first."""
        from msmodel.generator.plots import plot_against_model

        table = self.expected(model).rename(columns={"share": "estimate", "expected": "model"})
        key = {
            name: group.get(name, table[name].iloc[0]) for name in table if name not in (*COLUMNS, "estimate", "model")
        }
        for name, value in key.items():
            table = table[table[name] == value]
        title = f"Share in each state: observed and expected{', for ' * bool(key)}{group_name(key)}"
        return plot_against_model(
            table, "age", "state", title, "Age", "Share", steps=False, states=self._space.states, ax=ax
        )

    def describe(self) -> str:
        return f"Intensities a year that carry the shares from each of {self.rates['age'].nunique()} ages to the next."

    def _shown(self) -> pd.DataFrame:
        return self.rates


def solve_prevalence(
    table: pd.DataFrame,
    moves: Moves,
    known: Mapping[str, Any] | None = None,
    *,
    states: Sequence[str] | None = None,
    mortality: Any = None,
    floor: float | None = None,
    name: str = "prevalence",
) -> Prevalence:
    """Solve for the intensities of `moves`, given the `known` ones, from the columns age (exact), state and share.

    The population is taken as stationary. Shares are of the living, or of all lives if an absorbing state is listed,
    and one live state may be left out. With n states to share there are n - 1 equations; the whole population's
    `mortality`, an intensity, adds one. A negative solution is refused, unless a `floor` is given to hold it up.

    `known` maps moves to rates, `states` are by default those of the moves, and `name` is the table's, for messages.
    The result has the solved `rates`, as `graduate` takes them.

    >>> import pandas as pd
    >>> shares = pd.DataFrame({"age": [60, 61], "state": "disabled", "share": [0.1, 0.19]})
    >>> solve_prevalence(shares, ["able -> disabled"], {"able, disabled -> dead": 0.02}).rates.rate.round(4).tolist()
    [0.1054]
    """
    if not (moves := move_list(moves)):
        raise InputError('name at least one move to solve for, such as "healthy -> disabled".')
    space = StateSpace.of([*moves, *(known or {})], states)
    given = Model(known, space.states) if known else None
    require_columns(table, COLUMNS, name)
    require_ages(table["age"], name)
    require(name, table["share"].notna(), "share is empty. Write 0 if no life is in the state.")
    require(
        name, table["share"].between(0, 1), "share is {}, but must lie from 0 to 1. Write 5% as 0.05.", table["share"]
    )
    table = table.assign(state=positions(table["state"], space.states, name))
    listed = np.isin(range(len(space.states)), table["state"])
    problem = _Problem(space, given, listed | space.live, None if mortality is None else as_rate(mortality), floor)
    problem.require_enough(listed, name)
    counted, rates, shares = np.array(space.states)[problem.counted], [], []
    for key, rows in groups_of(table, [column for column in table if column not in COLUMNS], name):
        ages, observed = _shares(rows, space, listed, name)
        solved = [observed[0, problem.counted]]
        for start, end, before, after in zip(ages[:-1], ages[1:], observed[:-1], observed[1:], strict=True):
            place = f"{name}, row {(rows['age'] == end).idxmax()}: from age {start:g} to {end:g}"
            found, reached = problem.solve(
                start, end, before, after, key, f"{place}{' for ' * bool(key)}{group_name(key)}"
            )
            solved.append(reached)
            for (source, target), rate in zip(space.moves, found, strict=False):
                rates.append({"from": source, "to": target, **key, "age": start, "width": end - start, "rate": rate})
        columns = {"age": np.repeat(ages, len(counted)), "state": np.tile(counted, len(ages))}
        shares.append(
            pd.DataFrame({**key, **columns, "share": observed[:, problem.counted].ravel(), "solved": np.ravel(solved)})
        )
    return Prevalence(pd.DataFrame(rates), pd.concat(shares, ignore_index=True), space, problem.counted)


def _shares(rows: pd.DataFrame, space: StateSpace, listed: NDArray[np.bool_], name: str) -> tuple[Floats, Floats]:
    """One group's ages, and its shares by age and state."""
    problem = "an earlier row has the same age and state. Remove one, or add the column that tells them apart."
    require(name, ~rows.duplicated(["age", "state"]), problem)
    ages, places = np.unique(rows["age"].to_numpy(dtype=float), return_inverse=True)
    if len(ages) < 2:
        raise InputError(
            f"{name}, row {rows.index[0]}: rates come from the change in shares between ages, and this group has one "
            "age. Every further column is a covariate that sets groups apart, so remove any that is not."
        )
    shares = np.tile(np.where(listed, np.nan, 0), (len(ages), 1))
    shares[places, rows["state"]] = rows["share"]
    for age, state in np.argwhere(np.isnan(shares)):
        row = rows.index[places == age][0]
        raise InputError(f'{name}, row {row}: age {ages[age]:g} has no share for "{space.states[state]}". Add it.')
    shares[:, space.live & ~listed] = (1 - shares.sum(axis=1, keepdims=True)).clip(0)
    totals = pd.Series(shares.sum(axis=1)[places], rows.index)
    require(name, (totals - 1).abs() <= MOST_ROUNDED, "the shares at this age sum to {}, not 1.", totals.round(6))
    return ages, shares / shares.sum(axis=1, keepdims=True)


def _pieces(start: float, end: float, rates: list[Rate], key: Mapping[str, Any]) -> tuple[Floats, dict[str, Any]]:
    """Short steps that end on the rates' breaks, and the variables at the two Gauss points of each."""
    inner = all_breaks(rates, "age")
    edges = np.union1d(np.linspace(start, end, int(np.ceil((end - start) / _STEP)) + 1), inner.clip(start, end))
    ages = edges[:-1, None] + np.diff(edges)[:, None] * (0.5 + np.array([-1, 1]) / np.sqrt(12))
    covariates = {name_key(name): value for name, value in key.items()}
    needed = frozenset().union(*(rate.variables for rate in rates)) - {"age"}
    for variable in sorted(each for each in needed if name_key(each) not in covariates):
        raise InputError(f"a rate depends on {variable}, which the shares are not split by. Add it, or leave it out.")
    return np.diff(edges), dict(as_points({each: covariates[name_key(each)] for each in needed} | {"age": ages}))


def _intensities(model: Model, at: Mapping[str, Any]) -> Floats:
    return np.stack([np.broadcast_to(model.intensity(move, at), at["age"].shape) for move in model.rates], axis=-1)


def _carried(lives: Floats, generators: Floats, lengths: Floats) -> Floats:
    """`lives` after the steps, by a fourth-order rule that mixes generators[step, Gauss point] in two half steps."""
    from scipy.linalg import expm

    mix = 0.25 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)
    for matrix in expm(np.einsum("s,hg,sgij->shij", lengths, mix, generators)).reshape(-1, len(lives), len(lives)):
        lives = lives @ matrix
    return lives


@dataclass(frozen=True)
class _Problem:
    """The moves to solve for come first in `space`. Shares are of the lives in the `counted` states."""

    space: StateSpace
    known: Model | None
    counted: NDArray[np.bool_]
    mortality: Rate | None
    floor: float | None

    @property
    def unknown(self) -> list[str]:
        count = len(self.space.moves) - (len(self.known.moves) if self.known else 0)
        return [f'"{move_name(*move)}"' for move in self.space.moves[:count]]

    def require_enough(self, listed: NDArray[np.bool_], name: str) -> None:
        if len(absent := np.array(self.space.states)[self.space.live & ~listed]) > 1:
            raise InputError(f"{name} has no shares for {' or '.join(absent)}. Only one live state may be left out.")
        if self.mortality is not None and self.counted.all():
            raise InputError(f"{name} has shares for every state, which already imply a mortality. Remove one of them.")
        if self.floor is not None and not 0 <= self.floor < 1:
            raise InputError(f"the floor is a small intensity such as 0 or 0.0001, not {self.floor:g}.")
        if (equations := self.counted.sum() - (self.mortality is None)) < len(self.unknown):
            raise InputError(
                f"{name} cannot identify {' and '.join(self.unknown)}: its shares fix {equations} of the rates at each "
                f"age. Give {len(self.unknown) - equations} of these another way, as a number, formula or table."
            )

    def solve(
        self, start: float, end: float, before: Floats, after: Floats, key: Mapping[str, Any], place: str
    ) -> tuple[Floats, Floats]:
        """The constant intensities from `start` to `end`, and the shares that they reach."""
        from scipy.optimize import least_squares

        count, years = len(self.unknown), end - start
        rates = [*(self.known.rates.values() if self.known else []), *([self.mortality] if self.mortality else [])]
        with located(place):
            lengths, at = _pieces(start, end, rates, key)
            intensities = np.zeros((len(lengths), 2, len(self.space.moves)))
            if self.known:
                intensities[..., count:] = _intensities(self.known, at)
            if self.mortality:
                hazard = lengths @ _intensities(Model({"alive -> dead": self.mortality}), at).mean(axis=(1, 2))

        def gaps(unknown: Floats) -> Floats:
            intensities[..., :count] = unknown
            lives = _carried(before, self.space.generator(intensities), lengths)[self.counted]
            survivors = [np.log(abs(lives.sum())) + hazard] if self.mortality else []
            return np.append(lives / lives.sum() - after[self.counted], survivors)

        def solved(least: float) -> Any:
            tight = {"xtol": 1e-13, "ftol": 1e-13, "gtol": 1e-15}
            first = np.full(count, max(least, 0) + 0.01 / years)
            return least_squares(gaps, first, bounds=(least, least + MOST_EXITS / years), method="dogbox", **tight)

        found = solved(self.floor or 0)
        misfit, held = np.abs(found.fun).max(), found.active_mask < 0
        if misfit > _NOISE and held.any():
            move = held.argmax()
            problem = f"{place}, the shares admit no solution with {self.unknown[move]} at {self.floor or 0:g} or more"
            if self.floor is None:
                raise InputError(
                    f"{problem}: it would be negative, at about {solved(-2 / years).x[move]:.3g} a year. Smooth the "
                    "shares, review the other rates, or add floor = 0 to take the nearest solution."
                )
            warn(f"{problem}. It was held there, and a share is missed by {misfit:.2g}.")
        else:
            _, sizes, directions = np.linalg.svd(found.jac / years)
            if sizes[-1] < 1e-6:
                raise InputError(
                    f"{place}, the shares cannot identify {self.unknown[np.abs(directions[-1]).argmax()]}: no value "
                    "of it fits them better than the next. Give that rate another way."
                )
            if misfit > _MISFIT:
                warn(f"{place}, the best rates miss a share by {misfit:.2g}. Review the others, or fit more moves.")
        return found.x, after[self.counted] + found.fun[: self.counted.sum()]
