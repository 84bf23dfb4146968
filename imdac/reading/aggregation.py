"""One value for each day, month or year, and the periods that have too little data behind theirs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError

PERIODS = {"daily": ("day", "D"), "monthly": ("month", "M"), "yearly": ("year", "Y")}
"""Each option's period, and NumPy's code for it."""
SUMMARIES: dict[str, Callable[..., Array]] = {
    "median": np.median,
    "mean": np.mean,
    "max": np.max,
    "min": np.min,
    "sum": np.sum,
}
MOST_MISSING, MOST_NAMED = 0.1, 12
"""A period that lacks more than this share of its data is named in a warning, with so many others at most."""
WORKING_WEEK = 5


class Aggregation(NamedTuple):
    """An option of PERIODS, and one of SUMMARIES."""

    option: str
    how: str

    def __str__(self) -> str:
        return f"{self.option} {self.how}"

    @property
    def period(self) -> str:
        """The period, in a word."""
        return PERIODS[self.option][0]

    def counted(self, count: int) -> str:
        """Say how many values there are."""
        return f"{count:,} {self.option} " + {"max": "maxima", "min": "minima"}.get(self.how, f"{self.how}s")

    def periods_of(self, days: Array | None) -> Array:
        """Return the period that each calendar day lies in."""
        if days is None:
            raise InputError(f"--{self.option} needs a column of dates. Name it with --time.")
        return days.astype(f"datetime64[{PERIODS[self.option][1]}]")

    def summarized(self, values: Array, days: Array | None) -> tuple[Array, Array, Array]:
        """Return the periods (s,), each one's first row, and its summary (s, k) of the values (n, k) that are there."""
        periods, first, which = np.unique(self.periods_of(days), return_index=True, return_inverse=True)
        groups = np.split(values[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])

        def summary(column: Array) -> Array | float:
            present = column[~np.isnan(column)]
            return SUMMARIES[self.how](present) if len(present) else np.nan

        return periods, first, np.array([[summary(column) for column in group.T] for group in groups])

    def incomplete(self, time: Array, days: Array) -> list[str]:
        """Name the periods that lack much of their data, given the times and days of the values that are present.

        A day's median or mean suffers little from a few missing hours, so that gets no warning.
        """
        time, first = np.unique(time, return_index=True)
        if len(time) < 2 or (self.option == "daily" and self.how in ("median", "mean")):
            return []
        own = self.periods_of(days[first])
        periods = np.arange(own.min(), own.max() + 1)
        lengths = ((periods + 1).astype("datetime64[D]") - periods.astype("datetime64[D]")).astype(float)
        per_day = np.bincount((own - periods[0]).astype(int), minlength=len(periods)) / lengths
        spacings = np.diff(time) / np.timedelta64(1, "D")
        step, weekdays = np.median(spacings), len(np.unique(days.astype("datetime64[D]").astype(int) % 7))
        if np.mean(np.abs(spacings / step - 1) < MOST_MISSING) < 0.5:  # events, whose usual rate is all that is known
            full = np.median(per_day)
        else:
            full = (weekdays / 7 if weekdays >= WORKING_WEEK and self.option != "daily" else 1) / step
        missing = 1 - per_day / full if full else np.zeros(len(periods))
        lacking = np.flatnonzero(missing > MOST_MISSING)
        if not len(lacking) or step > 1.2 * lengths.max():
            return []
        named = ", ".join(f"{periods[each]} ({missing[each]:.0%})" for each in lacking[:MOST_NAMED])
        return [
            f"Over a tenth of the data are missing in {len(lacking):,} of {len(periods):,} {self.period}s: {named}"
            f"{', ...' * (len(lacking) > MOST_NAMED)}. Their {self.how} is of the values that there are."
        ]
