"""What is wrong with the rows of a file, and the rule that a run stops unless told to exclude them."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.experience.display import Displayed

FAULTS = {
    "repeated": "repeats an earlier row",
    "missing": "lacks a value that it needs",
    "impossible_date": "has an impossible date",
    "exit_before_entry": "ends before it starts",
    "impossible_age": "has an impossible age",
    "unknown_state": "names no state of this study",
    "forbidden_move": "makes a move that the model forbids",
    "conflicting_birth": "gives its life a second date of birth",
    "overlap": "overlaps an earlier stay of its life",
    "broken_sequence": "does not follow on from the life's last move",
    "repeated_id": "has the id of an earlier policy",
    "impossible_number": "has a number outside its range",
    "not_covered": "is a claim outside any cover of its life",
}
"""A row counts under the first of these that it shows."""

Exclude = bool | Collection[str]

_ROWS_SHOWN = 5


def check_exclude(exclude: Exclude) -> None:
    for kind in () if isinstance(exclude, bool) else [exclude] if isinstance(exclude, str) else exclude:
        if kind not in FAULTS:
            raise InputError(f'"{kind}" is no kind of fault. {suggest(kind, FAULTS)}')


def _listed(rows: pd.Index) -> str:
    return ", ".join(map(str, rows[:_ROWS_SHOWN])) + (", ..." if len(rows) > _ROWS_SHOWN else "")


def _others(rows: pd.Index) -> str:
    return f", like {len(rows):,} more ({_listed(rows)})" if len(rows) else ""


class Quality(Displayed):
    """The checks made on one file. `table` counts each kind, and `rows` lists every row that a check found."""

    def __init__(self, path: str | Path, rows: pd.Index) -> None:
        self.file = Path(path).name
        self.sound = pd.Series(True, rows)
        self._found: dict[str, tuple[str, str, pd.Index]] = {}
        self._hints: dict[str, str] = {}

    def flag(self, kind: str, wrong: pd.Series, hint: str = "") -> None:
        """Record a fault in those rows of `wrong` that had none so far."""
        rows = self._take(wrong)
        if kind in self._found and len(earlier := self._found[kind][2]):
            rows, hint = earlier.append(rows).sort_values(), self._hints[kind]
        self._found[kind] = (FAULTS[kind], "excluded", rows)
        self._hints[kind] = hint

    def set_aside(self, kind: str, meaning: str, marked: pd.Series) -> None:
        """Leave out rows that have no fault, but are not wanted."""
        if len(rows := self._take(marked)):
            self._found[kind] = (meaning, "left out", rows)

    def _take(self, marked: pd.Series) -> pd.Index:
        if len(rows := marked.index[marked.to_numpy(dtype=bool)]):
            rows = rows[self.sound.loc[rows].to_numpy()].unique().sort_values()
            self.sound.loc[rows] = False
        return rows

    def flag_missing(self, empty: pd.DataFrame, hint: str = "") -> None:
        """`empty` marks the cells that must be filled and are not."""
        wrong = empty.any(axis=1) & self.sound
        self.flag("missing", wrong, f"Its {empty.loc[wrong.idxmax()].idxmax()} is empty. {hint}")

    def note(self, kind: str, meaning: str, action: str, marked: pd.Series) -> None:
        """Record what was done with rows that are unusual but not wrong."""
        if len(rows := marked.index[marked.to_numpy(dtype=bool)].unique().sort_values()):
            self._found[kind] = (meaning, action, rows)

    @property
    def _faults(self) -> dict[str, pd.Index]:
        return {kind: rows for kind, (_, _, rows) in self._found.items() if kind in FAULTS and len(rows)}

    @property
    def left_out(self) -> dict[str, pd.Index]:
        """The rows that are not used, by what is said of them."""
        found = self._found.values()
        return {meaning: rows for meaning, action, rows in found if action in ("excluded", "left out") and len(rows)}

    @property
    def advice(self) -> str:
        kinds = ", ".join(f'"{kind}"' for kind in self._faults)
        return f"Correct them, or leave them out with exclude = [{kinds}] or exclude = true."

    def refused(self, exclude: Exclude) -> list[str]:
        """The kinds of fault found that `exclude` does not cover."""
        check_exclude(exclude)
        covered = FAULTS if exclude is True else [exclude] if isinstance(exclude, str) else exclude or ()
        return [kind for kind in self._faults if kind not in covered]

    def describe(self) -> str:
        return f"{self.sound.sum():,} of the {len(self.sound):,} rows of {self.file} are sound."

    def _shown(self) -> pd.DataFrame:
        return self.table.drop(columns="file").query("count > 0")

    def enforce(self, exclude: Exclude) -> None:
        """Stop at faults that `exclude` does not cover, and else warn of how many rows are left out."""
        faults, refused = self._faults, self.refused(exclude)
        if refused:
            parts = [
                f"Row {faults[kind][0]} {FAULTS[kind]}{_others(faults[kind][1:])}. {self._hints[kind]}"
                for kind in refused
            ]
            raise InputError(
                f"{self.file} has faults in {sum(len(faults[kind]) for kind in refused):,} of its {len(self.sound):,} "
                f"rows. {' '.join(map(str.strip, parts))} {self.advice}"
            )
        if not self.sound.any() and not faults:
            raise InputError(f"{self.file}: every row {' or '.join(self.left_out)}, so nothing is left to use.")
        if not self.sound.any():
            raise InputError(f"{self.file}: every row has a fault ({', '.join(faults)}), so nothing is left to use.")
        if faults:
            counts = ", ".join(f"{len(rows):,} {kind.replace('_', ' ')}" for kind, rows in faults.items())
            warn(
                f"{self.file}: {sum(map(len, faults.values())):,} of {len(self.sound):,} rows were excluded ({counts})."
            )

    @property
    def table(self) -> pd.DataFrame:
        records = [
            (self.file, kind, meaning, len(rows), action if len(rows) else "", _listed(rows))
            for kind, (meaning, action, rows) in self._found.items()
        ]
        return pd.DataFrame(records, columns=["file", "kind", "meaning", "count", "action", "first_rows"])

    @property
    def rows(self) -> pd.DataFrame:
        found = self._found.values()
        sizes = [len(rows) for _, _, rows in found]
        return pd.DataFrame(
            {
                "file": self.file,
                "row": np.concatenate([np.zeros(0, int), *(rows.to_numpy() for _, _, rows in found)]),
                "kind": np.repeat(list(self._found), sizes),
                "action": np.repeat([action for _, action, _ in found], sizes),
            }
        )
