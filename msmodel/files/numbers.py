"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5, with percent signs, currencies and brackets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from msmodel.files.cells import Cells
from msmodel.model.rates import Floats

Mask = NDArray[np.bool_]

_PLAIN = r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?"
_MISSING = r"(?i:|na|n/a|#n/a|nan|nat|null|none|-|\.|\\N|<na>)"
NO_TEXT = r"N/?A|n/a|#N/?A|<NA>|NaN|nan|NaT|NULL|null|Null|\\N|\.|-"
"""What programs write for no value in a column of text. "None" is left alone, as it is often a level."""
_CURRENCY = r"(?:[A-Z]{0,2}\$|[£€¥₹]|GBP|USD|EUR|CHF)"
_TIDYING = (
    (r"[\pZ\t]+", " "),
    ("[\u2212\u2013]", "-"),
    ("\u2019", "'"),
    (r"^'", ""),  # a spreadsheet's mark for text
    (rf" ?{_CURRENCY} ?", ""),
    (r"^\( ?(.+?) ?\)$", r"-\1"),
    (r"^([\d., ']+)-$", r"-\1"),
    (r"^\+ ?", ""),
    (r"^- ", "-"),
    (r" ?%$", "e-2"),  # as an exponent, so that 0.07% is the very same float as 0.0007
    (r" ?‰$", "e-3"),
)


def is_blank(column: pd.Series) -> pd.Series:
    """Which cells of a text column are empty, or say so in one of the usual ways, such as NA or NULL."""
    return pd.Series(Cells.of(pa.array(column).cast(pa.string())).match(_MISSING), column.index, dtype=bool)


def _pattern(decimal: str) -> str:
    point, group = (r"\.", "[, ']") if decimal == "." else (",", r"[. ']")
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+{lakhs})"
    return rf"-?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


@dataclass(frozen=True)
class Readings:
    """For each cell of a column: whether it is a number under each decimal mark, and whether the mark matters."""

    cells: Cells
    missing: Mask
    valid: dict[str, Mask]
    marked: Mask

    @classmethod
    def of(cls, cells: Cells) -> "Readings":
        plain = cells.match(_PLAIN)
        missing = np.zeros(len(plain), bool)
        if not plain.all():
            # Distinct values only: a column of words has few, and each is tidied once.
            encoded = pc.dictionary_encode(cells.text)
            distinct = Cells.of(encoded.dictionary)
            missing = distinct.match(_MISSING)[encoded.indices.to_numpy()]
            if not (plain | missing).all():
                text = distinct.text
                for pattern, replacement in _TIDYING:
                    text = pc.replace_substring_regex(text, pattern, replacement)
                cells = Cells(text.take(encoded.indices), cells.typed)
        marked = pc.or_(pc.match_substring(cells.text, "."), pc.match_substring(cells.text, ","))
        marked = marked.to_numpy(zero_copy_only=False) & ~cells.typed & ~missing
        with_point = plain if (plain | missing).all() else cells.match(_pattern("."))
        with_comma = np.where(marked, cells.match(_pattern(",")), with_point) if marked.any() else with_point
        return cls(cells, missing, {".": with_point, ",": with_comma}, marked)

    @property
    def invalid(self) -> Mask:
        return ~(self.valid["."] | self.valid[","] | self.missing)

    def proof_of(self, decimal: str) -> Mask:
        """The cells that are numbers only if `decimal` is the decimal mark."""
        return self.valid[decimal] & ~self.valid["," if decimal == "." else "."]

    @property
    def proven(self) -> set[str]:
        return {decimal for decimal in ".," if self.proof_of(decimal).any()}

    def values(self, decimal: str) -> Floats:
        """The numbers, with NaN for the missing. Every other cell must be valid under `decimal`."""
        text = pc.if_else(pa.array(self.missing), None, self.cells.text)
        if decimal == ",":
            swapped = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
            text = pc.if_else(pa.array(self.marked), swapped, text)
        try:
            numbers = text.cast(pa.float64())
        except pa.ArrowInvalid:
            numbers = pc.replace_substring_regex(text, "[, ']", "").cast(pa.float64())
        return np.array(numbers.to_numpy(zero_copy_only=False))
