"""A hash of what a user's function does, so that a calibration is never reused after the function has changed.

Neither half would do alone. Its output at a fixed seed misses a change to a rare event; its code and the values that
it can reach miss what it reads from elsewhere, such as a file.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from emulators.arrays import Array, digest

MAX_DEPTH = 12
"""How many references are followed from the function."""
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic)


def behaviour(functions: Any, replay: Callable[[], Array]) -> str:
    """Return the hash of some functions, given a call that runs them on fixed input.

    A value that the call itself changes, such as a count of calls, is no setting, and is left out.
    """
    before = reachable(functions)
    output = replay()
    after = reachable(functions)
    settings = [(path, value) for path, value in before.items() if after.get(path) == value]
    return _hashed(repr((settings, digest(np.asarray(output, dtype=np.float32)))).encode())


def reachable(root: Any) -> dict[str, str]:
    """Return the code and the values that can be reached from an object, by their paths."""
    return dict(_walk(root, "", (), {}, 0))


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@cache
def _is_library(module_name: str | None) -> bool:
    """Whether a module is installed. Its code is then known by name; the user's own is read."""
    if module_name in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return file.startswith(tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")))


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return (*code.co_names, *inner)


def _parts(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return what a value refers to. Of a module, only the names that the code in hand mentions count."""
    if isinstance(value, Mapping):
        return {repr(key): part for key, part in value.items()}
    if isinstance(value, CodeType):
        return {"code": (value.co_code, value.co_consts, value.co_names)}
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, ModuleType):
        return {} if _is_library(value.__name__) else {n: vars(value)[n] for n in names if n in vars(value)}
    if isinstance(value, FunctionType):
        parts = {
            f"cell {name}": _content(cell) for name, cell in zip(value.__code__.co_freevars, value.__closure__ or ())
        }
        if _is_library(value.__globals__.get("__name__")):
            return parts
        parts |= {"own code": value.__code__, "defaults": (value.__defaults__, value.__kwdefaults__)} | vars(value)
        return parts | {name: value.__globals__[name] for name in names if name in value.__globals__}
    if isinstance(value, type):
        own = [kind for kind in reversed(value.__mro__) if not _is_library(kind.__module__)]
        return {name: part for kind in own for name, part in vars(kind).items() if not name.startswith("_abc")}
    slots = {name: getattr(value, name, None) for name in (*getattr(type(value), "__slots__", ()), "fget", "__func__")}
    return {"class": type(value), **slots, **getattr(value, "__dict__", {})}


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return None


def _walk(value: Any, path: str, names: tuple[str, ...], seen: dict[int, Any], depth: int) -> Iterator[tuple[str, str]]:
    if isinstance(value, _PLAIN):
        yield path, repr(value)
    elif hasattr(type(value), "__array__"):
        array = np.asarray(value)
        yield path, _hashed(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    elif isinstance(value, list | tuple | set | frozenset):
        items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        yield path, _hashed(repr([list(_walk(item, "", names, seen, depth + 1)) for item in items]).encode())
    elif depth < MAX_DEPTH and (id(value) not in seen or isinstance(value, ModuleType)):
        seen[id(value)] = value  # kept alive, so that no other object takes its id
        if isinstance(value, FunctionType):
            names = _names(value.__code__)
        yield path, str(getattr(value, "__name__", type(value).__name__))
        for name, part in _parts(value, names).items():
            yield from _walk(part, f"{path}/{name}", names, seen, depth + 1)
