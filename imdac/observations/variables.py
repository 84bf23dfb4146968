"""The columns that a fit's formulas name, and the model's covariates at new values of them: `at=`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, nearest
from emulators.likelihood.model import Terms
from imdac.observations import design, numbers
from imdac.observations.times import checked_time

At = Mapping[str, Any] | None
"""A value for each covariate: a number, a date, or a factor's level."""
Columns = dict[str, Array]
"""Values (k,) by name, as numbers: a date is in years, and a level is its place among the levels."""
OFF_STEP = 2.5
"""A column of times may lie so many steps from a straight line in the steps, as working days do."""
LATEST_YEAR = 10_000
"""For a column of dates, a number below this is a year."""


class Variable(NamedTuple):
    """One column, as numbers. `typical` is its median, or its commonest level.

    If it is a series' time, or rises evenly with it, `per_step` is that rise. Otherwise it is NaN.
    """

    values: Array
    levels: list[str] | None
    dated: bool
    low: float
    high: float
    typical: float
    last: float
    per_step: float

    @classmethod
    def of(cls, column: Any, dated: bool, is_time: bool, steps: Array | None) -> "Variable":
        """Describe a pandas column of floats or of a factor. A series has `steps` (n,)."""
        levels = None if column.dtype.kind == "f" else list(map(str, column.cat.categories))
        values = (column if levels is None else column.cat.codes).to_numpy(dtype=float)
        typical = np.median(values) if levels is None else np.bincount(values.astype(int)).argmax()
        rise = np.nan
        if steps is not None and levels is None:
            rise = (values[-1] - values[0]) / steps[-1]
            off = np.abs(values - values[0] - rise * steps).max()
            rise = rise if off <= abs(rise) * (OFF_STEP if is_time or dated else 0.1) else np.nan
        return cls(values, levels, dated, *map(float, (values.min(), values.max(), typical, values[-1], rise)))

    def as_numbers(self, name: str, given: Any) -> Array:
        """Return a user's value, or several, as numbers (k,)."""
        values = [given] if np.ndim(given) == 0 else list(given)
        if self.levels is not None:
            return np.array([self._level(name, value) for value in values], dtype=float)
        try:
            found = np.array([self._in_years(value) if self.dated else float(value) for value in values], dtype=float)
        except (TypeError, ValueError, OverflowError):
            found = np.array([np.nan])
        if not len(found) or not np.isfinite(found).all():
            raise InputError(f"In at=, {name} must be {'a date' if self.dated else 'a finite number'}; got {given!r}.")
        return found

    def _level(self, name: str, value: Any) -> int:
        assert self.levels is not None
        number = numbers.number(str(value), ".")
        for place, level in enumerate(self.levels):
            if level == str(value):
                return place
        for place, level in enumerate(self.levels):
            if number is not None and number == numbers.number(level, "."):
                return place
        listed = ", ".join(self.levels[:40])
        raise InputError(
            f"Unknown level {value!r} of {name}.{nearest(str(value), self.levels)} Its levels are: {listed}."
        )

    @staticmethod
    def _in_years(value: Any) -> float:
        number = float(value) if isinstance(value, Real) else numbers.number(str(value), ".")
        if number is not None and abs(number) < LATEST_YEAR:
            return number
        on_the_clock = value.replace(tzinfo=None) if getattr(value, "tzinfo", None) else value
        return float(design.in_years(checked_time([on_the_clock]))[0])

    def as_given(self, values: Array) -> Array:
        """Undo `as_numbers`."""
        if self.levels is not None:
            return np.array(self.levels, dtype=object)[values.astype(int)]
        return design.as_dates(values) if self.dated else values

    def in_words(self, value: float) -> str:
        """Show one value."""
        (given,) = self.as_given(np.array([value]))
        if self.dated:
            return str(np.datetime_as_string(given.astype("datetime64[m]"), "auto"))
        return f"{given:.6g}" if self.levels is None else given


@dataclass(frozen=True, eq=False)
class Variables:
    """The columns, and `matrices`, which gives each parameter's design matrix (k, q) at other values of them.

    `uses` names the columns behind each of a matrix's own, and `periods` has those of each column's seasons.
    """

    columns: dict[str, Variable]
    matrices: Callable[[Columns], dict[str, Array]]
    uses: dict[str, list[list[str]]]
    periods: dict[str, list[float]]

    def given(self, at: At) -> Columns:
        """Return a user's values as numbers."""
        if at is not None and not hasattr(at, "keys"):
            raise InputError(f"at= takes a dict, such as {self._example(list(self.columns))}; got {at!r}.")
        values = dict(at) if at is not None else {}
        for name in values:
            if name not in self.columns:
                known = list(self.columns)
                raise InputError(
                    f"Unknown covariate {name!r}.{nearest(str(name), known)} The fit's are: {', '.join(known)}."
                )
        return {name: self.columns[name].as_numbers(name, value) for name, value in values.items()}

    def _example(self, names: list[str]) -> str:
        shown = {name: self.columns[name].in_words(self.columns[name].typical) for name in names}
        plain = [name for name in names if self.columns[name].levels is None and not self.columns[name].dated]
        return (
            "{" + ", ".join(f"{name!r}: {text if name in plain else repr(text)}" for name, text in shown.items()) + "}"
        )

    def ahead(self, given: Columns, steps: Array) -> Columns:
        """Complete the values at some steps (k,) past the last observation. A series' time goes on by itself."""
        timed = {
            name: each.last + each.per_step * steps for name, each in self.columns.items() if np.isfinite(each.per_step)
        }
        if lacking := [name for name in self.columns if name not in timed | given]:
            raise InputError(
                f"The law is different at each value of the covariates, so this needs {' and '.join(lacking)}: pass "
                f"at={self._example(lacking)} (--at NAME=VALUE)."
            )
        for name, values in given.items():
            if len(values) not in (1, len(steps)):
                wanted = f", or one for each of the {len(steps):,} steps" * (len(steps) > 1)
                raise InputError(f"In at=, {name} has {len(values):,} values. Give one{wanted}.")
        return timed | {name: np.broadcast_to(values, len(steps)) for name, values in given.items()}

    def typical(self) -> Columns:
        """Return each column's typical value (1,)."""
        return {name: np.array([each.typical]) for name, each in self.columns.items()}

    def notes(self, given: Columns) -> list[str]:
        """Say which values lie outside the data's."""
        notes = []
        for name, values in given.items():
            own = self.columns[name]
            slack = 1e-9 * (own.high - own.low)
            if len(outside := values[(values < own.low - slack) | (values > own.high + slack)]):
                notes.append(
                    f"{name} = {own.in_words(outside[0])} lies outside the data's range, {own.in_words(own.low)} to "
                    f"{own.in_words(own.high)}. The answer holds only if the formula still does there."
                )
        return notes

    def covariates(self, terms: Mapping[str, Terms], values: Columns) -> Array:
        """Return the model's own covariates (k, q) at a value (k,) or (1,) of every column."""
        matrices = self.matrices(dict(zip(values, np.broadcast_arrays(*values.values()))))
        for name, matrix in matrices.items():
            if not np.isfinite(matrix).all():
                raise InputError(f"The formula {terms[name].text!r} has no finite value at these covariates.")
        return np.hstack([(matrices[name] @ own.to_coefficients)[:, 1:] for name, own in terms.items()])
