"""What the XML of an .xlsx file shows and the workbook library does not: a sheet's size, and its cells with no value.

The library reads an error such as #REF! as empty, and a formula that was never calculated as empty or 0. An empty
cell often has a meaning, such as "still in force", which they lack.
"""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from html import unescape

import numpy as np
from defusedxml import ElementTree

from msmodel.files.decoding import MEGABYTE

_FILLED = re.compile(rb'<c\s(?:[^<>]*\s)??r="([A-Z]{1,3})(\d+)"[^<>]*(?<!/)>(?!</c>)')
_SHARED = re.compile(rb'\st="s"[^<>]*>\s*<v>(\d+)<')
_VALUED = re.compile(rb"<c(\s[^<>]*)(?<!/)>\s*(<f[^<>]*/>|<f[^<>]*>([^<]*)</f>)?\s*(?:<v\s*/>|<v>([^<]*)</v>)?\s*</c>")
_PLACE = re.compile(rb'\sr="([A-Z]{1,3})(\d+)"')
_PREFIX = re.compile(rb"<(\w+:)(?:worksheet|sst)\b")


def column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


@dataclass(frozen=True)
class Extent:
    """Of the cells that hold something. `text` counts a shared text once for each cell that shows it."""

    rows: int = 0
    columns: int = 0
    filled: int = 0
    text: int = 0
    last_cell: str = ""


class SheetXml:
    """The sheets of an open archive. Other kinds of workbook, such as .ods and .xlsb, show nothing."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._members = archive, {}
        self.days_from_1904 = self._never_calculated = False
        try:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        except (KeyError, ValueError, RuntimeError, ElementTree.ParseError):
            return
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        for sheet in book.iterfind(".//{*}sheet"):
            target = next((targets.get(value, "") for key, value in sheet.items() if key.endswith("}id")), "")
            self._members[sheet.get("name")] = target[1:] if target.startswith("/") else f"xl/{target}"
        self.days_from_1904, self._never_calculated = (
            any(each.get(key) in ("1", "true") for each in book.iterfind(f".//{{*}}{tag}"))
            for tag, key in (("workbookPr", "date1904"), ("calcPr", "fullCalcOnLoad"))
        )

    def extent(self, sheet: str, most_text: int) -> Extent:
        """The count stops once the text passes `most_text`."""
        rows = columns = filled = text = 0
        last = b""
        for part in self._parts(self._members.get(sheet), b"</row>"):
            if places := _FILLED.findall(part):
                filled, last = filled + len(places), b"".join(places[-1])
                rows = max(rows, *map(int, {number for _, number in places}))
                columns = max(columns, *map(column_number, {letters for letters, _ in places}))
            if (lengths := self._shared_lengths).max() > 100:  # shorter texts take no more room than their cells
                text += int(lengths.take(np.array([*map(int, _SHARED.findall(part))], int), mode="clip").sum())
            text += max(len(part) - 100 * part.count(b"<c "), 0)  # text that is written in its cell
            if text > most_text:
                break
        return Extent(rows, columns, filled, text, last.decode())

    def without_values(self, sheet: str) -> Iterator[tuple[int, int, str]]:
        """The row, column and text, as a CSV export would show it, of each error and uncalculated formula."""
        for part in self._parts(self._members.get(sheet), b"</row>"):
            if b't="e"' not in part and b"<f" not in part:
                continue
            for attributes, has_formula, formula, value in _VALUED.findall(part):
                if b't="e"' in attributes:
                    text = value
                # Empty text is a result, of the type "str". Some writers store 0, and ask for it to be calculated.
                elif has_formula and b't="str"' not in attributes and value in (b"", b"0" * self._never_calculated):
                    text = b"=" + (formula or b"...")
                else:
                    continue
                if place := _PLACE.search(attributes):
                    yield int(place[2]) - 1, column_number(place[1]) - 1, unescape(text.decode(errors="replace"))

    @cached_property
    def _shared_lengths(self) -> np.ndarray:
        parts = self._parts("xl/sharedStrings.xml", b"</si>")
        return np.array([len(each) for part in parts for each in re.split(rb"<si[\s/>]", part)[1:]] or [0])

    def _parts(self, member: str | None, end: bytes) -> Iterator[bytes]:
        """A member's XML with no prefix on its tags, in parts that stop at `end`."""
        if member not in self._archive.namelist():
            return
        with self._archive.open(member) as file:
            rest, block = b"", file.read(4 * MEGABYTE)
            prefix = found[1] if (found := _PREFIX.search(block[:2000])) else b""
            while block:
                part, _, rest = (rest + block).rpartition(end.replace(b"</", b"</" + prefix))
                yield part.replace(b"<" + prefix, b"<").replace(b"</" + prefix, b"</") if prefix else part
                block = file.read(max(4 * MEGABYTE, len(rest)))
