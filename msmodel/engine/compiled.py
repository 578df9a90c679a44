"""How kernels are compiled, and how they are spread over threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from msmodel.engine.cache import cache_for

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]
Task = TypeVar("Task")
Result = TypeVar("Result")

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit`, cached on disk. Write `@kernel`, or with numba's options, `@kernel(inline="always")`."""
    if function is None:
        return partial(kernel, **options)
    compiled: Any = numba.njit(**(_OPTIONS | options))(function)
    compiled._cache = cache_for(function)  # numba offers no public way to choose a cache.
    return compiled


def threaded(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map`, in order, on NUMBA_NUM_THREADS threads, with only a few results held at a time.

    Kernels release the interpreter's lock, as NumPy does, so the evaluation of rates runs in parallel with them.
    """
    threads: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    tasks = iter(tasks)
    first = list(islice(tasks, 2))
    if threads == 1 or len(first) < 2:
        yield from map(work, chain(first, tasks))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        running: deque[Future[Result]] = deque()
        for task in chain(first, tasks):
            running.append(pool.submit(work, task))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
