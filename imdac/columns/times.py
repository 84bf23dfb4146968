"""Times as given from Python, and their places in a series' span."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import dates, numbers
from imdac.columns.clock_changes import without_clock_changes
from imdac.columns.frames import as_series, index_of, plain
from imdac.columns.zones import Moments, zone_showing

SMALLEST_DATE = 10**5
"""A whole number can spell a date, as 202101 and 20210131 do, if it has at least six digits."""
DAYS_A_YEAR = 365.25
GLANCE = 50
"""So many labels of an index, or numbers, are looked at before they are all read as dates."""


def checked_time(time: Any) -> Moments:
    """Return dates as datetime64, and anything else as floats; missing ones are NaT or NaN."""
    time = plain(time)
    if np.ndim(time) != 1:
        raise InputError(f"time must be one column of dates or numbers; got shape {np.shape(time)}.")
    if not isinstance(time, np.ndarray | list | tuple):
        time = as_series(time)
        time = time.dt.to_timestamp() if time.dtype.name.startswith("period") else time
        if rules := getattr(time.dtype, "tz", None):
            clock, instant = (
                np.asarray(each, "M8[us]") for each in (time.dt.tz_localize(None), time.dt.tz_convert(None))
            )
            return Moments(
                clock, instant, getattr(rules, "key", getattr(rules, "zone", None)) or zone_showing(clock, instant)
            )
    raw = np.asarray(time)
    if raw.dtype.kind == "m":
        values = raw / np.timedelta64(1, "D")
    elif raw.dtype.kind == "M":
        values = raw.astype("datetime64[us]")
    elif raw.dtype.kind in "iuf":
        values = _numbers_or_dates(np.where(np.isfinite(raw), raw, np.nan))
    else:
        cells: list[Any] = ["" if cell is None or numbers.is_missing(str(cell)) else cell for cell in raw.tolist()]
        if all(isinstance(cell, timedelta) for cell in cells if cell != ""):
            values = np.array([np.nan if cell == "" else cell / timedelta(days=1) for cell in cells])
        elif all(isinstance(cell, Real) for cell in cells if cell != ""):
            values = _numbers_or_dates(np.array([np.nan if cell == "" else cell for cell in cells], dtype=float))
        else:
            return dates.parse(list(map(str, cells)), range(len(raw)), "time", None).moments
    return Moments(values, values)


def time_order(time: Moments) -> tuple[Array, Moments, list[str]]:
    """Return the order (n,) of some known times, those times in it, and any warning that a local hour repeats."""
    steady, warnings = without_clock_changes(time.instant)
    order = np.argsort(steady, kind="stable")
    return order, time._replace(instant=steady).take(order), warnings


def _numbers_or_dates(values: Array) -> Array:
    known = values[~np.isnan(values)]
    whole = len(known) and (known >= SMALLEST_DATE).all() and not np.any(known % 1)
    if not whole or not dates.are_dates([f"{value:.0f}" for value in known[:GLANCE]]):
        return values
    cells = [f"{value:.0f}" for value in values]
    return dates.parse(cells, range(len(cells)), "time", None).moments.clock if dates.are_dates(cells) else values


def time_in_index(data: Any) -> Any:
    """Return the labels of a pandas object's index, if they are dates or durations of any type; otherwise None."""
    if (index := index_of(data)) is None:
        return None
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    timed = [level for level in levels if _holds_times(level)]
    return timed[0] if len(timed) == 1 else None


def _holds_times(labels: Any) -> bool:
    if labels.dtype.kind in "Mm" or type(labels).__name__ == "PeriodIndex":
        return True
    first = labels[:GLANCE].dropna().tolist()
    if labels.dtype.kind in "iuf":  # row numbers, unless they spell dates
        return checked_time(labels).clock.dtype.kind == "M"
    return bool(first) and (all(isinstance(each, timedelta) for each in first) or dates.are_dates(map(str, first)))


def positions(time: Array, span: Array | None = None) -> Array:
    """Return each time's share of the span from the first time to the last."""
    span = time if span is None else span
    return (time - span.min()) / (span.max() - span.min())


def in_years(dates: Array) -> Array:
    """Return dates as years, with a fraction."""
    return 1970 + (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / DAYS_A_YEAR


def as_dates(years: Array) -> Array:
    """Undo `in_years`, to the nearest second."""
    return np.datetime64("1970-01-01", "us") + np.rint((years - 1970) * DAYS_A_YEAR * 86_400).astype("timedelta64[s]")
