"""Taking the wanted numbers, and their times, out of one file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns.numbers import widened
from imdac.reading import time_columns
from imdac.reading.aggregation import Aggregation
from imdac.reading.cells import Numbers, are_censored, require_calculated
from imdac.reading.filters import Condition
from imdac.reading.header import Declared, Merged, folded
from imdac.reading.sources import open_table
from imdac.reading.table import Labelled, Table, as_text

MAX_TIMED_ROWS = 5_000_000
AUTOMATIC_ROWS = 100_000
"""Up to this many rows, dates are looked at unasked, to undo a newest-first order."""
WORDS = ("text", "date", "clock")
"""A frame keeps columns of these kinds as they are written."""


@dataclass(frozen=True)
class Request:
    """What to read, and how; `imdac.read` documents the fields."""

    columns: list[str]
    covariates: list[str]
    where: list[Condition]
    missing: frozenset[str]
    time: str | None = None
    log_returns: bool = False
    aggregation: Aggregation | None = None
    censored: bool | str = False
    keep_codes: bool = False
    date_order: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    every_column: bool = False  # for many fits: read each column of numbers, and let one fail alone
    by: str | None = None  # or the column that names each row's group
    as_frame: bool = False  # let a column hold text or dates, and by default read them all

    @property
    def needs_time(self) -> bool:
        """Whether the rows must be put in time order."""
        return bool(self.time or self.aggregation or self.log_returns)


@dataclass
class Piece:
    """A run of one file's rows. `values` (rows, columns + covariates) has NaN for what is missing."""

    rows: Array
    values: Array
    times: list[str] | None
    column: str
    time_column: str
    groups: list[str] | None = None
    texts: dict[int, list[str]] = field(default_factory=dict)  # a frame's columns that are not numbers, by their place
    # These come with a file's last piece.
    skipped: Counter[str] = field(default_factory=Counter)
    doubts: list[str] = field(default_factory=list)
    censored: dict[int, dict[str, list[float]]] = field(default_factory=dict)  # by place and sign: cells such as <0.5
    declared: dict[int, Declared] = field(default_factory=dict)  # by place; that of the time's column is at -1
    unread_time: str | None = None  # why a column that looks like time gave none
    offered: list[str] = field(default_factory=list)  # some of the cells that `where` looked at
    faults: dict[str, str | None] = field(default_factory=dict)  # for each column of values, why it cannot be read


def _numeric_columns(table: Table, request: Request) -> list[int]:
    header, timing = table.header, time_columns.find(table, request.time, [])
    others = {*header.labels, *([header.find(request.by)] if request.by else [])}
    numeric = [
        j
        for j, kind in enumerate(header.kinds)
        if j not in others and (kind == "number" or (request.censored and are_censored(table, j, request.missing)))
    ]
    if timing and (request.time or len(numeric) > 1 or time_columns.lookalike(table, [])):
        numeric = [j for j in numeric if j not in timing.columns]
    if len(numeric) > 1 and header.row is not None and not header.names[0] and numeric[0] == 0:
        numeric = numeric[1:]  # the unnamed row index that pandas and R write
    numeric = numeric or [j for j, kind in enumerate(header.kinds) if kind == "truth"]
    if not numeric and len(header.names) - len(header.labels) > 1:
        raise InputError(f"No column holds numbers. The columns are: {header.listing()}.")
    if len(numeric) > 1 and not request.every_column:
        hint = " If the commas are decimal marks, pass --decimal ," * (header.row is None and len(header.names) == 2)
        raise InputError(f"Several columns hold numbers: {header.listing(numeric)}. Choose one with --column.{hint}")
    return numeric or [0]


def folder_labels(path: str) -> dict[str, str]:
    """Return the columns that partition folders such as site=north stand for."""
    pairs = (part.partition("=") for part in Path(path).parts[:-1])
    return {
        unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, is_pair, value in pairs
        if is_pair
    }


def pieces(path: str, request: Request, labels: dict[str, str]) -> Iterator[Piece]:
    """Yield a file's rows in bounded pieces. `labels` are further columns, the same in every row."""
    asked = [*request.columns, *request.covariates, *(each.column for each in request.where), request.time, request.by]
    names = [name for name in asked if name and folded(name) not in map(folded, labels)]
    with open_table(path, names, request) as opened:
        table: Table = Labelled(opened, labels) if labels else opened
        header, numbers = table.header, Numbers(table, request.decimal, request.missing, request.censored)
        chosen = [header.find(name) for name in request.columns]
        chosen = chosen or (list(range(len(header.names))) if request.as_frame else _numeric_columns(table, request))
        factors = {j for j, own in header.declared.items() if own.levels is not None}
        as_words = [j for j in chosen if request.as_frame and (header.kinds[j] in WORDS or j in factors)]
        as_words = [j for j in as_words if not (request.censored and are_censored(table, j, request.missing))]
        numeric = chosen + [header.find(name) for name in request.covariates]
        timing = time_columns.find(
            table,
            request.time,
            [*chosen[: 1 if request.as_frame else None], *([] if request.time else _folders(table, opened))],
        )
        timed, grouped = timing.columns if timing else [], [header.find(request.by)] if request.by else []
        filters = [(header.find(each.column), each) for each in request.where]
        label = ", ".join(f"'{header.label(j)}'" for j in chosen)
        time_label = repr(header.label(timed[0])) if timed else ""
        wanted = list(dict.fromkeys([*numeric, *timed, *grouped, *(j for j, _ in filters)]))
        observed = chosen[: 1 if request.as_frame else None]
        seen, offered, faults = 0, dict[str, None](), dict[int, str]()

        def column_of(j: int, cells: Any, rows: Array) -> Array:
            if j in as_words:
                return np.full(len(rows), np.nan)
            if (
                j in observed and table.delimiter is None and isinstance(cells, list)
            ):  # merged cells hold one observation
                cells = ["" if isinstance(cell, Merged) else cell for cell in cells]
            if request.as_frame and not isinstance(cells, list):
                cells = widened(cells)
            try:
                return numbers(j, cells, rows)
            except InputError as error:
                if not request.every_column or j not in chosen:
                    raise
                faults.setdefault(j, str(error))
                return np.full(len(rows), np.nan)

        for rows, found in table.chunks(wanted):
            cells = dict(zip(wanted, found))
            for j in {*wanted} - {*numeric} | {*as_words}:
                require_calculated(cells[j] if isinstance(cells[j], list) else [], header.label(j))
            for j, condition in filters:
                offered |= dict.fromkeys(as_text(cells[j]) if len(offered) < 20 else ())
                if condition.on_numbers:
                    keep = condition.of_numbers(numbers(j, cells[j], rows), getattr(cells[j], "dtype", None))
                else:
                    keep = condition.of_cells(as_text(cells[j]), rows, request.date_order)
                table.skipped["filtered-out"] += int((~keep).sum())
                rows = rows[keep]
                cells = {j: list(compress(c, keep)) if isinstance(c, list) else c[keep] for j, c in cells.items()}
            seen += len(rows)
            values, times = np.column_stack([column_of(j, cells[j], rows) for j in numeric]), None
            if timed and request.needs_time and seen > MAX_TIMED_ROWS:
                raise InputError(f"With times, the limit is {MAX_TIMED_ROWS:,} rows. Aggregate the file, or filter it.")
            if timing and (request.needs_time or seen <= AUTOMATIC_ROWS):
                times = timing.joined([as_text(cells[j]) for j in timed])
            texts = {place: as_text(cells[j]) for place, j in enumerate(chosen) if j in as_words}
            yield Piece(rows, values, times, label, time_label, as_text(cells[grouped[0]]) if grouped else None, texts)
        last = Piece(np.empty(0, dtype=int), np.empty((0, len(numeric))), [] if timed else None, label, time_label, [])
        last.skipped, last.doubts, last.offered = table.skipped, numbers.doubts, list(offered)[:20]
        last.censored = {place: numbers.censored[j] for place, j in enumerate(numeric) if j in numbers.censored}
        places = {**dict(enumerate(chosen)), **({-1: timed[0]} if timed else {})}
        last.declared = {place: header.declared[j] for place, j in places.items() if j in header.declared}
        last.unread_time = None if timed else time_columns.lookalike(table, numeric)
        repeats = Counter(header.names[j] for j in chosen)
        last.faults = {
            header.label(j) + f" (#{j + 1})" * (repeats[header.names[j]] > 1 and bool(header.names[j])): faults.get(j)
            for j in chosen
        }
        yield last


def _folders(table: Table, opened: Table) -> range:
    return range(len(opened.header.names), len(table.header.names))
