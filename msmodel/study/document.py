"""Find a study file and read it into nested dictionaries."""

import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from msmodel import bundled
from msmodel.errors import InputError, suggest
from msmodel.files import read_text


def find_study(name: str | PathLike[str]) -> Path:
    """A study file, a folder that holds `study.toml`, or the name of a bundled study."""
    path, studies = Path(name).expanduser(), bundled.studies()
    for candidate in (path, path / "study.toml"):
        if candidate.is_file():
            return candidate.resolve()
    if str(name) in studies:
        return studies[str(name)]
    if path.is_dir():
        raise InputError(f"the folder {name} holds no study.toml. Name the study file itself.")
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"the study file {name} does not exist.")
    raise InputError(f'"{name}" is neither a study file nor a bundled study. {suggest(name, studies)}')


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name} is nested too deeply to be a study.") from None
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
