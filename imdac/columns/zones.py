"""Time zones. Seasons and tables follow the data's own clock, and a series' steps follow the time that has passed."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from emulators.arrays import Array

POPULOUS = (
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens")),
    "Australia/Sydney",
    "Pacific/Auckland",
)
"""Many zones change their clocks together. These are tried first, as the likeliest to be meant."""
MINUTE = np.timedelta64(1, "m")


class Moments(NamedTuple):
    """Times (n,), as dates or numbers. `instant` is in UTC if they have a zone, and is otherwise the `clock` again."""

    clock: Array
    instant: Array
    zone: str | None = None

    def take(self, rows: Array | slice) -> "Moments":
        """Return some of them."""
        return Moments(self.clock[rows], self.instant[rows], self.zone)

    def on_clock_of(self, zone: str | None) -> Array:
        """Return them as a zone's clock shows them. Those with no zone are taken to be on it already."""
        has_offsets = self.zone is not None or not np.array_equal(self.clock, self.instant, equal_nan=True)
        return on_clock(self.instant, zone) if zone and has_offsets else self.clock


def rules_of(zone: str) -> tzinfo:
    """Return the rules of a zone that is named as "Europe/Paris" is, or as "+05:30" is."""
    if fixed := re.fullmatch(r"([+-])(\d\d):(\d\d)", zone):
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3])))
    return ZoneInfo(zone)


def on_clock(instants: Array, zone: str) -> Array:
    """Return instants (n,) in UTC as a zone's clock shows them."""
    from pandas import DatetimeIndex

    return DatetimeIndex(instants, tz="UTC").tz_convert(rules_of(zone)).tz_localize(None).to_numpy("datetime64[us]")


def instants_of(clock: Array, zone: str) -> Array:
    """Undo `on_clock`. An hour that the clock repeats is taken for its second time."""
    from pandas import DatetimeIndex

    second_time = np.zeros(len(clock), dtype=bool)
    aware = DatetimeIndex(clock).tz_localize(rules_of(zone), ambiguous=second_time, nonexistent="shift_forward")
    return aware.tz_convert(None).to_numpy("datetime64[us]")


def zone_showing(clock: Array, instants: Array) -> str | None:
    """Return a zone whose clock showed these times (n,) at these instants, since a text file has only its offsets.

    One offset is kept as it is. Offsets that no one zone has, as when sites are stacked, give None.
    """
    known = np.flatnonzero(~np.isnat(instants))
    known = known[np.argsort(instants[known])]
    clock, instants = clock[known], instants[known]
    minutes = ((clock - instants) / MINUTE).round().astype(int)
    if not (changes := np.flatnonzero(np.diff(minutes))).size:
        hours, rest = divmod(abs(minutes[0]), 60) if len(minutes) else (0, 0)
        return f"{'-' if minutes[:1].sum() < 0 else '+'}{hours:02}:{rest:02}" if hours < 24 else None
    first_change = changes[0] + np.arange(2)

    def shows(zone: str) -> bool:
        return all(np.array_equal(on_clock(instants[rows], zone), clock[rows]) for rows in (first_change, slice(None)))

    installed = available_timezones()
    return next((zone for zone in (*POPULOUS, *sorted(installed)) if zone in installed and shows(zone)), None)
