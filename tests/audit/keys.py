"""Every key of the schema, and those that a drawn study sets."""

import inspect
import json
from collections.abc import Mapping

from msmodel.model.description import Description
from msmodel.study.curves import CurveEntry, named_curves
from msmodel.study.json_schema import schema_text
from msmodel.study.parameters import Bounded, read_parameters
from msmodel.study.schema import StudyFile
from tests.audit.draft import plain


def _subclasses(kind):
    return {kind}.union(*map(_subclasses, kind.__subclasses__()))


def sections():
    """Each kind of section that a study file can hold. Two are resolved before the rest is parsed."""
    named = json.loads(schema_text())["$defs"]
    return {StudyFile, Bounded, CurveEntry, *(kind for kind in _subclasses(Description) if kind.__name__ in named)}


def _key(kind, name):
    """A key that several sections inherit, such as `sheet`, is one key."""
    owner = next(each for each in kind.__mro__ if name in inspect.get_annotations(each))
    return f"{owner.__name__}.{name}"


def schema_keys():
    return {_key(kind, name) for kind in sections() for name in kind.model_fields}


def _set_in(value):
    if isinstance(value, Description):
        for name in value.model_fields_set & type(value).model_fields.keys():
            yield _key(type(value), name)
            yield from _set_in(getattr(value, name))
    elif isinstance(value, Mapping | tuple | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _set_in(each)


def drawn_keys(draft):
    document = plain(draft.document)
    parsed = [Bounded.parse(each) for each in document.get("parameters", {}).values() if isinstance(each, dict)]
    for _, section, key in named_curves(document):
        parsed.append(CurveEntry.parse(section[key]))
        section[key] = 0.03
    parsed.append(StudyFile.parse(document, read_parameters(document)))
    return {*_set_in(parsed), *(["StudyFile.extends", "StudyFile.remove"] if "extends" in draft.traits else [])}
