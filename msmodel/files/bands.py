"""Ages and age bands as people write them: 40, 20-24, 20 to 24, [20, 25), under 20, 90+."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from msmodel.files.rows import require

MAX_AGE = 150

_DASH = r"(?:[-\u2010-\u2015\u2212_]+|to|\.\.)"
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_WORDS = re.compile(r"^'|\b(?:aged?|ages|years?|yrs?)\b")
_BAND = re.compile(rf"(\d+) ?{_DASH} ?(\d+)")
_INTERVAL = re.compile(r"\[ ?(\d+(?:\.\d+)?) ?[,;] ?(\d+(?:\.\d+)?) ?\)")
_BELOW = re.compile(r"(?:under|below|<)[ _]?(\d+)")
_OPEN = re.compile(rf"{_NUMBER} ?(?:\+|plus|(?:and|or|&) (?:over|above|more|older))|(?:>=|\u2265) ?{_NUMBER}")


def parse_band(text: str) -> tuple[float, float]:
    """A band's start and width. A lone age has no width of its own, and what is no band has neither.

    >>> parse_band("20 to 24"), parse_band("90+")
    ((20.0, 5.0), (90.0, inf))
    """
    text = " ".join(_WORDS.sub("", text.casefold()).split()).lstrip("+")
    if re.fullmatch(_NUMBER + r"(?:e[+-]?\d+)?", text):
        return float(text.replace(",", ".")), np.nan
    if found := _BAND.fullmatch(text):
        return float(found[1]), float(found[2]) + 1 - float(found[1])
    if found := _INTERVAL.fullmatch(text):
        return float(found[1]), float(found[2]) - float(found[1])
    if found := _BELOW.fullmatch(text):
        return 0.0, float(found[1])
    if found := _OPEN.fullmatch(text):
        return float((found[1] or found[2]).replace(",", ".")), np.inf
    return np.nan, np.nan


def age_bands(
    path: str | Path, written: pd.Series, stated: pd.Series | None = None, *, open_ended: bool = False
) -> tuple[pd.Series, pd.Series]:
    """The start and width of each band in a text column from `read_table`, with NaN for the width of a lone age.

    `stated` is a column of widths, if the file has one. `open_ended` allows 90+, whose width is infinite.
    """
    name = written.name
    codes, distinct = pd.factorize(written)
    start, width = (pd.Series(each[codes], written.index) for each in np.array([*map(parse_band, distinct)]).T)
    if not open_ended:
        problem = f'{name} "{{}}" has no upper end, so it has no centre to fit at. Close the band, as in 85-94.'
        require(path, ~(np.isinf(width) | written.str.contains(r"(?i)over|^>")), problem, written)
    require(path, start.notna(), f'{name} "{{}}" is neither an age, such as 40, nor a band, such as 20-24.', written)
    if stated is not None:
        agree = width.isna() | stated.isna() | np.isclose(width, stated)
        require(path, agree, f'{name} "{{}}" does not span the width in its row.', written)
        width = width.fillna(stated)
    require(path, ~(width <= 0), f'the band at {name} "{{}}" must end after it starts.', written)
    end = start + width.where(np.isfinite(width), 1.0)
    require(path, end <= MAX_AGE + 1, f'{name} "{{}}" is beyond {MAX_AGE}, the limit.', written)
    _refuse_shared_ends(path, written, start, width)
    return start, width


def _refuse_shared_ends(path: str | Path, written: pd.Series, start: pd.Series, width: pd.Series) -> None:
    """Bands written 20-25, 25-30 would each be read a year too wide, and fitted half a year too old."""
    banded = written.str.contains(r"^[^\d\[]*\d+[^\d.,]\D*\d+\D*$") & (width > 1)
    last = start + width - 1
    if not (last + 1)[banded].isin(start).any():
        problem = f'{written.name} "{{}}" includes the age at which the next band starts. Write bands as 20-24, 25-29.'
        require(path, ~(banded & last.isin(start[banded])), problem, written)
