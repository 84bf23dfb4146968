"""Taking the wanted numbers, and their times, out of one file."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations import dates, numbers
from imdac.reading.header import folded
from imdac.reading.sources import as_text, open_table
from imdac.reading.table import Table

MAX_TIMED_ROWS = 5_000_000
AUTOMATIC_ROWS = 100_000
"""Up to this many rows, dates are looked at unasked, to undo a newest-first order."""


@dataclass(frozen=True)
class Request:
    """What to read, and how; `imdac.read` documents the fields."""

    columns: list[str]
    covariates: list[str]
    time: str | None
    needs_time: bool
    where: dict[str, str]
    missing: frozenset[str]
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


@dataclass
class Piece:
    """A run of one file's rows. `values` (rows, columns + covariates) has NaN for what is missing."""

    rows: Array
    values: Array
    times: list[str] | None
    column: str
    time_column: str
    skipped: Counter[str] = field(default_factory=Counter)


def _value_column(table: Table, time: int | None) -> int:
    header = table.header
    numeric = [j for j, kind in enumerate(header.kinds) if kind == "number" and j != time]
    if len(numeric) > 1 and header.row is not None and not header.names[0] and numeric[0] == 0:
        numeric = numeric[1:]  # the unnamed row index that pandas and R write
    if len(numeric) == 1 or len(header.names) == 1:
        return numeric[0] if numeric else 0
    if not numeric:
        raise InputError(f"No column holds numbers. The columns are: {header.listing()}.")
    hint = " If the commas are decimal marks, pass --decimal ," * (header.row is None and len(header.names) == 2)
    raise InputError(f"Several columns hold numbers: {header.listing(numeric)}. Choose one with --column.{hint}")


def _date_column(table: Table) -> int | None:
    """Return the first column of dates or, failing that, of numbers under a name that says they are times."""
    header = table.header
    timely = re.compile(r"(.*[ _])?(date|datum|datetime|timestamp)([ _].*)?|time|day|year")
    named = [j for j, name in enumerate(header.names) if header.kinds[j] == "number" and timely.fullmatch(folded(name))]
    return next(iter([j for j, kind in enumerate(header.kinds) if kind == "date"] + named[: len(named) == 1]), None)


def _same(cells: list[str], wanted: str) -> Array:
    value = numbers.number(wanted, ".")
    hits = {
        c for c in set(cells) if folded(c) == folded(wanted) or (value is not None and numbers.number(c, ".") == value)
    }
    return np.array([cell in hits for cell in cells], dtype=bool)


def pieces(path: str, request: Request) -> Iterator[Piece]:
    """Yield a file's rows in bounded pieces; the last one counts the rows that were set aside."""
    names = [*request.columns, *request.covariates, *request.where, *filter(None, [request.time])]
    with open_table(path, names, request) as table:
        header = table.header
        time = header.find(request.time) if request.time else _date_column(table)
        chosen = [header.find(name) for name in request.columns] or [_value_column(table, time)]
        label = ", ".join(f"'{header.label(j)}'" for j in chosen)
        time = None if time in chosen and not request.time else time
        numeric = chosen + [header.find(name) for name in request.covariates]
        filters = {header.find(name): value for name, value in request.where.items()}
        clock = [] if time is None else [j for j in (time + 1,) if header.kinds[j : j + 1] == ["clock"]]
        timed = [] if time is None else [time, *clock]
        time_label = "" if time is None else repr(header.label(time))
        marks: dict[int, str] = {}
        seen, offered = 0, dict[str, None]()

        for rows, cells in table.chunks([*numeric, *filters, *timed]):
            if filters:
                texts = [as_text(column) for column in cells[len(numeric) : len(numeric) + len(filters)]]
                keep = np.all([_same(column, value) for column, value in zip(texts, filters.values())], axis=0)
                offered |= dict.fromkeys(map(", ".join, zip(*texts)) if len(offered) < 20 else ())
                table.skipped["filtered-out"] += int((~keep).sum())
                rows, cells = rows[keep], [list(compress(c, keep)) if isinstance(c, list) else c[keep] for c in cells]
            seen += len(rows)
            values = np.column_stack(
                [_numbers(table, j, column, rows, marks, request) for j, column in zip(numeric, cells)]
            )
            times = None
            if timed and request.needs_time and seen > MAX_TIMED_ROWS:
                raise InputError(f"With times, the limit is {MAX_TIMED_ROWS:,} rows. Aggregate the file, or filter it.")
            if timed and (request.needs_time or seen <= AUTOMATIC_ROWS):
                times = as_text(cells[-len(timed)])
                if clock:  # a spreadsheet's date may bring a midnight of its own
                    pairs = zip(times, as_text(cells[-1]))
                    times = [day and f"{day.removesuffix(' 00:00:00')} {hour}".strip() for day, hour in pairs]
            yield Piece(rows, values, times, label, time_label)
        if filters and not seen:
            raise InputError(f"No row matches --where. The values there include: {'; '.join(list(offered)[:20])}.")
        empty = np.empty((0, len(numeric)))
        yield Piece(np.empty(0, dtype=int), empty, [] if timed else None, label, time_label, table.skipped)


def _numbers(table: Table, column: int, cells: Any, rows: Array, marks: dict[int, str], request: Request) -> Array:
    name = table.header.label(column)
    if isinstance(cells, list):
        if column not in marks and (request.decimal or any("," in cell or "." in cell.strip(". ") for cell in cells)):
            neighbours = (cell for row in table.sample for cell in row if not dates.is_date(cell))
            marks[column] = request.decimal or numbers.decimal_mark(cells, neighbours, table.delimiter)
        values, unreadable = numbers.parse(cells, marks.get(column, "."), request.missing)
        if unreadable:
            cell = cells[unreadable[0]].strip()[:60]
            remedy = (
                "Set --decimal, or mend it."
                if numbers.is_number(cell)
                else f"If it means missing, pass --missing {cell!r}."
            )
            raise InputError(f"Row {rows[unreadable[0]]} of column {name!r} is non-numeric: {cell!r}. {remedy}")
    else:
        values = numbers.without_codes(cells, request.missing)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"Row {rows[infinite.argmax()]} of column {name!r} is infinite; --missing={values[infinite][0]} drops it."
        )
    return values
