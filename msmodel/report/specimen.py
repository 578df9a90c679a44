"""For a calculation by hand: one life simple enough to follow, and its comparison with the package's answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodel.display import Presented, Sentence, Table
from msmodel.model import Contract, Model, Rate
from msmodel.model.policies import as_frame, read_book
from msmodel.model.rates import DURATIONS, Floats, Points

_POINTS_A_YEAR = 730


def running(policies: pd.DataFrame, most: int, contract: Contract | None = None) -> pd.DataFrame:
    """The first `most` of the `policies` whose cover under any `contract` has begun and not ended.

    Returns their rows, or if there are none, those of the first policies of all.

    >>> running(pd.DataFrame({"age": [30, 40, 50], "time": [-1, 2, 3], "term": 10}), 1)["age"].tolist()
    [40]
    """
    frame = as_frame(policies)
    years = None if contract is not None or "term" in frame else 1
    for some in (frame.head(10 * most), frame):  # The first rows nearly always serve, and a book may be long.
        book = read_book(some.drop(columns="state", errors="ignore"), ["any"], (), contract, years)
        if len(rows := np.flatnonzero(book.running & (book.delay == 0))) >= most:
            break
    return frame.iloc[rows[:most]] if len(rows) else frame.head(most)


class Specimen:
    """The first of the `policies`, put in the first state and followed for `years`, or to the end of its `contract`.

    Its `model` reads each rate at a sojourn of 0, so that the simplest equations hold for any study. `policy` is the
    life as the package takes it, and `generator(t)` is its matrix of intensities `t` years from now.

    >>> life = Specimen(Model({"well -> dead": "0.001 * age"}), pd.DataFrame({"age": [40]}))
    >>> life.generator(5).round(4).tolist()
    [[-0.045, 0.045], [0.0, 0.0]]
    """

    def __init__(
        self, model: Model, policies: pd.DataFrame, contract: Contract | None = None, years: float | None = None
    ) -> None:
        from scipy.interpolate import make_interp_spline

        policy = running(policies, 1, contract).drop(columns=["state", "count", *DURATIONS], errors="ignore")
        covered = years is None and (contract is not None or "term" in policy)
        book = read_book(policy, model.states, model.variables, contract, None if covered else years or 10)
        start = max(float(book.start[0]), 0)
        self.years = min(float(book.end[0]) - start, 10)
        self.age, self.states = float(book.issue_age[0]) + start, model.states
        self.policy = policy.assign(age=self.age, time=start, term=start + self.years, premium=0.0)
        held = dict.fromkeys(DURATIONS, 0.0) | {
            name: each[0] for name, each in book.covariates.items() if name == "term"
        }
        rates = {
            move: _Held(rate, held) if rate.variables & held.keys() else rate for move, rate in model.rates.items()
        }
        self.model, self._simplified = Model(rates, model.states), not model.variables.isdisjoint(DURATIONS)

        count = max(int(self.years * _POINTS_A_YEAR), 2)
        times = (np.arange(count) + 0.5) * self.years / count
        at = book.points(self.model.variables, 0, start + times)
        matrices = np.zeros((count, len(self.states), len(self.states)))
        for move, (source, target) in zip(model.rates, model.moves, strict=True):
            intensity = self.model.intensity(move, at)
            matrices[:, self.states.index(source), self.states.index(target)] = intensity
            matrices[:, self.states.index(source), self.states.index(source)] -= intensity
        self._generator = make_interp_spline(times, matrices, k=1)

    def generator(self, t: ArrayLike) -> Floats:
        """The matrix of intensities, or one for each time in an array."""
        return self._generator(t)

    def describe(self) -> Sentence:
        return Sentence(
            "The life is aged {age:.4g}, starts in **{state}**, and is followed for {years:.3g} {unit}."
            + " Rates that depend on sojourn are held at their values on entry, by both methods." * self._simplified,
            age=self.age,
            state=self.states[0],
            years=self.years,
            unit="year" if self.years == 1 else "years",
        )


class _Held(Rate):
    """Another rate, with some of its variables held at fixed values."""

    def __init__(self, rate: Rate, values: Mapping[str, float]) -> None:
        self.rate, self.values, self.variables = rate, values, rate.variables - values.keys()

    def evaluate(self, at: Points) -> Floats:
        return self.rate.evaluate({**at, **{name: np.array(value) for name, value in self.values.items()}})

    def describe(self) -> str:
        return self.rate.describe()

    def breaks(self, clock: str) -> Floats:
        return np.empty(0) if clock in self.values else self.rate.breaks(clock)

    def level(self, variable: str) -> bool:
        return variable in self.values or self.rate.level(variable)

    def guards(self) -> list[Rate]:
        return [_Held(guard, self.values) for guard in self.rate.guards() if guard.variables - self.values.keys()]

    def given(self, covariates: Points) -> Rate:
        return _Held(self.rate.given({k: v for k, v in covariates.items() if k not in self.values}), self.values)

    def parts(self) -> dict[str, Rate]:
        return {"": self.rate}


class Agreement(Presented):
    """Figures found `by_hand`, by name, beside the `package`'s. `holds` says whether they are `within` that fraction.

    >>> Agreement({"premium": 20.001}, {"premium": 20}).describe()
    'By hand and by the package, the figures agree to within 0.1%.'
    """

    def __init__(self, by_hand: Any, package: Any, within: float = 1e-3) -> None:
        own = pd.Series(by_hand, dtype=float)
        self.table = pd.DataFrame({"by hand": own, "by the package": [float(package[name]) for name in own.index]})
        sizes = self.table.abs().max(axis=1)
        # A figure that is next to nothing beside the others is judged on their scale.
        gaps = (own - self.table["by the package"]).abs() / sizes.clip(lower=max(1e-4 * sizes.max(), 1e-300))
        self.within, self.gap = within, float(gaps.max(skipna=False))
        self.holds = self.gap <= within

    def describe(self) -> Sentence:
        if self.holds:
            return Sentence(
                "By hand and by the package, the figures agree to within {size:.2g}%.", size=100 * self.within
            )
        return Sentence(
            "By hand and by the package, the figures **differ by up to {gap:.2%}**. The short calculation may not "
            "follow this study's sharpest changes, so look into it before relying on either.",
            gap=self.gap,
        )

    def view(self) -> Table:
        return Table(self.table, ",.5g", rows=len(self.table))
