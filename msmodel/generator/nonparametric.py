"""What histories say with no law at all: the Nelson-Aalen and Aalen-Johansen estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from msmodel.engine.product import product_integral
from msmodel.errors import InputError
from msmodel.experience.display import Displayed
from msmodel.files import name_key, require
from msmodel.generator.space import StateSpace, positions
from msmodel.generator.tables import REACH, require_columns
from msmodel.model import Model
from msmodel.model.moves import move_name, state_index
from msmodel.model.rates import CLOCKS, Floats, Integers, as_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.charts import Ax

_MODEL_STEPS = 400
_MOST_LIVES = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Nonparametric(Displayed):
    """Stays with the columns from, to (empty if censored), start_age and end_age, and optionally id and covariates.

    A stay is at risk over (start, end], so lives may enter late, and moves at one age happen together. A stay of no
    length comes just after them. Estimates have 95% limits, and are given at each age with a move or at `ages`.

    >>> stays = pd.DataFrame({"from": "alive", "to": ["dead", "", "dead"], "start_age": 60, "end_age": [61, 62, 63]})
    >>> Nonparametric(stays).aalen_johansen(ages=[62]).probability.round(4).tolist()
    [0.6667, 0.3333]
    """

    stays: pd.DataFrame
    states: Sequence[str] = ()

    def __post_init__(self) -> None:
        require_columns(self.stays, ("from", "to", "start_age", "end_age"), "histories")
        lengths = self.stays["end_age"] - self.stays["start_age"]
        require("histories", (lengths >= 0) & (lengths < np.inf), "the stay ends before it starts, or lacks an age.")
        named = pd.unique(self.stays[["from", "to"]].to_numpy(dtype=object).ravel())
        object.__setattr__(
            self, "states", tuple(self.states or (each for each in named if pd.notna(each) and each != ""))
        )

    def describe(self) -> str:
        first, last = self.stays["start_age"].min(), self.stays["end_age"].max()
        return (
            f"{len(self.stays):,} stays from age {first:.4g} to {last:.4g}. See nelson_aalen, aalen_johansen and plot."
        )

    def _shown(self) -> pd.DataFrame:
        moved = self.stays[self._ends()[1] >= 0]
        return moved.groupby(["from", "to"], observed=True).size().reset_index(name="moves")

    def _ends(self) -> tuple[Integers, Integers]:
        """Each stay's state, and the next one or -1."""
        sources, moved = (
            positions(self.stays["from"], self.states, "histories"),
            self.stays["to"].astype(object).fillna("") != "",
        )
        targets = np.full(len(sources), -1)
        targets[moved.to_numpy()] = positions(self.stays["to"][moved], self.states, "histories")
        return sources, np.where(targets == sources, -1, targets)

    def _moves(self, after: float | None) -> pd.DataFrame:
        """The number of each move at each moment, and the lives then at risk of it."""
        (sources, targets), size = self._ends(), len(self.states)
        ages, ranks = np.unique(self.stays[["start_age", "end_age"]].to_numpy(dtype=float).T, return_inverse=True)
        starts, ends = ranks.reshape(2, -1)
        instant, depth = starts == ends, np.zeros(len(starts), np.int64)
        if instant.any() and "id" in self.stays:
            lives = [self.stays["id"].to_numpy(), starts]
            total = pd.Series(instant).groupby(lives).transform("sum").to_numpy()
            depth = np.where(instant, pd.Series(instant).groupby(lives).cumsum().to_numpy() - 1, total)
        moments = depth.max() + 2  # at one age: the ordinary moves, then each further stay of no length
        starts = starts * moments + depth
        ends = np.where(instant, starts + 1, ends * moments)
        keys, events = np.unique(((ends * size + sources) * size + targets)[targets >= 0], return_counts=True)
        moment, source, at_risk = keys // size**2, keys // size % size, np.zeros(len(keys))
        for state in np.unique(source):
            entered, left = (
                np.searchsorted(np.sort(each[sources == state]), moment[source == state]) for each in (starts, ends)
            )
            at_risk[source == state] = entered - left
        columns = {"moment": moment, "age": ages[moment // moments], "source": source, "target": keys % size}
        moves = pd.DataFrame(columns).assign(events=events.astype(float), at_risk=at_risk)
        return moves if after is None else moves[moves["age"] > after]

    def _first(self, start_age: float | None) -> float:
        return float(self.stays["start_age"].min() if start_age is None else start_age)

    def nelson_aalen(
        self, start_age: float | None = None, *, ages: ArrayLike | None = None, model: Model | None = None
    ) -> pd.DataFrame:
        """Each move's cumulative intensity since `start_age`, and what `model` expects of the same lives."""
        frames = []
        for (source, target), rows in self._moves(start_age).groupby(["source", "target"]):
            sums = np.cumsum([rows["events"] / rows["at_risk"], rows["events"] / rows["at_risk"] ** 2], axis=1).T
            shown, (hazard, variance) = _stepped(
                self._first(start_age), np.zeros(2), rows["age"].to_numpy(), sums, ages
            )
            spread = np.exp(REACH * np.sqrt(variance) / np.where(hazard > 0, hazard, 1))
            names = {"from": self.states[source], "to": self.states[target], "age": shown}
            figures = {"std_error": np.sqrt(variance), "lower": hazard / spread, "upper": hazard * spread}
            frames.append(pd.DataFrame({**names, "cumulative_intensity": hazard, **figures}))
        if not frames:
            raise InputError("the histories have no moves after that age, so there is nothing to estimate.")
        if model is not None:
            grid, rates = self._mean_rates(model, self._first(start_age))
            totals = np.vstack([0 * rates[:1], np.cumsum(rates * np.diff(grid)[:, None], axis=0)])
            expected = dict(zip(model.moves, totals.T, strict=True))
            for frame in frames:
                frame["model"] = np.interp(frame["age"], grid, expected.get(tuple(frame.iloc[0, :2]), 0 * grid))
        return pd.concat(frames, ignore_index=True)

    def aalen_johansen(
        self,
        start_age: float | None = None,
        state: str | None = None,
        *,
        ages: ArrayLike | None = None,
        model: Model | None = None,
    ) -> pd.DataFrame:
        """The probability of each state for a life in `state` (the first) at `start_age`, and that under `model`."""
        moves, size = self._moves(start_age), len(self.states)
        start = np.eye(size)[0 if state is None else state_index(state, self.states)]
        firsts = np.flatnonzero(np.diff(moves["moment"], prepend=-1))
        counts = (moves[name].to_numpy(copy=True) for name in ("source", "target", "events", "at_risk"))
        steps = np.hstack(product_integral(start, np.append(firsts, len(moves)), *counts))
        first = self._first(start_age)
        shown, values = _stepped(first, np.append(start, 0 * start), moves["age"].to_numpy()[firsts], steps, ages)
        probability, error = values[:size].T.ravel().clip(0, 1), np.sqrt(values[size:].T.ravel())
        inside = (probability > 1e-14) & (probability < 1 - 1e-14)
        logs = np.log(np.where(inside, probability, 0.5))
        power = np.exp(np.where(inside, REACH * error / (np.exp(logs) * -logs), 0).clip(max=50))  # on the log-log scale
        table = pd.DataFrame(
            {"age": np.repeat(shown, size), "state": np.tile(np.array(self.states, dtype=object), len(shown))}
        )
        table = table.assign(
            probability=probability, std_error=error, lower=probability**power, upper=probability ** (1 / power)
        )
        if model is None:
            return table
        from scipy.linalg import expm

        grid, rates = self._mean_rates(model, first)
        matrices = expm(StateSpace.of(model.moves, self.states).generator(rates * np.diff(grid)[:, None]))
        path = list(accumulate(matrices, np.matmul, initial=start))
        return table.assign(model=np.column_stack([np.interp(shown, grid, each) for each in np.vstack(path).T]).ravel())

    def _mean_rates(self, model: Model, first: float) -> tuple[Floats, Floats]:
        """Ages, and between them each of the model's intensities averaged over the lives at risk, who may differ."""
        sources, (starts, ends) = self._ends()[0], self.stays[["start_age", "end_age"]].to_numpy(dtype=float).T
        columns = {name_key(name): self.stays[name].to_numpy() for name in self.stays}
        columns = {"sojourn": 0 * starts} | columns
        columns |= {clock: columns[f"start_{clock}"] for clock in CLOCKS if f"start_{clock}" in columns}
        if missing := sorted(name for name in model.variables if name_key(name) not in columns):
            raise InputError(f"the model depends on {', '.join(missing)}, which the histories do not give.")
        grid = np.linspace(first, max(ends.max(), first), _MODEL_STEPS + 1)
        rates = np.zeros((_MODEL_STEPS, len(model.moves)))
        for state in np.unique(sources):
            stays = np.flatnonzero(sources == state)
            step, stay, since, years = _overlaps(grid, starts[stays], ends[stays])
            at = {name: columns[name_key(name)][stays[stay]] for name in model.variables}
            at = dict(as_points(at | {name: at[name] + since for name in at.keys() & CLOCKS}))
            exposure = np.bincount(step, years, _MODEL_STEPS)
            for number, move in enumerate(model.moves):
                if move[0] == self.states[state] and len(step):
                    events = np.bincount(step, years * model.intensity(move_name(*move), at), _MODEL_STEPS)
                    rates[:, number] = events / np.where(exposure > 0, exposure, 1)
        return grid, rates

    def _drawn_ages(self, start_age: float | None) -> Floats:
        return np.linspace(self._first(start_age), self.stays["end_age"].max(), _MODEL_STEPS + 1)

    def plot_intensities(
        self, start_age: float | None = None, *, model: Model | None = None, ax: "Ax" = None
    ) -> "Figure":
        """`nelson_aalen`, with a panel for each move."""
        from msmodel.generator.plots import plot_against_model

        table = self.nelson_aalen(start_age, ages=self._drawn_ages(start_age), model=model)
        table = table.assign(move=table["from"] + " -> " + table["to"], estimate=table["cumulative_intensity"])
        title = "Cumulative intensity of each move, by Nelson-Aalen"
        return plot_against_model(table, "age", "move", title, "Age", "Cumulative intensity", states=self.states, ax=ax)

    def plot(
        self, start_age: float | None = None, state: str | None = None, *, model: Model | None = None, ax: "Ax" = None
    ) -> "Figure":
        """`aalen_johansen`, with a panel for each state."""
        from msmodel.generator.plots import plot_against_model

        table = self.aalen_johansen(start_age, state, ages=self._drawn_ages(start_age), model=model)
        title = (
            f"State probabilities by Aalen-Johansen, from {state or self.states[0]} at age {self._first(start_age):.4g}"
        )
        return plot_against_model(
            table.assign(estimate=table["probability"]), "age", "state", title, "Age", "Probability", ax=ax
        )


def _stepped(
    first: float, start: Floats, ages: Floats, values: Floats, wanted: ArrayLike | None
) -> tuple[Floats, Floats]:
    """A step function that is `start` until the first of `ages`, read at `wanted`. No step between them is lost."""
    shown = np.union1d([first], ages) if wanted is None else np.atleast_1d(np.asarray(wanted, dtype=float))
    if not (shown >= first).all():
        raise InputError(f"the estimate starts at age {first:g}, so it has no value at {shown.min():g}.")
    return shown, np.vstack([start, values])[np.searchsorted(ages, shown, side="right")].T


def _overlaps(grid: Floats, starts: Floats, ends: Floats) -> tuple[NDArray[Any], ...]:
    """Step, stay, time from the stay's start to the middle of their overlap, and its length. Crowds are thinned."""
    parts = []
    for step, (low, high) in enumerate(pairwise(grid)):
        present = np.flatnonzero((starts < high) & (ends > low))
        present = present[np.linspace(0, len(present) - 1, min(len(present), _MOST_LIVES)).astype(np.int64)]
        entry, leave = np.maximum(starts[present], low), np.minimum(ends[present], high)
        parts.append((np.full(len(present), step), present, (entry + leave) / 2 - starts[present], leave - entry))
    return tuple(np.concatenate(each) for each in zip(*parts, strict=True))
