"""Where work runs: on this machine's threads, or on a Dask cluster.

    with connect(workers=2):
        results = list(ordered_map(work, tasks, shared))

Notebooks run in processes of their own, so they learn the scheduler's address from the environment.
"""

import logging
import os
import signal
import socket
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar
from urllib.parse import urlsplit

from msmodel.bundled import source_hash
from msmodel.engine.compiled import threaded
from msmodel.errors import InputError

__all__ = ["connect", "ordered_map"]

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

SCHEDULER_VARIABLE = "MSMODEL_SCHEDULER"
MAX_WORKERS = 256
_CONNECT_SECONDS = 3
_WORKER_SECONDS = 60
_POLL_SECONDS = 2.0
_SAME_EVERYWHERE = "Install this one on the scheduler and on every worker, and restart them."
_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """Run large books and simulations on Dask within a `with` block, also those of child processes.

    Args:
        workers: The number of processes to start, on this machine's loopback address.
        scheduler: Or else the address of a cluster to join, as "tcp://HOST:PORT". Its scheduler and its workers need
            the same msmodel as this machine.

    Returns:
        A context manager that gives Dask's client. With neither argument nothing changes.

    >>> with connect() as client:
    ...     print(client)
    None
    """
    if workers is None and scheduler is None:
        yield _client.get()
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give workers, to start a cluster, or a scheduler, to join one, but not both.")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be from 1 to {MAX_WORKERS}, not {workers}.")
    with ExitStack() as stack:
        client = _join(scheduler, stack) if scheduler is not None else _start(workers, stack)
        stack.callback(_client.reset, _client.set(client))
        stack.callback(_announce, os.environ.get(SCHEDULER_VARIABLE))
        _announce(client.scheduler.address)
        yield client


def ordered_map(
    work: Callable[[Shared, Task], Result], tasks: Iterable[Task], shared: Shared
) -> Generator[Result, None, None]:
    """`work(shared, task)` for each task, in order, with only a few results held at a time.

    Args:
        work: On a cluster, a module's function. A task whose worker is lost runs again, so it must give the same
            result each time.
        tasks: The second argument of each call.
        shared: The first argument of every call, sent once. Workers share no disk, so it holds all that `work` reads.

    Returns:
        The results, from the cluster of `connect`, or else from this machine's threads.

    >>> list(ordered_map(pow, [1, 2, 3], 10))
    [10, 100, 1000]
    """
    address = None if _client.get() else os.environ.get(SCHEDULER_VARIABLE) or None
    with ExitStack() as stack:
        client = _client.get() or (_join(address, stack) if address else None)
        if client is None:
            yield from threaded(partial(work, shared), tasks)
        else:
            yield from _on_cluster(client, work, tasks, shared)


def _on_cluster(client: Any, work: Callable[..., Any], tasks: Iterable[Any], shared: Any) -> Iterator[Any]:
    # As a task's result, and not scattered data, the shared part can be made again when a worker is lost.
    held = client.submit(_Parcel.open, _Parcel(shared), pure=False)
    ahead = 3 * max(sum(client.nthreads().values()), 1)
    running: deque[Any] = deque()
    try:
        for task in tasks:
            running.append(client.submit(_run, work, held, _Parcel(task), source_hash(), pure=False))
            if len(running) > ahead:
                yield _result(client, running.popleft())
        while running:
            yield _result(client, running.popleft())
    finally:
        if client.status == "running":
            client.cancel([*running, held])


def _result(client: Any, future: Any) -> Any:
    """Dask itself would wait for ever for a new worker."""
    from distributed import KilledWorker

    last_seen = time.monotonic()
    while True:
        try:
            return future.result(timeout=_POLL_SECONDS)
        except TimeoutError:
            if future.status == "error":
                return future.result()  # It finished just now, or the work itself timed out.
        except KilledWorker:
            raise ConnectionError("Each worker that tried one of the tasks died. Memory may have run out.") from None
        except CancelledError:
            raise ConnectionError("The scheduler was lost, or it cancelled the work. See its log.") from None
        if client.status == "running" and client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _WORKER_SECONDS:
            raise ConnectionError(
                f"The cluster lost its last worker, and none came within {_WORKER_SECONDS:g} seconds. "
                "Start some, and run again."
            )


class _Parcel:
    """Keeps Dask from looking inside an argument, where it would take tuples and names for tasks of its own."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _run(work: Callable[..., Any], shared: Any, task: _Parcel, source: str) -> Any:
    if source != source_hash():  # It may have joined since the cluster was checked.
        raise InputError(f"A worker has another version of msmodel. {_SAME_EVERYWHERE}")
    # Work that maps in its turn stays on this worker.
    os.environ.pop(SCHEDULER_VARIABLE, None)
    return work(shared, task.open())


def _announce(address: str | None) -> None:
    if address is None:
        os.environ.pop(SCHEDULER_VARIABLE, None)
    else:
        os.environ[SCHEDULER_VARIABLE] = address


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('A cluster needs Dask. Install it with: pip install "dask[distributed]"') from None
    return distributed


def _start(workers: int | None, stack: ExitStack) -> Any:
    distributed = _distributed()
    import dask

    # Without a dashboard the scheduler still serves HTTP. It gets no routes, and loopback only.
    no_routes: dict[str, Any] = {f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")}
    stack.enter_context(dask.config.set(no_routes))
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    client = stack.enter_context(distributed.Client(stack.enter_context(cluster), set_as_default=False))
    client.run(_ignore_ctrl_c)
    return client


def _ignore_ctrl_c() -> None:
    """A terminal sends it to the workers too, and each would print a traceback. Their parent stops them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(address: str, stack: ExitStack) -> Any:
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f'"{address}" is no address of a scheduler. Write it as tcp://HOST:PORT.')
    distributed = _distributed()
    try:
        _probe(host, port, encrypted=parts.scheme != "tcp")
        client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it did not answer as one"
        raise InputError(
            f"No Dask scheduler was reached at {address} ({cause}). Check the address, and that it is running."
        ) from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise InputError(f"The scheduler at {address} has no workers. Start some with: dask worker {address}") from None
    _check_versions(client)
    return client


def _check_versions(client: Any) -> None:
    """The scheduler unpacks each task, so it needs the package too. Other code could give other figures."""

    def installed() -> str | None:  # Being local, it travels whole, and so runs where the package is missing.
        try:
            from msmodel import bundled
        except ImportError:
            return None
        return bundled.source_hash() if hasattr(bundled, "source_hash") else ""

    workers = {f"The worker at {address}": found for address, found in client.run(installed).items()}
    for who, found in {"The scheduler": client.run_on_scheduler(installed), **workers}.items():
        if found != source_hash():
            raise InputError(f"{who} has {'no' if found is None else 'another version of'} msmodel. {_SAME_EVERYWHERE}")


def _probe(host: str, port: int, encrypted: bool) -> None:
    """Dask would try a closed port until its time ran out, and wait for ever on a server of another kind."""
    with socket.create_connection((host, port), _CONNECT_SECONDS) as connection, connection.makefile("rb") as reply:
        # A scheduler speaks first, and starts with the length of its short greeting.
        if not encrypted and not 0 < int.from_bytes(reply.read(8), "little") < 1 << 20:
            raise ValueError("no greeting")
