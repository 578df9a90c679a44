"""The terms of a GLM, such as "age + age^2 + sex * smoker". They are users' text: matched, and never run."""

import re
from dataclasses import dataclass
from itertools import combinations
from math import prod

from msmodel.errors import InputError

MAX_CHARACTERS = 2000
MAX_POWER = 9
MAX_SPLINE = 30
MAX_CROSSED = 5
MAX_PARAMETERS = 500

_NAME = r"(?P<name>[^\W\d]\w*)"
_POWER = re.compile(rf"{_NAME}(?:\^(?P<power>\d{{1,3}}))?")
_FUNCTION = re.compile(rf"(?P<function>log|sqrt|factor|C)\({_NAME}\)")
_POLYNOMIAL = re.compile(rf"poly\({_NAME},(?P<power>\d{{1,3}})\)")
_SPLINE = re.compile(rf"(?:spline|ns)\({_NAME}(?:,(?:df=)?(?P<size>\d{{1,3}}))?\)")
_HELP = (
    'Join columns of the data with +, as in "age + sex". Also allowed: age^2, poly(age, 3), log(x), sqrt(x), '
    "spline(age, 4), factor(x), a:b for an interaction, and a * b for a + b + a:b."
)


@dataclass(frozen=True)
class Part:
    """One variable as it enters a term: raised to a power, or under "log", "sqrt", "factor" or "spline".

    A spline of `size` parameters has one part for each, numbered by `power`. The data supplies its `knots`.
    """

    variable: str
    function: str = ""
    power: int = 1
    size: int = 0
    knots: tuple[float, ...] = ()

    def __str__(self) -> str:
        if self.knots:
            return f"spline({self.variable}) at {self.knots[self.power]:.4g}"
        if self.function:
            return f"{self.function}({self.variable})"
        return self.variable if self.power == 1 else f"{self.variable}^{self.power}"


Term = tuple[Part, ...]
"""A product of parts. The empty product is the intercept."""


def powers(variable: str, highest: int) -> list[Term]:
    return [(Part(variable, power=power),) for power in range(1, highest + 1)]


def parse_terms(text: str) -> list[Term]:
    """The distinct terms of `text`: the intercept, then main effects, then interactions."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"terms has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    tight = re.sub(r" ?([^\w ]) ?", r"\1", " ".join(text.split())).replace("**", "^").removeprefix("~")
    terms: dict[frozenset[Part], Term] = {frozenset(): ()}
    for summand in tight.split("+"):
        if summand == "1":
            continue
        if summand.count("*") + summand.count(":") >= MAX_CROSSED:
            raise InputError(f'"{summand}" crosses more than {MAX_CROSSED} variables, which is the limit.')
        crossed = [_interaction(each) for each in summand.split("*")]
        for size in range(1, len(crossed) + 1):
            for chosen in combinations(crossed, size):
                for term in _multiply(list(chosen)):
                    terms.setdefault(frozenset(term), term)
    return sorted(terms.values(), key=len)


def _interaction(text: str) -> list[Term]:
    return _multiply([_single(each) for each in text.split(":")])


def _multiply(sums: list[list[Term]]) -> list[Term]:
    if prod(map(len, sums)) > MAX_PARAMETERS:
        raise InputError(f"the terms need more than {MAX_PARAMETERS} parameters, which is the limit.")
    terms: list[Term] = [()]
    for each in sums:
        terms = [tuple(dict.fromkeys(left + right)) for left in terms for right in each]
    return terms


def _single(text: str) -> list[Term]:
    text = re.sub(r"^I\((.*)\)$", r"\1", text).replace("np.", "")  # as R and statsmodels write them
    if found := _FUNCTION.fullmatch(text):
        return [(Part(found["name"], {"C": "factor"}.get(found["function"], found["function"])),)]
    if found := _SPLINE.fullmatch(text):
        if not 1 <= (size := int(found["size"] or 4)) <= MAX_SPLINE:
            raise InputError(f'the number of parameters in "{text}" must be from 1 to {MAX_SPLINE}.')
        return [(Part(found["name"], "spline", number, size),) for number in range(1, size + 1)]
    if not (found := _POWER.fullmatch(text) or _POLYNOMIAL.fullmatch(text)):
        raise InputError(f'"{text}" is not a term. {_HELP}' if text else f"a term is missing. {_HELP}")
    if not 1 <= (power := int(found["power"] or 1)) <= MAX_POWER:
        raise InputError(f'the power in "{text}" must be from 1 to {MAX_POWER}.')
    terms = powers(found["name"], power)
    return terms if found.re is _POLYNOMIAL else terms[-1:]
