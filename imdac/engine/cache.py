"""The calibration cache, in memory and on disk. It only ever saves time: any entry can be lost or rebuilt."""

import hashlib
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import safetensors.numpy

import emulators
from emulators.atomic import write_atomically
from emulators.errors import InputError
from imdac.engine.law import Table

MEMORY_BYTES = 96 * 2**20
DISK_MEGABYTES = 256
SUFFIX = ".imdac-cache"

_memory: OrderedDict[str, Table] = OrderedDict()
_lock = threading.Lock()


def folder() -> Path:
    """Return the cache's folder."""
    return Path(os.environ.get("IMDAC_CACHE_DIR") or platformdirs.user_cache_dir("imdac"))


def forget() -> None:
    """Empty the memory cache."""
    with _lock:
        _memory.clear()


@cache
def _code() -> str:
    """Return a hash of the code that computes entries, so that one made by any other is never used."""
    import scipy

    state = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    package = Path(__file__).parents[1]
    for root in (package / "engine", package / "runtime", Path(emulators.__file__).parent):
        for path in sorted(root.rglob("*.py")):
            state.update(path.read_bytes())
    return state.hexdigest()


def cached(key: tuple[Any, ...], compute: Callable[[], Table], *, persistent: bool) -> Table:
    """Return the arrays stored under a key of plain values, computing them if need be."""
    name = hashlib.sha256(repr((_code(), key)).encode()).hexdigest()[:40]
    with _lock:
        arrays = _memory.get(name)
    if arrays is None:
        arrays = _read(name) if persistent else None
    if arrays is None:
        arrays = {part: np.array(array, order="C") for part, array in compute().items()}
        if persistent:
            _write(name, arrays)
    with _lock:
        _memory[name] = arrays
        _memory.move_to_end(name)
        while len(_memory) > 1 and sum(a.nbytes for entry in _memory.values() for a in entry.values()) > MEMORY_BYTES:
            _memory.popitem(last=False)
    return arrays


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _read(name: str) -> Table | None:
    path = folder() / f"{name}{SUFFIX}"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    if stored[:32] != _seal(name, stored[32:]):
        return None
    with suppress(OSError):
        path.touch()
    return safetensors.numpy.load(stored[32:])


def _write(name: str, arrays: Table) -> None:
    """Store an entry and evict the least recently used. Renames are atomic, so processes need no lock."""
    content = safetensors.numpy.save(arrays)
    try:
        room = float(os.environ.get("IMDAC_CACHE_MB") or DISK_MEGABYTES) * 2**20
    except ValueError as error:
        raise InputError("IMDAC_CACHE_MB must be a number of megabytes.") from error
    with suppress(OSError, InputError):
        folder().mkdir(parents=True, exist_ok=True)
        write_atomically(folder() / f"{name}{SUFFIX}", _seal(name, content) + content)
        entries = []
        for path in (*folder().glob(f"*{SUFFIX}"), *folder().glob(f".{'?' * 32}.part")):
            with suppress(OSError):
                status = path.stat()
                if path.suffix == SUFFIX:
                    entries.append((status.st_mtime, status.st_size, path))
                elif time.time() - status.st_mtime > 86400:  # left by a process that was killed
                    path.unlink()
        for _, size, path in sorted(entries, reverse=True):
            room -= size
            if room < 0:
                path.unlink(missing_ok=True)
