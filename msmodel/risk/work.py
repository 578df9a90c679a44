"""What the long runs share: model points for a varied portfolio, blocks of scenarios, and progress."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from msmodel.cluster import ordered_map
from msmodel.errors import warn
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.projection.simulation.cells import Cell, cell_codes
from msmodel.risk.uncertainty import Draws

_MOST_CELLS, _FEW_CELLS = 200, 60
_BANDS = {1 / 12: "month", 1 / 4: "quarter", 1: "year"}
_GRADES = {1 / 12: 40, 1 / 4: 20, 1: 5}  # of a covariate with many values, beside each width of band
_BLOCK_NUMBERS = 1e6
_LONG_RUN = 3e7  # lives


def model_points(plan: Plan, book: Book) -> Book:
    """The book, in which each policy takes a typical neighbour's age and dates if the kinds of life are too many."""
    most = _FEW_CELLS if plan.needs_sojourn or plan.needs_paths else _MOST_CELLS
    exact = cell_codes(plan, book).max() + 1
    if exact <= most and len(np.unique(book.sojourn)) <= _MOST_CELLS:
        return book
    columns = [book.issue_age + book.start, book.start, book.end, book.issue_year]
    names = plan.moving_variables - {"year"}
    graded = [name for name in sorted(names & book.covariates.keys()) if _is_graded(book.covariates[name])]
    ranks = [pd.Series(book.covariates[name]).rank(pct=True).to_numpy() for name in graded]
    for width, grades in _GRADES.items():
        places = [*(each / width for each in columns if np.ptp(each) > 0), *(each * grades - 1e-8 for each in ranks)]
        code = book.groups(names - set(graded), *(np.floor(each + 1e-9) for each in places))
        if code.max() < _FEW_CELLS:
            break
    distance = np.zeros(len(book))
    for each in places:
        distance += np.abs(each - (np.bincount(code, each) / np.bincount(code))[code])
    typical = pd.Series(distance).groupby(code).idxmin().to_numpy()[code]
    if code.max() + 1 < exact:
        also = f", and close in {' and '.join(graded)}," if graded else ""
        warn(
            f"To simulate {exact:,} kinds of life, those within a {_BANDS[width]} in age and dates{also} were given "
            f"the same rates, which leaves {code.max() + 1:,}. Each policy keeps its own amounts and premium."
        )
    shared = {name: getattr(book, name)[typical] for name in ("issue_age", "issue_year", "start", "end")}
    covariates = book.covariates | {name: book.covariates[name][typical] for name in graded}
    return replace(book, **shared, covariates=covariates, sojourn=np.round(book.sojourn * 52) / 52)


def _is_graded(covariate: np.ndarray) -> bool:
    return covariate.dtype.kind == "f" and len(np.unique(covariate)) > max(_GRADES.values())


def blocks(cell: Cell, draws: Draws | None, scenarios: range) -> Iterator[range]:
    """Runs of scenarios whose tables are small enough to hold at once."""
    size = int(_BLOCK_NUMBERS / (cell.hazards.size(draws) + 4 * cell.steps * len(cell.plan.streams))) + 1
    return (scenarios[first : first + size] for first in range(0, len(scenarios), size))


def with_progress(
    work: Callable[[Any, Any], Any], tasks: Sequence[Any], shared: Any, lives: Sequence[float], label: str
) -> Iterator[tuple[Any, Any]]:
    """Each task with its result. A terminal shows a bar after a second, and so does any long run."""
    shown = sys.stderr.isatty() or sum(lives) > _LONG_RUN
    layout = "{l_bar}{bar}| {elapsed}, {remaining} left"
    with (
        tqdm(total=sum(lives), desc=label, bar_format=layout, delay=1, leave=False, disable=not shown) as bar,
        closing(ordered_map(work, tasks, shared)) as results,
    ):
        for task, done, result in zip(tasks, lives, results, strict=True):
            bar.update(done)
            yield task, result
