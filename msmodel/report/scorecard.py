"""How a paper's notebook sets published figures beside computed ones."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodel import bundled
from msmodel.errors import InputError
from msmodel.files.safe_csv import write_csv
from msmodel.model.rates import Floats
from msmodel.report.display import as_html, emit, say, show, table_outputs
from msmodel.report.score_rules import Rules
from msmodel.report.scores import COLUMNS, KINDS, Mask, headline, narrow, sensitive
from msmodel.report.step import output_folder, show_warnings_plainly

RECORD = "MSMODEL_RECORD"  # Set in the environment, it makes a run record our side of each disagreement afresh.
_DRIFT = 1e-3  # The share by which a recorded value may move: optimisers stop at other points on other machines.


class Scorecard:
    """One paper's rows in the scorecard that `msmodel reproduce` writes.

    `paper` is the notebook's name, and that of its folder `data`. With a folder `out`, every compared value is saved
    there. Nothing here raises when a table leaves its tolerance: the row says so, and so does the command's status.

    >>> card = Scorecard("example")
    >>> card.compare("Table 1", pd.DataFrame({"published": [2.72], "computed": [math.e]}), 0.005)
    Table 1. 1 of 1 within tolerance.
    published  computed  error   tolerance  within
    2.72       2.7183    0.0017  0.005      yes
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
        disagrees: str | None = None,
        computed_by: Literal["package", "notebook"] = "package",
        fitted: str = "",
        repeats: ArrayLike = False,
        money: bool = False,
    ) -> None:
        """Score `table` and show its first `rows`, with a `note`.

        `cells` has the columns `published` and `computed`; any others label the rows. `tolerance`, `relative`,
        `leave_out` (for a value that the source has lost) and `repeats` (for one that is counted elsewhere) are one
        value, or one for each cell. An agreeing value that we have already computed is a repeat without being marked.

        The table is exact, unless `close` says why its tolerance is wide or `disagrees` explains why it misses. A
        disagreement fails only if our values differ from those in the paper's `disagreements.csv`.

        `computed_by` says whose code gave the values, `fitted` names any inputs that were fitted to them, and `money`
        marks premiums, reserves and present values. `printed=False` marks reference values that the paper does not
        print, which are counted apart.
        """
        published, computed = (cells[name].to_numpy(float, na_value=np.nan) for name in ("published", "computed"))
        allowed, is_relative, left_out, repeated = (
            np.broadcast_to(np.asarray(each), len(cells)) for each in (tolerance, relative, leave_out, repeats)
        )
        scored = ~left_out.astype(bool)
        if not scored.any() or not np.all(np.isfinite(allowed) & (allowed > 0)):
            raise InputError(f"{self.paper}, {table}: a comparison needs at least one cell and positive tolerances.")
        if computed_by not in ("package", "notebook"):
            raise InputError(f'{self.paper}, {table}: computed_by is "package" or "notebook", not {computed_by!r}.')
        scale = np.where(is_relative, np.nan_to_num(np.abs(published)), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = np.abs(computed - published)
            error = np.where(gap == 0, 0, gap / scale)
        error[np.isnan(error)] = np.inf
        within = scored & (error <= allowed)
        worst = int(np.argmax(np.where(scored, error / allowed, -1)))

        # A value that happens to agree, in a table that does not, is no test.
        tests = within & sensitive(published, computed, allowed * scale) & (computed_by == "package" and not disagrees)
        is_kind = {
            "misses": ~within & ~repeated,
            "zeros": within & (published == 0),
            "repeats": repeated | self._met_before(table, np.where(scored, computed, np.nan)),
            "fitted": bool(fitted),
            "arithmetic": computed_by == "notebook",
            "loose": ~(tests & narrow(published, allowed * scale)),
        }
        kinds = np.select([~scored, *is_kind.values()], ["left out", *is_kind], "tight")
        verdicts = np.select([~scored, within], ["left out", "yes"], "no" if disagrees else "NO")
        beside = cells.reset_index(drop=True).assign(error=error, tolerance=allowed, within=verdicts)
        self._keep(table, beside, kinds)
        score = self._record(
            table,
            "disagrees" if disagrees else "close" if close else "exact",
            " ".join(filter(None, [disagrees, close, note])),
            cells=int(scored.sum()),
            within=int(within.sum()),
            worst_error=float(error[worst]) if np.isfinite(error[worst]) else None,
            tolerance=float(allowed[worst]),
            measure="relative" if is_relative[worst] else "absolute",
            left_out=int((~scored).sum()),
            printed=printed,
            computed_by=computed_by,
            fitted_inputs=fitted,
            money=money,
            test=bool(tests.any()),
            changed=self._changes(table) if disagrees else 0,
            **{kind: int((kinds == kind).sum()) for kind in KINDS},
        )
        _show(score, beside, scale, is_relative, rows)

    def score(self, name: str, cells: pd.DataFrame) -> None:
        """Compare `cells` by the entries `[[score.NAME]]` of the paper's `scorecard.toml`, which must take them all."""
        for rule, taken in self._rules.share_out(name, cells):
            self.compare(**rule.arguments(taken))

    def redrawn(self, figures: str, chart: Any, note: str = "") -> None:
        """Show `chart`, a figure or a table, as our drawing of the paper's `figures`. A `note` says how it differs."""
        drawn = (table_outputs(chart),) if isinstance(chart, pd.DataFrame) else chart._repr_mimebundle_()
        emit(*drawn, score=self._record(figures, "redrawn", note, worst_error=0.0, tolerance=0.0))
        caption = f"{figures}, redrawn. {note}".strip()
        emit({"text/plain": caption, "text/html": f'<p class="note">{as_html(caption)}</p>'})

    def quote(self, path: str | Path) -> None:
        """Show the text of the file at `path`, such as a study file. A relative path is in the paper's folder."""
        text = (self.data / path).read_text(encoding="utf-8").strip()
        style = "white-space: pre-wrap; font-size: .78rem; padding-left: .8rem; border-left: 3px solid #dde3e8"
        emit({"text/plain": text, "text/html": f'<pre style="{style}">{as_html(text)}</pre>'})

    def not_derivable(self, table: str, reason: str) -> None:
        """List a `table` that cannot be computed from what the paper prints, with the `reason`."""
        _remark("Not derivable", table, reason, score=self._record(table, "not derivable", reason))

    def misprint(self, place: str, finding: str) -> None:
        """List an error in the paper: its `place`, and the `finding` of what is printed and what is meant."""
        _remark("Misprint", place, finding, misprint={"place": place, "finding": finding})

    def finish(self) -> None:
        """Show the score, and then what `scorecard.toml` lists without a comparison, and its misprints."""
        say(headline(self._scores.values()))
        scores = pd.DataFrame(self._scores.values()).query("cells > 0")
        table = scores[["table", "class", "computed_by", "cells", "within", "tight"]].reset_index(drop=True)
        table["tight"] *= scores["printed"].to_numpy()
        show(table.rename(columns={"computed_by": "computed by"}), rows=len(table))
        for grade, reasons in self._rules.listed.items():
            for item, reason in reasons.items():
                _remark(grade.capitalize(), item, reason, score=self._record(item, grade, reason))
        for place, finding in self._rules.misprints.items():
            self.misprint(place, finding)

    @property
    def summary(self) -> pd.DataFrame:
        """The tables scored so far."""
        return pd.DataFrame(self._scores.values(), columns=["table", "class", "cells", "within"])

    @cached_property
    def _rules(self) -> Rules:
        return Rules.read(self.data / "scorecard.toml")

    def _record(self, table: str, grade: str, note: str, **figures: Any) -> dict[str, Any]:
        empty = dict.fromkeys(["cells", "within", "left_out", "changed", *KINDS], 0)
        named = {"paper": self.paper, "table": table, "class": grade, "note": note}
        flags = {"printed": True, "money": False, "test": False}
        self._scores[table] = {**dict.fromkeys(COLUMNS), **empty, **named, **flags, **figures}
        return self._scores[table]

    def _met_before(self, table: str, computed: Floats) -> Mask:
        """The values that an earlier cell of this table, or of an earlier one, has to nine figures."""
        names = [*self._cells, table]
        earlier = [self._cells[name].query("within != 'left out'")["computed"] for name in names[: names.index(table)]]
        digits = pd.Series([f"{value:.8e}" for value in np.concatenate([*earlier, computed])])
        return digits.duplicated().to_numpy()[-len(computed) :]

    def _keep(self, table: str, beside: pd.DataFrame, kinds: ArrayLike) -> None:
        """Every cell goes in one file for the paper, since a page shows only the start of a long table."""
        figures = ["published", "computed", "error", "tolerance", "within"]
        labels = beside.drop(columns=figures).to_dict("index").values()
        names = ["; ".join(f"{name} {value}" for name, value in label.items()) for label in labels]
        kept = beside[figures].assign(table=table, cell=names, counts_as=kinds)
        self._cells[table] = kept[["table", "cell", *figures, "counts_as"]]
        if self.out is not None:
            (self.out / "tables").mkdir(parents=True, exist_ok=True)
            write_csv(pd.concat(self._cells.values()), self.out / "tables" / f"{self.paper}.csv")

    def _changes(self, table: str) -> int:
        """How many of our values differ from those recorded for this table. One with no record counts too."""
        path, columns = self.data / "disagreements.csv", ["table", "cell", "published", "computed"]
        ours = self._cells[table].query("within != 'left out'")[columns]
        if os.environ.get(RECORD):
            disputed = {table, *(name for name, score in self._scores.items() if score["class"] == "disagrees")}
            whole = pd.concat(each for name, each in self._cells.items() if name in disputed)
            whole = whole.query("within != 'left out'")[columns]
            whole.to_csv(path, index=False, lineterminator="\n", float_format="%.7g")
        recorded = pd.read_csv(path).query("table == @table")["computed"].to_numpy() if path.exists() else []
        if len(recorded) != len(ours):
            return max(len(recorded), len(ours))
        values, largest = ours["computed"].to_numpy(float), np.abs(ours["published"]).max()
        return int((~np.isclose(values, recorded, rtol=_DRIFT, atol=1e-9 * largest)).sum())


def _show(score: dict[str, Any], beside: pd.DataFrame, scale: Floats, is_relative: Mask, rows: int) -> None:
    allowed = beside["tolerance"].to_numpy()
    # Digits far below the tolerance are rounding noise, which differs between machines.
    shown = beside.assign(
        published=[f"{value:,.15g}" for value in beside["published"].to_numpy(float, na_value=np.nan)],
        computed=list(map(_rounded, beside["computed"].to_numpy(float, na_value=np.nan), allowed * scale / 10)),
        error=list(map(_rounded, beside["error"], allowed / 10)),
        tolerance=[
            f"{float(f'{size:.3g}'):,g}{' relative' * bool(kind)}"
            for size, kind in zip(allowed, is_relative, strict=True)
        ],
    )
    shown = shown.rename(columns=lambda name: str(name).replace("_", " "))
    if not score["printed"]:
        shown = shown.rename(columns={"published": "reference"})
    if len(shown) > rows:
        order = {"NO": 0, "no": 0, "yes": 1, "left out": 2}
        shown = shown.sort_values("within", key=lambda column: column.map(order), kind="stable")
    outputs = table_outputs(
        shown, rows=rows, caption=f"{score['table']}. {score['within']} of {score['cells']} within tolerance."
    )
    if score["class"] == "disagrees":
        moved = f" Our values have changed in {score['changed']} of the cells." * bool(score["changed"])
        outputs["text/plain"] += f"\nDisagrees. {score['note']}{moved}"
        outputs["text/html"] += f"<p><strong>Disagrees.</strong> {as_html(score['note'] + moved)}</p>"
    emit(outputs, score=score)


def _rounded(value: float, unit: float) -> str:
    places = -math.floor(math.log10(unit) + 1e-9) if unit > 0 else 0
    return f"{round(value, places):z,.{max(places, 0)}f}"


def _remark(kind: str, place: str, text: str, **marks: Any) -> None:
    rich = f"<p><strong>{kind}: {as_html(place)}.</strong> {as_html(text)}</p>"
    emit({"text/plain": f"{kind}: {place}. {text}", "text/html": rich}, **marks)
