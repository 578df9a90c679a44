"""The terms of a GLM, such as "age + age^2 + sex * smoker". They are users' text: matched, and never run."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from msmodel.errors import InputError

MAX_CHARACTERS = 2000
MAX_POWER = 9
MAX_SPLINE = 30
MAX_CROSSED = 5
MAX_PARAMETERS = 500
_MAX_NESTING = 10

_NAME = r"(?P<name>[^\W\d]\w*)"
_POWER = re.compile(rf"{_NAME}(?:\^(?P<power>\d{{1,3}}))?")
_FUNCTION = re.compile(rf"(?P<function>log|sqrt|factor|C)\({_NAME}\)")
_POLYNOMIAL = re.compile(rf"poly\({_NAME},(?P<power>\d{{1,3}})\)")
_SPLINE = re.compile(rf"(?:spline|ns)\({_NAME}(?:,(?:df=)?(?P<size>\d{{1,3}}))?\)")
_HELP = (
    'Join columns of the data with +, as in "age + sex". Also allowed: age^2, poly(age, 3), log(x), sqrt(x), '
    "spline(age, 4), factor(x), a:b for an interaction, a * b for a + b + a:b, and (a + b + c)^2 for all pairs."
)


@dataclass(frozen=True)
class Component:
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


Term = tuple[Component, ...]
"""A product of parts. The empty product is the intercept."""


def powers(variable: str, highest: int) -> list[Term]:
    return [(Component(variable, power=power),) for power in range(1, highest + 1)]


def parse_terms(text: str) -> list[Term]:
    """The distinct terms of `text`: the intercept, then main effects, then interactions."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"terms has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    tight = re.sub(r" ?([^\w ]) ?", r"\1", " ".join(text.split())).replace("**", "^").removeprefix("~")
    return sorted(_distinct([(), *_sum(tight, 0)]), key=len)


def write_terms(terms: Iterable[Term]) -> str:
    """The text that `parse_terms` reads as these terms."""

    def written(part: Component) -> str:
        return f"spline({part.variable}, {part.size})" if part.function == "spline" else str(part)

    return " + ".join(dict.fromkeys(":".join(map(written, term)) for term in terms if term))


def with_shape(terms: Iterable[Term], variable: str, shape: str) -> str:
    """The text of `terms` with `shape` for their curve in `variable`. A plain slope in an interaction stays plain."""
    terms, found = list(terms), [shape]
    curved = {frozenset(rest) for rest, own in _apart(terms, variable) if own - {Component(variable)}}
    for term, (rest, own) in zip(terms, _apart(terms, variable), strict=True):
        if not own:
            found.append(write_terms([term]))
        elif rest and shape != "1":
            found.append(f"{shape}:{write_terms([rest])}" if frozenset(rest) in curved else write_terms([term]))
    return " + ".join(dict.fromkeys(each for each in found if each not in ("", "1"))) or "1"


def _apart(terms: Iterable[Term], variable: str) -> list[tuple[Term, set[Component]]]:
    """Each term's parts of other variables, and of this one."""
    return [
        (
            tuple(part for part in term if part.variable != variable),
            {part for part in term if part.variable == variable},
        )
        for term in terms
    ]


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Component], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > MAX_PARAMETERS:
        raise InputError(f"the terms need more than {MAX_PARAMETERS} parameters, which is the limit.")
    return list(found.values())


def _split(text: str, operator: str) -> list[str]:
    """At each `operator` outside brackets."""
    pieces, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == operator and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces


def _sum(text: str, depth: int) -> list[Term]:
    terms: list[Term] = []
    for summand in _split(text, "+"):
        crossed: list[Term] = []
        for factor in _split(summand, "*") if summand != "1" else ():
            own: list[Term] = [()]
            for each in _split(factor, ":"):
                own = _multiply(own, _bracket(each, depth), summand)
            crossed = _distinct([*crossed, *own, *_multiply(crossed, own, summand)])
        terms = _distinct([*terms, *crossed])
    return terms


def _bracket(text: str, depth: int) -> list[Term]:
    if depth == _MAX_NESTING or not (found := re.fullmatch(r"\((.*)\)(?:\^([1-9]))?", text)):
        return _single(text)
    terms = inside = _sum(found[1], depth + 1)
    for _ in range(1, int(found[2] or 1)):
        if len({part.variable for term in inside for part in term}) == 1:
            raise InputError(f'"{text}" crosses a variable with itself. Write a power without brackets, as in age^2.')
        terms = _distinct([*terms, *_multiply(terms, inside, text)])
    return terms


def _multiply(left: list[Term], right: list[Term], text: str) -> list[Term]:
    if len(left) * len(right) > MAX_PARAMETERS:
        raise InputError(f"the terms need more than {MAX_PARAMETERS} parameters, which is the limit.")
    terms = _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)
    if max(map(len, terms), default=0) > MAX_CROSSED:
        raise InputError(f'"{text}" crosses more than {MAX_CROSSED} variables, which is the limit.')
    return terms


def _single(text: str) -> list[Term]:
    text = re.sub(r"^I\((.*)\)$", r"\1", text).replace("np.", "")  # as R and statsmodels write them
    if found := _FUNCTION.fullmatch(text):
        return [(Component(found["name"], {"C": "factor"}.get(found["function"], found["function"])),)]
    if found := _SPLINE.fullmatch(text):
        if not 1 <= (size := int(found["size"] or 4)) <= MAX_SPLINE:
            raise InputError(f'the number of parameters in "{text}" must be from 1 to {MAX_SPLINE}.')
        return [(Component(found["name"], "spline", number, size),) for number in range(1, size + 1)]
    if not (found := _POWER.fullmatch(text) or _POLYNOMIAL.fullmatch(text)):
        raise InputError(f'"{text}" is not a term. {_HELP}' if text else f"a term is missing. {_HELP}")
    if not 1 <= (power := int(found["power"] or 1)) <= MAX_POWER:
        raise InputError(f'the power in "{text}" must be from 1 to {MAX_POWER}.')
    terms = powers(found["name"], power)
    return terms if found.re is _POLYNOMIAL else terms[-1:]
