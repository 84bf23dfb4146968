"""The columns that a fit's formulas name, and the model's covariates at new values of them: `at=`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, nearest
from emulators.likelihood.model import Terms
from emulators.models.design import Design
from imdac.columns import grid, numbers, zones
from imdac.columns.times import DAYS_A_YEAR, as_dates, checked_time, in_years
from imdac.formulas.design import design_at

At = Mapping[str, Any] | None
"""A value for each covariate: a number, a date, or a factor's level."""
Columns = dict[str, Array]
"""Values (k,) by name, as numbers: a date is in years, and a level is its place among the levels."""
OFF_STEP = 2.5
"""A column of times may lie so many steps from a straight line in the steps, as working days do."""
LATEST_YEAR = 10_000
"""For a column of dates, a number below this is a year."""
UNRECORDED = "unrecorded"
"""The zone in a saved fit of version 3, which read text with an offset as UTC, and a timestamp on its own clock."""
HALF_A_DAY = 0.5 / DAYS_A_YEAR
"""Shorter steps are equal in the time that passes. Longer ones are equal on the clock, however it changes."""


class Variable(NamedTuple):
    """One column, as numbers. `typical` is its median, or its commonest level.

    If it is a series' time, or rises evenly with it, `per_step` is that rise. Otherwise it is NaN. It `is_time` if
    a value of it says how far ahead a forecast is. Dates are on the clock of their `zone`.
    """

    values: Array
    levels: list[str] | None
    dated: bool
    low: float
    high: float
    typical: float
    last: float
    per_step: float = np.nan
    is_time: bool = False
    zone: str | None = None

    @classmethod
    def of(cls, column: Any, dated: bool, zone: str | None) -> "Variable":
        """Describe a pandas column of floats or of a factor."""
        levels = None if column.dtype.kind == "f" else list(map(str, column.cat.categories))
        values = (column if levels is None else column.cat.codes).to_numpy(dtype=float)
        typical = np.median(values) if levels is None else np.bincount(values.astype(int)).argmax()
        low, high, last = float(values.min()), float(values.max()), float(values[-1])
        return cls(values, levels, dated, low, high, float(typical), last, zone=zone)

    def in_a_series(self, steps: Array, time: Array | None) -> "Variable":
        """Find out whether it rises evenly with a series' steps (n,), whose times (n,) may be known."""
        if self.levels is not None:
            return self
        dated = time is not None and time.dtype.kind == "M"
        is_the_time = time is not None and np.array_equal(self.values, in_years(time) if dated else time)
        elapsed = self._replace(per_step=(self.values[-1] - self.values[0]) / steps[-1]).elapsed(self.values)
        rise = (elapsed[-1] - elapsed[0]) / steps[-1]
        off = np.abs(elapsed - elapsed[0] - rise * steps).max()
        if not is_the_time and off > abs(rise) * (OFF_STEP if self.dated else 0.1):
            return self
        return self._replace(per_step=float(rise), is_time=bool(is_the_time or self.dated or time is None))

    @property
    def _clock_may_jump(self) -> bool:
        return self.zone not in (None, UNRECORDED) and abs(self.per_step) < HALF_A_DAY

    def elapsed(self, values: Array) -> Array:
        """Return values (k,) on the scale on which the series' steps are equal."""
        if not self._clock_may_jump:
            return values
        return in_years(zones.instants_of(as_dates(values), str(self.zone)))

    @property
    def _working_week(self) -> Array | None:
        """Which days, from Monday, have a step, if the series is daily but for its weekends."""
        if not self.dated or not 1.05 < self.per_step * DAYS_A_YEAR < 1.5:  # 7 days for 6 steps, or for 5
            return None
        return grid.working_week(as_dates(self.values))

    def after(self, steps: Array) -> Array:
        """Return its values at some steps (k,) past the last observation."""
        if (week := self._working_week) is not None:
            day = as_dates(np.array(self.last)).astype("datetime64[D]")
            return self.last + (np.busday_offset(day, steps, "backward", week) - day).astype(float) / DAYS_A_YEAR
        later = self.elapsed(np.array([self.last])) + self.per_step * steps
        return in_years(zones.on_clock(as_dates(later), str(self.zone))) if self._clock_may_jump else later

    def steps_to(self, values: Array) -> Array:
        """Undo `after`, to the nearest step."""
        if (week := self._working_week) is not None:
            last, days = (as_dates(each).astype("datetime64[D]") for each in (np.array(self.last), values))
            return np.busday_count(last, days, week)
        gaps = self.elapsed(values) - self.elapsed(np.array([self.last]))
        return np.clip(np.rint(gaps / self.per_step), -(2**62), 2**62).astype(int)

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
        return found if self.dated else self._as_in_the_data(found)

    def _as_in_the_data(self, values: Array) -> Array:
        """Replace each value by any of the data's that it differs from only by a rounding to single precision."""
        if len(np.unique(self.values[: 2 * numbers.MOST_LEVELS])) > numbers.MOST_LEVELS:
            return values
        distinct = np.unique(self.values)[: numbers.MOST_LEVELS]
        same = _same_but_for_precision(values[:, None], distinct)
        return np.where(same.any(axis=1) & ~np.isin(values, distinct), distinct[same.argmax(axis=1)], values)

    def _level(self, name: str, value: Any) -> int:
        assert self.levels is not None
        number = numbers.number(str(value), ".")
        for place, level in enumerate(self.levels):
            if level == str(value):
                return place
        for place, level in enumerate(self.levels):
            if (
                number is not None
                and (own := numbers.number(level, ".")) is not None
                and _same_but_for_precision(number, own)
            ):
                return place
        listed = ", ".join(self.levels[:40])
        raise InputError(
            f"Unknown level {value!r} of {name}.{nearest(str(value), self.levels)} Its levels are: {listed}."
        )

    def _in_years(self, value: Any) -> float:
        number = float(value) if isinstance(value, Real) else numbers.number(str(value), ".")
        if number is not None and abs(number) < LATEST_YEAR:
            return number
        zone = self.zone
        if zone == UNRECORDED:
            zone = "UTC" if isinstance(value, str) else None
        return float(in_years(checked_time([value]).on_clock_of(zone))[0])

    def as_given(self, values: Array) -> Array:
        """Undo `as_numbers`."""
        if self.levels is not None:
            return np.array(self.levels, dtype=object)[values.astype(int)]
        return as_dates(values) if self.dated else values

    def in_words(self, value: float) -> str:
        """Show one value."""
        (given,) = self.as_given(np.array([value]))
        if self.dated:
            return str(np.datetime_as_string(given.astype("datetime64[m]"), "auto"))
        return f"{given:.6g}" if self.levels is None else given


def _same_but_for_precision(first: Any, second: Any) -> Any:
    with np.errstate(over="ignore"):
        rounded = [np.float32(each).astype(float) for each in (first, second)]
    return (first == second) | (rounded[0] == second) | (first == rounded[1])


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

    def steps_ahead(self, given: Columns, steps: Array) -> Array:
        """Return the steps (k,) of a forecast: those to any times that are given, or else the `steps` themselves."""
        timed = {name: values for name, values in given.items() if self.columns[name].is_time}
        counted = np.array_equal(steps, np.arange(1, len(steps) + 1))  # as they are by default
        for name, values in timed.items():
            own = self.columns[name]
            found = own.steps_to(values)
            if (found < 1).any():
                raise InputError(
                    f"A forecast looks past the last observation, at {name} = {own.in_words(own.last)}, and "
                    f"{own.in_words(values[found.argmin()])} is not a step later. For the law at that time, ask for a "
                    f"quantile. If {name} is not the series' time, name that with time=."
                )
            if len(found) != len(steps) or not (counted or np.array_equal(found, steps)):
                raise InputError(
                    f"In at=, {name} = {own.in_words(values[-1])} is {found[-1]:,} steps ahead, and the forecast goes "
                    f"{steps[-1]:,}. Give either the steps, or one time for each prediction."
                )
            steps, counted = found, False
        return steps

    @property
    def can_answer(self) -> bool:
        """Whether the formulas have a value at new covariates."""
        try:
            self.matrices({name: each.values[:1] for name, each in self.columns.items()})
        except InputError:
            return False
        return True

    def ahead(self, given: Columns, steps: Array) -> Columns:
        """Complete the values at some steps (k,) past the last observation. A series' time goes on by itself."""
        timed = {name: each.after(steps) for name, each in self.columns.items() if np.isfinite(each.per_step)}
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

    def design(self, terms: Mapping[str, Terms], values: Columns) -> Design:
        """Return the design of k rows, given a value (k,) or (1,) of every column."""
        return design_at(terms, self.matrices(dict(zip(values, np.broadcast_arrays(*values.values())))))
