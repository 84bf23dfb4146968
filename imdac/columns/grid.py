"""Placing a series' observations on a grid of equal time steps."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.dependence import Series
from emulators.models.model import Model

MAX_SERIES = 2_000_000
"""The longest series: it stays in memory, with its steps."""
ALIKE = 0.12
"""Spacings whose logs differ by less than this count as one, as the lengths of months do."""
OFF_GRID, HOPELESS = 0.25, 0.1
"""A spacing is off the grid if it is this far from a whole number of steps. No more than this share may be."""
SPARSEST = 10
"""The grid is simulated whole, so it may have at most this many steps for each observation."""
WORKING_WEEK, FEWEST_WEEKS = 5, 4
"""Daily data that skip the same days for so many weeks, and keep at least so many, are on business days."""


def steps_for(model: Model, time: Array | None, places: Array | None, n: int) -> tuple[Array, list[str]]:
    """Return the steps (n,) of a series and any warnings, from its sorted times or else its places among the rows."""
    warnings: list[str] = []
    if time is not None and (same := np.flatnonzero(time[1:] == time[:-1])).size:
        raise InputError(
            f"Times are repeated {len(same):,} times, first at {_in_words(time[same[0]])}, and a series has one value "
            "at each. Keep one site's rows (--where), or pool each day's (--daily)."
        )
    if time is None or model.series == Series(rows_are_steps=True) or n < 2:
        steps = np.arange(n) if places is None else places - places[0]
    else:
        steps, warnings = _on_grid(time)
    if n and steps[-1] >= SPARSEST * n:
        raise InputError(
            f"The times are too uneven for a series: {n:,} observations are spread over {steps[-1] + 1:,} steps, and "
            f"at least one in {SPARSEST} must be observed. Aggregate them (--daily), or fit each stretch apart."
        )
    if n and steps[-1] >= n and model.size:
        raise InputError(
            f"The series has gaps, and this emulator is for {model.size} steps with none. Train without n=."
        )
    if n and steps[-1] >= n and model.covariates is not None:
        raise InputError(
            f"The series has a gap after observation {np.argmax(np.diff(steps) > 1) + 1:,}, where its covariates are "
            "not known. A series with covariates can have no gaps: fit its longest stretch."
        )
    return steps, warnings


def _in_words(time: np.generic) -> str:
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else f"{time:.12g}"


def _on_grid(time: Array) -> tuple[Array, list[str]]:
    """Take the commonest spacing as the step."""
    spacing = np.diff(time) / np.timedelta64(1, "D") if time.dtype.kind == "M" else np.diff(time).astype(float)
    logs = np.sort(np.log(spacing))
    last = np.searchsorted(logs, logs + ALIKE)
    first = np.argmax(last - np.arange(len(logs)))
    step = np.exp(logs[first : last[first]]).mean()
    multiples = spacing / step
    strides = np.clip(np.rint(multiples), 1, 1e12)
    off = np.abs(multiples - strides) > OFF_GRID
    if off.mean() > HOPELESS:
        raise InputError(
            f"The times are too uneven for a series: {off.mean():.0%} of their spacings are no multiple of the "
            "commonest one. Aggregate them to a regular step (--daily), or leave the times out to make each row a step."
        )
    warning = (
        f"{off.sum():,} spacings of the times are no multiple of the commonest one, the first after "
        f"{_in_words(time[off.argmax()])}. Each was rounded to a whole number of steps."
    )
    steps = np.r_[0, np.cumsum(strides)].astype(int)
    daily = time.dtype.kind == "M" and abs(np.log(step)) < ALIKE
    return _working_days(steps) if daily else steps, [warning] * bool(off.any())


def _working_days(days: Array) -> Array:
    """Count only the days of the week that ever occur, if they are a working week. A holiday is still a gap."""
    worked = np.isin(np.arange(7), days % 7)
    if worked.sum() < WORKING_WEEK or days[-1] < 7 * FEWEST_WEEKS:
        return days
    return days // 7 * worked.sum() + np.cumsum(worked)[days % 7] - 1


def working_week(dates: Array) -> Array:
    """Return which of the seven days, from Monday, occur among some dates."""
    return np.isin(np.arange(7), (dates.astype("datetime64[D]") - np.datetime64("1970-01-05")).astype(int) % 7)


def is_evenly_spaced(values: Array) -> bool:
    """Whether values (n,) rise in multiples of their smallest rise, and are not too sparse to be a series' times."""
    rises = np.diff(values)
    if not len(rises) or rises.min() <= 0:
        return False
    multiples = rises / rises.min()
    return bool(np.abs(multiples - np.rint(multiples)).max() < OFF_GRID and multiples.mean() < SPARSEST)


def in_file_order(places: Array) -> Array | None:
    """Return rows' places (n,) counted from the first, if sorting by time has kept or reversed their order."""
    strides = np.diff(places)
    return np.abs(places - places[:1]) if (strides > 0).all() or (strides < 0).all() else None
