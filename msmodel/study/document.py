"""Find a study file and read it into nested dictionaries."""

import os
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from msmodel import bundled
from msmodel.errors import InputError, located, suggest
from msmodel.files import read_text
from msmodel.study.overrides import extend_document

_DEEPEST = 20
_MOST_LEVELS = 50
_DEEP_KEY = rf"(?m)^[ \t\[]*(?:[\w\"'-]++ ?\. ?){{{_MOST_LEVELS}}}"
_PATH_KEYS = ("file", "table", "saved")
_FILE_KEYS = (*_PATH_KEYS, "exposure", "extends", "second", "previous", "rules")
_SECOND_FILES = (("joint", "second"), ("data", "exposure"), ("review", "previous"))
_NAMED_BY_USERS = ("parameters", "columns", "contract", "scale", "shock", "sources")


def find_study(name: str | PathLike[str], folder: Path = Path()) -> Path:
    """A study file, a folder that holds `study.toml`, or the name of a bundled study."""
    path, studies = folder / Path(name).expanduser(), bundled.studies()
    for candidate in (path, path / "study.toml"):
        if candidate.is_file():
            return candidate.resolve()
    if str(name) in studies:
        return studies[str(name)]
    if path.is_dir():
        raise InputError(f"the folder {name} holds no study.toml. Name the study file itself.")
    if path.suffix or len(Path(name).parts) > 1:
        raise InputError(f"the study file {name} does not exist.")
    raise InputError(f'"{name}" is neither a study file nor a bundled study. {suggest(name, studies)}')


def read_document(path: Path, children: tuple[Path, ...] = ()) -> tuple[dict[str, Any], list[Path]]:
    """The study, merged into any that it extends, and the files that were read for it."""
    chain = (*children, path)
    if path in children or len(chain) > _DEEPEST:
        names = " -> ".join(f"{each.parent.name}/{each.name}" for each in chain)
        raise InputError(
            f"study files extend each other {'in a circle' if path in children else 'too deeply'}: {names}."
        )
    document = read_toml(path)
    name, removed = document.pop("extends", None), document.pop("remove", [])
    with located(path.name):
        if name is None and not removed:
            return document, [path]
        if not isinstance(name, str) or not isinstance(removed, list):
            raise InputError('extends names one study, and remove lists dotted keys of it, as in ["contract.term"].')
        source = find_study(name.replace("\\", "/"), path.parent)
    parent, files = read_document(source, chain)
    parent.pop("title", None)
    move_paths(parent, source.parent, path.parent)
    with located(path.name):
        return extend_document(parent, document, removed), [path, *files]


def move_paths(value: Any, old: Path, new: Path, section: str = "") -> None:
    """Keep the paths in a parent's sections pointing where they did, from the child's folder."""
    if isinstance(value, list):
        for each in value:
            move_paths(each, old, new, section)
    for key, each in value.items() if isinstance(value, dict) else ():
        parts = key.split(".")
        if parts[0] in _NAMED_BY_USERS:
            continue
        second = any(parts[-1] == name and owner in (section, *parts) for owner, name in _SECOND_FILES)
        second |= parts[-1] == "rules" and "capital" in (section, *parts) and str(each).endswith(".toml")
        if (parts[-1] in _PATH_KEYS or second) and isinstance(each, str):
            target = old / Path(each.replace("\\", "/")).expanduser()
            if target.exists() or each not in bundled.studies():
                value[key] = Path(os.path.relpath(target, new) if target.anchor == new.anchor else target).as_posix()
        else:
            move_paths(each, old, new, key)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        if re.search(_DEEP_KEY, text):  # The time to parse a dotted key grows with the square of its depth.
            raise RecursionError
        document = tomllib.loads(text)
        _check_values(path, document, 0)
        return document
    except RecursionError:
        raise InputError(
            f"{path.name} is nested too deeply to be a study. The limit is {_MOST_LEVELS} levels."
        ) from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            fix = 'Replace its curly quotes with straight ones (").'
        elif "\\" in line:
            fix = "Write a path with / between folders, or put it in single quotes."
        else:
            fix = 'Text, and keys such as "a -> b", need quotes. Numbers have a decimal point and no % sign.'
        raise InputError(f"{path.name} is not valid TOML: {error}{': ' + line[:100] if line else ''}. {fix}") from None
    except InputError:
        raise
    except ValueError:
        raise _too_long(path) from None


def _too_long(path: Path) -> InputError:
    return InputError(f"{path.name} has a whole number with too many digits. Write a large one as 1.5e12.")


def _check_values(path: Path, value: Any, level: int, key: str = "") -> None:
    if level > _MOST_LEVELS:
        raise RecursionError
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else ((key, each) for each in value):
            _check_values(path, each, level + 1, name)
    elif isinstance(value, int) and value.bit_length() > 1000:
        raise _too_long(path)
    elif (
        isinstance(value, str)
        and key.rpartition(".")[2] in _FILE_KEYS
        and re.search(r"\S[\t\n\r\f\x08].*\.\w+$", value)
    ):
        typed = value.encode("unicode_escape").decode()[:100].replace("\\x08", "\\b").replace("\\x0c", "\\f")
        raise InputError(
            f'{path.name}: in {key} = "{typed}", the backslash and the letter after it stand for one character, such '
            "as a tab. Write a path with / between folders, or put it in single quotes."
        )
