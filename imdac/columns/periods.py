"""Months, quarters, halves and weeks, as statistical offices and spreadsheets spell them. Each is its first day."""

import re
from collections.abc import Collection
from datetime import date
from itertools import pairwise
from typing import NamedTuple

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
YEAR = re.compile(r"(?:1[6-9]|2[01])\d\d")
COMPACT_MONTH = re.compile(rf"{YEAR.pattern}(?:0[1-9]|1[0-2])")
_COMPACT_HOUR = re.compile(
    rf"({YEAR.pattern})(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])[T _]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?"
)
_UNITS = {"month": "m|mon|month", "quarter": "q|qtr|quarter|k|t", "half": "h|s|half", "week": "w|wk|week|kw|cw"}
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}
_GAP, _NUMBER = r"[-/:._, ]*", r"(?P<number>\d\d?)"
_FULL_YEAR, _ANY_YEAR = rf"(?:fy ?)?(?P<year>{YEAR.pattern})", rf"(?:fy ?)?'?(?P<year>{YEAR.pattern}|\d\d)"
_FORMS = [
    (grain, re.compile(form))
    for grain, unit in _UNITS.items()
    for form in (
        rf"{_FULL_YEAR}{_GAP}(?:{unit}){_GAP}{_NUMBER}" + "(?:-(?P<weekday>[1-7]))?" * (grain == "week"),
        rf"(?:{unit}){_GAP}{_NUMBER}(?:[-/:._, ]+| of ){_ANY_YEAR if grain == 'quarter' else _FULL_YEAR}",
        rf"{_NUMBER}(?:st|nd|rd|th)?{_GAP}(?:{unit}){_GAP}{_ANY_YEAR if grain == 'quarter' else _FULL_YEAR}",
    )
]
_FORMS += [
    ("month", re.compile(form))
    for form in (
        rf"{_FULL_YEAR}[-/:_ 年]{_NUMBER}月?",
        rf"{_NUMBER}[-/]{_FULL_YEAR}",
        rf"(?P<number>\d\d)\.{_FULL_YEAR}",
    )
]
_NAME = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
_NAMED = re.compile(rf"{_NAME}[-/, ]*{_FULL_YEAR}"), re.compile(rf"{_FULL_YEAR}[-/ ]*{_NAME}")
_SHORT = re.compile(rf"{_NAME}[-/ ]?'?(?P<year>\d\d)", re.IGNORECASE)

_YEAR_SPAN = re.compile(rf"({YEAR.pattern})[-/](\d\d)")


class Period(NamedTuple):
    """A period's first day, and its kind."""

    day: date
    grain: str


def full_year(year: int) -> int:
    """Two-digit years run from 1969 to 2068."""
    return year if year > 99 else year + (1900 if year >= 69 else 2000)


def first_day(cell: str) -> Period | None:
    """Read a spelling that can be nothing else."""
    cell = cell.lower()
    for form in _NAMED:
        if found := form.fullmatch(cell):
            return Period(date(int(found["year"]), MONTHS.index(found["name"]) + 1, 1), "month")
    for grain, form in _FORMS:
        if found := form.fullmatch(cell):
            year, number = full_year(int(found["year"])), int(found["number"])
            try:
                if grain == "week":
                    return Period(date.fromisocalendar(year, number, int(found.groupdict().get("weekday") or 1)), grain)
                return Period(date(year, (number - 1) * _MONTHS_IN[grain] + 1, 1), grain)
            except ValueError:
                return None
    return None


def are_year_spans(cells: Collection[str]) -> bool:
    """Whether several distinct cells all run from one year into the next, as 2009-10 and 2010-11 do."""
    spans = (_YEAR_SPAN.fullmatch(cell) for cell in cells)
    return len(cells) > 1 and all(span and int(span[2]) == (int(span[1]) + 1) % 100 for span in spans)


def settled(cells: list[str]) -> list[str]:
    """Respell a column's distinct cells as years, months or hours, if only the whole column shows that they are."""
    if are_year_spans(cells):
        return [f"{cell[:4]}-01" for cell in cells]
    if cells and all(stamps := [_COMPACT_HOUR.fullmatch(cell) for cell in cells]):
        return ["{}-{}-{} {}:{}:{}".format(*stamp.groups("00")) for stamp in stamps if stamp]
    if all(map(COMPACT_MONTH.fullmatch, cells)):
        firsts_of_months = len({cell[4:] for cell in cells}) == 1 and all("01" <= cell[2:4] <= "12" for cell in cells)
        return cells if firsts_of_months else [f"{cell[:4]}-{cell[4:]}" for cell in cells]  # or else they are yymmdd
    found = [match for cell in cells if (match := _SHORT.fullmatch(cell))]
    names = [match["name"].lower() for match in found]
    # In "Jan-20" the number is a day if it is what changes from row to row.
    if len(found) == len(cells) and sum(a != b for a, b in pairwise(names)) >= len(names) / 2:
        return [f"{name} {full_year(int(match['year']))}" for name, match in zip(names, found)]
    return cells
