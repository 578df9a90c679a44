"""The one place where parts of a book are handed to threads or to a cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from msmodel.cluster import ordered_map
from msmodel.engine.compiled import threaded

Task = TypeVar("Task")
Result = TypeVar("Result")

_FEWEST_SENT = 50_000  # A smaller book is done before a cluster would have it.


def run(work: Callable[[Task], Result], tasks: Iterable[Task], policies: int, send: bool = False) -> Iterator[Result]:
    """`work` on each task, in order. The tasks are the same wherever they run, and so are the results."""
    return ordered_map(_call, tasks, work) if send or policies >= _FEWEST_SENT else threaded(work, tasks)


def _call(work: Callable[[Task], Result], task: Task) -> Result:
    return work(task)
