"""The one place where parts of a book are handed to threads or to a cluster, and where progress is shown."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

from msmodel.cluster import ordered_map
from msmodel.engine.compiled import threaded

Task = TypeVar("Task")
Result = TypeVar("Result")

_FEWEST_SENT = 50_000  # A smaller book is done before a cluster would have it.
LARGE_BOOK = 10_000


def run(work: Callable[[Task], Result], tasks: Iterable[Task], policies: int, send: bool = False) -> Iterator[Result]:
    """`work` on each task, in order. The tasks are the same wherever they run, and so are the results."""
    return ordered_map(_call, tasks, work) if send or policies >= _FEWEST_SENT else threaded(work, tasks)


def _call(work: Callable[[Task], Result], task: Task) -> Result:
    return work(task)


def progress(total: float, label: str, long: bool) -> Any:
    """A bar that appears after a second, in a terminal or for any `long` work, and goes when the work is done."""
    layout, shown = "{l_bar}{bar}| {elapsed}, {remaining} left", long or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, desc=label, bar_format=layout, delay=1, leave=False, disable=not shown)
