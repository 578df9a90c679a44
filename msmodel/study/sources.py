"""The `[sources]` of a study, set beside the assumptions that they vouch for."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

from msmodel.errors import InputError
from msmodel.model.moves import move_name, select_moves
from msmodel.study.document import move_paths, read_document, read_toml
from msmodel.study.overrides import by_move
from msmodel.study.profit import describe_profit
from msmodel.study.study import Study

_SECTIONS = ("contract", "basis", "policies", "profit", "risk")
# The section behind a heading of `Study.describe`, by its first word.
_HEADINGS = {"Term": "contract", "Premium": "contract", "Benefit": "contract", "Basis": "basis", "Expenses": "basis"}
_HEADINGS |= {"Policies": "policies", "Risk": "risk"}


def sourced_assumptions(study: Study) -> list[tuple[str, str, str]]:
    """Each line of `study.describe()` with its source, then any source that belongs to no one line.

    A source lapses when an override, or a file that extends its own, changes what it was written about.
    """
    sources, now = study.document.get("sources", {}), _subjects(study.document, study.path, study.path)
    then = dict.fromkeys(sources, now)
    for path in reversed(study._files):
        for key, text in read_toml(path).get("sources", {}).items():
            if sources.get(key) == text:
                then[key] = _subjects(read_document(path)[0], path, study.path)
    about = {key: set(_named_by(key, study, then[key])) for key in sources}
    standing = {key: {each for each in about[key] if then[key].get(each) == now.get(each)} for key in sources}
    lines, unused = [], {key for key in sources if standing[key] or not about[key]}
    for name, text in study.describe():
        subject = _subject_of(name, text, study)
        subjects = {subject, *(file.name for file in _files(now.get(subject)))}
        keys = [key for key in sources if standing[key] & subjects]
        keys = [key for key in keys if key != "transitions"] or keys
        unused -= set(keys)
        fitted = "The data above" if name in study.fits else ""
        lines.append((name, text, "\n".join(dict.fromkeys(sources[key] for key in keys)) or fitted))
    return [*lines, *((key, "", sources[key]) for key in sources if key in unused)]


def _subjects(document: dict[str, Any], path: Path, child: Path) -> dict[str, Any]:
    """All that a source can be about, by name, with paths as the `child` study would write them."""
    document = deepcopy(by_move(document))
    move_paths(document, path.parent, child.parent)
    subjects = {file.name: str(file) for file in _files(document)}
    subjects |= document.get("parameters", {}) | document.get("rates", {}) | document["transitions"]
    return subjects | {section: document[section] for section in _SECTIONS if section in document}


def _files(value: Any) -> Iterator[Path]:
    for key, each in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        if key in ("file", "table", "saved") and isinstance(each, str):
            yield Path(each)
        else:
            yield from _files(each)


def _named_by(key: str, study: Study, subjects: dict[str, Any]) -> list[str]:
    if key == "transitions" or "->" in key:
        try:
            chosen = select_moves(["* -> *" if key == "transitions" else key], study.states, study.moves)
        except InputError:
            return [key] if key in subjects else []
        return [move_name(*study.moves[place]) for place in chosen]
    return [name for name in (key, Path(key).name) if name in subjects]


def _subject_of(heading: str, text: str, study: Study) -> str:
    kind, _, name = heading.partition(" ")
    if heading in study.model.rates:
        return heading
    if kind == "Data":
        return Path(text).name
    return (
        name
        if kind in ("Parameter", "Rate")
        else _HEADINGS.get(kind, "profit" if heading in dict(describe_profit(study)) else "")
    )
