"""A multi-state model: its states, and an intensity for each move."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.model.fields import as_number
from msmodel.model.formula import Formula, as_rate
from msmodel.model.moves import Move, check_states, expand_moves, move_name, parse_moves, select_moves
from msmodel.model.rates import DURATIONS, FROM_TODAY, Floats, Points, Rate, as_points, describe_point, in_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_INTENSITY = 1e8


def _warn_of_late_start(first: str, moves: Sequence[Move]) -> None:
    """Sorted keys put "disabled -> dead" before "healthy -> disabled", and so would start every life in claim."""
    reached = {first}
    while later := {target for source, target in moves if source in reached} - reached:
        reached |= later
    if earlier := [source for source, target in moves if target == first and source not in reached]:
        warn(
            f'New policies start in "{first}", the first state named, and can never reach "{earlier[0]}". '
            "List `states`, with the starting state first."
        )


class Model:
    """States and the intensities, a year, of the moves between them.

    Args:
        transitions: the rate of each move, under a key such as "healthy -> dead". A rate is a number, a formula, a
            `RateTable`, a fit, or a Python function whose arguments name its variables.
        states: by default, in order of appearance. Policies start in the first.
        parameters: numbers, text or rates that the formulas may name.

    >>> model = Model({"healthy -> dead": "0.0005 + 0.00007 * exp(0.09 * age)"})
    >>> float(model.generator(age=60).loc["healthy", "dead"].round(4))
    0.016
    """

    def __init__(
        self,
        transitions: Mapping[str, Any],
        states: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not hasattr(transitions, "items") or not transitions:
            raise InputError('a model needs at least one move, such as {"healthy -> dead": 0.01}.')
        named = dict.fromkeys(state for key in transitions for move in parse_moves(key) for state in move)
        self.states = tuple(named if states is None else states)
        check_states(self.states)
        keys = expand_moves(transitions, self.states)
        self.moves = list(keys)
        if states is None:
            _warn_of_late_start(self.states[0], self.moves)
        formula = cache(lambda text: Formula(text, parameters))  # Engines evaluate a shared rate once.
        self.rates: dict[str, Rate] = {}
        for move, key in keys.items():
            with located(f'"{key}"'):
                rate = transitions[key]
                rate = formula(rate) if isinstance(rate, str) else as_rate(rate)
                self.rates[move_name(*move)] = in_state(rate, move[0])
        self.variables: frozenset[str] = frozenset().union(*(rate.variables for rate in self.rates.values()))
        for name, rate in self.rates.items():
            if not rate.variables:
                self.intensity(name, {})

    def intensity(self, move: str, at: Points) -> Floats:
        """One move's intensity at many points, refused where it is negative, not a number or overflowing."""
        rate = self.rates[move]
        with located(f'"{move}"'):
            values = np.asarray(rate.evaluate(at))
            if values.size and not (values.min() >= 0 and values.max() <= MAX_INTENSITY):
                wrong = ~((values >= 0) & (values <= MAX_INTENSITY))
                value, point = values[wrong][0], describe_point(at, rate.variables, wrong)
                if value < 0:
                    cause = f"is negative ({value:.4g}){point}. Correct it, or floor it with max(0, ...)"
                elif np.isnan(value):
                    cause = f"is not a number{point}. Look for 0 / 0, or the log or root of a negative number"
                else:
                    cause = f"overflows{point}: {value:.4g} a year is above the limit of {MAX_INTENSITY:g}. Check it"
                if "/" in rate.describe() and not np.isnan(value):
                    cause += ". For a limiting age, keep the divisor above 0, as in 1 / max(100 - age, 1e-6)"
                raise InputError(f"the rate {cause}. The rate is {rate.describe()}.")
        return values

    def generator(self, age: float | None = None, **other: Any) -> pd.DataFrame:
        """The matrix of intensities at one `age`, from rows to columns. `other` gives the other variables.

        `time` and `sojourn` are 0 unless given.

        >>> Model({"alive -> dead": "0.01 * size"}).generator(size=2).loc["alive"].tolist()
        [-0.02, 0.02]
        """
        at = {"time": 0.0, FROM_TODAY: 0.0, **dict.fromkeys(DURATIONS, 0.0), **other}
        if age is not None:
            at = {"issue_age": age - at["time"], **at, "age": age}
        if missing := sorted(self.variables - at.keys()):
            raise InputError(f"the model needs a value for {', '.join(missing)}.")
        matrix = np.zeros((len(self.states), len(self.states)))
        for name, (source, target) in zip(self.rates, self.moves, strict=True):
            matrix[self.states.index(source), self.states.index(target)] = self.intensity(name, as_points(at)).item()
        matrix -= np.diag(matrix.sum(axis=1))
        return pd.DataFrame(matrix, pd.Index(self.states, name="from"), pd.Index(self.states, name="to"))

    def scaled(self, factors: Mapping[str, float], ages: tuple[float, float] | None = None) -> "Model":
        """A copy with intensities times `factors`, by pattern of moves, at all ages or from `ages[0]` up to `ages[1]`.

        >>> Model({"alive -> dead": 0.01}).scaled({"* -> dead": 2}, (60, 70)).rates["alive -> dead"](age=[59, 60])
        array([0.01, 0.02])
        """
        if ages is not None and not ages[0] < ages[1]:
            raise InputError(f"ages must run from a lower age up to a higher one, not {ages[0]:g} to {ages[1]:g}.")
        rates, names = dict(self.rates), list(self.rates)
        for pattern, given in factors.items():
            if (factor := as_number(given)) < 0:
                raise InputError(f'the scale {factor:g} of "{pattern}" is negative. For a fall of 10%, write 0.9.')
            for move in select_moves([pattern], self.states, self.moves):
                rates[names[move]] = rates[names[move]]._scaled(factor, ages)
        return Model(rates, self.states)

    def mapped(self, change: Callable[[Rate], Rate]) -> "Model":
        """A copy with `change` applied, once, to each table, fit or other rate that its rates are made of."""
        once = cache(change)
        return Model({name: rate.mapped(once) for name, rate in self.rates.items()}, self.states)

    @property
    def transitions(self) -> pd.DataFrame:
        rows = [(*move, rate.describe()) for move, rate in zip(self.moves, self.rates.values(), strict=True)]
        return pd.DataFrame(rows, columns=["from", "to", "rate"])

    def plot(self, ax: Any = None) -> "Figure":
        """The state diagram, on `ax` if given. Returns the figure."""
        from msmodel.model.diagram import plot_states

        return plot_states(self.states, self.moves, ax)

    def __repr__(self) -> str:
        return "\n".join(
            [f"Model of {len(self.states)} states", *(f"  {m}: {r.describe()}" for m, r in self.rates.items())]
        )
