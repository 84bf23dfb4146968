"""Showing progress on standard error: as bars in a terminal, one changing line in a notebook, and lines elsewhere."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 20
"""In a log, work that lasts says how far it is this often."""
NOTEBOOK_SECONDS = 1
"""In a notebook, the line changes this often. Quicker work shows nothing."""


class Progress:
    """Shows shares of work, which never fall: a label that starts again becomes "Calibrating, stage 2"."""

    def __init__(self, bars: bool) -> None:
        self._in_notebook = "ipykernel" in sys.modules
        self._in_bars = bars and sys.stderr.isatty()
        self._stages, self._shares = Counter[str](), dict[str, float]()
        self._shown_at, self._line = time.monotonic(), ""
        self._display: Any = None
        self._tasks: dict[str, Any] = {}

    def start(self, label: str) -> None:
        """Begin work under a label anew."""
        self._stages[label] += 1
        self._shares[label] = 0.0

    def show(self, label: str, share: float, detail: str = "") -> None:
        """Show how far some work is. One with a `detail` is always shown."""
        share = self._shares[label] = min(max(share, self._shares.get(label, 0.0)), 1.0)
        name = f"{label}, stage {self._stages[label]}" if self._stages[label] > 1 else label
        if self._in_bars:
            self._draw_bar(label, name, share, detail)
        elif detail or time.monotonic() - self._shown_at > (NOTEBOOK_SECONDS if self._in_notebook else QUIET_SECONDS):
            self._print(f"{name}: {share:.0%}" + f", {detail}" * bool(detail))

    def _print(self, text: str) -> None:
        self._shown_at = time.monotonic()
        if self._in_notebook:
            self._line = text.ljust(len(self._line))
            print(f"\r{self._line}", end="", file=sys.stderr, flush=True)
        else:
            print(text, file=sys.stderr)

    def _draw_bar(self, label: str, name: str, share: float, detail: str) -> None:
        if self._display is None:
            from rich import progress  # only now, since most work ends before it could be shown
            from rich.console import Console

            columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
            self._display = progress.Progress(
                "{task.description}",
                *columns,
                "{task.fields[detail]}",
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._display.start()
        if label not in self._tasks:
            self._tasks[label] = self._display.add_task(name, total=1, detail="")
        details = {"detail": detail} if detail else {}
        self._display.update(self._tasks[label], description=name, completed=share, **details)

    def close(self) -> None:
        """Clear the bars, or the notebook's line."""
        if self._display is not None:
            self._display.stop()
        if self._line:
            print(f"\r{' ' * len(self._line)}\r", end="", file=sys.stderr, flush=True)


_CURRENT: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current() -> Progress:
    """Return the display of the work in hand, or one of its own for work that has none."""
    return _CURRENT.get() or Progress(bars=False)


@contextmanager
def showing(bars: bool = False) -> Iterator[Progress]:
    """Give all the work in a block one display, unless it has one already. `bars` are drawn only in a terminal."""
    if (outer := _CURRENT.get()) is not None:
        yield outer
        return
    token = _CURRENT.set(display := Progress(bars))
    try:
        yield display
    finally:
        _CURRENT.reset(token)
        display.close()
