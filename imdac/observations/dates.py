"""Dates as people type them. The order of day and month is decided from the whole column."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations import numbers

ORDERS = ("ymd", "dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[ T,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_THREE = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_EPOCH = date(1970, 1, 1).toordinal()


class AmbiguousDates(InputError):
    """Day-first and month-first both fit every date; `readings` holds the two results."""

    readings: list["Dates"]


class Dates(NamedTuple):
    """Instants, and the calendar days they were written with: 24:00 closes its day. Missing ones are NaT."""

    instant: Array
    day: Array


def _split(cell: str) -> tuple[tuple[int, int, int], tuple[str, ...], float | None] | None:
    """Return a date's three numbers, the orders they might be in, and the seconds since midnight (UTC)."""
    cell, seconds = numbers.tidy(cell), None
    if clock := _CLOCK.search(cell):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
        if seconds > 86400 or int(minute) > 59:
            return None
        if sign:
            seconds -= int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
        cell = cell[: clock.start()]
    if three := _THREE.fullmatch(cell):
        first, separator, middle, last = three.groups()
        orders = ("ymd",) if len(first) > 2 else ("dmy",) if separator == "." else ("dmy", "mdy")
        short = len(last) == len(first) == 2 and separator == "-"
        return (int(first), int(middle), int(last)), orders + ("ymd",) * short, seconds
    if month_only := re.fullmatch(r"(\d{4})[-/](\d\d)", cell):
        return (int(month_only[1]), int(month_only[2]), 1), ("ymd",), seconds
    if re.fullmatch(r"\d{6}|\d{8}", cell):
        return (int(cell[:-4]), int(cell[-4:-2]), int(cell[-2:])), ("ymd",), seconds
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", cell.lower()))
    months, digits = [_MONTHS.index(w[:3]) + 1 for w in words if w[:3] in _MONTHS], [w for w in words if w.isdigit()]
    if len(months) == 1 and len(words) <= 4 and (len(digits) == 2 or [len(word) for word in digits] == [4]):
        year, day = (*digits, "1")[:2] if len(digits[0]) == 4 else digits[::-1]
        return (int(year), months[0], int(day)), ("ymd",), seconds
    return None


def _day(parts: tuple[int, int, int], order: str) -> int | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        return date(year if year > 99 else year + (1900 if year >= 69 else 2000), month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def is_date(cell: str) -> bool:
    """Whether a cell is a date in some order."""
    split = _split(cell) if len(cell) < 60 else None
    return split is not None and any(_day(split[0], order) is not None for order in split[1])


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day."""
    return _CLOCK.fullmatch(numbers.tidy(cell)) is not None


def parse(cells: Sequence[str], rows: Sequence[int] | Array, name: str, order: str | None) -> Dates:
    """Parse a column. `rows` are the cells' row numbers, for messages."""
    splits = {cell: _split(cell) for cell in dict.fromkeys(cells) if not numbers.is_missing(cell)}
    readings, stops = [], []
    for candidate in [order] if order else ["dmy", "mdy", "ymd"]:
        days = {}
        for cell, split in splits.items():
            # A date whose form fixes its order keeps it, unless the user says otherwise of a day-first form.
            own = split and (candidate if candidate in split[1] or (order and split[1] != ("ymd",)) else split[1][0])
            if (
                split is None
                or not own
                or (len(split[1]) > 1 and own != candidate)
                or (day := _day(split[0], own)) is None
            ):
                stops.append(cells.index(cell))
                break
            days[cell] = day
        else:
            if days not in readings:
                readings.append(days)
    if not readings:
        raise InputError(
            f"Row {rows[max(stops)]} of {name} holds {cells[max(stops)]!r}, which is not a date, or not in the same "
            "order of day and month as the rows above. Mend it, or name another column with --time."
        )
    seconds = {cell: split[2] for cell, split in splits.items() if split and split[2] is not None}
    clock = np.array([round(1e6 * seconds.get(cell, 0)) for cell in cells], dtype="timedelta64[us]")
    calendars = [np.array([days.get(cell, "NaT") for cell in cells], dtype="datetime64[D]") for days in readings]
    results = [Dates(day + clock, day) for day in calendars]
    if len(results) > 1:
        example = next(cell for cell in splits if readings[0][cell] != readings[1][cell])
        error = AmbiguousDates(
            f"The dates in {name}, such as {example!r}, could be day-first or month-first. "
            "Pass --date-order dmy, mdy or ymd; in Python, pass real dates."
        )
        error.readings = results
        raise error
    return results[0]
