"""Recognising a user's function, so that a calibration is not reused after the function has changed.

A function is known by its source, and by its output at a fixed seed over many parameter values. That misses a change
outside the function's own source, as to a constant or a helper, that leaves all of that output alone.
"""

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from emulators.arrays import Array, digest


def recognise(functions: list[Callable[..., Any] | None], output: Array) -> str:
    """Return a hash of some functions' source, and of their output on fixed input."""
    sources = [_source(function) for function in functions if function is not None]
    with np.errstate(over="ignore"):
        rounded = np.asarray(output, dtype=np.float32)  # processors differ in the last digits
    return hashlib.sha256(repr((sources, digest(rounded))).encode()).hexdigest()


def _source(function: Any) -> str:
    """Return the source without its comments or, for a function that has no file, its compiled form."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)  # Numba's and JAX's compiled functions wrap the user's own
    if not inspect.isroutine(function):
        function = type(function).__call__
    with suppress(OSError, TypeError, SyntaxError):  # the line of a lambda need not parse alone
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    code = getattr(function, "__code__", None)
    return getattr(function, "__qualname__", "") if code is None else _compiled(code)


def _compiled(code: CodeType) -> str:
    constants = [_compiled(each) if isinstance(each, CodeType) else repr(each) for each in code.co_consts]
    return repr((code.co_code, code.co_names, constants))
