"""Rates that a caller has put in the place of a study's own, and how long they stand as the study is changed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from msmodel.errors import warn
from msmodel.graduation import Fit
from msmodel.model import Rate
from msmodel.study.overrides import by_move
from msmodel.study.parameters import named_by

SECOND_LIFE = " (second life)"


@dataclass(frozen=True, eq=False)
class Replacements:
    """`entries` is by section and key, so that those are never fitted. `parts` is by the very fit that it replaces."""

    entries: Mapping[tuple[str, str], Rate] = field(default_factory=dict)
    parts: Mapping[Rate, Rate] = field(default_factory=dict)
    second_life: Mapping[str, Any] = field(default_factory=dict)
    experience: pd.DataFrame | None = None

    def within(self, rate: Rate) -> Rate:
        return rate.mapped(lambda part: self.parts.get(part, part)) if self.parts else rate

    def then(self, later: "Replacements") -> "Replacements":
        entries = {key: later.within(rate) for key, rate in self.entries.items()}
        parts = {old: later.within(rate) for old, rate in self.parts.items()}
        second_life = {**self.second_life, **later.second_life}
        return Replacements({**entries, **later.entries}, {**later.parts, **parts}, second_life, self.experience)

    def standing(self, before: dict[str, Any], after: dict[str, Any]) -> "Replacements":
        """Those that outlast a change of the study's document. Where it changes a rate, that change is meant."""
        if not self.entries and not self.second_life and self.experience is None:
            return self
        before, after, entries = by_move(before), by_move(after), {}
        for (section, key), rate in self.entries.items():
            if _grounds(before, section, key) == _grounds(after, section, key):
                entries[section, key] = rate
            elif not isinstance(rate, Fit):
                warn(f'A change to the study reaches "{key}", so there the study\'s own rate stands in for yours.')
        partners = [each.get("joint", {}).get("second") for each in (before, after)]
        second_life = self.second_life if partners[0] == partners[1] else {}
        same_data = _data(before) == _data(after)
        if not same_data and self.experience is not None:
            warn("A change to the study reaches its data, so there its files stand in for the counts that you gave.")
        return Replacements(entries, self.parts, second_life, self.experience if same_data else None)


def _grounds(document: Mapping[str, Any], section: str, key: str) -> tuple[Any, ...]:
    """An entry as written, with the parameters, named rates and data that it reads."""
    entry = document.get(section, {}).get(key)
    named = named_by(entry, document)
    fitted = any(isinstance(each, Mapping) and "fit" in each for each in (entry, *named.values()))
    return entry, named, _data(document) if fitted else None


def _data(document: Mapping[str, Any]) -> tuple[Any, ...]:
    return document.get("data"), named_by(document.get("data"), document)
