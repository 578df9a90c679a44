"""The names that a study's formulas may use: its `[parameters]` and its `[rates]`."""

import keyword
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from pydantic import model_validator

from msmodel.errors import InputError, located
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Number
from msmodel.model.rates import CLOCKS


class Bounded(Description):
    """A parameter whose `value` may be a formula of earlier ones, and must stay between `min` and `max`."""

    value: Number
    """A number, or a formula of earlier parameters."""
    min: Number | None = None
    """The least that it may be, under an override too."""
    max: Number | None = None
    """The most that it may be, under an override too."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.min is not None and self.value < self.min) or (self.max is not None and self.value > self.max):
            allowed = [
                f"at {word} {end:g}" for word, end in (("least", self.min), ("most", self.max)) if end is not None
            ]
            raise InputError(f"{self.value:g} is out of range. It must be {' and '.join(allowed)}.")
        return self


def check_name(name: str) -> None:
    if not name.isidentifier() or keyword.iskeyword(name) or name in (*CLOCKS, "issue_age"):
        raise InputError("this name is taken, or a formula could not hold it. Use letters, digits and underscores.")


def _words(written: Any) -> set[str]:
    """Every word in the texts of a part of a study, any of which may name a parameter or a rate."""
    if isinstance(written, str):
        return set(re.findall(r"\w+", written))
    parts = written.values() if isinstance(written, Mapping) else written if isinstance(written, list | tuple) else ()
    return set().union(*map(_words, parts))


def named_by(written: Any, document: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters and named rates that a part of a study reads, if only through others, as they are written."""
    known, pending = {**document.get("parameters", {}), **document.get("rates", {})}, [written]
    found: dict[str, Any] = {}
    while pending:
        for name in (_words(pending.pop()) & known.keys()) - found.keys():
            found[name] = known[name]
            pending.append(known[name])
    return found


def read_parameters(document: Mapping[str, Any]) -> dict[str, Any]:
    """These must be known before the formulas that use them can be read."""
    given = document.get("parameters", {})
    if not isinstance(given, Mapping):
        raise InputError("parameters should be a table of names and values.")
    parameters: dict[str, Any] = {}
    for name, value in given.items():
        with located(f"parameters.{name}"):
            check_name(name)
            if isinstance(value, Mapping):
                parameters[name] = Bounded.parse(value, parameters).value
            elif isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
                parameters[name] = tuple(value)
            elif isinstance(value, int | float | str):
                parameters[name] = value
            else:
                raise InputError(f"should be a number, a text or a list of texts, not {value!r:.60}.")
    return parameters


class NamedRates(Mapping[str, Rate]):
    """Each rate is read or fitted when something first uses it."""

    def __init__(self, entries: Mapping[str, Any], build: Callable[[Any], Rate]) -> None:
        self._entries, self._build = entries, build
        self.built: dict[str, Rate] = {}
        self._building: list[str] = []

    def __getitem__(self, name: str) -> Rate:
        if name not in self.built:
            entry = self._entries[name]
            if name in self._building:
                raise InputError(f"the rates use each other in a circle: {' -> '.join([*self._building, name])}.")
            self._building.append(name)
            try:
                with located(f"rates.{name}"):
                    self.built[name] = self._build(entry)
            finally:
                self._building.pop()
        return self.built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
