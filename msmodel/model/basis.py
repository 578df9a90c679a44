"""The financial assumptions."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from msmodel.errors import InputError
from msmodel.model.description import Description
from msmodel.model.expenses import Expenses
from msmodel.model.fields import MAX_YEARS, Names, as_number, as_years
from msmodel.model.rates import Floats


def _rate(value: Any, parameters: Mapping[str, Any] | None) -> float:
    rate = as_number(value, parameters)
    if not -0.5 <= rate < 1:
        raise InputError(f"{rate:g} is no annual rate of interest between -50% and 100%. Write 4% as 0.04.")
    return rate


def as_interest(value: Any, info: ValidationInfo) -> float | dict[float, float]:
    if not hasattr(value, "items"):
        return _rate(value, info.context)
    if any(hasattr(rate, "items") for rate in value.values()):
        raise InputError('a term with a decimal point needs quotes, as in { "0.5" = 0.03, 10 = 0.04 }.')
    curve = {as_years(term): _rate(rate, info.context) for term, rate in value.items()}
    if not curve or max(curve) == 0 or len(curve) < len(value):
        raise InputError("a yield curve maps distinct terms above 0 to spot rates, as in { 1 = 0.03, 10 = 0.04 }.")
    return dict(sorted(curve.items()))


Interest = Annotated[
    float | dict[float, float], PlainValidator(as_interest), WithJsonSchema({"type": ["number", "string", "object"]})
]


class Basis(Description):
    """Interest, the clock and expenses. Its keys are those of a study's `[basis]`.

    Args:
        interest: an annual effective rate, or a yield curve that maps terms from today to annual spot rates.
        between_terms: how a curve is read: at a "constant forward" rate, or in "steps".
        clock: "continuous", "monthly" or "annual".
        decrements: how the moves out of a state share a step: "constant force", "uniform", "ordered" or "dependent".
        order: the moves that go first when they are ordered.
        at_step_end: moves that act on the lives left at the end of a step.
        expenses: the keys of `[basis.expenses]`, for `value`, `profit_test` and gross reserves.

    >>> float(Basis(interest={1: 0.03, 10: 0.04}).discount(10).round(4))
    0.6756
    """

    interest: Interest
    """An annual effective rate, or a yield curve of annual spot rates by term from today."""
    between_terms: Literal["constant forward", "steps"] = "constant forward"
    """How a curve is read between its terms. In "steps", each spot rate holds from its term up to the next."""
    clock: Literal["continuous", "monthly", "annual"] = "continuous"
    """Whether lives move at any moment, or in steps."""
    decrements: Literal["constant force", "uniform", "ordered", "dependent"] = "constant force"
    """How the moves out of a state share a step."""
    order: Names = ()
    """The moves that go first when decrements are ordered."""
    at_step_end: Names = ()
    """Moves, such as lapse, that act on the lives left at the end of a step."""
    expenses: Expenses = Expenses()
    """Initial, renewal and claim expenses."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.decrements == "dependent" and not self.step:
            raise InputError('dependent probabilities need a discrete clock. Add clock = "annual" or "monthly".')
        if self.between_terms == "steps" and not self.step:
            raise InputError('spot rates in steps make the discount factor jump. Add clock = "monthly" or "annual".')
        if self.between_terms != "steps" and 0 in self.curve_terms:
            raise InputError(
                "a yield curve maps distinct terms above 0 to spot rates. If each rate holds from its term up to the "
                'next, add between_terms = "steps".'
            )
        return self

    @property
    def step(self) -> float:
        """The length of a step in years, or 0 on the continuous clock."""
        return {"continuous": 0.0, "monthly": 1 / 12, "annual": 1.0}[self.clock]

    @property
    def curve_terms(self) -> Floats:
        """The terms at which the forward rate changes. A flat rate has none."""
        return np.array(list(self.interest) if isinstance(self.interest, dict) else [], dtype=float)

    def discount(self, years: ArrayLike) -> Floats:
        """The value today of 1 due in `years`."""
        years = np.asarray(years, dtype=float)
        if not isinstance(self.interest, dict):
            return np.exp(-np.log1p(self.interest) * years)
        terms, forces = self.curve_terms, np.log1p(list(self.interest.values()))
        if self.between_terms == "steps":
            return np.exp(-forces[np.searchsorted(terms[1:], years + 1e-9)] * years)
        within = np.interp(years, np.append(0, terms), np.append(0, terms * forces))
        return np.exp(-np.where(years > terms[-1], forces[-1] * years, within))

    def forward(self, years: float) -> "Basis":
        """The same forward rates, as a curve from `years` ahead."""
        terms = np.append(self.curve_terms[self.curve_terms > years + 1e-6] - years, 2 * MAX_YEARS)
        spots = (self.discount(years) / self.discount(years + terms)) ** (1 / terms) - 1
        return self.model_copy(update={"interest": dict(zip(terms.tolist(), spots.tolist(), strict=True))})

    def with_interest_shifted(self, change: float) -> "Basis":
        """A copy with `change` added to the rate, or to every spot rate."""
        if isinstance(self.interest, dict):
            return self.model_copy(update={"interest": {term: rate + change for term, rate in self.interest.items()}})
        return self.model_copy(update={"interest": self.interest + change})

    def describe(self) -> str:
        if not self.step:
            return self._describe_interest()
        last = f", and {'; '.join(self.at_step_end)} at the end of each" if self.at_step_end else ""
        return f"{self._describe_interest()}, in {self.clock} steps with {self.decrements} decrements{last}"

    def _describe_interest(self) -> str:
        if not isinstance(self.interest, dict):
            return f"interest of {100 * self.interest:.6g}% a year"
        (first, low), (last, high) = min(self.interest.items()), max(self.interest.items())
        return f"a yield curve from {100 * low:.6g}% at term {first:g} to {100 * high:.6g}% at term {last:g}"
