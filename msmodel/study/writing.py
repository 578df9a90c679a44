"""A study with overrides, as the text of a file that extends the study's own."""

import os
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomli_w

from msmodel import bundled
from msmodel.study.document import find_study, move_paths, read_document
from msmodel.study.overrides import by_move
from msmodel.study.study import Study

# A file that extends another would add to these, so a change replaces them whole.
_WHOLE = ("data", "policies")
_OF_WHOLE_ENTRIES = ("transitions", "rates", "sensitivities")


def extending_text(study: Study, folder: Path | None) -> str:
    """TOML that gives `study`, overrides and all, when it is saved in `folder`, or with None, anywhere.

    >>> from msmodel import load_study
    >>> print(extending_text(load_study("disability_income", {"basis.interest": 0.03}), None))
    extends = "disability_income"
    ...
    [basis]
    interest = 0.03
    """
    folder = Path() if folder is None else folder.resolve()
    old, new = by_move(read_document(study.path)[0]), by_move(study.document)
    removed = [key for key in _WHOLE if key in old and key in new and old[key] != new[key]]
    removed += _missing({key: each for key, each in old.items() if key not in (*removed, "title")}, new)
    changes = deepcopy(_changed(old, new))
    move_paths(changes, study.path.parent, folder)
    head = {"extends": _name_from(folder, study.path), **({"remove": removed} if removed else {}), "title": study.title}
    return tomli_w.dumps(_with_text_keys(head | changes))


def with_policy(study: Study, policy: dict[str, Any]) -> Study:
    """The study with this one policy in place of its own. An override would refuse columns that come from a file."""
    return Study(study._files, {**study.document, "policies": policy}, study.overrides, study._context.memory)


def _is_whole(path: tuple[str, ...]) -> bool:
    return path[0] in _WHOLE or path == ("basis", "interest") or (len(path) == 2 and path[0] in _OF_WHOLE_ENTRIES)


def _both_tables(old: Any, new: Any, path: tuple[str, ...]) -> bool:
    return isinstance(old, dict) and isinstance(new, dict) and not _is_whole(path)


def _changed(old: dict[str, Any], new: dict[str, Any], path: tuple[str, ...] = ()) -> dict[str, Any]:
    changes = {}
    for key, value in new.items():
        if not _both_tables(old.get(key), value, (*path, key)):
            if value != old.get(key):
                changes[key] = value
        elif within := _changed(old[key], value, (*path, key)):
            changes[key] = within
    return changes


def _missing(old: dict[str, Any], new: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    for key, value in old.items():
        if key not in new:
            yield ".".join(part if part.isidentifier() else _quoted(part) for part in (*path, key))
        elif _both_tables(value, new[key], (*path, key)):
            yield from _missing(value, new[key], (*path, key))


def _quoted(key: str) -> str:
    return f"'{key}'" if '"' in key else f'"{key}"'


def _with_text_keys(value: Any) -> Any:
    """A yield curve given from Python has numbers for keys, which TOML has not."""
    return {str(key): _with_text_keys(each) for key, each in value.items()} if isinstance(value, dict) else value


def _name_from(folder: Path, path: Path) -> str:
    """A bundled study goes by its name, which still works on another machine."""
    name = path.parent.name
    if bundled.studies().get(name) == path and find_study(name, folder) == path:
        return name
    return Path(os.path.relpath(path, folder) if path.anchor == folder.anchor else path).as_posix()
