"""Finding a table's header below any title rows, and giving its columns our names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches

from msmodel.errors import InputError, suggest

SEARCHED_ROWS = 100
"""The header must be among this many rows at the top."""


def name_key(name: object) -> str:
    """What the spellings of one name share: "Sum Assured", " sum-assured" and "sum_assured" all give the last."""
    visible = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", str(name)))
    return re.sub(r"[\s_-]+", "_", visible.strip()).casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """The position of the header, and how many `wanted` names it holds.

    It is the first row with the most wanted names. Where no row has any, it is the first as full as the usual row.
    """
    keys = {name_key(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(count for count in reversed(filled) if count).most_common(1)
    if not usual:
        return 0, 0
    matches = [len(keys & {name_key(cell) for cell in row}) for row in rows]
    # A title may be one of the names, as "Rate" is; the header below it is the one as full as the data.
    best = max(range(len(rows)), key=lambda row: (matches[row], filled[row] >= usual[0][0], -row))
    return best, matches[best]


def name_columns(
    header: Sequence[str], renames: Mapping[str, str], required: Sequence[str], known: Sequence[str]
) -> list[str]:
    """Our name for each column of `header`. Columns that we do not know keep their own."""
    keys = [name_key(name) for name in header]
    if repeated := [name for name, key in zip(header, keys, strict=True) if key and keys.count(key) > 1]:
        raise InputError(f'two columns are both named "{repeated[0]}". Rename or remove one.')
    ours = {name_key(name): name for name in known}
    # A column that bears our name gives way to the one that the user chose for it.
    ours |= {name_key(name): f"{name}_in_file" for name in renames}
    chosen: dict[str, str] = {}
    for name, theirs in renames.items():
        if name_key(theirs) not in keys:
            hint = suggest(theirs, filter(None, header))
            raise InputError(f'columns gives "{theirs}" for {name}, but there is no such column. {hint}')
        if chosen.setdefault(name_key(theirs), name) != name:
            raise InputError(f'columns gives "{theirs}" for both {chosen[name_key(theirs)]} and {name}.')
    ours |= {
        key: next((each for each in known if name_key(each) == name_key(name)), name) for key, name in chosen.items()
    }
    names = [ours.get(key, name) for name, key in zip(header, keys, strict=True)]
    if missing := [name for name in required if name not in names]:
        spare = [name for name in names if name and name not in known]
        nearest = get_close_matches(missing[0], spare, n=1, cutoff=0.4) or ["Its name"]
        present = ", ".join(name[:40] for name in header[:20] if name)
        raise InputError(
            f'there is no column "{missing[0]}". The header has: {present}. '
            f'If it goes by another name, add columns = {{ {missing[0]} = "{nearest[0]}" }}.'
        )
    return names
