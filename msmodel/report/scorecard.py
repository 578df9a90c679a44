"""How a paper's notebook sets published figures beside computed ones."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodel import bundled
from msmodel.errors import InputError
from msmodel.report.display import as_html, emit, table_outputs
from msmodel.report.step import output_folder, show_warnings_plainly

COLUMNS = [
    "paper",
    "table",
    "class",
    "cells",
    "within",
    "worst_error",
    "tolerance",
    "measure",
    "left_out",
    "printed",
    "note",
]


class Scorecard:
    """One paper's rows in the scorecard that `msmodel reproduce` writes. `paper` is the notebook's name.

    Nothing here raises when a table leaves its tolerance: the row says so, and the command's exit status shows it.
    """

    def __init__(self, paper: str, out: Any = None) -> None:
        self.paper = paper
        self.out = output_folder(out)
        self.data: Path = bundled.root() / "data" / "papers" / paper
        self._scores: dict[str, dict[str, Any]] = {}
        self._cells: dict[str, pd.DataFrame] = {}
        show_warnings_plainly()

    def compare(
        self,
        table: str,
        cells: pd.DataFrame,
        tolerance: ArrayLike,
        *,
        relative: ArrayLike = False,
        close: str | None = None,
        leave_out: ArrayLike = False,
        printed: bool = True,
        note: str = "",
        rows: int = 30,
    ) -> None:
        """Score and show one table. `cells` has the columns `published` and `computed`; any others label the rows.

        `tolerance`, `relative` and `leave_out` are one value or one for each cell. The scorecard quotes the error and
        the tolerance of the cell that uses most of its tolerance. The table is exact unless `close` says why not.
        Cells that are misprinted or lost from the source are left out, and counted. Any other gap is a failure.
        `printed=False` marks reference values that the paper does not print, which are counted apart.
        """
        published, computed = (cells[name].to_numpy(float, na_value=np.nan) for name in ("published", "computed"))
        allowed, is_relative, left_out = (
            np.broadcast_to(np.asarray(each), len(cells)) for each in (tolerance, relative, leave_out)
        )
        scored = ~left_out.astype(bool)
        if not scored.any() or not np.all(np.isfinite(allowed) & (allowed > 0)):
            raise InputError(f"{self.paper}, {table}: a comparison needs at least one cell and positive tolerances.")
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = np.abs(computed - published)
            error = np.where(gap == 0, 0, gap / np.where(is_relative, np.abs(published), 1))
        error[np.isnan(error)] = np.inf
        within = scored & (error <= allowed)
        worst = int(np.argmax(np.where(scored, error / allowed, -1)))
        score = self._record(
            table,
            "close" if close else "exact",
            " ".join(filter(None, [close, note])),
            cells=int(scored.sum()),
            within=int(within.sum()),
            worst_error=float(error[worst]) if np.isfinite(error[worst]) else None,
            tolerance=float(allowed[worst]),
            measure="relative" if is_relative[worst] else "absolute",
            left_out=int((~scored).sum()),
            printed=printed,
        )
        verdicts = np.select([~scored, within], ["left out", "yes"], "NO")
        beside = cells.reset_index(drop=True).assign(error=error, tolerance=allowed, within=verdicts)
        self._save(table, beside)
        verdict = f"{table}. {score['within']} of {score['cells']} within tolerance."
        # Digits far below the tolerance are rounding noise, which differs between machines.
        scale = np.where(is_relative, np.nan_to_num(np.abs(published)), 1)
        shown = beside.assign(
            published=[f"{value:,.15g}" for value in published],
            computed=list(map(_rounded, computed, allowed * scale / 10)),
            error=list(map(_rounded, error, allowed / 10)),
            tolerance=[f"{size:g}{' relative' * bool(kind)}" for size, kind in zip(allowed, is_relative, strict=True)],
        )
        if not printed:
            shown = shown.rename(columns={"published": "reference"})
        if len(shown) > rows:
            shown = shown.sort_values("within", key=lambda column: column != "NO", kind="stable")
        emit(table_outputs(shown, rows=rows, caption=verdict), score=score)

    def not_derivable(self, table: str, reason: str) -> None:
        """List a table that cannot be computed from what the paper prints."""
        score = self._record(table, "not derivable", reason, cells=0, within=0, left_out=0, printed=True)
        _remark("Not derivable", table, reason, score=score)

    def misprint(self, place: str, finding: str) -> None:
        """List an error in the paper: where it is, what is printed and what is meant."""
        _remark("Misprint", place, finding, misprint={"place": place, "finding": finding})

    @property
    def summary(self) -> pd.DataFrame:
        """The tables scored so far."""
        return pd.DataFrame(self._scores.values(), columns=["table", "class", "cells", "within"])

    def _record(self, table: str, grade: str, note: str, **figures: Any) -> dict[str, Any]:
        named = {"paper": self.paper, "table": table, "class": grade, "note": note}
        self._scores[table] = {**dict.fromkeys(COLUMNS), **named, **figures}
        return self._scores[table]

    def _save(self, table: str, beside: pd.DataFrame) -> None:
        """Keep every cell in one file for the paper, since a page shows only the start of a long table."""
        if self.out is None:
            return
        figures = ["published", "computed", "error", "tolerance", "within"]
        labels = beside.drop(columns=figures).to_dict("index").values()
        names = ["; ".join(f"{name} {value}" for name, value in label.items()) for label in labels]
        self._cells[table] = beside[figures].assign(table=table, cell=names)[["table", "cell", *figures]]
        (self.out / "tables").mkdir(parents=True, exist_ok=True)
        path = self.out / "tables" / f"{self.paper}.csv"
        pd.concat(self._cells.values()).to_csv(path, index=False, lineterminator="\n")


def _rounded(value: float, unit: float) -> str:
    places = -math.floor(math.log10(unit) + 1e-9) if unit > 0 else 0
    return f"{round(value, places):z,.{max(places, 0)}f}"


def _remark(kind: str, place: str, text: str, **marks: Any) -> None:
    rich = f"<p><strong>{kind}: {as_html(place)}.</strong> {as_html(text)}</p>"
    emit({"text/plain": f"{kind}: {place}. {text}", "text/html": rich}, **marks)
