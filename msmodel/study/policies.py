"""The `[policies]` of a study: a file, or lists whose product forms a grid."""

from collections.abc import Iterable
from math import prod
from typing import Any, Self

import pandas as pd
from pydantic import ConfigDict, model_validator

from msmodel.errors import InputError, suggest, warn
from msmodel.files import Source, read_table
from msmodel.model.fields import as_years
from msmodel.model.policies import NUMBER_COLUMNS, TEXT_COLUMNS
from msmodel.study.context import Context

MAX_GRID = 10_000_000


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
        return frame.reset_index(drop=True)
