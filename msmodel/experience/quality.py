"""What is wrong with the rows of a file, and the rule that a run stops unless told to exclude them."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn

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
    "not_covered": "is a claim outside any cover of its life",
}
"""A row counts under the first of these that it shows."""

Exclude = bool | Collection[str]

_ROWS_SHOWN = 5


def check_exclude(exclude: Exclude) -> None:
    for kind in () if isinstance(exclude, bool) else exclude:
        if kind not in FAULTS:
            raise InputError(f'"{kind}" is no kind of fault. {suggest(kind, FAULTS)}')


def _listed(rows: pd.Index) -> str:
    return ", ".join(map(str, rows[:_ROWS_SHOWN])) + (", ..." if len(rows) > _ROWS_SHOWN else "")


def _others(rows: pd.Index) -> str:
    return f", like {len(rows):,} more ({_listed(rows)})" if len(rows) else ""


class Quality:
    """The checks made on one file. `table` counts each kind, and `rows` lists every row that a check found."""

    def __init__(self, path: str | Path, rows: pd.Index) -> None:
        self.file = Path(path).name
        self.sound = pd.Series(True, rows)
        self._found: dict[str, tuple[str, str, pd.Index]] = {}
        self._hints: dict[str, str] = {}

    def flag(self, kind: str, wrong: pd.Series, hint: str = "") -> None:
        """Record a fault in those rows of `wrong` that had none so far."""
        rows = wrong.index[wrong.to_numpy(dtype=bool)]
        rows = rows[self.sound.loc[rows].to_numpy()].sort_values()
        self.sound.loc[rows] = False
        self._found[kind] = (FAULTS[kind], "excluded", rows)
        self._hints[kind] = hint

    def flag_missing(self, empty: pd.DataFrame, hint: str = "") -> None:
        """`empty` marks the cells that must be filled and are not."""
        wrong = empty.any(axis=1) & self.sound
        self.flag("missing", wrong, f"Its {empty.loc[wrong.idxmax()].idxmax()} is empty. {hint}")

    def note(self, kind: str, meaning: str, action: str, marked: pd.Series) -> None:
        """Record what was done with rows that are unusual but not wrong."""
        if len(rows := marked.index[marked.to_numpy(dtype=bool)].sort_values()):
            self._found[kind] = (meaning, action, rows)

    def enforce(self, exclude: Exclude) -> None:
        """Stop at faults that `exclude` does not cover, and else warn of how many rows are left out."""
        check_exclude(exclude)
        faults = {kind: rows for kind, (_, _, rows) in self._found.items() if kind in FAULTS and len(rows)}
        refused = [kind for kind in faults if exclude is not True and kind not in (exclude or ())]
        if refused:
            parts = [
                f"Row {faults[kind][0]} {FAULTS[kind]}{_others(faults[kind][1:])}. {self._hints[kind]}"
                for kind in refused
            ]
            kinds = ", ".join(f'"{kind}"' for kind in faults)
            raise InputError(
                f"{self.file} has faults in {sum(len(faults[kind]) for kind in refused):,} of its {len(self.sound):,} "
                f"rows. {' '.join(map(str.strip, parts))} Correct them, or leave them out with exclude = "
                f"[{kinds}] or exclude = true."
            )
        if not self.sound.any():
            raise InputError(f"{self.file}: every row has a fault ({', '.join(faults)}), so nothing is left to use.")
        if faults:
            counts = ", ".join(f"{len(rows):,} {kind.replace('_', ' ')}" for kind, rows in faults.items())
            warn(f"{self.file}: {(~self.sound).sum():,} of {len(self.sound):,} rows were excluded ({counts}).")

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
                "row": np.concatenate([rows.to_numpy() for _, _, rows in found]),
                "kind": np.repeat(list(self._found), sizes),
                "action": np.repeat([action for _, action, _ in found], sizes),
            }
        )
