"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from imdac.runtime import parallel


@contextmanager
def bars() -> Iterator[Callable[[str, float, str], None]]:
    """Yield `show(label, share, detail)`. Rich is imported only if something is shown."""
    display: Any = None
    tasks: dict[str, Any] = {}

    def show(label: str, share: float, detail: str) -> None:
        nonlocal display
        if display is None:
            from rich import progress
            from rich.console import Console

            columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
            display = progress.Progress(
                "{task.description}",
                *columns,
                "{task.fields[detail]}",
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            display.start()
        if label not in tasks:
            tasks[label] = display.add_task(label, total=1, detail="")
        display.update(tasks[label], completed=share, **({"detail": detail} if detail else {}))

    try:
        yield show
    finally:
        if display is not None:
            display.stop()


@contextmanager
def engine_progress() -> Iterator[None]:
    """Show the engine's long steps, if standard error is a terminal."""
    with bars() as show:
        token = parallel.PROGRESS.set(
            (lambda label, done, total: show(label, done / total, "")) if sys.stderr.isatty() else None
        )
        try:
            yield
        finally:
            parallel.PROGRESS.reset(token)
