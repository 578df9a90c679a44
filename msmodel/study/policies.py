"""The `[policies]` of a study: a file, or lists whose product forms a grid."""

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, Self

import pandas as pd
from pydantic import ConfigDict, model_validator

from msmodel.errors import InputError, located, suggest, warn
from msmodel.experience.policies import DATES, PolicyExtract, check_policies, money_columns, policy_table
from msmodel.experience.quality import Quality
from msmodel.files import Source
from msmodel.files.dates import DateOrder, as_date
from msmodel.model.fields import Names, as_years
from msmodel.model.policies import NUMBER_COLUMNS, TEXT_COLUMNS, PolicyError
from msmodel.model.syntax import MAX_LENGTH
from msmodel.study.context import Context
from msmodel.study.records import Date, Exclusion

MAX_GRID = 10_000_000
_TEXT_COMPARISON = re.compile(r"""\b(\w+)\s*[=!]=\s*(["'])(.+?)\2""")


class PoliciesSection(Source):
    """Any key that is not about the file is a column: a list of values, or one value for all."""

    model_config = ConfigDict(extra="allow")
    file: str | None = None
    """A table with a row for each policy, or for each group of `count` policies."""
    valuation_date: Date | None = None
    """Today. With it, birth_date, issue_date, expiry_date and entered_date give age, time, term, sojourn and year."""
    labels: Mapping[str, str] | None = None
    """The state for each of the file's codes, as in { IF = "healthy" }. The state "" leaves a policy out."""
    exclude: Exclusion = False
    """The kinds of fault whose rows are left out and listed, or true for all. Any other fault stops the run."""
    sums: Names | None = None
    """The columns to total in the reconciliation. By default, those named like sums of money."""
    date_order: DateOrder | None = None
    """How to read 03/04/2020, where no date in the file settles it."""
    last_year: int | None = None
    """The latest year that two digits can mean."""

    @property
    def lists(self) -> dict[str, list[Any]]:
        return {
            name: list(each) if isinstance(each, list | tuple) else [each]
            for name, each in (self.model_extra or {}).items()
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, values in self.lists.items():
            if name in DATES and self.valuation_date is None:
                raise InputError(
                    f"{name} needs the day on which policies are valued, as in valuation_date = 2025-12-31."
                )
            if values and all(isinstance(value, datetime.date) for value in values) and name not in DATES:
                raise InputError(f'unknown key "{name}". {suggest(name, ["valuation_date", *DATES])}')
            if not values or not all(isinstance(value, int | float | str | datetime.date) for value in values):
                raise InputError(f"{name} should be a list of one or more numbers or texts.")
            if self.file is not None and len(values) > 1:
                raise InputError(f"beside a file, {name} takes one value, which every policy gets.")
        if self.file is None and not self.lists.keys() & {"age", "birth_date"}:
            given = f" It has {', '.join(self.lists)}." if self.lists else ""
            raise InputError(f'it needs a "file", or a list "age" such as age = [30, 40].{given}')
        if (size := prod(map(len, self.lists.values()))) > MAX_GRID:
            raise InputError(f"its lists form a grid of {size:,} policies, and the limit is {MAX_GRID:,}.")
        return self

    def extract(self, context: Context, variables: Iterable[str], states: Sequence[str] | None = None) -> PolicyExtract:
        """`variables` are the names that rates and amounts use, which a file may spell in any letter case."""
        lists, used = self.lists, sorted(variables)
        for name in {"term", "time", "sojourn"}.intersection(lists):
            lists[name] = [_signed_years(value, name, context) for value in lists[name]]
        for name in lists.keys() & set(DATES):
            with located(f"policies.{name}"):
                lists[name] = [as_date(value).isoformat() for value in lists[name]]
        for name in lists.keys() - (known := {*NUMBER_COLUMNS, *TEXT_COLUMNS, *DATES, *used}):
            if (hint := suggest(name, [*known - lists.keys(), "file", "valuation_date", "exclude"])).startswith("Did"):
                raise InputError(f'policies: unknown key "{name}", which no rate or amount uses. {hint}')
            warn(f'No rate or amount uses the policies\' "{name}", so it changes no result.')
        found = context.remember((self, lists, used, states), lambda: self._read(context, lists, used, states))
        for name in sorted(context.parameters.keys() & set(found.policies.columns)):
            raise InputError(f'"{name}" is both a parameter and a column of the policies. Rename one of them.')
        return found

    def _read(
        self, context: Context, lists: dict[str, list[Any]], used: list[str], states: Sequence[str] | None
    ) -> PolicyExtract:
        dated = self.valuation_date is not None
        if self.file is None:
            path = Path("[policies]")
            table = pd.MultiIndex.from_product(list(lists.values()), names=list(lists)).to_frame(index=False)
            if not (dated or self.labels or self.exclude):  # Its faults are the study file's, and are found later.
                table.insert(0, "policy", table.pop("policy") if "policy" in table else range(1, len(table) + 1))
                sums = money_columns(path, table, self.sums)
                return PolicyExtract(table, Quality(path, table.index), None, table, sums)
            table = policy_table(table, used, dated)
        else:
            path = context.path(self.file)
            table = context.remember(
                (self.file, self.settings, used, dated, self.exclude),
                lambda: policy_table(path, used, dated, bool(self.exclude), **self.settings),
            )
            if lists:
                given = policy_table(pd.DataFrame(lists), used, dated, missing=())
                table = table.assign(**{name: given[name].iloc[0] for name in given})
        options: dict[str, Any] = {"labels": self.labels, "exclude": self.exclude, "sums": self.sums}
        return check_policies(
            path, table, self.valuation_date, self.date_order, self.last_year, states=states, needs=used, **options
        )

    @contextmanager
    def located(self, frame: pd.DataFrame, study_file: str) -> Iterator[None]:
        """Put the file in front of an input error, and the row of `frame`, from `extract`, if a policy is at fault."""
        try:
            yield
        except InputError as error:
            place = study_file if self.file is None else Path(self.file).name
            if self.file is not None and isinstance(error, PolicyError):
                place += f", row {frame.index[error.position]}"
            raise InputError(f"{place}: {error}") from None


def _signed_years(value: Any, name: str, context: Context) -> float:
    """A period. Only the time since issue may be negative, for a policy not yet issued."""
    if name == "time" and isinstance(value, int | float) and value < 0:
        return -as_years(-value)
    return as_years(value, context.parameters)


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
