"""What the long runs share: cohorts, blocks of scenarios, and progress."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from msmodel.cluster import ordered_map
from msmodel.model.plan import Plan
from msmodel.model.rates import Integers
from msmodel.pricing.valuation import Valuation
from msmodel.projection.portfolio import for_equations
from msmodel.projection.simulation.cohorts import Cohort
from msmodel.projection.work import progress
from msmodel.risk.uncertainty import Draws

_BLOCK_NUMBERS = 1e6
_LONG_RUN = 3e7  # lives


class Task(NamedTuple):
    part: int  # its plan's position in `parts_of`
    rows: Integers
    scenarios: range


def parts_of(valuation: Valuation) -> list[tuple[Plan, Integers]]:
    """Each plan, with the rows of the policies still running that have its contract terms."""
    return [(plan, rows) for rows, plan, _ in for_equations(valuation.plan, valuation.book)]


def blocks(cohort: Cohort, draws: Draws | None, scenarios: range) -> Iterator[range]:
    """Runs of scenarios whose tables are small enough to hold at once."""
    size = int(_BLOCK_NUMBERS / (cohort.hazards.size(draws) + 4 * cohort.steps * len(cohort.plan.streams))) + 1
    return (scenarios[first : first + size] for first in range(0, len(scenarios), size))


def with_progress(
    work: Callable[[Any, Any], Any], tasks: Sequence[Any], shared: Any, lives: Sequence[float], label: str
) -> Iterator[tuple[Any, Any]]:
    """Each task with its result."""
    with (
        progress(sum(lives), label, sum(lives) > _LONG_RUN) as bar,
        closing(ordered_map(work, tasks, shared)) as results,
    ):
        for task, done, result in zip(tasks, lives, results, strict=True):
            bar.update(done)
            yield task, result
