"""The one question that every rate and amount answers: its value at given ages, times and covariates."""

import inspect
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msmodel.errors import InputError

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]
Points = Mapping[str, Any]
"""Variable names to scalars or arrays that broadcast against each other. Text covariates are object arrays."""

CLOCKS = ("age", "time", "sojourn", "year")
"""The variables that advance while a policy runs. Any other variable is a covariate, fixed for the policy."""

FROM_TODAY = "from_today"
"""The years since the valuation date, for shocks and reviews."""

CLAIM_TIME = "claim_time"
"""The duration of the claim, which runs on through moves among its states and through a linked relapse."""

DURATIONS = ("sojourn", "sojourn_1", "sojourn_2", CLAIM_TIME)
"""The clocks that moves reset. Each of joint lives has its own sojourn."""

MOVING = frozenset({*CLOCKS, *DURATIONS, FROM_TODAY, "state"})
"""Every variable that can change while a policy runs."""


class Rate(ABC):
    """An intensity a year, or an amount, as a vectorised function of the names in `variables`.

    Call any rate with those names for an array of its values. A new kind needs only `evaluate` and `describe`, and
    `breaks` if it jumps.

    >>> class Linear(Rate):
    ...     variables = frozenset({"age"})
    ...     def evaluate(self, at): return at["age"] / 1000
    ...     def describe(self): return "age / 1000"
    >>> Linear()(age=[40, 50]).tolist()
    [0.04, 0.05]
    """

    variables: frozenset[str] = frozenset()

    @abstractmethod
    def evaluate(self, at: Points) -> Floats:
        """Values that broadcast against the arrays in `at`, which holds at least `variables`."""

    @abstractmethod
    def describe(self) -> str:
        """One plain line for tables of assumptions."""

    def breaks(self, clock: str) -> Floats:
        """Sorted values of `clock` at which the rate jumps, turns a corner, or starts or stops being defined."""
        return np.empty(0)

    def guards(self) -> list["Rate"]:
        """Step functions that change wherever the rate has a break that `breaks` cannot list."""
        return []

    def level(self, variable: str) -> bool:
        """Whether the rate is known to be constant between its `breaks` in `variable`. Engines then tabulate less."""
        return variable not in self.variables

    def given(self, covariates: Points) -> "Rate":
        """The same rate for lives with these scalar covariates, where that lets `breaks` list more."""
        return self

    def parts(self) -> dict[str, "Rate"]:
        """The rates that this one is made of, by name."""
        return {}

    def mapped(self, change: Callable[["Rate"], "Rate"]) -> "Rate":
        """The same rate, with `change` applied to each of its innermost parts, or to itself if it has none."""
        return change(self)

    def factors(self) -> tuple["Rate", "Rate"]:
        """The rate as a factor fixed for each policy times one that moves. Policies share work on the second."""
        return (self, Constant(1)) if self.variables.isdisjoint(MOVING) else (Constant(1), self)

    def _scaled(self, factor: float, ages: tuple[float, float] | None) -> "Rate":
        """The rate times `factor`, while the life that it moves is within `ages`."""
        return Scaled(self, factor, ages)

    def __call__(self, **at: Any) -> Floats:
        """Evaluate by keyword, as in `rate(age=[40, 50], sex="female")`."""
        if missing := sorted(self.variables - at.keys()):
            raise InputError(f"{self.describe()} needs a value for {', '.join(missing)}.")
        arrays = as_points(at)
        shape = np.broadcast_shapes(*(value.shape for value in arrays.values()))
        return np.array(np.broadcast_to(self.evaluate(arrays), shape), dtype=float)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"


def as_points(at: Mapping[str, Any]) -> Points:
    arrays = {name: np.asarray(value) for name, value in at.items()}
    return {name: value.astype(object if value.dtype.kind in "OUS" else float) for name, value in arrays.items()}


def innermost(rate: Rate, name: str) -> Iterator[tuple[str, Rate]]:
    """The rates that `rate` is made of in the end. One that a formula names is called `name: its name`."""
    for label, part in rate.parts().items():
        yield from innermost(part, f"{name.partition(': ')[0]}: {label}" if label else name)
    if not rate.parts():
        yield name, rate


_KNOWN_BREAKS: dict[int, dict[str, Floats]] = {}


def all_breaks(rates: Iterable[Rate], clock: str) -> Floats:
    found = [each for rate in rates if len(each := _breaks(rate, clock))]
    return found[0] if len(found) == 1 else np.unique(np.concatenate(found)) if found else np.empty(0)


def _breaks(rate: Rate, clock: str) -> Floats:
    """A rate never changes, and engines ask for these in every batch."""
    known = _KNOWN_BREAKS.setdefault(id(rate), {})
    if not known:
        weakref.finalize(rate, _KNOWN_BREAKS.pop, id(rate), None)
    if clock not in known:
        known[clock] = np.unique(np.asarray(rate.breaks(clock), dtype=float))
    return known[clock]


def select(at: Points, names: Iterable[str], mask: NDArray[np.bool_]) -> Points:
    """The points at which `mask` holds, as flat arrays."""
    return {name: np.broadcast_to(at[name], mask.shape)[mask] for name in names}


def describe_point(at: Points, names: Iterable[str], mask: NDArray[np.bool_]) -> str:
    """The first point at which `mask` holds, as in " at age 91, sex male", for a message."""
    names = sorted(names)
    mask = np.broadcast_to(mask, np.broadcast_shapes(mask.shape, *(np.shape(at[name]) for name in names)))
    first = {name: values[0] for name, values in select(at, names, mask).items()}
    parts = [
        f"{name} {value if isinstance(value, str) else format(round(value, 4), 'g')}" for name, value in first.items()
    ]
    return f" at {', '.join(parts)}" if parts else ""


class Constant(Rate):
    def __init__(self, value: float) -> None:
        self.value = float(value)

    def evaluate(self, at: Points) -> Floats:
        return np.array(self.value)

    def describe(self) -> str:
        return f"{self.value:.12g}"


class Function(Rate):
    """A Python callable. Its arguments name the variables that it reads, as in `lambda age, smoker: ...`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        arguments = inspect.signature(function).parameters.values()
        if any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD, each.POSITIONAL_ONLY) for each in arguments):
            raise InputError("A function must name the variables that it reads, as in lambda age, time: ...")
        self.variables = frozenset(each.name for each in arguments if each.default is each.empty or each.name in CLOCKS)

    def evaluate(self, at: Points) -> Floats:
        arrays = dict(zip(self.variables, np.broadcast_arrays(*(at[name] for name in self.variables)), strict=True))
        try:
            with np.errstate(all="ignore"):  # Callers check the result, and can say where it went wrong.
                return np.asarray(self.function(**arrays), dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError):
            # Written for one life at a time, with `if` or `math.exp`.
            return np.vectorize(self.function, otypes=[float])(**arrays)

    def describe(self) -> str:
        return f"a Python function of {', '.join(sorted(self.variables)) or 'nothing'}"


class Scaled(Rate):
    """Another rate times a factor, at all ages or from `ages[0]` up to `ages[1]`."""

    def __init__(self, rate: Rate, factor: float, ages: tuple[float, float] | None = None) -> None:
        self.rate, self.factor, self.ages = rate, factor, ages
        self.variables = rate.variables | ({"age"} if ages else set())

    def evaluate(self, at: Points) -> Floats:
        if self.ages is None:
            return self.factor * self.rate.evaluate(at)
        return np.where((at["age"] >= self.ages[0]) & (at["age"] < self.ages[1]), self.factor, 1) * self.rate.evaluate(
            at
        )

    def breaks(self, clock: str) -> Floats:
        return (
            np.union1d(self.rate.breaks(clock), self.ages) if self.ages and clock == "age" else self.rate.breaks(clock)
        )

    def guards(self) -> list[Rate]:
        return self.rate.guards()

    def level(self, variable: str) -> bool:
        return self.rate.level(variable)

    def given(self, covariates: Points) -> Rate:
        return Scaled(self.rate.given(covariates), self.factor, self.ages)

    def parts(self) -> dict[str, Rate]:
        return {"": self.rate}

    def mapped(self, change: Callable[[Rate], Rate]) -> Rate:
        return Scaled(self.rate.mapped(change), self.factor, self.ages)

    def _scaled(self, factor: float, ages: tuple[float, float] | None) -> Rate:
        return Scaled(self.rate._scaled(factor, ages), self.factor, self.ages)

    def describe(self) -> str:
        within = f" from age {self.ages[0]:g} up to {self.ages[1]:g}" if self.ages else ""
        return f"{self.rate.describe()}, times {self.factor:g}{within}"


class InState(Rate):
    """A rate that reads `state`, for a life that is in one state."""

    def __init__(self, rate: Rate, state: str) -> None:
        self.rate, self.state, self.variables = rate, state, rate.variables - {"state"}

    def evaluate(self, at: Points) -> Floats:
        return self.rate.evaluate({**at, "state": np.array(self.state, dtype=object)})

    def breaks(self, clock: str) -> Floats:
        return self.rate.breaks(clock)

    def guards(self) -> list[Rate]:
        return [in_state(guard, self.state) for guard in self.rate.guards()]

    def level(self, variable: str) -> bool:
        return self.rate.level(variable)

    def given(self, covariates: Points) -> Rate:
        return InState(self.rate.given(covariates), self.state)

    def parts(self) -> dict[str, Rate]:
        return {"": self.rate}

    def mapped(self, change: Callable[[Rate], Rate]) -> Rate:
        return InState(self.rate.mapped(change), self.state)

    def describe(self) -> str:
        return self.rate.describe()


def in_state(rate: Rate, state: str) -> Rate:
    """`state` in a formula or a table is the state that the life is in at that moment."""
    if "state" in rate.variables:
        rate = rate.given({"state": state})
    return InState(rate, state) if "state" in rate.variables else rate
