"""Holding BLAS to one thread while imdac works, and giving the user's setting back afterwards."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limits: dict[ThreadpoolController, Any] = {}


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Find the loaded libraries anew whenever modules have been imported, since SciPy brings a BLAS of its own."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The setting belongs to the whole process. So the first to enter saves it, and the last to leave restores it."""
    global _holders
    with _lock:
        if (controller := _controller(len(sys.modules))) not in _limits:
            _limits[controller] = controller.limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _limits and not _holders:  # the latest first, so that the user's own setting comes last
                _limits.popitem()[1].restore_original_limits()
