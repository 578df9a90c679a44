"""The `[policies]` of a study: a file, or lists whose product forms a grid."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, Self

import pandas as pd
from pydantic import ConfigDict, model_validator

from msmodel.errors import InputError, suggest, warn
from msmodel.files import Source, read_table
from msmodel.model.fields import as_years
from msmodel.model.policies import NUMBER_COLUMNS, TEXT_COLUMNS, PolicyError
from msmodel.model.syntax import MAX_LENGTH
from msmodel.study.context import Context

MAX_GRID = 10_000_000
_TEXT_COMPARISON = re.compile(r"""\b(\w+)\s*[=!]=\s*(["'])(.+?)\2""")


class PoliciesSection(Source):
    """Any key that is not about the file is a column: a list of values, or one value for all."""

    model_config = ConfigDict(extra="allow")
    file: str | None = None

    @property
    def lists(self) -> dict[str, list[Any]]:
        return {
            name: list(each) if isinstance(each, list | tuple) else [each]
            for name, each in (self.model_extra or {}).items()
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, values in self.lists.items():
            if not values or not all(isinstance(value, int | float | str) for value in values):
                raise InputError(f"{name} should be a list of one or more numbers or texts.")
            if self.file is not None and len(values) > 1:
                raise InputError(f"beside a file, {name} takes one value, which every policy gets.")
        if self.file is None and "age" not in self.lists:
            given = f" It has {', '.join(self.lists)}." if self.lists else ""
            raise InputError(f'it needs a "file", or a list "age" such as age = [30, 40].{given}')
        if (size := prod(map(len, self.lists.values()))) > MAX_GRID:
            raise InputError(f"its lists form a grid of {size:,} policies, and the limit is {MAX_GRID:,}.")
        return self

    def build(self, context: Context, variables: Iterable[str]) -> pd.DataFrame:
        """`variables` are the names that rates and amounts use, which a file may spell in any letter case."""
        lists, used = self.lists, sorted(variables)
        for name in {"term", "time", "sojourn"}.intersection(lists):
            lists[name] = [as_years(value, context.parameters) for value in lists[name]]
        for name in lists.keys() - (known := {*NUMBER_COLUMNS, *TEXT_COLUMNS, *used}):
            if (hint := suggest(name, [*known - lists.keys(), "file"])).startswith("Did"):
                raise InputError(f'policies: unknown key "{name}", which no rate or amount uses. {hint}')
            warn(f'No rate or amount uses the policies\' "{name}", so it changes no result.')
        if self.file is None:
            frame = pd.MultiIndex.from_product(list(lists.values()), names=list(lists)).to_frame(index=False)
        else:
            path = context.path(self.file)
            frame = context.remember(
                (self.file, self.settings, used),
                lambda: read_table(
                    path, required=["age"], optional=used, numbers=NUMBER_COLUMNS, text=TEXT_COLUMNS, **self.settings
                ),
            ).assign(**{name: values[0] for name, values in lists.items()})
        for name in sorted(context.parameters.keys() & set(frame.columns)):
            raise InputError(f'"{name}" is both a parameter and a column of the policies. Rename one of them.')
        return frame

    @contextmanager
    def located(self, frame: pd.DataFrame, study_file: str) -> Iterator[None]:
        """Put the file in front of an input error, and the row of `frame`, from `build`, if one policy is at fault."""
        try:
            yield
        except InputError as error:
            place = study_file if self.file is None else Path(self.file).name
            if self.file is not None and isinstance(error, PolicyError):
                place += f", row {frame.index[error.position]}"
            raise InputError(f"{place}: {error}") from None


def warn_of_unmatched_text(policies: pd.DataFrame, document: Mapping[str, Any]) -> None:
    """A formula that asks for "male" would take every "M" for a woman, and give a plausible premium."""
    asked: dict[str, set[str]] = {}
    for name, text in _text_comparisons({key: each for key, each in document.items() if key != "sources"}):
        asked.setdefault(name, set()).add(text.strip().casefold())
    for name in sorted(asked.keys() & set(policies.columns)):
        values = {str(each).strip().casefold(): str(each) for each in policies[name].unique()}
        strays = [each for each in values if each not in asked[name]]
        if len(strays) < max(len(values), 2):  # Some match, or all the lives are alike: only near misses are suspect.
            strays = [
                each for each in strays if any(each.startswith(text) or text.startswith(each) for text in asked[name])
            ]
        if strays:
            wanted = " or ".join(f'"{text}"' for text in sorted(asked[name]))
            found = ", ".join(f'"{values[each]}"' for each in strays[:5])
            warn(f"A formula asks if {name} is {wanted}, and the policies with {found} do not match. Is it misspelt?")


def _text_comparisons(value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield from ((name, text) for name, _, text in _TEXT_COMPARISON.findall(value[:MAX_LENGTH]))
    elif isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _text_comparisons(each)
