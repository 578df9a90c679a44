"""The kinds of value that descriptions share: periods, numbers, amounts and lists of names."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, ValidationInfo, WithJsonSchema

from msmodel.errors import InputError, suggest
from msmodel.model.formula import Formula, as_rate
from msmodel.model.moves import names_state
from msmodel.model.rates import MOVING, Constant, Floats, Points, Rate

MAX_YEARS = 150
DAYS_IN_YEAR = 365.25
_PER_YEAR = {"day": DAYS_IN_YEAR, "week": DAYS_IN_YEAR / 7, "month": 12, "quarter": 4, "year": 1}
_PERIOD = re.compile(rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_PER_YEAR)})s?\s*", re.IGNORECASE)


def as_number(value: Any, parameters: Mapping[str, Any] | None = None) -> float:
    """A finite number, or a formula of parameters alone."""
    if isinstance(value, str):
        formula = Formula(value, parameters)
        for name in sorted(formula.variables):
            raise InputError(f'"{name}" is neither a number nor a parameter. {suggest(name, parameters or {})}')
        value = float(formula())
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"should be a finite number, not {value!r:.60}.")
    return float(value)


def as_years(value: Any, parameters: Mapping[str, Any] | None = None) -> float:
    """A period in years, from a number, a parameter or text such as "13 weeks"."""
    if isinstance(value, str) and isinstance((parameters or {}).get(value), str):
        value = (parameters or {})[value]
    if isinstance(value, str) and (match := _PERIOD.fullmatch(value)):
        years = float(match[1]) / _PER_YEAR[match[2].lower()]
    else:
        try:
            years = as_number(value, parameters)
        except InputError:
            raise InputError(
                f'{value!r:.60} is no period. Write years as a number, or text such as "28 days", "13 weeks" or '
                '"6 months".'
            ) from None
    if not 0 <= years <= MAX_YEARS:
        raise InputError(f"a period lies between 0 and the limit of {MAX_YEARS} years, not {years:g}.")
    return years


def period_name(years: float) -> str:
    """A period in the largest unit of which it is a whole number."""
    for unit in ("year", "month", "week", "day"):
        if math.isclose(count := years * _PER_YEAR[unit], round(count)):
            return f"{round(count)} {unit}{'' if round(count) == 1 else 's'}"
    return f"{years:g} years"


class ByState(Rate):
    """An amount for each state. A state that it leaves out has none."""

    def __init__(self, amounts: Mapping[str, Rate]) -> None:
        self.amounts = amounts
        self.variables = frozenset({"state"}).union(*(each.variables for each in amounts.values()))

    def given(self, covariates: Points) -> Rate:
        if "state" not in covariates:
            return self
        found = [name for name in self.amounts if names_state(name, str(covariates["state"]))]
        if len(found) > 1:
            raise InputError(
                f'both "{found[0]}" and "{found[1]}" give the amount in "{covariates["state"]}". Keep one.'
            )
        return self.amounts[found[0]].given(covariates) if found else Constant(0)

    def evaluate(self, at: Points) -> Floats:
        return self.given({"state": at["state"]}).evaluate(at)

    def describe(self) -> str:
        return ", ".join(f"{each.describe()} in {state}" for state, each in self.amounts.items())


def by_policy(scalar: Callable[[Any, Any], Any]) -> PlainValidator:
    """A term of the contract is what `scalar` reads, or else a formula of the policies' columns."""

    def read(value: Any, info: ValidationInfo) -> Any:
        try:
            return scalar(value, info.context)
        except InputError as error:
            try:
                rate = value if isinstance(value, Rate) else Formula(value, info.context)
            except (InputError, TypeError, AttributeError):
                raise error from None
            if not rate.variables:
                raise
        for name in sorted(rate.variables & MOVING):
            raise InputError(
                f'it is fixed for each policy, so it cannot depend on {name}. Use a column, or "issue_age".'
            )
        return rate

    return PlainValidator(read)


def describe_term(value: float | Rate, form: Callable[[float], str] = period_name) -> str:
    return value.describe() if isinstance(value, Rate) else form(value)


def _graded(value: Any, info: ValidationInfo) -> Rate:
    if isinstance(value, Mapping) and value:
        return ByState({state: as_rate(each, info.context) for state, each in value.items()})
    return as_rate(value, info.context)


def _number(value: Any, info: ValidationInfo) -> float:
    return as_number(value, info.context)


def _period(value: Any, info: ValidationInfo) -> float:
    return as_years(value, info.context)


def _amount(value: Any, info: ValidationInfo) -> Rate:
    return as_rate(value, info.context)


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
Number = Annotated[float, PlainValidator(_number), NUMBER_OR_TEXT]
Period = Annotated[float, PlainValidator(_period), NUMBER_OR_TEXT]
Amount = Annotated[Rate, PlainValidator(_amount), NUMBER_OR_TEXT]
GradedAmount = Annotated[Rate, PlainValidator(_graded), WithJsonSchema({"type": ["number", "string", "object"]})]
PolicyNumber = Annotated[Any, by_policy(as_number), NUMBER_OR_TEXT]
PolicyPeriod = Annotated[Any, by_policy(as_years), NUMBER_OR_TEXT]
"""These two hold a float, or a `Rate` of the policies' columns."""
Names = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    WithJsonSchema({"type": ["array", "string"], "items": {"type": "string"}}),
]
