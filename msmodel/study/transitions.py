"""The `[transitions]` of a study: each entry becomes a rate."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, ValidationInfo, model_validator

from msmodel.errors import InputError, suggest
from msmodel.files import Source, name_key, read_table
from msmodel.graduation import check_law, graduate
from msmodel.model import Rate, RateTable
from msmodel.model.description import Description
from msmodel.model.fields import Names
from msmodel.model.formula import as_rate
from msmodel.model.moves import Move, move_name
from msmodel.model.rates import CLOCKS
from msmodel.study.context import Context
from msmodel.study.data import Data


class TableEntry(Source):
    table: str
    holds: Literal["intensity", "probability"]
    extend: bool = False
    age_basis: Literal["last", "nearest", "next"] = "last"

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        path = context.path(self.table)

        def read() -> Rate:
            rows = read_table(path, required=["rate"], numbers=["rate", "issue_age", *CLOCKS], **self.settings)
            return RateTable(
                rows.rename(columns=name_key), self.holds, extend=self.extend, age_basis=self.age_basis, name=path.name
            )

        return context.remember(self, read)


class FitEntry(Description):
    fit: str
    terms: str | None = None
    by: Names = ()
    extend: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_law(self.fit, self.terms)
        return self

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        return context.remember(
            (self, move, data.sections),
            lambda: graduate(
                data.of_move(move), self.fit, terms=self.terms, by=self.by, extend=self.extend, name=move_name(*move)
            ),
        )


KINDS: dict[str, type[TableEntry | FitEntry]] = {"table": TableEntry, "fit": FitEntry}


def _entry(value: Any, info: ValidationInfo) -> Rate | TableEntry | FitEntry:
    if not isinstance(value, Mapping):
        return as_rate(value, info.context)
    for key, kind in KINDS.items():
        if key in value:
            return kind.parse(value, info.context)
    others = {name for kind in KINDS.values() for name in kind.model_fields}
    unknown = next((key for key in value if key not in others), None)
    hint = f' The key "{unknown}" is unknown. {suggest(unknown, KINDS)}' if unknown else ""
    raise InputError(f"a rate in braces needs one of the keys {', '.join(KINDS)}.{hint}")


Entry = Annotated[
    Rate | TableEntry | FitEntry, PlainValidator(_entry, json_schema_input_type=float | str | TableEntry | FitEntry)
]
