"""Calling a user's function: in either form, seeded whichever generator it uses, and with its failures caught."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError

PARTS = 8
"""When a call on many rows raises, it is repeated on this many parts of them, to find the rows at fault."""


def require_form(function: Callable[..., Any], names: list[str], vectorized: bool, n_extra: int) -> None:
    """Refuse a function whose arguments show that it is written in the other form."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return

    def takes(n_positional: int, keywords: list[str]) -> bool:
        try:
            signature.bind(*[None] * (n_positional + n_extra), **dict.fromkeys(keywords))
        except TypeError:
            return False
        return True

    by_name, named = takes(2, names), f"simulate(rng, n, {'covariates, ' * n_extra}{', '.join(names)})"
    if vectorized and by_name and (not takes(3, []) or list(signature.parameters)[1:2] == ["n"]):
        raise InputError(f"This function has the form {named}, which gives one data set a call. Set vectorized=False.")
    if not vectorized and not by_name:
        raise InputError(
            f"With vectorized=False the function must have the form {named}, and this one takes {signature}."
        )


def _global_state() -> tuple[Any, ...]:
    _, words, *rest = np.random.get_state()  # noqa: NPY002
    return np.asarray(words).tobytes(), *rest


class Runner:
    """Runs a NumPy simulator. `trace` keeps the first exception, and `used_global` whether it drew from np.random."""

    def __init__(self, function: Callable[..., Any], names: list[str], vectorized: bool) -> None:
        self.function, self.names, self.vectorized = function, names, vectorized
        self.runs, self.trace, self.used_global = 0, "", False
        self.rows_per_call = PARTS if vectorized else 1  # under a cap, so that a call that raises is repeated only once

    def __call__(self, rng: np.random.Generator, values: Array, n: int, extra: tuple[Array, ...]) -> Array:
        """Return the data (m, n, ...) at parameter values (m, d), with NaN for each run that raised."""
        users_state = np.random.get_state()  # noqa: NPY002
        try:
            # The seed is read from the generator and not drawn, which would shift the stream of every simulator.
            np.random.seed(rng.bit_generator.state["state"]["state"] % 2**32)  # noqa: NPY002
            seeded = _global_state()
            parts = self._attempt(rng, values, n, extra)
            if _global_state() != seeded:
                self.used_global = True
                rng.random()  # so that the next call has another seed
        finally:
            np.random.set_state(users_state)  # noqa: NPY002
        shapes = {part.shape[1:] for part in parts if not isinstance(part, int)}
        if len(shapes) > 1:
            raise InputError(f"The simulator's data sets must all have one shape, and it gave {sorted(shapes)[:3]}.")
        shape = shapes.pop() if shapes else (n,)
        filled = [np.full((part, *shape), np.nan) if isinstance(part, int) else part for part in parts]
        return filled[0] if len(filled) == 1 else np.concatenate(filled)

    def _attempt(self, rng: np.random.Generator, values: Array, n: int, extra: tuple[Array, ...]) -> list[Array | int]:
        """Return the outputs in order, with a count in the place of runs that raised."""
        if not self.vectorized and len(values) > 1:
            return [part for row in values for part in self._attempt(rng, row[None], n, extra)]
        self.runs += len(values)
        copies = [rows.copy() for rows in extra]
        try:
            if self.vectorized:
                output = self.function(rng, values.copy(), n, *copies)
            else:
                output = self.function(rng, n, *copies, **dict(zip(self.names, values[0].tolist())))
        except Exception as error:
            own_frames = error.__traceback__ and error.__traceback__.tb_next
            self.trace = self.trace or "".join(traceback.format_exception(type(error), error, own_frames))
            parts = np.array_split(values, min(PARTS, len(values)))
            return [part for some in parts for part in self._attempt(rng, some, n, extra)] if len(values) > 1 else [1]
        try:
            data = np.array(output, dtype=float)  # a copy, since the function may fill the same buffer again
        except (TypeError, ValueError) as error:
            raise InputError(f"The simulator must return numbers, as an array or a list: {error}") from error
        if self.vectorized and not data.ndim:
            raise InputError(
                f"The simulator returned {output!r}, and must return an array with a row of n observations for each "
                "row of theta." + " Is its return statement missing?" * (output is None)
            )
        if not self.vectorized and not np.isfinite(data).all():  # a bare NaN or None is a failed run too
            return [1]
        return [data if self.vectorized else data[None]]
