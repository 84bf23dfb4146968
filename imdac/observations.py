"""Data as the rest of the package sees it, checked once on the way in."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.model import Model
from emulators.simulator import checked_covariates
from imdac.reading import codes, dates, numbers
from imdac.spool import CHUNK, Spool

MAX_WITH_COVARIATES = 100_000


@dataclass
class Observations:
    """Finite observations, in time order where that is known, as `imdac.read` returns them.

    Attributes
    ----------
    n
        The number of observations.
    values
        The observations, as an array.
    time
        Their dates or times, if known.
    source
        Where they came from, and how many rows were used and dropped.
    warnings
        What the reader dropped or doubts.
    """

    spool: Spool = field(repr=False)
    time: Array | None = field(default=None, repr=False)
    covariates: Array | None = field(default=None, repr=False)
    source: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def n(self) -> int:
        return self.spool.n

    @property
    def values(self) -> Array:
        return self.spool.read(0, self.n).copy()


def spooled(values: Array) -> Spool:
    """Return an array as a spool."""
    spool = Spool(values.shape[1:])
    for start in range(0, len(values), CHUNK):
        spool.append(values[start : start + CHUNK])
    return spool


def positions(time: Array, span: Array | None = None) -> Array:
    """Return each time's share of the span from the first time to the last."""
    span = time if span is None else span
    return (time - span.min()) / (span.max() - span.min())


def _numeric(data: Any) -> Array:
    """Return the data as floats, with NaN for what is missing."""
    if isinstance(data, str | bytes | dict | set) or not hasattr(data, "__iter__"):
        raise InputError(
            f"The data must be a list, array or column, not {type(data).__name__}. For a file, use imdac.read."
        )
    try:
        raw = np.asarray(data if hasattr(data, "__len__") else list(data))
    except ValueError as error:
        raise InputError("The data's rows have different lengths.") from error
    if raw.ndim == 0 or raw.dtype.kind in "cMm":
        raise InputError(f"The data are non-numeric: expected real numbers, and got {raw.dtype} of shape {raw.shape}.")
    if raw.dtype.kind in "biuf":
        values = raw.astype(float, copy=False)
    else:
        cells = ["" if cell is None else str(cell) for cell in raw.ravel()]
        values, unreadable = numbers.parse(cells, numbers.decimal_mark(cells, [], None), set())
        if unreadable:
            raise InputError(f"The data are non-numeric: position {unreadable[0]} holds {cells[unreadable[0]]!r}.")
        values = values.reshape(raw.shape)
    return np.where(data.mask, np.nan, values) if np.ma.isMaskedArray(data) else values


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


def prepare(data: Any, model: Model, time: Any, covariates: Any) -> Observations:
    """Check data against the model, drop missing values aloud, and attach the covariates that it needs."""
    if isinstance(data, Observations) and time is None and covariates is None:
        observed = Observations(data.spool, data.time, data.covariates, data.source, list(data.warnings))
    elif isinstance(data, Observations):
        raise InputError("Data from imdac.read bring their own time and covariates. Name those columns there.")
    else:
        if time is None and model.needs_time and type(getattr(data, "index", None)).__name__ == "DatetimeIndex":
            time = data.index
        observed = _from_arrays(_numeric(data), model, time, covariates)
    _require_usable(observed, model)
    _attach_covariates(observed, model)
    return observed


def _from_arrays(values: Array, model: Model, time: Any, covariates: Any) -> Observations:
    if values.shape[1:] == (1,) and not model.observation_shape:
        values = values[:, 0]
    if not values.size:
        raise InputError("The data are empty.")
    rows = values.reshape(len(values), -1)
    if (infinite := np.isinf(rows).any(axis=1)).any():
        raise InputError(f"The data hold infinite values, first at position {infinite.argmax()}. Remove them.")
    if covariates is None and model.covariates is not None and len(model.covariates) == len(values):
        covariates = model.covariates
    extras = [
        None if time is None else checked_time(time),
        None if covariates is None else checked_covariates(covariates),
    ]
    for name, extra in zip(("time", "covariates"), extras):
        if extra is not None and len(extra) != len(values):
            raise InputError(f"{name} has {len(extra)} rows, and the data have {len(values)}.")
    missing = np.isnan(rows).any(axis=1) | (False if extras[0] is None else np.isnan(extras[0]))
    warnings = [f"Dropped {missing.sum():,} missing of {len(values):,} values."] if missing.any() else []
    if warnings or extras[0] is not None:
        kept = np.flatnonzero(~missing)
        kept = kept if extras[0] is None else kept[np.argsort(extras[0][kept], kind="stable")]
        values, extras = values[kept], [None if extra is None else extra[kept] for extra in extras]
    spool = spooled(values)
    for code, count in codes.suspects(spool.chunks()).items():
        warnings.append(
            f"The value {code:g} occurs {count:,} times and looks like a code for missing data, but was fitted. "
            "If it is one, replace it with NaN."
        )
    return Observations(spool, extras[0], extras[1], {}, warnings)


def _require_usable(observed: Observations, model: Model) -> None:
    if observed.n == 0:
        raise InputError("The data are empty: every value is missing.")
    if observed.spool.row_shape != model.observation_shape:
        expected, actual = (
            f"(n{''.join(f', {k}' for k in s)})" for s in (model.observation_shape, observed.spool.row_shape)
        )
        raise InputError(f"The {model.name} model takes data of shape {expected}, and these have shape {actual}.")
    if observed.n < max(2, model.min_observations):
        raise InputError(
            f"Too few points: {observed.n}. The {model.name} model needs at least {max(2, model.min_observations)}."
        )
    low, high = np.inf, -np.inf
    for chunk in observed.spool.chunks():
        model.check_data(chunk)
        low, high = min(low, chunk.min()), max(high, chunk.max())
    if low == high:
        raise InputError(f"The data are constant: every value is {low:g}. Check the column.")


def _attach_covariates(observed: Observations, model: Model) -> None:
    if model.covariates is None and observed.covariates is not None:
        raise InputError(f"The {model.name} model takes no covariates.")
    if (model.needs_time or model.covariates is not None) and observed.n > MAX_WITH_COVARIATES:
        raise InputError(
            f"With times or covariates, the limit is {MAX_WITH_COVARIATES:,} points. Aggregate them (--daily)."
        )
    if model.needs_time:
        if observed.time is None:
            raise InputError(f"The {model.name} model needs each observation's time: pass time= (--time).")
        if len(np.unique(observed.time)) < 2 * model.n_parameters:
            raise InputError(f"The {model.name} model needs at least {2 * model.n_parameters} distinct times.")
        observed.covariates = model.time_covariates(positions(observed.time))
    elif model.covariates is not None:
        if observed.covariates is None and len(model.covariates) == observed.n:
            observed.covariates = model.covariates
        if observed.covariates is None or observed.covariates.shape[1] != model.covariates.shape[1]:
            raise InputError(
                f"This model needs covariates= (--covariate) of shape {(observed.n, model.covariates.shape[1])}."
            )
