"""Dates as people type them. The order of day and month is decided from the whole column."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import numbers, periods
from imdac.columns.zones import Moments, zone_showing

ORDERS = ("ymd", "dmy", "mdy")
ZONES: dict[str, float] = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONES |= {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "cest": 2}
ZONES |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3}
ZONES |= {"aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "nzst": 12, "nzdt": 13}
"""Hours ahead of UTC, for UTC itself and zones whose name changes with the season. Any other name is ignored."""
_CLOCK = re.compile(
    r"(?:^|[ T,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*\(?(z|(?-i:[A-Z]{2,5})|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?\)?"
    r"(?:\s*[\[(]?(?:[a-z]+/[a-z_/]+|(?-i:[A-Z]{2,5})|[a-z ]+ time)[\])]?)?$",
    re.IGNORECASE,
)
_THREE = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
DATE_NAME = re.compile(r"(?<![a-z])(dat[eauo]|dia|día|day|fecha|jour|tag|time|zeit|when)|(dat(e|um)|day)(?![a-z])")
SERIAL_ORIGIN, SERIAL_DAYS = np.datetime64("1899-12-30"), (10**4, 8 * 10**4)
"""Spreadsheets count days from this one. Those of 1927 to 2119 are taken for dates, under a name like the above."""
_EPOCH = date(1970, 1, 1).toordinal()


class AmbiguousDates(InputError):
    """Day-first and month-first both fit every date; `readings` holds the two results."""

    readings: list["Dates"]


class Dates(NamedTuple):
    """Times, and the calendar days that they were written with: 24:00 closes its day. Missing ones are NaT."""

    moments: Moments
    day: Array


class _Clock(NamedTuple):
    """The seconds since midnight, and by how many the clock is ahead of UTC, if the cell says."""

    seconds: float = 0
    ahead: float | None = None


def _split(cell: str) -> tuple[tuple[int, int, int], tuple[str, ...], _Clock] | None:
    """Return a date's three numbers, the orders they might be in, and its time of day."""
    cell, time = numbers.tidy(cell), _Clock()
    cell = re.sub(r"^(.*?) (\d\d?:\d\d.*) (\d{4})$", r"\1 \3 \2", cell)  # the year last, as Unix and Java write it
    if clock := _CLOCK.search(cell):
        hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
        if seconds > 86400 or int(minute) > 59:
            return None
        ahead = ZONES.get((zone or "").lower())
        if sign:
            ahead = int(f"{sign}1") * (int(zone_hours) + int(zone_minutes or 0) / 60)
        time = _Clock(seconds, None if ahead is None else 3600 * ahead)
        cell = cell[: clock.start()]
    if three := _THREE.fullmatch(cell):
        first, separator, middle, last = three.groups()
        orders = ("ymd",) if len(first) > 2 else ("dmy",) if separator == "." else ("dmy", "mdy")
        short = len(last) == len(first) == 2 and separator == "-"
        if len(first) == 4:  # 1901-00-00 and 1901-04-00 name a year and a month
            return (int(first), max(int(middle), 1), max(int(last), 1)), orders, time
        return (int(first), int(middle), int(last)), orders + ("ymd",) * short, time
    if period := periods.first_day(cell):
        return period.day.timetuple()[:3], ("ymd",), time
    if re.fullmatch(r"\d{6}|\d{8}", cell):
        return (int(cell[:-4]), int(cell[-4:-2]), int(cell[-2:])), ("ymd",), time
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", cell.lower()))
    months, digits = (
        [periods.MONTHS.index(w[:3]) + 1 for w in words if w[:3] in periods.MONTHS],
        [w for w in words if w.isdigit()],
    )
    if len(months) == 1 and len(words) <= 4 and (len(digits) == 2 or [len(word) for word in digits] == [4]):
        year, day = (*digits, "1")[:2] if len(digits[0]) == 4 else digits[::-1]
        return (int(year), months[0], int(day)), ("ymd",), time
    return None


def _day(parts: tuple[int, int, int], order: str) -> int | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        return date(periods.full_year(year), month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


DECADE = 10
"""A run of years does not cross '68 and '69 if it would leave a gap this long there."""


def _in_one_century(days: dict[str, int]) -> dict[str, int]:
    """Keep a run of two-digit years together where it crosses '68 and '69, which are read a century apart."""
    read = {cell: date.fromordinal(day + _EPOCH) for cell, day in days.items()}
    years = np.unique([day.year for day in read.values()])
    if len(years) < 2 or all(str(day.year) in cell for cell, day in read.items()):
        return days
    gaps, across = np.diff(years), years[0] + 100 - years[-1]
    if across >= DECADE or gaps.max() <= 2 * across or years[-1] - years[0] > 99:
        return days
    late = years[gaps.argmax() + 1]
    moved = {cell: np.datetime64(day, "M") - 1200 * (day.year >= late) for cell, day in read.items()}
    return {cell: int(month.astype("datetime64[D]").astype(int)) + read[cell].day - 1 for cell, month in moved.items()}


def is_date(cell: str) -> bool:
    """Whether a cell is a date in some order."""
    split = _split(cell) if len(cell) < 60 else None
    return split is not None and any(_day(split[0], order) is not None for order in split[1])


def are_dates(cells: Iterable[str]) -> bool:
    """Whether a column's cells are all dates or missing, in a form that perhaps only the whole column shows."""
    distinct = [numbers.tidy(cell) for cell in dict.fromkeys(cells) if not numbers.is_missing(cell)]
    return all(map(is_date, periods.settled(distinct)))


def are_meant_as_dates(labels: Iterable[str]) -> bool:
    """Whether a covariate's cells are dates. Seasons such as 2009-10 can order a series, but here they are labels."""
    distinct = [numbers.tidy(cell) for cell in dict.fromkeys(labels) if not numbers.is_missing(cell)]
    return bool(distinct) and not periods.are_year_spans(distinct) and are_dates(distinct)


def serial_dates(name: str, values: Array) -> list[str]:
    """Return a warning if a covariate's values (n,) look like the day counts in which spreadsheets hold dates."""
    if not DATE_NAME.search(name.casefold()) or not SERIAL_DAYS[0] <= values.min() <= values.max() <= SERIAL_DAYS[1]:
        return []
    first = SERIAL_ORIGIN + np.timedelta64(int(values.min()), "D")
    return [
        f"Column {name!r} looks like a spreadsheet's serial dates ({values.min():.0f} would be {first}), but was "
        f"fitted as a number. To read it as dates, name it with --time, or convert it with "
        f'pandas.to_datetime(column, unit="D", origin="{SERIAL_ORIGIN}").'
    ]


def grain(cell: str) -> str | None:
    """Return the span of time that a cell names, from "day" to "year", if it names one."""
    cell = numbers.tidy(cell)
    if period := periods.first_day(cell):
        return period.grain
    if periods.YEAR.fullmatch(cell):
        return "year"
    return "month" if periods.COMPACT_MONTH.fullmatch(cell) else "day" if is_date(cell) else None


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day."""
    return _CLOCK.fullmatch(numbers.tidy(cell)) is not None


def parse(cells: Sequence[str], rows: Sequence[int] | Array, name: str, order: str | None) -> Dates:
    """Parse a column. `rows` are the cells' row numbers, for messages."""
    written = [cell for cell in dict.fromkeys(cells) if not numbers.is_missing(cell)]
    splits = dict(zip(written, map(_split, periods.settled([numbers.tidy(cell) for cell in written]))))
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
            if (days := _in_one_century(days)) not in readings:
                readings.append(days)
    if not readings:
        raise InputError(
            f"Row {rows[max(stops)]} of {name} holds {cells[max(stops)]!r}, which is not a date, or not in the same "
            "order of day and month as the rows above. Mend it, or name another column with --time."
        )
    clocks = {cell: split[2] for cell, split in splits.items() if split}
    calendars = [np.array([days.get(cell, "NaT") for cell in cells], dtype="datetime64[D]") for days in readings]
    results = [Dates(_moments(day, [clocks.get(cell, _Clock()) for cell in cells]), day) for day in calendars]
    if len(results) > 1:
        example = next(cell for cell in splits if readings[0][cell] != readings[1][cell])
        error = AmbiguousDates(
            f"The dates in {name}, such as {example!r}, could be day-first or month-first. "
            "Pass --date-order dmy, mdy or ymd; in Python, pass real dates."
        )
        error.readings = results
        raise error
    return results[0]


def _moments(days: Array, clocks: list[_Clock]) -> Moments:
    def as_durations(seconds: Iterable[float]) -> Array:
        return np.array([round(1e6 * each) for each in seconds], dtype="timedelta64[us]")

    clock = days + as_durations(each.seconds for each in clocks)
    if all(each.ahead is None for each in clocks):
        return Moments(clock, clock)
    instant = clock - as_durations(each.ahead or 0 for each in clocks)
    return Moments(clock, instant, zone_showing(clock, instant))
