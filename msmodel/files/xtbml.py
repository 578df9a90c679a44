"""XTbML, the format of the Society of Actuaries' table library, read to one tidy frame for each part."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.files.decoding import MEGABYTE, decode, read_bytes, require_size
from msmodel.files.grids import Cells
from msmodel.files.numbers import Readings

MAX_XML_BYTES = 50 * MEGABYTE

_AXES = {"age": "age", "dua": "duration", "dur": "duration", "day": "day", "wee": "week", "mon": "month", "yea": "year"}
_BASES = {
    "nearest": r"(?i:age near(?:est)?\b|nearest birthday)|\bANB\b",
    "last": r"(?i:age last\b|last birthday)|\bALB\b",
    "next": r"(?i:age next\b|next birthday)|\bAXB\b",
}


@dataclass(frozen=True)
class Part:
    """`values` has a column for each axis (age, duration, day, week, month or year), and `rate`, NaN where blank."""

    description: str
    values: pd.DataFrame

    @property
    def axes(self) -> list[str]:
        return list(self.values.columns[:-1])


@dataclass(frozen=True)
class Xtbml:
    title: str
    content: str
    age_basis: str | None
    parts: tuple[Part, ...]


def is_xml(path: Path) -> bool:
    """Told from the first character, in any encoding."""
    return read_bytes(path, 400).replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:2] in (
        b"<?",
        b"<X",
        b"<!",
    )


def read_xtbml(path: str | Path, encoding: str | None = None) -> Xtbml:
    from defusedxml import DefusedXmlException, ElementTree

    path = Path(path)
    data = read_bytes(path, MAX_XML_BYTES + 1)
    require_size(path, path.stat().st_size, MAX_XML_BYTES, "an XTbML file")
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", data, re.IGNORECASE)
    encoding = encoding or (declared[1].decode() if declared else None)
    text = decode(data, path.name, encoding, fix='set encoding, as in encoding = "cp1252"')
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except DefusedXmlException:
        raise InputError(f"{path.name} declares XML entities, which no rate table needs. Remove them.") from None
    except ParseError as error:
        raise InputError(f"{path.name} is not well-formed XML ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].casefold()
    if root.tag != "xtbml" or root.find("table") is None:
        raise InputError(f"{path.name} is XML, but holds no XTbML table. Save a spreadsheet as .xlsx or .csv instead.")
    parts = []
    for number, table in enumerate(root.findall("table"), 1):
        with located(f"{path.name}, part {number}"):
            parts.append(_part(table))
    title = _text(root, ".//tablename")
    # Comments are not searched: they tell of the tables that this one was derived from.
    sources = (title, _text(root, "contentclassification/tabledescription"), parts[0].description)
    stated = ([basis for basis, words in _BASES.items() if re.search(words, source)] for source in sources)
    basis = next((found[0] for found in stated if len(found) == 1), None)
    return Xtbml(title, _text(root, ".//contenttype"), basis, tuple(parts))


def _text(element: Element, path: str) -> str:
    found = element.find(path)
    return "" if found is None else " ".join("".join(found.itertext()).split())


def _part(table: Element) -> Part:
    definitions = table.findall(".//axisdef")
    names = [_text(axis, "axisname") or axis.get("id", "") for axis in definitions]
    axes = [next((_AXES[word[:3]] for word in name.casefold().split() if word[:3] in _AXES), None) for name in names]
    if None in axes or len(set(axes)) < len(axes) or not 1 <= len(axes) <= 2:
        raise InputError(f"its axes are {names}. A table has one or two of Age, Duration, Day, Week, Month and Year.")
    if _text(table, ".//scalingfactor").strip("0."):
        raise InputError("its ScalingFactor is not 0. Write the rates in full, and set that to 0.")
    # An axis with a single value may be left out of the values.
    lone = [_text(axis, "minscalevalue") for axis in definitions[1:]]
    lone = lone if lone == [_text(axis, "maxscalevalue") for axis in definitions[1:]] else []
    rows = [(*[*keys, *lone][: len(axes)], value) for keys, value in _cells(table.find("values"))]
    if not rows or any(len(row) != len(axes) + 1 for row in rows):
        raise InputError("its values are missing, or do not match its axes. Download the table again.")
    columns = {
        name: _numbers(cells, name) for name, cells in zip([*axes, "rate"], zip(*rows, strict=True), strict=True)
    }
    values = pd.DataFrame(columns)
    if values[axes].isna().any(axis=None) or values["rate"].isna().all() or values.duplicated(axes).any():
        raise InputError("a key is empty or repeated, or it has no rates. Download the table again.")
    return Part(_text(table, ".//tabledescription"), values)


def _cells(values: Element | None) -> Iterator[tuple[tuple[str, ...], str]]:
    for axis in () if values is None else values.findall("axis"):
        outer = (axis.attrib["t"],) if "t" in axis.attrib else ()
        for cell in axis.iter("y"):
            yield (*outer, cell.get("t", "")), cell.text or ""


def _numbers(cells: tuple[str, ...], name: object) -> np.ndarray:
    readings = Readings.of(Cells.of(list(cells)))
    decimal = "," if readings.proven == {","} else "."
    if (wrong := ~(readings.valid[decimal] | readings.missing)).any():
        raise InputError(f'the {name} "{cells[wrong.argmax()].strip()[:60]}" is not a number.')
    return readings.values(decimal)
