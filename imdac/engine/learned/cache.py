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
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import platformdirs
import safetensors.numpy

import emulators
from emulators.arrays import Weights
from emulators.atomic import write_atomically
from emulators.errors import InputError

MEMORY_BYTES = 96 * 2**20
DISK_MEGABYTES = 256
SUFFIX = ".imdac-cache"

Value = TypeVar("Value")


class Storage(NamedTuple):
    """How one type of value goes to named arrays, and back."""

    to_arrays: Callable[[Any], Weights]
    from_arrays: Callable[[Weights], Any]


def by_fields(kind: Any) -> Storage:
    """Return the storage of a named tuple of arrays."""
    return Storage(kind._asdict, lambda arrays: kind(**arrays))


_memory: OrderedDict[str, tuple[Any, int]] = OrderedDict()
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
    package = Path(__file__).parents[2]
    for root in (package / "engine", package / "runtime", Path(emulators.__file__).parent):
        for path in sorted(root.rglob("*.py")):
            state.update(path.read_bytes())
    return state.hexdigest()


def cached(key: tuple[Any, ...], compute: Callable[[], Value], storage: Storage | None = None) -> Value:
    """Return the value under a key of plain values, computing it if need be. With a `storage` it goes to disk too."""
    name = hashlib.sha256(repr((_code(), key)).encode()).hexdigest()[:40]
    with _lock:
        if name in _memory:
            _memory.move_to_end(name)
            return _memory[name][0]
    if storage is not None and (arrays := _read(name)) is not None:
        value = storage.from_arrays(arrays)
    else:
        value = compute()
        if storage is not None:
            _write(name, storage.to_arrays(value))
    with _lock:
        _memory[name] = value, _bytes_of(value, set())
        while len(_memory) > 1 and sum(size for _, size in _memory.values()) > MEMORY_BYTES:
            _memory.popitem(last=False)
    return value


def _bytes_of(value: Any, seen: set[int]) -> int:
    """Return the size of the arrays that a value holds, but for those that have been `seen`."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = getattr(value, "__dict__", value)
    held = parts.values() if isinstance(parts, dict) else parts if isinstance(parts, tuple) else ()
    return sum(_bytes_of(part, seen) for part in list(held) if not isinstance(part, ModuleType))


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _read(name: str) -> Weights | None:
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


def _write(name: str, arrays: Weights) -> None:
    """Store an entry and evict the least recently used. Renames are atomic, so processes need no lock."""
    content = safetensors.numpy.save({part: np.array(array, order="C") for part, array in arrays.items()})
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
