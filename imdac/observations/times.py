"""Times as given from Python, and their places in a series' span."""

from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations import dates


def checked_time(time: Any) -> Array:
    """Return dates as datetime64, and anything else as floats; missing ones are NaT or NaN."""
    if getattr(getattr(time, "dtype", None), "tz", None) is not None:
        time = getattr(time, "dt", time).tz_convert(None)
    raw = np.asarray(time.to_timestamp() if type(time).__name__ == "PeriodIndex" else time)
    if raw.ndim != 1:
        raise InputError(f"time must be one column of dates or numbers; got shape {raw.shape}.")
    if raw.dtype.kind in "iuf":
        return np.where(np.isfinite(raw), raw, np.nan)
    if raw.dtype.kind == "m":
        return raw / np.timedelta64(1, "D")
    if raw.dtype.kind == "M":
        return raw.astype("datetime64[us]")
    return dates.parse(["" if cell is None else str(cell) for cell in raw], range(len(raw)), "time", None).instant


def positions(time: Array, span: Array | None = None) -> Array:
    """Return each time's share of the span from the first time to the last."""
    span = time if span is None else span
    return (time - span.min()) / (span.max() - span.min())
