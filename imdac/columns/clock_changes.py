"""Local times that repeat an hour, when summer time ends."""

import numpy as np

from emulators.arrays import Array

HOUR, DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
MONTHS, HOURS = (2, 3, 4, 9, 10, 11), (23, 0, 1, 2, 3)
"""When clocks change, in either hemisphere."""
SEASON = 100 * DAY
"""Two changes of the clocks are at least this far apart."""


def without_clock_changes(time: Array) -> tuple[Array, list[str]]:
    """Return times (n,) that rise steadily, and a warning, if all that stops them is the clocks going back."""
    if time.dtype.kind != "M" or len(time) < 4 or np.isnat(time).any():
        return time, []
    if time[0] > time[-1]:
        steady, warnings = without_clock_changes(time[::-1])
        return steady[::-1], warnings
    steps = np.diff(time)
    usual, back = np.sort(steps)[len(steps) // 2], np.flatnonzero(steps <= 0 * HOUR)
    if not len(back) or not 0 * HOUR < usual <= HOUR:
        return time, []
    month = time[1:].astype("datetime64[M]").astype(int) % 12 + 1
    at_night = np.isin(month, MONTHS) & np.isin(time[1:].astype("datetime64[h]").astype(int) % 24, HOURS)
    if not (at_night[back] & (steps[back] > -HOUR)).all() or (np.diff(time[back]) < 2 * SEASON).any():
        return time, []

    ahead = np.zeros(len(time), dtype=int)
    for autumn, end in zip(back, [*back[1:], len(steps)]):
        skips = at_night & (steps == usual + HOUR) & (time[1:] > time[autumn] + SEASON)
        spring = next(iter(np.flatnonzero(skips[:end])), len(time))
        ahead[autumn + 1 : spring + 1] += 1
    warning = (
        f"The local time repeats an hour at {np.datetime_as_string(time[back[0] + 1], 'm')}, as when the clocks go "
        "back. The rows were kept in their order, and later times moved on by an hour to keep them apart."
    )
    return time + ahead * HOUR, [warning]
