"""The `[transitions]` of a study: each entry becomes a rate."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from msmodel.errors import InputError, suggest
from msmodel.model import Rate
from msmodel.model.formula import as_rate
from msmodel.model.moves import Move, parse_moves
from msmodel.study.causes import CauseEntry
from msmodel.study.fits import FitEntry
from msmodel.study.probabilities import ProbabilityEntry
from msmodel.study.saved import SavedEntry
from msmodel.study.tables import TableEntry

_InBraces = TableEntry | FitEntry | SavedEntry | ProbabilityEntry
KINDS: dict[str, type[_InBraces]] = {
    "table": TableEntry,
    "probability": ProbabilityEntry,
    "saved": SavedEntry,
    "causes": CauseEntry,
    "causes_except": CauseEntry,
    "fit": FitEntry,
}


def _entry(value: Any, info: ValidationInfo) -> Rate | _InBraces:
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
    Rate | _InBraces,
    PlainValidator(_entry, json_schema_input_type=float | str | _InBraces | CauseEntry),
]


def _named_entry(value: Any, info: ValidationInfo) -> tuple[Move | None, Any]:
    """An entry of `[rates]`, with the move whose data a fit is to use."""
    if not isinstance(value, Mapping) or "move" not in value:
        if isinstance(value, Mapping) and "fit" in value:
            raise InputError('a fit must say whose data to use, as in move = "healthy -> sick".')
        return None, _entry(value, info)
    move, *others = parse_moves(value["move"])
    if others:
        raise InputError("move names one move.")
    return move, _entry({key: each for key, each in value.items() if key != "move"}, info)


NamedEntry = Annotated[
    tuple[Move | None, Any], PlainValidator(_named_entry), WithJsonSchema({"type": ["number", "string", "object"]})
]
