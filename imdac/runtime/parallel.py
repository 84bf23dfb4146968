"""Running independent tasks: on this machine's cores, or on a Dask cluster.

Each task carries its own random stream and uses one BLAS thread, so results do not depend on where tasks ran.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from emulators.errors import InputError

Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]

MAX_THREADS = 8
"""Tasks hold the interpreter's lock part of the time, so more threads gain nothing."""


class Client(Protocol):
    """What imdac uses of a `dask.distributed.Client`."""

    def submit(self, func: Any, *args: Any, **kwargs: Any) -> Any: ...

    def nthreads(self) -> Any: ...


_CLIENT: ContextVar[Client | None] = ContextVar("client", default=None)
PROGRESS: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def using(client: Client | None) -> Iterator[None]:
    """Send tasks to a Dask client, if one is given, while the block runs."""
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    token = _CLIENT.set(client or _CLIENT.get())
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _CLIENT.reset(token)


def on_cluster() -> bool:
    """Whether tasks go to a Dask client."""
    return _CLIENT.get() is not None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _unwrap(wrapped: Any) -> Any:
    return wrapped.value


class _Opaque:
    """Keeps Dask from looking for its own keys and tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[..., Result], task: _Opaque) -> Result:
    with _blas().limit(limits=1, user_api="blas"):
        return function(*task.value)


def run(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    *,
    threads: bool,
    local: bool = False,
    label: str = "",
    total: int = 0,
) -> Iterator[Result]:
    """Yield `function(*task)` in order, holding only a few tasks at a time.

    `threads` says that the function is safe to run concurrently, and `local` that it is not worth sending away.
    """
    client = None if local else _CLIENT.get()
    report = PROGRESS.get() if label else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(min(cores, MAX_THREADS)) as pool:
        if client is not None:
            # Submitted and not scattered, so that the scheduler can send it again if a worker dies.
            shared = client.submit(_unwrap, _Opaque(function), pure=False)
            futures = (client.submit(_call, shared, _Opaque(task), pure=False) for task in tasks)
            results = _in_order(futures, 4 * max(2, sum(client.nthreads().values())))
        elif threads and cores > 1 and total != 1:
            results = _in_order((pool.submit(function, *task) for task in tasks), 2 * min(cores, MAX_THREADS))
        else:
            results = (function(*task) for task in tasks)
        for done, result in enumerate(results, 1):
            if report is not None and total > 1:
                report(label, done, total)
            yield result


def _in_order(futures: Iterable[Any], window: int) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) >= window:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
