"""The files of the Society of Actuaries' table library, XTbML or exported, read to one tidy frame for each part."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located
from msmodel.files.cells import Cells, Grid
from msmodel.files.decoding import MEGABYTE, decode, read_bytes, require_size
from msmodel.files.header import SEARCHED_ROWS, name_key
from msmodel.files.numbers import Readings

MAX_XML_BYTES = 50 * MEGABYTE

_CORNER = "row\\column"
_AXES = {"age": "age", "dua": "duration", "dur": "duration", "day": "day", "wee": "week", "mon": "month", "yea": "year"}
_BASES = {
    "nearest": r"(?i:age near(?:est)?\b|nearest birthday)|(?i:\bANB\b)",
    "last": r"(?i:age last\b|last birthday)|(?i:\bALB\b)",
    "next": r"(?i:age next\b|next birthday)|(?i:\bAXB\b)",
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
    parts: tuple[Part, ...]
    description: str = ""
    identity: str = ""

    @property
    def age_basis(self) -> str | None:
        # Comments are not searched: they tell of the tables that this one was derived from.
        sources = (self.title, self.description, self.parts[0].description)
        stated = ([basis for basis, words in _BASES.items() if re.search(words, source)] for source in sources)
        return next((found[0] for found in stated if len(found) == 1), None)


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
    about = (_text(root, f"contentclassification/{name}") for name in ("tabledescription", "tableidentity"))
    return Xtbml(_text(root, ".//tablename"), _text(root, ".//contenttype"), tuple(parts), *about)


def is_export(grid: Grid) -> bool:
    """Whether this is the library's CSV or Excel form of a table."""
    firsts = [name_key(row[0]) for row in [*grid.above, grid.header] if row]
    firsts += map(name_key, grid.columns[0].text[:SEARCHED_ROWS].to_pylist() if grid.columns else ())
    return "table_name:" in firsts and _CORNER in firsts


def read_export(name: str, grid: Grid) -> Xtbml:
    """From every row of the file: labelled facts, then for each part more of those and a block of values."""
    facts: list[dict[str, list[str]]] = [{}]
    blocks: list[list[list[str]]] = [[]]
    for row in zip(*(column.text.to_pylist() for column in grid.columns), strict=True):
        label = name_key(row[0])
        if label == "table_#":
            facts.append({})
            blocks.append([])
        elif label == _CORNER or (blocks[-1] and any(row)):
            blocks[-1].append(list(row))
        else:
            facts[-1][label.rpartition(">")[2].strip(":")] = [cell for cell in row[1:] if cell]
    parts = []
    for number, (said, (header, *body)) in enumerate((each for each in zip(facts, blocks, strict=True) if each[1]), 1):
        names = said.get("axisname") or said.get("id") or ["Age"]
        lone = said.get("minscalevalue", [])[1:]
        if len(names) == 2 and lone and lone == said.get("maxscalevalue", [])[1:]:
            header = [header[0], *lone]
        cells = [
            (row[0], *([key] if len(names) > 1 else []), cell)
            for row in body
            for key, cell in zip(header[1:], row[1:], strict=False)
            if key
        ]
        with located(f"{name}, part {number}"):
            description, scaling = (" ".join(said.get(key, [])) for key in ("table_description", "scaling_factor"))
            parts.append(_tidy(description, names, scaling, cells))
    title, content, *about = (
        " ".join(facts[0].get(key, [])) for key in ("table_name", "content_type", "table_description", "table_identity")
    )
    return Xtbml(title, content, tuple(parts), *about)


def _text(element: Element, path: str) -> str:
    found = element.find(path)
    return "" if found is None else " ".join("".join(found.itertext()).split())


def _part(table: Element) -> Part:
    definitions = table.findall(".//axisdef")
    names = [_text(axis, "axisname") or axis.get("id", "") for axis in definitions]
    # An axis with a single value may be left out of the values.
    lone = [_text(axis, "minscalevalue") for axis in definitions[1:]]
    lone = lone if lone == [_text(axis, "maxscalevalue") for axis in definitions[1:]] else []
    rows = [(*[*keys, *lone][: len(names)], value) for keys, value in _cells(table.find("values"))]
    return _tidy(_text(table, ".//tabledescription"), names, _text(table, ".//scalingfactor"), rows)


def _tidy(description: str, names: list[str], scaling: str, rows: list[tuple[str, ...]]) -> Part:
    axes = [next((_AXES[word[:3]] for word in name.casefold().split() if word[:3] in _AXES), None) for name in names]
    if None in axes or len(set(axes)) < len(axes) or not 1 <= len(axes) <= 2:
        raise InputError(f"its axes are {names}. A table has one or two of Age, Duration, Day, Week, Month and Year.")
    if scaling.strip("0."):
        raise InputError("its ScalingFactor is not 0. Write the rates in full, and set that to 0.")
    if not rows or any(len(row) != len(axes) + 1 for row in rows):
        raise InputError("its values are missing, or do not match its axes. Download the table again.")
    columns = {
        name: _numbers(cells, name) for name, cells in zip([*axes, "rate"], zip(*rows, strict=True), strict=True)
    }
    values = pd.DataFrame(columns)
    if values[axes].isna().any(axis=None) or values["rate"].isna().all() or values.duplicated(axes).any():
        raise InputError("a key is empty or repeated, or it has no rates. Download the table again.")
    return Part(description, values)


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
