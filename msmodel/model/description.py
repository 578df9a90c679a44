"""The base of everything that a study file can say: validated on construction, with errors in plain words."""

from collections.abc import Mapping
from inspect import Parameter, Signature
from keyword import iskeyword
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from msmodel.errors import InputError, suggest

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


def _explain(error: ValidationError) -> InputError:
    first = error.errors()[0]
    key = ".".join(f'"{part}"' if " " in part else part for part in first["loc"] if isinstance(part, str))
    if first["type"] == "missing":
        return InputError(f"{key} is missing. Add it.")
    if first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    elif first["type"] == "literal_error":
        known = first["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        cause = f'"{first["input"]}" is not known. {suggest(first["input"], known)}'
    elif first["type"] in ("model_type", "dict_type"):
        cause = f"should be a table of keys and values, not {first['input']!r:.60}."
    else:
        cause = f"{first['msg'].removeprefix('Input ').replace('tuple', 'list')}, not {first['input']!r:.60}."
    return InputError(f"{key}: {cause}" if key else cause)


class _PlainErrors(ModelMetaclass):
    # Overriding __init__ instead would cost nested descriptions their validation context.
    def __call__(cls, **fields: Any) -> Any:
        try:
            return super().__call__(**fields)
        except ValidationError as error:
            raise _explain(error) from None

    @property
    def __signature__(cls) -> Signature:
        """Keys and defaults alone, for help. The types that pydantic would show are its validators."""
        fields = cls.model_fields.items()  # type: ignore[attr-defined]
        defaults = {
            each.alias or name: Parameter.empty if each.is_required() else each.default for name, each in fields
        }
        shown: dict[str, Any] = {name: {} if isinstance(each, BaseModel) else each for name, each in defaults.items()}
        return Signature(
            [
                Parameter(name, Parameter.KEYWORD_ONLY, default=each)
                for name, each in shown.items()
                if not iskeyword(name)
            ]
        )

    @__signature__.setter
    def __signature__(cls, _: Any) -> None:
        """pydantic sets its own as it builds the class."""


class Description(BaseModel, metaclass=_PlainErrors):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, fields: Any) -> Any:
        if isinstance(fields, Mapping) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in fields:
                if key not in known:
                    raise InputError(f'unknown key "{key}". {suggest(key, known)}')
        return fields

    @classmethod
    def parse(cls, fields: Any, parameters: Mapping[str, Any] | None = None) -> Self:
        """Build from nested dictionaries, whose formulas and periods may name `parameters`."""
        try:
            return cls.model_validate(fields, context=parameters)
        except ValidationError as error:
            raise _explain(error) from None
