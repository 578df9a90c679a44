"""The financial assumptions."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from msmodel.errors import InputError
from msmodel.model.description import Description
from msmodel.model.fields import as_number, as_years
from msmodel.model.rates import Floats


def _rate(value: Any, parameters: Mapping[str, Any] | None) -> float:
    rate = as_number(value, parameters)
    if not -0.5 <= rate < 1:
        raise InputError(f"{rate:g} is no annual rate of interest between -50% and 100%. Write 4% as 0.04.")
    return rate


def _interest(value: Any, info: ValidationInfo) -> float | dict[float, float]:
    if not hasattr(value, "items"):
        return _rate(value, info.context)
    curve = {as_years(term): _rate(rate, info.context) for term, rate in value.items()}
    if not curve or min(curve) == 0 or len(curve) < len(value):
        raise InputError("a yield curve maps distinct terms above 0 to spot rates, as in { 1 = 0.03, 10 = 0.04 }.")
    return dict(sorted(curve.items()))


Interest = Annotated[
    float | dict[float, float], PlainValidator(_interest), WithJsonSchema({"type": ["number", "string", "object"]})
]


class Basis(Description):
    """`interest` is an annual effective rate, or a yield curve that maps terms from today to annual spot rates.

    Forward rates are constant between the curve's terms, and its last spot rate holds beyond them.
    """

    interest: Interest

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
        within = np.interp(years, np.append(0, terms), np.append(0, terms * forces))
        return np.exp(-np.where(years > terms[-1], forces[-1] * years, within))

    def with_interest_shifted(self, change: float) -> "Basis":
        """A copy with `change` added to the rate, or to every spot rate."""
        if isinstance(self.interest, dict):
            return self.model_copy(update={"interest": {term: rate + change for term, rate in self.interest.items()}})
        return self.model_copy(update={"interest": self.interest + change})

    def describe(self) -> str:
        if not isinstance(self.interest, dict):
            return f"interest of {100 * self.interest:.6g}% a year"
        (first, low), (last, high) = min(self.interest.items()), max(self.interest.items())
        return f"a yield curve from {100 * low:.6g}% at term {first:g} to {100 * high:.6g}% at term {last:g}"
