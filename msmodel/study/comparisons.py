"""The `[comparisons]` of a study: the premium as one key takes several values, in each of several cases."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from msmodel.errors import InputError
from msmodel.model.description import Description

MOST_VALUES, MOST_CASES = 50, 12


class ComparisonSection(Description):
    """The key to `vary` and its `values`. `fixed` holds overrides for all, and each of `cases` holds further ones."""

    vary: str
    """The dotted key that takes each value, such as "contract.term"."""
    values: tuple[Any, ...]
    """Its values: 2 to 50 numbers or texts."""
    fixed: Mapping[str, Any] = {}
    """Overrides that hold in every case."""
    cases: Mapping[str, Mapping[str, Any]] = {}
    """Named sets of further overrides. Every value is priced in each."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(isinstance(value, int | float | str) for value in self.values):
            raise InputError("values should be numbers or texts. Put any larger change in a case.")
        if not 2 <= len(set(self.values)) == len(self.values) <= MOST_VALUES:
            raise InputError(f"values should list 2 to {MOST_VALUES} values, each once.")
        if len(self.cases) > MOST_CASES:
            raise InputError(f"it has {len(self.cases)} cases, and the limit is {MOST_CASES}.")
        return self
