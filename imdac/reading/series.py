"""Putting rows in time order, and the steps that depend on it: a value for each period, and log returns."""

import re
import shlex
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import dates, numbers
from imdac.columns.clock_changes import without_clock_changes
from imdac.columns.zones import Moments
from imdac.reading.aggregation import Aggregation

WHERE = "If the file stacks several sites, keep one with --where 'COLUMN=VALUE'"


class RepeatedTimes(InputError):
    """Rows that must each have their own time share one."""


class Series(NamedTuple):
    """Values (n, k) with their row numbers and, if known, their times, calendar days and places among the rows read.

    `time` orders them. For dates, `clock` is as they were written, in any `zone`.
    """

    values: Array
    rows: Array
    time: Array | None = None
    day: Array | None = None
    places: Array | None = None
    clock: Array | None = None
    zone: str | None = None

    def take(self, rows: Array | slice) -> "Series":
        """Return some of the rows."""
        arrays = {name: own[rows] for name, own in self._asdict().items() if isinstance(own, np.ndarray)}
        return self._replace(**arrays)  # type: ignore[arg-type]

    @property
    def moments(self) -> Moments | None:
        """Its times, if they are known."""
        return (
            None
            if self.time is None
            else Moments(self.time if self.clock is None else self.clock, self.time, self.zone)
        )


def timed(series: Series, cells: list[str], name: str, order: str | None, only_order: bool) -> Series:
    """Attach times: dates, or else plain numbers. If `only_order` matters, ambiguous dates may do."""
    distinct = [cell for cell in dict.fromkeys(cells) if not numbers.is_missing(cell)]
    if all(map(numbers.is_number, distinct)) and not dates.are_dates(distinct):
        return _counted(series, numbers.parse(cells, numbers.decimal_mark(cells, [], ","), ())[0], name)
    try:
        parsed = dates.parse(cells, series.rows, f"column {name}", order)
    except dates.AmbiguousDates as error:
        orders = [np.argsort(reading.moments.instant, kind="stable") for reading in error.readings]
        if not only_order or any(not np.array_equal(orders[0], other) for other in orders):
            raise
        instant = error.readings[0].moments.instant
        return series._replace(time=np.where(np.isnat(instant), np.nan, np.unique(instant, return_inverse=True)[1]))
    return series._replace(
        time=parsed.moments.instant, day=parsed.day, clock=parsed.moments.clock, zone=parsed.moments.zone
    )


def _counted(series: Series, time: Array, name: str) -> Series:
    """Read numbers under a name like "date" as a spreadsheet's day counts or Unix seconds, if they are in range."""
    is_named_so = re.search("dat|timestamp|fecha", name.casefold())
    for origin, unit, low, high in (
        (str(dates.SERIAL_ORIGIN), 86400, *dates.SERIAL_DAYS),
        ("1970-01-01", 1, 10**8, 5 * 10**9),
    ):
        if is_named_so and not np.any((time < low) | (time > high)):
            instant = np.datetime64(origin, "us") + np.round(time * unit).astype("timedelta64[s]")
            return series._replace(time=instant, day=instant.astype("datetime64[D]"))
    return series._replace(time=time)


def newest_first(time: Array | None) -> bool:
    """Whether times are known, never rise, and do fall."""
    if time is None:
        return False
    time = time[~np.isnan(time)]
    return len(time) > 1 and bool((time[1:] <= time[:-1]).all() and time[-1] < time[0])


def in_time_order(series: Series, name: str, notes: list[str]) -> tuple[Series, list[str]]:
    """Return the rows that have a time, oldest first; and any warnings about a clock that goes back."""
    series = series.take(slice(None, None, -1)) if newest_first(series.time) else series
    time, warnings = without_clock_changes(np.asarray(series.time))
    series = series._replace(time=time).take(np.argsort(time, kind="stable")[: (~np.isnan(time)).sum()])
    if not len(series.values):
        raise InputError(f"Column {name} holds no dates. Name another with --time.")
    notes.append(f"in the order of {name}")
    return series, warnings


def pooling(series: Series, aggregation: Aggregation) -> list[str]:
    """Return the warning that repeated times are pooled, if a series in time order has any."""
    repeats = repeated(series)
    return [f"{repeats} They were pooled within each {aggregation.period}. {WHERE}."] * bool(repeats)


def repeated(series: Series) -> str | None:
    """Describe the first repeated time of a series in time order, if there is one."""
    assert series.time is not None
    if not (same := np.flatnonzero(series.time[1:] == series.time[:-1])).size:
        return None
    first, second = sorted(series.rows[same[0] : same[0] + 2])
    return f"Dates repeat {len(same):,} times, first in rows {first} and {second}."


def aggregated(series: Series, aggregation: Aggregation) -> Series:
    """Return each period's summary, dated at its start."""
    periods, starts, values = aggregation.summarized(series.values, series.day)
    return Series(values, series.rows[starts], periods.astype("datetime64[us]"), periods.astype("datetime64[D]"))


def require_positive(series: Series, column: str) -> None:
    """Refuse prices that have no logarithm."""
    if (bad := (series.values <= 0).any(axis=1)).any():
        index = bad.argmax()
        price, when = series.values[index].min(), "" if series.day is None else f" ({series.day[index]})"
        raise InputError(
            f"Row {series.rows[index]}{when} holds the price {price:.10g}, which is not positive and so has no log "
            f"return. To fit the other rows, pass --where {shlex.quote(column.strip(chr(39)) + '>0')}"
        )


def log_returns(series: Series, column: str) -> Series:
    """Return the log return from each price to the next, dated at its end."""
    require_positive(series, column)
    return series.take(slice(1, None))._replace(values=np.diff(np.log(series.values), axis=0), places=None)
