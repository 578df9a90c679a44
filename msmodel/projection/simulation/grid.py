"""The steps on which one kind of life is simulated, and the rows for what depends on its sojourn."""

from collections.abc import Callable, Iterable

import numpy as np

from msmodel.engine.lives import Grid
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers, Rate, all_breaks
from msmodel.projection.timeline import Timeline, ranges

Breaks = Callable[[str], Floats]

_AFTER_COVER = 1000.0
_FINE_STEPS = 600
_FIRST_DAYS = 2.0 ** -np.arange(1, 5) / 12  # Today's stay may end fast.
# Each band of sojourn is a tenth longer than the last, until they are a quarter of a year.
_SOJOURNS = np.concatenate([[0], 0.004 * 2.0 ** -np.arange(8, 0, -1), 0.004 * 1.1 ** np.arange(68)])


def breaks_for(life: Book, rates: Iterable[Rate], more: Breaks | None = None) -> Breaks:
    """Where the rates jump on each clock, with the thresholds that this life's covariates settle."""
    fixed = {name: values[0] for name, values in life.covariates.items()} | {"issue_age": life.issue_age[0]}
    given = [rate.given(fixed) if rate.guards() else rate for rate in rates]
    return lambda clock: np.union1d(all_breaks(given, clock), more(clock) if more else [])


def make_grid(plan: Plan, life: Book, sojourns: Floats, longest: float, breaks: Breaks) -> Grid:
    """`sojourns` are those of the stays under way today. No row runs beyond the sojourn `longest`."""
    start, end, discrete = float(life.start[0]), float(life.end[0]), bool(plan.basis.step)
    months = start + np.arange(int((end - start) * 12) + 1) / 12
    if discrete:
        edges = Timeline.of(life, plan.basis.step).table()[0]
    else:
        cuts = [months, plan.dates(end), breaks("time"), start + _FIRST_DAYS, start + plan.basis.curve_terms]
        cuts += [breaks("age") - life.issue_age[0], breaks("year") - life.issue_year[0], np.arange(end)]
        if any("sojourn" in stream.shape.variables for stream in plan.streams):
            # Such an amount is averaged over the steps of entry and payment, with an error of their length squared.
            parts = int(np.clip(_FINE_STEPS // len(months), 1, 4))
            cuts.append(start + np.arange(parts * len(months)) / (12 * parts))
        edges = _distinct(np.concatenate(cuts), start, end)
    steps = len(edges) - 1
    entry = np.append(edges[1:] if discrete else (edges[:-1] + edges[1:]) / 2, start - sojourns)
    first = np.append(np.arange(steps), np.zeros(len(sojourns), np.int64))
    last = np.searchsorted(edges, entry + longest + 1 / 12).clip(first, steps)
    sizes = last + 2 - first
    return Grid(
        edges=np.append(edges, end + _AFTER_COVER),
        months=(np.searchsorted(edges, months, side="right") - 1).clip(0),
        discount=plan.basis.discount(np.append(edges, end) - start),
        discrete=discrete,
        entry=entry,
        origin=np.cumsum(sizes) - sizes - first,
        last=last,
    )


def row_steps(grid: Grid) -> tuple[Integers, Integers]:
    """The row and the step of each place in a table by row. Each row has one place beyond its last step."""
    first = np.arange(len(grid.entry)) * (np.arange(len(grid.entry)) < len(grid.edges) - 2)
    row, place = ranges(grid.last + 2 - first)
    return row, first[row] + place


def sojourn_edges(longest: float, breaks: Floats) -> Floats:
    return _distinct(np.concatenate([_SOJOURNS, np.arange(2.75, longest, 0.25), breaks]), 0, longest)


def _distinct(points: Floats, low: float, high: float) -> Floats:
    inside = np.unique(points[(points > low + 4 * SAME_TIME) & (points < high - 4 * SAME_TIME)])
    return np.concatenate([[low], inside[np.diff(inside, prepend=-np.inf) > SAME_TIME], [high]])
