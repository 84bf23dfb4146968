"""Times as given from Python, and their places in a series' span."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations import dates, numbers
from imdac.observations.frames import plain

SMALLEST_DATE = 10**5
"""A whole number can spell a date, as 202101 and 20210131 do, if it has at least six digits."""
GLANCE = 50
"""So many labels of an index, or numbers, are looked at before they are all read as dates."""


def checked_time(time: Any) -> Array:
    """Return dates as datetime64, and anything else as floats; missing ones are NaT or NaN."""
    time = plain(time)
    if getattr(getattr(time, "dtype", None), "tz", None) is not None:
        time = getattr(time, "dt", time).tz_convert(None)
    raw = np.asarray(time.to_timestamp() if type(time).__name__ == "PeriodIndex" else time)
    if raw.ndim != 1:
        raise InputError(f"time must be one column of dates or numbers; got shape {raw.shape}.")
    if raw.dtype.kind == "m":
        return raw / np.timedelta64(1, "D")
    if raw.dtype.kind == "M":
        return raw.astype("datetime64[us]")
    if raw.dtype.kind in "iuf":
        return _numbers_or_dates(np.where(np.isfinite(raw), raw, np.nan))
    cells: list[Any] = ["" if cell is None or numbers.is_missing(str(cell)) else cell for cell in raw.tolist()]
    if all(isinstance(cell, timedelta) for cell in cells if cell != ""):
        return np.array([np.nan if cell == "" else cell / timedelta(days=1) for cell in cells])
    if all(isinstance(cell, Real) for cell in cells if cell != ""):
        return _numbers_or_dates(np.array([np.nan if cell == "" else cell for cell in cells], dtype=float))
    return dates.parse(list(map(str, cells)), range(len(raw)), "time", None).instant


def _numbers_or_dates(values: Array) -> Array:
    known = values[~np.isnan(values)]
    whole = len(known) and (known >= SMALLEST_DATE).all() and not np.any(known % 1)
    if not whole or not dates.are_dates([f"{value:.0f}" for value in known[:GLANCE]]):
        return values
    cells = [f"{value:.0f}" for value in values]
    return dates.parse(cells, range(len(cells)), "time", None).instant if dates.are_dates(cells) else values


def time_in_index(data: Any) -> Array | None:
    """Return the times in a pandas object's index, if its labels are dates or durations of any type."""
    index: Any = getattr(data, "index", None)
    if not hasattr(index, "get_level_values"):
        return None
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    timed = [level for level in levels if _holds_times(level)]
    return checked_time(timed[0]) if len(timed) == 1 else None


def _holds_times(labels: Any) -> bool:
    if labels.dtype.kind in "Mm" or type(labels).__name__ == "PeriodIndex":
        return True
    first = labels[:GLANCE].dropna().tolist()
    if labels.dtype.kind in "iuf":  # row numbers, unless they spell dates
        return checked_time(labels).dtype.kind == "M"
    return bool(first) and (all(isinstance(each, timedelta) for each in first) or dates.are_dates(map(str, first)))


def positions(time: Array, span: Array | None = None) -> Array:
    """Return each time's share of the span from the first time to the last."""
    span = time if span is None else span
    return (time - span.min()) / (span.max() - span.min())
