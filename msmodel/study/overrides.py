"""Changes to a study by dotted key, as in `basis.interest=0.03`."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

from msmodel.errors import InputError, located, suggest
from msmodel.model.moves import move_name, parse_moves
from msmodel.model.policies import NUMBER_COLUMNS, TEXT_COLUMNS

Overrides = Mapping[str, Any] | Iterable[str] | None

_PART = r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'=]+))\s*"""
_KEY = re.compile(rf"{_PART}(?:\.{_PART})*")
# Setting one key of a set removes the others, which could not stand beside it.
_RIVALS = ({"term", "to_age"}, {"on", "while_in", "at_end"})
# Bringing in one of these keys makes a section another kind of thing, so its other keys go.
_KIND_KEYS = {
    "transitions": ("fit", "table", "saved", "probability"),
    "rates": ("fit", "table", "saved", "probability"),
    "policies": ("file",),
}
# A new key in these sections would be accepted and then change nothing, so it is taken for a misspelling.
_KNOWN_KEYS = {"parameters": (), "policies": (*NUMBER_COLUMNS, *TEXT_COLUMNS, "file")}


def parse_overrides(settings: Overrides) -> dict[str, Any]:
    """A dictionary from texts such as "basis.interest=0.03". A value that is not TOML is taken as text.

    `settings` is one such text, a list of them, or a dictionary, which is copied.

    >>> parse_overrides(["basis.interest=0.03", "basis.clock=monthly"])
    {'basis.interest': 0.03, 'basis.clock': 'monthly'}
    """
    if settings is None or isinstance(settings, Mapping):
        return dict(settings or {})
    overrides = {}
    for setting in [settings] if isinstance(settings, str) else settings:
        key = _KEY.match(setting)
        if not key or not setting[key.end() :].startswith("="):
            raise InputError(f'"{setting}" is no override. Write key=value, as in basis.interest=0.03.')
        name, text = key[0].strip(), setting[key.end() + 1 :].strip()
        value = parse_value(text)
        overrides[name] = text if name == "title" and not isinstance(value, str) else value
    return overrides


def parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def respelt(key: str, document: Mapping[str, Any]) -> str:
    """A key typed in another letter case, as a table's heading may be, spelt as the study spells it."""
    if not _KEY.fullmatch(key):
        return key
    table: Any = document
    parts, path = [], _path(key)
    for part in path:
        known = list(table) if isinstance(table, Mapping) else []
        alike = [each for each in known if each.casefold() == part.casefold()]
        # A study's own keys are in lower case. Only users' names, such as a new benefit's, may have capitals.
        new = part if path[0].islower() else part.lower()
        parts.append(part if part in known else alike[0] if len(alike) == 1 else new)
        table = table.get(parts[-1]) if known else None
    return key if parts == path else ".".join(part if re.fullmatch(r"\w+", part) else f'"{part}"' for part in parts)


def by_move(document: dict[str, Any]) -> dict[str, Any]:
    """The document with a key in `transitions` for each move, where several may have shared one."""
    entries = document.get("transitions", {}).items()
    return {**document, "transitions": {move_name(*move): rate for key, rate in entries for move in parse_moves(key)}}


def _path(key: str) -> list[str]:
    return [next(filter(None, part), "").strip() for part in re.findall(_PART, key)]


def apply_overrides(document: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A changed copy. A table under a dotted key replaces what was there, any other merges, and None removes."""
    document = deepcopy(document)
    for key, value in overrides.items():
        if not _KEY.fullmatch(str(key)):
            raise InputError(f'"{key}" is no key of a study. Write it with dots, as in basis.interest.')
        path = _path(key)
        with located(f"override {key}"):
            if path[0] in ("extends", "remove"):
                raise InputError("this key can only stand in a study file.")
            _set(document, path, deepcopy(value), merge=len(path) == 1)
    return document


def extend_document(parent: dict[str, Any], child: dict[str, Any], removed: Iterable[str]) -> dict[str, Any]:
    """The parent without the `removed` keys, and with the child merged in. Data adds up; a rate is replaced whole."""
    document = apply_overrides(parent, dict.fromkeys(removed))
    for section, value in child.items():
        if value == {} and section in document:
            continue
        if section in _KNOWN_KEYS and isinstance(value, Mapping) and "file" not in value:
            for key in value:
                document.setdefault(section, {}).setdefault(key, None)
        if section == "data" and isinstance(value, list):
            document["data"] = [*document.get("data", []), *value]
        elif section in ("transitions", "rates", "sensitivities") and isinstance(value, Mapping):
            for key, each in value.items():
                _set(document, [section, key], each, merge=False)
        else:
            _set(document, [section], value, merge=True)
    return document


def _set(document: dict[str, Any], path: list[str], value: Any, merge: bool) -> None:
    if path[0] == "transitions" and len(path) > 1:
        for move in parse_moves(path[1]):
            _separate(document.setdefault("transitions", {}), move)
            _set_one(document, ["transitions", move_name(*move), *path[2:]], deepcopy(value), merge)
    else:
        _set_one(document, path, value, merge)


def _set_one(document: dict[str, Any], path: list[str], value: Any, merge: bool) -> None:
    if merge and isinstance(value, Mapping) and value and path[-1] not in ("interest", "discount_rate", "curve"):
        for key, each in value.items():
            _set(document, [*path, key], each, merge)
        return
    table: Any = document
    for part in path[:-1]:
        key = _position(table, part)
        if not isinstance(table[key] if isinstance(table, list) else table.get(key), dict | list):
            table[key] = {}
        table = table[key]
    key = _position(table, path[-1])
    listed = len(path) == 2 and path[0] in _KNOWN_KEYS and "file" not in table
    if listed and key not in (known := [*table, *_KNOWN_KEYS[path[0]]]):
        raise InputError(f'the study\'s {path[0]} have no "{key}". {suggest(key, known)}')
    if value is None:
        if isinstance(table, dict) and key not in table:
            raise InputError(f'there is no "{key}" to remove. {suggest(key, table)}')
        table.pop(key)
        return
    if path == ["parameters", key] and isinstance(table.get(key), dict) and not isinstance(value, Mapping):
        table, key = table[key], "value"  # It keeps its bounds.
    if path[0] == "contract":
        for rival in (rival for rivals in _RIVALS if key in rivals for rival in rivals):
            table.pop(rival, None)
    elif key in _KIND_KEYS.get(path[0], ()) and key not in table:
        table.clear()
    table[key] = value


def _position(table: Any, part: str) -> Any:
    if not isinstance(table, list):
        return part
    if not part.isdecimal() or int(part) >= len(table):
        raise InputError(f'"{part}" is no position in a list of {len(table)}. Count from 0, as in data.0.file.')
    return int(part)


def _separate(transitions: dict[str, Any], move: tuple[str, str]) -> None:
    """Give a move a key of its own, in its place, where it shares one or is spelt another way."""
    entries = list(transitions.items())
    transitions.clear()
    for key, rate in entries:
        moves = parse_moves(key)
        transitions.update({move_name(*each): deepcopy(rate) for each in moves} if move in moves else {key: rate})
