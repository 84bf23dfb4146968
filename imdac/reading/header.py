"""Finding a table's header and its first row of data, and matching names to columns."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

from emulators.errors import InputError, nearest
from imdac.columns import dates, numbers, periods

MAX_COLUMNS = 20_000
TYPED = ("number", "date", "clock", "truth")
FEWEST_ROWS = {True: 4, False: 12}
"""Rows of numbers between blank ones are a table, and not notes, if there are this many; by whether a name is above."""


def kind(cell: str) -> str:
    """Classify a cell as "missing", "number", "date", "clock", "truth" or "text"."""
    if numbers.is_missing(cell):
        return "missing"
    # A censored value, or a spreadsheet's error, is data even though it cannot be read.
    if numbers.is_number(cell) or re.match(r"\s*([<>]=?\s*\.?\d|#[A-Z/0]+[!?]$)", cell):
        return "number"
    if re.match(r"\s*(U|UJ|ND|BDL) ?<\s*\.?\d", cell):  # any other letters may be a name, as in "PM<10"
        return "number"
    if cell.strip().casefold() in ("true", "false"):
        return "truth"
    return "date" if dates.is_date(cell) else "clock" if dates.is_clock(cell) else "text"


def folded(name: str) -> str:
    """Return a name without the differences that a person would not notice."""
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # as an ASCII locale hands it over
    return " ".join(unicodedata.normalize("NFKC", numbers.tidy(name)).casefold().split())


class Declared(NamedTuple):
    """What a file with types says of a column, beyond its cells: a factor's levels in order, or its times' zone."""

    levels: list[str] | None = None
    zone: str | None = None


@dataclass(frozen=True)
class Header:
    """Each column's name, its other spellings in a header of several rows, and the kind of its cells."""

    names: list[str]
    aliases: list[set[str]]
    kinds: list[str]
    start: int = 0  # the number of rows above the data
    row: list[str] | None = None  # the main header row, as written
    labels: frozenset[int] = frozenset()  # a stored index, or partition folders: never taken for the values unasked
    declared: dict[int, Declared] = field(default_factory=dict)

    def listing(self, columns: list[int] | None = None) -> str:
        """List columns for a message."""
        columns = list(range(len(self.names))) if columns is None else columns
        shown = [f"{self.names[j][:80]!r} (#{j + 1})" if self.names[j] else f"#{j + 1}" for j in columns[:40]]
        return ", ".join(shown) + f", and {len(columns) - 40} more" * (len(columns) > 40)

    def label(self, column: int) -> str:
        """Name a column."""
        return self.names[column] or f"#{column + 1}"

    def find(self, name: str) -> int:
        """Return the column with this name, in any letter case, or at this position ("#3")."""
        found = [j for j, own in enumerate(self.names) if own == name]
        found = found or [j for j, aliases in enumerate(self.aliases) if folded(name) in aliases]
        if not found and re.fullmatch(r"#?\d{1,6}", name) and 0 < int(name.lstrip("#")) <= len(self.names):
            found = [int(name.lstrip("#")) - 1]
        if not found:
            raise InputError(f"Unknown column {name!r}.{nearest(name, self.names)} The columns are: {self.listing()}.")
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns are called {name!r}: {self.listing(found)}. "
                f"Choose by position, such as --column '#{found[0] + 1}'."
            )
        return found[0]


def named(wanted: list[str]) -> set[str]:
    """Return the wanted columns that are given by name, and not by position."""
    return {folded(name) for name in wanted if not re.fullmatch(r"#\d+", name)}


def is_blank(row: list[str]) -> bool:
    """Whether nothing is written in a row."""
    return not "".join(row).strip()


def first_table(rows: list[list[str]], wanted: list[str]) -> list[list[str]]:
    """Cut a file's first rows at the first blank one after a table, so that a second table cannot mislead."""
    if max(map(len, rows), default=0) < 2 or not any(map(is_blank, rows)):
        return rows
    names, end = named(wanted), 0
    header = next((index for index, row in enumerate(rows[:60]) if names and names <= {*map(folded, row)}), None)
    for _, group in groupby(rows, is_blank):
        end += len(run := list(group))
        count = sum(any(map(numbers.is_number, row[1:50] or row)) for row in run)
        if end > (header or 0) and count >= max(FEWEST_ROWS[header is not None], 0.65 * len(run)):
            return rows[:end]
    return rows


def analyse(rows: list[list[str]], wanted: list[str]) -> Header:
    """Work out the header from a table's first rows."""
    filled = [row for row in rows if any(cell.strip() for cell in row) and not row[0].startswith("#")]
    if not filled:
        raise InputError("The file is empty.")
    body = filled[len(filled) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    sample = body[:: 1 + len(body) // max(3, min(40, 4000 // width))]
    kinds = [column_kind([row[j] for row in sample if j < len(row)]) for j in range(width)]
    start = _first_data_row(rows, kinds, named(wanted))
    start += _names_are_numbers(rows, start, kinds, named(wanted))

    above = [row for row in rows[:start] if any(cell.strip() for cell in row)]
    if not above:
        return Header([""] * width, [set() for _ in kinds], kinds, start)
    main = max(above if width > 1 else above[::-1], key=partial(_fullness, width))
    width = max([width, *(j + 1 for j, cell in enumerate(main) if cell.strip())])
    tiers = [row for row in above if width == 1 or row is main or any(cell.strip() for cell in row[1:])]
    columns = [[numbers.tidy(row[j]) if j < len(row) else "" for row in (main, *tiers)] for j in range(width)]
    aliases = [
        {*map(folded, cells), folded(" ".join(cells[1:])), folded(cells[0].lstrip("#"))} - {""} for cells in columns
    ]
    names = [cells[0] or " ".join(cells).strip() for cells in columns]
    return Header(names, aliases, kinds + ["missing"] * (width - len(kinds)), start, main)


class Merged(numbers.Stored):
    """A cell that only repeats the one that it is merged with."""

    @classmethod
    def like(cls, cell: str) -> "Merged":
        """Return the repeat of a cell."""
        return cls(cell, numbers.stored_value(cell))


def _fullness(width: int, row: list[str]) -> tuple[int, bool]:
    return min(width, sum(map(_is_written, row))), len(row) >= width


def _is_written(cell: str) -> bool:
    return bool(cell.strip()) and not isinstance(cell, Merged)


def _names_are_numbers(rows: list[list[str]], index: int, kinds: list[str], wanted: set[str]) -> bool:
    """Whether what seems the first row of data is a header of years, dates or serial numbers."""
    if index >= len(rows):
        return False
    row, below = [numbers.tidy(cell) for cell in rows[index]], rows[index + 1 : index + 30]
    above = [each for each in rows[:index] if sum(map(_is_written, each)) >= max(len(kinds) - 1, min(len(kinds), 2))]
    columns = [j for j, own in enumerate(kinds[: len(row)]) if own == "number" and row[j]]
    cells = [row[j] for j in columns]
    under = [numbers.tidy(each[j]) for each in below for j in columns[:50] if j < len(each) and each[j].strip()]
    if not cells or not under:
        return False
    no_positions = {name for name in wanted if not (name.isdecimal() and 0 < int(name) <= len(kinds))}
    if no_positions & ({*map(folded, cells)} - {folded(cell) for each in rows[:index] for cell in each}):
        return True
    if all(kind(cell) == "date" for cell in cells):
        return True
    if not all(re.fullmatch(r"\d{1,9}", cell) for cell in cells):
        return False
    steps = {int(second) - int(first) for first, second in pairwise(cells)}
    fractions = sum(not cell.lstrip("-").isdecimal() for cell in under) > 0.8 * len(under)
    if all(map(periods.YEAR.fullmatch, cells)) and sum(bool(periods.YEAR.fullmatch(c)) for c in under) < len(under) / 4:
        in_order = bool(steps) and (all(0 < step <= 10 for step in steps) or all(-10 <= step < 0 for step in steps))
        return (in_order and (fractions or not above or len(cells) > 2)) or (fractions and not above and not steps)
    return not above and fractions and len(cells) > 2 and min(steps) > 0


def column_kind(cells: list[str]) -> str:
    """Return the commonest kind among the cells that are not missing."""
    counts = Counter(kind(cell) for cell in cells)
    del counts["missing"]
    return counts.most_common(1)[0][0] if counts else "missing"


def _first_data_row(rows: list[list[str]], kinds: list[str], wanted: set[str]) -> int:
    typed = [j for j, own in enumerate(kinds) if own in TYPED] or [j for j, own in enumerate(kinds) if own == "missing"]
    if not typed:
        return next(i for i, row in enumerate(rows) if any(cell.strip() for cell in row)) + 1

    def seen(row: list[str]) -> list[str]:
        return [kind(row[j]) if j < len(row) and row[j].strip() else "blank" for j in typed[:50]]

    def is_data(row: list[str]) -> bool:
        found = seen(row)
        if not row or row[0].startswith("# ") or found[0] == "text":
            return False
        if row[0] == "" and row[1:] == [str(j) for j in range(len(row) - 1)] and len(row) > 1:  # pandas' own names
            return False
        values = sum(own in TYPED for own in found)
        return values >= max(1, found.count("text")) or ("missing" in found and "text" not in found)

    # Notes above a header can look like data ("Latitude, 36.03"), so look for the header first.
    floor = 0
    for index, row in enumerate(rows[:60]):
        wholly_named = len(row) >= len(kinds) > 1 and all(kind(cell) == "text" for cell in row[: len(kinds)])
        wholly_named = wholly_named and any(map(is_data, rows[index + 1 :]))  # or else it is a footer
        if wholly_named or (wanted and wanted <= {folded(cell) for cell in row} and not is_data(row)):
            floor = index + 1
            break
    return next((index for index in range(floor, len(rows)) if is_data(rows[index])), max(floor, 1))
