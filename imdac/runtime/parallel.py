"""Running independent tasks: on this machine's cores, or on a Dask cluster.

Each task carries its own random stream and uses one BLAS thread, so results do not depend on where tasks ran.
"""

import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from emulators.errors import InputError, require_count
from imdac.runtime import blas, progress

Result = TypeVar("Result")

MAX_THREADS = 8
"""Tasks hold the interpreter's lock part of the time, so more threads gain nothing."""
MAX_WORKERS = 512


class Client(Protocol):
    """What imdac uses of a `dask.distributed.Client`."""

    def submit(self, func: Any, *args: Any, **kwargs: Any) -> Any: ...

    def nthreads(self) -> Any: ...


class _Processes:
    """A client for local processes. Loky's take lambdas and notebook functions, and need no main guard."""

    def __init__(self, count: int) -> None:
        import multiprocessing

        import loky

        self._count, self._lifeline = count, multiprocessing.Pipe(duplex=False)
        self._pool = loky.ProcessPoolExecutor(count, initializer=_exit_with_parent, initargs=self._lifeline[:1])

    def submit(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        return func(*args) if func is _unwrap else self._pool.submit(func, *args)

    def nthreads(self) -> dict[int, int]:
        return dict.fromkeys(range(self._count), 1)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _exit_with_parent(lifeline: Any) -> None:
    """Run in each worker. Only the parent holds the pipe's other end, which closes however the parent dies."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


_ONE_AT_A_TIME = threading.RLock()
"""A Dask worker may have many threads, and takes this for a task that is not safe in them."""
_CLIENT: ContextVar[Client | None] = ContextVar("client", default=None)


@contextmanager
def using(client: Client | None, workers: int | None = None) -> Iterator[None]:
    """Send tasks to a Dask client or to so many new processes, if either is given, while the block runs."""
    if workers is not None and client is not None:
        raise InputError("Give workers= or client=, not both.")
    if workers is not None and require_count("workers", workers, 1, MAX_WORKERS) > 1:
        with closing(_Processes(workers)) as processes, using(processes):
            yield
        return
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client is not None and hasattr(client, "run"):
        _require_same_code(client)
    token = _CLIENT.set(client or _CLIENT.get())
    try:
        with blas.one_thread(), progress.showing():
            yield
    finally:
        _CLIENT.reset(token)


def _require_same_code(client: Any) -> None:
    """Refuse workers whose imdac is another, since the null would then be of another function than the data's."""

    def installed() -> str:  # nested, so that it travels by value, and runs where imdac is old or absent
        import hashlib
        import importlib
        import pathlib

        try:
            packages = [importlib.import_module(name) for name in ("imdac", "emulators")]
        except ImportError:
            return "no imdac"
        files = [file for each in packages for file in sorted(pathlib.Path(each.__path__[0]).rglob("*.py"))]
        code = hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()
        return f"imdac {packages[0].__version__} (code {code[:8]})"

    own = installed()
    for worker, found in client.run(installed).items():
        if found != own:
            raise InputError(f"The worker {worker} has {found}, and this process has {own}. Install the same version.")


def on_cluster() -> bool:
    """Whether tasks go to a Dask client, or to other processes."""
    return _CLIENT.get() is not None


def n_workers() -> int:
    """Return how many tasks can run a user's simulator at once."""
    client = _CLIENT.get()
    return 1 if client is None else max(1, len(client.nthreads()))


def _unwrap(wrapped: Any) -> Any:
    return wrapped.value


class _Opaque:
    """Keeps Dask from looking for its own keys and tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[..., Result], task: _Opaque, threads: bool) -> Result:
    with nullcontext() if threads else _ONE_AT_A_TIME:
        return _on_one_thread(function, task.value)


def _on_one_thread(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    with blas.one_thread():
        return function(*task)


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
    display = progress.current()
    if label and total > 1:
        display.start(label)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with _naming_failures(client), ThreadPoolExecutor(min(cores, MAX_THREADS)) as pool:
        if client is not None:
            # Submitted and not scattered, so that the scheduler can send it again if a worker dies.
            shared = client.submit(_unwrap, _Opaque(function), pure=False)
            futures = (client.submit(_call, shared, _Opaque(task), threads, pure=False) for task in tasks)
            results = _in_order(futures, 4 * max(2, sum(client.nthreads().values())))
        elif threads and cores > 1 and total != 1:
            futures = (pool.submit(_on_one_thread, function, task) for task in tasks)
            results = _in_order(futures, 2 * min(cores, MAX_THREADS))
        else:
            results = (_on_one_thread(function, task) for task in tasks)
        for done, result in enumerate(results, 1):
            if label and total > 1:
                display.show(label, done / total)
            yield result


def _in_order(futures: Iterable[Any], window: int) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) >= window:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


@contextmanager
def _naming_failures(client: Client | None) -> Iterator[None]:
    """Say why a task did not reach a worker, or did not come back."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ in ("KilledWorker", "TerminatedWorkerError"):  # Dask's and loky's, loaded late
            raise InputError(
                "A worker died while running a task, as when it runs out of memory, or a simulator's compiled code "
                "crashes. Look at the workers' logs, give each more memory, or run without them to see the fault."
            ) from None
        if client is None or not (isinstance(error, pickle.PicklingError) or "ould not serialize" in str(error)):
            raise
        cause = str(error.__cause__ or error).strip().strip('"').strip().splitlines()[-1]
        raise InputError(
            f"The data or the simulator cannot be sent to the workers, since they cannot be pickled ({cause}). Pass "
            "data as arrays, and open any file, lock or connection inside the function; or leave workers= out."
        ) from error
