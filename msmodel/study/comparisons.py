"""The `[comparisons]` of a study: the premium as one key takes several values, in each of several cases."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from msmodel.errors import InputError, located
from msmodel.model.description import Description
from msmodel.pricing.comparison import Comparison, compare_premiums
from msmodel.pricing.sensitivity import Scenario

if TYPE_CHECKING:
    from msmodel.study.study import Study

MOST_VALUES, MOST_CASES = 50, 12


class ComparisonSection(Description):
    """The key to `vary` and its `values`. `fixed` holds overrides for all, and each of `cases` holds further ones."""

    vary: str
    values: tuple[Any, ...]
    fixed: Mapping[str, Any] = {}
    cases: Mapping[str, Mapping[str, Any]] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(isinstance(value, int | float | str) for value in self.values):
            raise InputError("values should be numbers or texts. Put any larger change in a case.")
        if not 2 <= len(set(self.values)) == len(self.values) <= MOST_VALUES:
            raise InputError(f"values should list 2 to {MOST_VALUES} values, each once.")
        if len(self.cases) > MOST_CASES:
            raise InputError(f"it has {len(self.cases)} cases, and the limit is {MOST_CASES}.")
        return self

    def run(self, name: str, study: "Study") -> Comparison:
        scenarios = {}
        with located(f'comparison "{name}"'):
            common = study.with_overrides(self.fixed)
            for case, overrides in (self.cases or {"": {}}).items():
                for value in self.values:
                    with located(f"{case + ', ' if case else ''}{self.vary} = {value}"):
                        each = common.with_overrides(overrides).with_overrides({self.vary: value})
                        if each.contract is None or each.policies is None:
                            raise InputError("there is no premium to compare without a contract and policies.")
                        scenarios[case, value] = Scenario(each.model, each.contract, each.policies, each.basis)
            return compare_premiums(name, scenarios)
