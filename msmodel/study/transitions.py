"""The `[transitions]` of a study: each entry becomes a rate."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from msmodel.errors import InputError, suggest
from msmodel.model import Rate
from msmodel.model.formula import as_rate
from msmodel.study.fits import FitEntry
from msmodel.study.tables import TableEntry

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
