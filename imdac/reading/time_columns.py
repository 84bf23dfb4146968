"""Finding the columns that hold a table's time, and any that only look as if they did."""

import re
import unicodedata
from functools import lru_cache
from itertools import pairwise, takewhile
from typing import NamedTuple

from imdac.columns import dates, numbers, periods
from imdac.reading.header import folded
from imdac.reading.table import Table, sampled

_SURELY = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)([ _].*)?|time|day|year")
_PERHAPS = re.compile(
    r"(.*[ _])?(period|periode|month|monat|quarter|qtr|week|year|jahr|time|day|fecha|yyyymm|ym)s?([ _].*)?"
)
_PARTS = {"month": "M", "period": "M", "quarter": "Q", "qtr": "Q", "week": "W"}
"""Columns that can divide the one called year, and the letter that a bare number in each stands for."""
_SHORT_NAMES = {
    "year": ("yy", "yyyy", "yr", "jahr", "jjjj"),
    "month": ("mm", "mo", "mon", "mth", "monat"),
    "day": ("dd", "dy", "da", "tag", "tt"),
    "hour": ("hh", "hr", "hh24", "stunde"),
    "minute": ("mm", "mn", "min", "mi"),
}
"""Short names count only in this order, side by side: alone, mm is as likely to be rainfall."""
_TRANSLATIONS = {
    "year": "jahr annee an ano anio anno jaar ar aar rok vuosi",
    "month": "monat mois mes mese maand manad maned miesiac mesic kuukausi",
    "day": "tag jour dia giorno dag dzien den paiva",
    "hour": "stunde heure hora ora uur timme godzina hodina tunti",
    "minute": "minuto minuut minut minuta minuutti",
}
"""With no accents. They count in any order, if both a year and a month are among the columns."""
_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari styczen",
    "february februar fevrier febrero fevereiro febbraio februari luty",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec",
    "april avril abril aprile kwiecien",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno czerwiec",
    "july juli juillet julio julho luglio lipiec",
    "august aout agosto augustus augusti sierpien",
    "september septembre septiembre setiembre setembro settembre wrzesien",
    "october oktober octobre octubre outubro ottobre pazdziernik",
    "november novembre noviembre novembro listopad",
    "december dezember decembre diciembre dezembro dicembre desember grudzien",
)


class TimeColumns(NamedTuple):
    """The columns that make up each row's time; `letter` is that of the second, if it divides a year."""

    columns: list[int]
    letter: str = ""

    def joined(self, cells: list[list[str]]) -> list[str]:
        """Return each row's time, as one text."""
        if self.letter:
            years, parts, *finer = cells
            parts = list(map(_month_number, parts)) if self.letter == "M" else parts
            return [self._period(*map(numbers.tidy, each)) for each in zip(years, parts, *finer)]
        if len(cells) == 2:  # a spreadsheet's date may bring a midnight of its own
            return [day and f"{day.removesuffix(' 00:00:00')} {hour}".strip() for day, hour in zip(*cells)]
        return cells[0]

    def _period(self, year: str, part: str, day: str = "", hour: str = "", minute: str = "") -> str:
        if not year or not part:
            return ""
        if day:
            compact = f"{year:0>2}{part:0>2}{day:0>2}"  # a two-digit year is then not taken for a day
            hour, minute = (hour[:-2], hour[-2:]) if len(hour) > 2 and hour.isdecimal() else (hour, minute)
            clock = f" {hour}" if ":" in hour else f" {hour}:{minute:0>2}" * bool(hour)
            return (compact if part.isdecimal() else f"{day} {part} {year}") + clock
        return f"{year} {self.letter * part.isdecimal()}{part}"


def _unaccented(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


@lru_cache(maxsize=1000)
def _month_number(cell: str) -> str:
    """Return the number of a month that a cell names or abbreviates, in any of those languages; or else the cell."""
    start = _unaccented(folded(cell)).rstrip(".")
    found = [number for number, names in enumerate(_MONTH_NAMES, 1) if f" {start}" in f" {names}"]
    return str(found[0]) if len(start) >= 3 and len(found) == 1 else cell


def find(table: Table, name: str | None, values: list[int]) -> TimeColumns | None:
    """Return the named column, or else the likeliest that is not among the `values`, with those that complete it."""
    header = table.header
    names = _spelled_out([folded(each).lstrip("#") for each in header.names])
    first = header.find(name) if name else next((j for j in _candidates(table, names) if j not in values), None)
    if first is None:
        return None
    if header.kinds[first + 1 : first + 2] == ["clock"]:
        return TimeColumns([first, first + 1])
    part = next((part for part in _PARTS if part in names and names.index(part) not in values), None)
    if names[first] != "year" or part is None:
        return TimeColumns([first])
    finer = list(takewhile(names.__contains__, ("day", "hour", "minute"))) if part == "month" else []
    return TimeColumns([first, *map(names.index, [part, *finer])], _PARTS[part])


def _spelled_out(names: list[str]) -> list[str]:
    """Give their full names to columns such as YY MM DD hh, or Dia Mes Año."""
    english = {word: part for part, words in _TRANSLATIONS.items() for word in words.split() if part not in names}
    if {"year", "month"} <= set(translated := [english.get(_unaccented(name), name) for name in names]):
        names = translated
    for start in range(min(len(names), 50)):
        fits = (name in (full, *short) for name, (full, short) in zip(names[start:], _SHORT_NAMES.items()))
        if (count := len(list(takewhile(bool, fits)))) > 1:
            return [*names[:start], *list(_SHORT_NAMES)[:count], *names[start + count :]]
    return names


def _candidates(table: Table, names: list[str]) -> list[int]:
    header = table.header
    numeric = [j for j, kind in enumerate(header.kinds) if kind == "number"]
    sure = [j for j in numeric if _SURELY.fullmatch(names[j])]
    if "year" in names and any(part in names for part in _PARTS):
        sure = [names.index("year")]
    found = [j for j, kind in enumerate(header.kinds) if kind == "date"] + sure[: len(sure) == 1]
    return found or [j for j in range(min(len(names), 50)) if _runs_like_time(table, j, names[j])]


def _runs_like_time(table: Table, column: int, name: str) -> bool:
    """Whether a column holds dates that no one cell shows to be dates, or counts up or down under a timely name."""
    cells = [numbers.tidy(cell) for cell in sampled(table, column)[:60]]
    if len(set(cells)) < 3 or table.header.kinds[column] not in ("number", "text"):
        return False
    plain = all(map(str.isdecimal, cells))  # such as 200101, which may be a count
    if not plain and dates.are_dates(cells):
        return True
    values = [value for cell in cells if (value := numbers.number(cell, ".")) is not None]
    steady = len(values) == len(cells) and (
        all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))
    )
    dated = len({*map(len, cells)}) == 1 and all(map(dates.grain, cells))
    return (steady and (dated or bool(_PERHAPS.fullmatch(name)))) or (
        dated and len(cells[0]) > 4 and bool(_PERHAPS.fullmatch(name))
    )


def lookalike(table: Table, values: list[int]) -> str | None:
    """Describe a column that seems to hold times, by its name or by the years in it."""
    for column in range(min(len(table.header.names), 50)):
        cells, name = sampled(table, column)[:60], table.header.label(column)
        years = sum(bool(re.search(rf"(?<![\d.]){periods.YEAR.pattern}(?!\d)", cell)) for cell in cells)
        by_cells = table.header.kinds[column] == "text" and years > 0.8 * len(cells)
        by_name = _SURELY.fullmatch(folded(name)) or _PERHAPS.fullmatch(folded(name))
        if column not in values and len(set(cells)) > 1 and (by_name or by_cells):
            return f"Column {name!r} looks like time, but {cells[0].strip()[:40]!r} cannot be read as a date"
    return None
