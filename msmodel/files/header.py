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
    """What the spellings of one name share: "Sum Assured", " sum-assured" and "sum_assured" all give the last.

    >>> name_key(" Sum-Assured")
    'sum_assured'
    """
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
    # The corner of a wide table may be empty.
    full = [count + (count > 1 and not row[0].strip()) >= usual[0][0] for row, count in zip(rows, filled, strict=True)]
    best = max(range(len(rows)), key=lambda row: (matches[row], full[row], -row))
    return best, matches[best]


def distinct_names(header: Sequence[str], above: Sequence[Sequence[str]] = ()) -> list[str]:
    """A name of its own for each column. A repeated one takes the heading `above` it, or else its number.

    >>> distinct_names(["x", "qx", "lx", "Lx", "qx"], [["Age", "Males", "", "", "Females"]])
    ['x', 'Males qx', 'lx', 'Lx', 'Females qx']
    >>> distinct_names(["age", "qx", "qx"])
    ['age', 'qx (1)', 'qx (2)']
    """
    names, upper = list(header), upper_header(above, header)
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            places = [place for place, each in enumerate(header) if each == name]
            headed = [f"{upper[place]} {name}" for place in places if upper[place]]
            told_apart = len(set(headed) - set(header)) == count
            for number, place in enumerate(places):
                names[place] = headed[number] if told_apart else f"{name} ({number + 1})"
    return names


def upper_header(above: Sequence[Sequence[str]], header: Sequence[str]) -> list[str]:
    """The heading over each column, from the row above the header. It spans up to the next, or to a gap."""
    cells = [" ".join(cell.split()) for cell in above[-1]] if above else []
    spans = [""]
    for cell, name in zip(cells + [""] * len(header), header, strict=False):
        spans.append(cell or (spans[-1] if name else ""))
    return spans[1:]


def find_column(header: Sequence[str], name: str, above: Sequence[Sequence[str]] = ()) -> int | None:
    """The position of the one column called `name`, by its own heading or by that with the one above it."""
    own = distinct_names(header, above)
    headed = [f"{upper} {each}" for upper, each in zip(upper_header(above, header), header, strict=True)]
    for names in (own, header, headed):
        alike = [place for place, each in enumerate(names) if header[place] and name_key(each) == name_key(name)]
        exact = [place for place in alike if names[place].endswith(name.split()[-1])]
        if len(exact) == 1 or len(alike) == 1:
            return (exact or alike)[0]
        if alike:
            choices = " or ".join(f'"{own[place]}"' for place in alike[:6])
            raise InputError(f'two columns are both named "{name}". In columns, call the one you mean {choices}.')
    return None


def name_columns(
    header: Sequence[str],
    renames: Mapping[str, str],
    required: Sequence[str],
    known: Sequence[str],
    above: Sequence[Sequence[str]] = (),
) -> list[str]:
    """Our name for each column of `header`. Columns that we do not know keep their own, made distinct."""
    own = distinct_names(header, above)
    ours = {name_key(name): name for name in known}
    chosen: dict[int, str] = {}
    for name, theirs in renames.items():
        if not theirs.strip() or (place := find_column(header, theirs, above)) is None:
            hint = suggest(theirs, filter(None, own))
            raise InputError(f'columns gives "{theirs}" for {name}, but there is no such column. {hint}')
        if place in chosen:
            raise InputError(f'columns gives "{theirs}" for both {chosen[place]} and {name}.')
        chosen[place] = ours.get(name_key(name), name)
    # A column that bears our name gives way to the one that the user chose for it.
    taken = {name_key(name) for name in renames}
    names = [f"{name_key(name)}_in_file" if name_key(name) in taken else name for name in own]
    for key in ours.keys() - taken:
        places = [place for place, name in enumerate(header) if name_key(name) == key and place not in chosen]
        if len(places) > 1:
            raise InputError(
                f'two columns are both named "{header[places[0]]}". Remove one, or choose with '
                f'columns = {{ {ours[key]} = "{own[places[0]]}" }} or "{own[places[1]]}".'
            )
        chosen |= dict.fromkeys(places, ours[key])
    names = [chosen.get(place, name) for place, name in enumerate(names)]
    if missing := [name for name in required if name not in names]:
        spare = [name for name in names if name and name not in known]
        nearest = get_close_matches(missing[0], spare, n=1, cutoff=0.4) or ["Its name"]
        present = ", ".join(name[:40] for name in own[:20] if name)
        raise InputError(
            f'there is no column "{missing[0]}". The header has: {present}. '
            f'If it goes by another name, add columns = {{ {missing[0]} = "{nearest[0]}" }}.'
        )
    return names
