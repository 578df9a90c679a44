"""Wide tables, whose column headings are the values of a key: ages, years, durations or kinds of life."""

import re
from dataclasses import dataclass, replace

import numpy as np

from msmodel.errors import InputError, suggest
from msmodel.files.bands import parse_band
from msmodel.files.cells import Grid
from msmodel.files.header import distinct_names, find_column, name_key, upper_header
from msmodel.files.reading import DURATIONS, KeyedBy, Request
from msmodel.model.fields import as_years
from msmodel.model.table import AGE_KEYS

ULTIMATE = "ultimate"
"""The key of the column that follows the select period."""

_DURATION_WORDS = r"(?i)^(?:policy )?(?:dur(?:ation)?|year|yr|t)s?\b[ ._=]*|^dur(?:ation)?_?(?=\d)"
_SELECT = r"(?i)[ql]\[x(-\d+)?\](?:\+(\d+))?"
_ULTIMATE = r"(?i)ult(?:imate)?\.?|[ql]\(?x(?:\+\d+)?\)?"
_ATTAINED = r"(?i)(?:age)?x\+\d+|att(?:ained|\.)?age"


@dataclass(frozen=True)
class Spread:
    """`values` holds, for each column of rates by its position, the text of the key `across`."""

    across: str
    values: dict[int, str]
    select_by: KeyedBy | None = None
    attained: int | None = None
    """The position of a column that gives the age of each ultimate rate."""
    unit: float | None = None


def find_spread(grid: Grid, request: Request, keyed: dict[int, str]) -> Spread | None:
    """The columns of rates, if the user or the headings say that there are several. `keyed` are the known keys."""
    header = [" ".join(name.split()) for name in grid.header]
    free = {place: name for place, name in enumerate(header) if name and place not in keyed}
    across = request.across and name_key(request.across)
    if request.headings is not None:
        if across is None:
            raise InputError('headings gives the columns for each value of a key. Name the key, as in across = "sex".')
        return Spread(across, {_place(header, grid, name): value for value, name in request.headings.items()})
    if "rate" in request.columns and across is not None:
        return _blocks(header, grid, across, request.columns["rate"])
    if across is None and ("rate" in request.columns or "rate" in map(name_key, header)):
        return None
    numbered = {place: name for place, name in free.items() if np.isfinite(parse_band(name)[0])}
    durations = _durations(free)
    if across is None:
        across = _guess(numbered, durations, set(keyed.values()))
    if across in DURATIONS:
        found = replace(durations, across=across)
    elif across in (*AGE_KEYS, "year"):
        found = Spread(across, numbered)
    elif across is not None:
        listed = {name_key(key) for key in request.keys or ()}
        found = Spread(across, {place: name for place, name in free.items() if name_key(name) not in listed})
    else:
        return None
    if not found.values:
        raise InputError(
            f"across says that its headings are values of {across}, but they are: {', '.join(header[:12])}."
        )
    for place in range(min(found.values), max(found.values)):
        # Its neighbour's rates would else be taken to cover its age or year too.
        stray = place not in (*found.values, *keyed, found.attained) and across in (*AGE_KEYS, *DURATIONS, "year")
        if stray and place < len(grid.columns) and not grid.columns[place].equal("").all():
            raise InputError(f'column {place + 1} is headed "{header[place]}", which is no {across}. Correct it.')
    return found


def _place(header: list[str], grid: Grid, name: str) -> int:
    if not name.strip() or (place := find_column(header, name, grid.above)) is None:
        hint = suggest(name, filter(None, distinct_names(header, grid.above)))
        raise InputError(f'headings names "{name}", but there is no such column. {hint}')
    return place


def _blocks(header: list[str], grid: Grid, across: str, name: str) -> Spread:
    """Blocks side by side, each with the column `name` under its own heading."""
    upper = upper_header(grid.above, header)
    places = [place for place, each in enumerate(header) if each == name]
    values = {place: upper[place] for place in places if upper[place]}
    if not places or len(set(values.values())) < len(places):
        raise InputError(
            f'across needs each column "{name}" to have its own heading in the row above. '
            'Or list the columns, as in headings = { male = "qx (1)", female = "qx (2)" }.'
        )
    return Spread(across, values)


def _durations(headings: dict[int, str]) -> Spread:
    """Headings such as 1, "Duration 2+", "Month 3", "13 weeks", q[x]+1 and "Ultimate"."""
    values, select_by, attained, unit = {}, None, None, None
    for place, name in headings.items():
        compact, bare = re.sub(r"[\s_{}]", "", name), re.sub(_DURATION_WORDS, "", name)
        if found := re.fullmatch(_SELECT, compact):
            values[place] = found[2] or "0"
            select_by = "attained age" if found[1] else "issue age" if found[2] else select_by
        elif re.fullmatch(_ULTIMATE, compact):
            values[place] = ULTIMATE
        elif re.fullmatch(_ATTAINED, compact):
            attained = place
        elif found := re.fullmatch(r"(?i)(day|week|month|quarter)s? ?(\d.*)", name):
            values[place], unit = found[2], as_years(f"1 {found[1]}")
        elif np.isfinite(parse_band(bare)[0]) or re.fullmatch(r"(?i)[\d.]+ ?(?:day|week|month|quarter)s?", bare):
            values[place] = bare
    return Spread("time", values, select_by, attained, unit)  # type: ignore[arg-type]


def _guess(numbered: dict[int, str], durations: Spread, keys: set[str]) -> str | None:
    starts = np.array([parse_band(name)[0] for name in numbered.values()])
    if len(starts) > 1 and starts.min() > 1500 and "year" not in keys:
        return "year"
    if len(starts) > 1 and keys & {"year", *DURATIONS} and keys.isdisjoint(AGE_KEYS):
        if "year" in keys:
            return "age"
        raise InputError('its headings are numbers. Say what of, with across = "age", "issue_age" or "entry_age".')
    if len(durations.values) < 2 or set(durations.values.values()) == {ULTIMATE}:
        return None
    if not keys and len(starts) > 1 and starts.min() > 1:
        raise InputError(
            'its headings are numbers. Say what of, as in across = "age", and name the column down its side, as in '
            'columns = { year = "Period" }.'
        )
    if "entry_age" in keys:
        return "sojourn"
    if durations.select_by or ULTIMATE in durations.values.values():
        return "time"
    if len(starts) > 1 and starts.min() > 1:
        raise InputError(
            f'its headings are numbers from {starts.min():g}. Say what of, as in across = "term", or across = "time" '
            'or "sojourn" for durations.'
        )
    if "issue_age" in keys:
        return "time"
    raise InputError(
        'its headings look like durations. Add across = "time" if they count from issue, or across = "sojourn" if '
        "from entering the state. If they are something else, give that as across."
    )
