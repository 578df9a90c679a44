"""Cells of a workbook that hold an error, such as #REF!, or a formula that was never calculated.

The workbook library reads both as empty. An empty cell often has a meaning, such as "still in force", which they lack.
"""

import re
import zipfile
from collections.abc import Iterator
from html import unescape
from pathlib import Path
from typing import Any

from defusedxml import ElementTree

from msmodel.files.decoding import MEGABYTE

_CELL = rb'<c r="([A-Z]{1,3})(\d+)"'
_ERROR = re.compile(_CELL + rb'[^<>]* t="e"[^<>]*>(?:<f[^<>]*/>|<f[^<>]*>[^<]*</f>)?<v>([^<]+)</v>')
# A formula whose result is empty text has the type "str", and is rightly empty.
_UNCALCULATED = re.compile(_CELL + rb'(?![^<>]* t="str")[^<>]*><f[^<>]*>([^<]+)</f>(?:<v ?/>|<v></v>)?</c>')


def column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def restore_errors(path: Path, sheet: str, rows: list[list[Any]]) -> None:
    """Write the text of each such cell into `rows`, as a CSV export would show it."""
    for part in _whole_rows(path, sheet):
        found = _ERROR.findall(part) if b't="e"' in part else []
        if b"</f>" in part:
            found += [(letters, number, b"=" + text) for letters, number, text in _UNCALCULATED.findall(part)]
        for letters, number, text in found:
            row, column = int(number) - 1, column_number(letters) - 1
            if row < len(rows) and column < len(rows[row]):
                rows[row][column] = unescape(text.decode(errors="replace"))


def _whole_rows(path: Path, sheet: str) -> Iterator[bytes]:
    """The XML of an .xlsx file's sheet, in parts that end with a row. Other kinds of workbook give none."""
    with zipfile.ZipFile(path) as archive:
        try:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            targets = {link.get("Id"): link.get("Target") for link in links}
            attributes = next(each.attrib for each in sheets if each.get("name") == sheet)
            target = targets[next(value for key, value in attributes.items() if key.endswith("}id"))]
            file = archive.open(target[1:] if target.startswith("/") else f"xl/{target}")
        except (KeyError, StopIteration, ValueError, ElementTree.ParseError):
            return
        with file:
            rest = b""
            while block := file.read(16 * MEGABYTE):
                part, _, rest = (rest + block).rpartition(b"</row>")
                yield part
