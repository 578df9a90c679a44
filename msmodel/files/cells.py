"""A table as columns of text, before anything is decided about what the cells mean, and the limits on its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msmodel.errors import InputError
from msmodel.files.decoding import MEGABYTE

MAX_TEXT_BYTES = 1000 * MEGABYTE
MAX_UNPACKED_BYTES = 2000 * MEGABYTE
MAX_CELLS = 200_000_000
MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Cells:
    """One column as text. `typed` marks cells that the file stored as numbers, whose text is therefore beyond doubt."""

    text: pa.Array
    typed: np.ndarray

    @classmethod
    def of(cls, text: Any, typed: Any = False) -> "Cells":
        if not isinstance(text, pa.Array | pa.ChunkedArray):
            text = pa.array(text, pa.string())
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
        return cls(pc.utf8_trim_whitespace(text.fill_null("")), np.broadcast_to(np.asarray(typed, bool), len(text)))

    def keep(self, rows: np.ndarray) -> "Cells":
        return Cells(self.text.filter(rows), self.typed[rows])

    def equal(self, text: str) -> np.ndarray:
        return pc.equal(self.text, text).to_numpy(zero_copy_only=False)

    def match(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self.text, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Grid:
    """`first_row` is the number, as a spreadsheet shows it, of the row below the header."""

    header: Sequence[str]
    columns: list[Cells]
    first_row: int
    usual_decimal: str | None = None
    above: Sequence[Sequence[str]] = ()
    """The rows above the header: titles, or an upper row of names."""
    labels: np.ndarray | None = None
    """What to call each row, where that is not its number: a frame's index."""
    uncalculated: bool = False
    """Whether some cells hold a formula, from "=", in place of a value that was never worked out."""
    days_from_1904: bool = False


def require_shape(name: str, rows: int, columns: int, most_cells: int = MAX_CELLS) -> None:
    if columns > MAX_COLUMNS or rows * columns > most_cells:
        raise InputError(
            f"{name} spans {rows:,} rows and {columns:,} columns. "
            f"The limits are {MAX_COLUMNS:,} columns and {most_cells:,} cells."
        )


def columns_of(name: str, rows: Sequence[Sequence[str]]) -> list[Cells]:
    """Rows of any lengths, as columns."""
    width = max(map(len, rows), default=0)
    require_shape(name, len(rows), width)
    return [Cells.of([row[column] if column < len(row) else "" for row in rows]) for column in range(width)]
