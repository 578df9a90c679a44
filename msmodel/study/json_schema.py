"""The study file's JSON Schema, from which an editor completes keys and marks mistakes."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from msmodel.study.schema import StudyFile

SCHEMA_FILE = "study.schema.json"
# An extending study need not repeat what a section requires.
_ON_ITS_OWN = {"if": {"not": {"required": ["extends"]}}, "then": {"required": ["states", "transitions"]}}


class _ForToml(GenerateJsonSchema):
    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])  # TOML has no null.

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> dict[str, Any]:
        found = super().default_schema(schema)
        return {key: value for key, value in found.items() if key != "default" or value not in (None, [], {})}


def schema_text() -> str:
    schema = StudyFile.model_json_schema(schema_generator=_ForToml)
    whole = {name for name in schema["$defs"] if not name.endswith("Entry")} - _replaced_whole(schema)
    for section in (schema, *(schema["$defs"][name] for name in whole)):
        section.pop("required", None)
    for section in schema["$defs"].values():
        if "description" in section:  # The rest of a docstring is for Python's help.
            section["description"] = section["description"].partition("\n\n")[0]
    heading = {"$schema": _ForToml.schema_dialect, "title": "msmodel study file"}
    return json.dumps({**heading, **schema, **heading, **_ON_ITS_OWN}, indent=1) + "\n"


def _replaced_whole(schema: dict[str, Any]) -> set[str]:
    """The kinds of `[[data]]`, which are added whole and never merged."""
    return {choice["$ref"].rpartition("/")[2] for choice in schema["properties"]["data"]["items"]["anyOf"]}
