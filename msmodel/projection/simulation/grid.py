"""The steps on which one cohort is simulated, and the rows for what depends on its sojourn."""

from collections.abc import Callable, Iterable

import numpy as np

from msmodel.engine.lives import StepGrid
from msmodel.errors import warn
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, DURATIONS, FROM_TODAY, Floats, Integers, Rate, all_breaks
from msmodel.projection.clock import step_ways
from msmodel.projection.timeline import Timeline, ranges

Breaks = Callable[[str], Floats]

_AFTER_COVER = 1000.0
_FINE_STEPS = 600
_NOTABLE_ERROR = 2e-3
_FIRST_DAYS = 2.0 ** -np.arange(1, 5) / 12  # Today's stay may end fast.
# Each band of sojourn is a tenth longer than the last, until they are a quarter of a year.
_SOJOURNS = np.concatenate([[0], 0.004 * 2.0 ** -np.arange(8, 0, -1), 0.004 * 1.1 ** np.arange(68)])


def ways_out(plan: Plan) -> list[tuple[int, ...]]:
    """What can end a stay, in order of state: a move, or on a stepped clock a move of each of two joint lives."""
    if not plan.basis.step:
        return [(move,) for move in np.argsort(plan.sources, kind="stable").tolist()]
    return [way for state in range(len(plan.model.states)) for way in step_ways(plan, state)[1:]]


def is_timed(stream: Stream) -> bool:
    """Whether its amount depends on when the stay, or the claim, began."""
    return not stream.shape.variables.isdisjoint(("sojourn", CLAIM_TIME))


def breaks_for(life: Book, rates: Iterable[Rate], more: Breaks | None = None) -> Breaks:
    """Where the rates jump on each clock, with the thresholds that this life's covariates settle."""
    fixed = {name: values[0] for name, values in life.covariates.items() if name not in DURATIONS}
    fixed |= {"issue_age": life.issue_age[0]}
    given = [rate.given(fixed) if rate.guards() else rate for rate in rates]
    return lambda clock: np.union1d(all_breaks(given, clock), more(clock) if more else [])


def make_grid(plan: Plan, life: Book, sojourns: Floats, longest: float, breaks: Breaks) -> StepGrid:
    """`sojourns` are those of the stays under way today. No row runs beyond the sojourn `longest`."""
    start, end, discrete = float(life.start[0]), float(life.end[0]), bool(plan.basis.step)
    today, months = float(life.today[0]), start + np.arange(int((end - start) * 12) + 1) / 12
    if discrete:
        edges = Timeline.of(life, plan.basis.step).table()[0]
    else:
        cuts = [months, plan.dates(end), breaks("time"), start + _FIRST_DAYS, start + plan.basis.curve_terms]
        cuts.append(today + breaks(FROM_TODAY))
        cuts += [breaks("age") - life.issue_age[0], breaks("year") - life.issue_year[0], np.arange(end)]
        if any(map(is_timed, plan.streams)):
            # Such an amount is averaged over the steps of entry and payment, with an error of their length squared.
            parts = _parts_of_a_month(end - start)
            cuts.append(start + np.arange(parts * len(months)) / (12 * parts))
        edges = _distinct(np.concatenate(cuts), start, end)
    steps = len(edges) - 1
    entry = np.append(edges[1:] if discrete else (edges[:-1] + edges[1:]) / 2, start - sojourns)
    first = np.append(np.arange(steps), np.zeros(len(sojourns), np.int64))
    last = np.searchsorted(edges, entry + longest + 1 / 12).clip(first, steps)
    sizes = last + 2 - first
    return StepGrid(
        edges=np.append(edges, end + _AFTER_COVER),
        months=(np.searchsorted(edges, months, side="right") - 1).clip(0),
        discount=plan.basis.discount(np.append(edges, end) - start),
        discrete=discrete,
        entry=entry,
        origin=np.cumsum(sizes) - sizes - first,
        last=last,
    )


def _parts_of_a_month(years: float) -> int:
    return int(np.clip(_FINE_STEPS // (int(12 * years) + 1), 1, 4))


def check_steps(plan: Plan, book: Book) -> None:
    """Warn where stays are too short for the steps over which an amount by sojourn is averaged.

    The average takes no account of exits within those steps. With x exits expected in a step, it misses by about
    x^2 / 6 of the amount's range.
    """
    longest = int((book.end - book.start).argmax())
    step, time = 1 / 12 / _parts_of_a_month(book.end[longest] - book.start[longest]), book.end[[longest]] - 1e-6
    at = book.points(plan.moving_variables, [longest], time)
    for stream in (each for each in plan.streams if is_timed(each) and not plan.basis.step):
        for state in set(plan.sources[list(stream.where)].tolist() if stream.trigger == "on" else stream.where):
            exits = [name for name, source in zip(plan.model.rates, plan.sources, strict=True) if source == state]
            rate = sum(plan.model.intensity(name, at | {"sojourn": np.minimum(time, step)}).max() for name in exits)
            usual = np.linspace(
                1e-6, min(3 / max(rate, 1e-9), time[0]), 25
            )  # Nineteen stays in twenty are over by then.
            amounts = stream.checked(stream.shape, at | {"sojourn": usual, CLAIM_TIME: usual})
            error = min(rate * step, 2) ** 2 / 6 * np.ptp(amounts) / max(np.abs(amounts).max(), 1e-300)
            if error > _NOTABLE_ERROR:
                name = f'"{stream.benefit}"' if stream.benefit else "the premium"
                warn(
                    f"The amount of {name} depends on sojourn, "
                    f'and stays in "{plan.model.states[state]}" are short. Its simulated mean may be out by '
                    f"{error:.1%}, beyond its standard error. The monthly clock has no such error."
                )
                return


def row_steps(grid: StepGrid) -> tuple[Integers, Integers]:
    """The row and the step of each place in a table by row. Each row has one place beyond its last step."""
    first = np.arange(len(grid.entry)) * (np.arange(len(grid.entry)) < len(grid.edges) - 2)
    row, place = ranges(grid.last + 2 - first)
    return row, first[row] + place


def sojourn_edges(longest: float, breaks: Floats) -> Floats:
    return _distinct(np.concatenate([_SOJOURNS, np.arange(2.75, longest, 0.25), breaks]), 0, longest)


def _distinct(points: Floats, low: float, high: float) -> Floats:
    inside = np.unique(points[(points > low + 4 * SAME_TIME) & (points < high - 4 * SAME_TIME)])
    return np.concatenate([[low], inside[np.diff(inside, prepend=-np.inf) > SAME_TIME], [high]])
