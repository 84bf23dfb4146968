"""Tables that yield chosen columns a chunk at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise, takewhile
from typing import Any, Protocol

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import numbers
from imdac.reading.boundaries import TOTAL, Boundary
from imdac.reading.header import MAX_COLUMNS, TYPED, Header, analyse, first_table, folded, is_blank, kind

CHUNK_CELLS = 400_000
HEAD_ROWS, FOOTER_ROWS = 400, 40
_NOTE = re.compile(r"\s*((foot)?notes?|sources?|quelle|copyright|last updated?|data extracted)\b|\s*(©|\*+ )", re.I)


class Table(Protocol):
    """`skipped` counts, by description, the rows that were not data. `sample` holds some cells of every column."""

    header: Header
    delimiter: str | None
    skipped: Counter[str]
    sample: list[list[str]]

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        """Yield row numbers, and for each column a list of cells or an array of numbers."""


class RowTable:
    """A table made from rows of text, with titles, blank rows, repeated headers and footers set aside."""

    def __init__(self, rows: Iterator[list[str]], wanted: list[str], delimiter: str | None) -> None:
        head = []
        for row in islice(rows, HEAD_ROWS):
            if len(row) > MAX_COLUMNS:
                raise InputError(
                    f"The file has {len(row):,} columns, and the limit is {MAX_COLUMNS:,}. Put observations in rows."
                )
            head.append(row)
        first = first_table(head, wanted)
        self.header, self.delimiter = analyse(first, wanted), delimiter
        if delimiter is not None:
            self.header = matched(self.header, first[self.header.start :], delimiter, wanted)
        self.sample = first[self.header.start :]
        self.skipped = Counter({"title or header": max(0, self.header.start - 1)})
        self._rows = Boundary(self.header, first, self.skipped).rows(chain(head[self.header.start :], rows))
        # A word such as "mean" marks a totals row only if it is not an ordinary value of the first column.
        self._labels = sum(bool(row and TOTAL.fullmatch(row[0])) for row in self.sample[:-FOOTER_ROWS]) < 3
        self._noted_labels = any(row and _NOTE.match(row[0]) for row in self.sample[:2])
        self._strip_footer(self.sample)

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        size, first = max(1000, CHUNK_CELLS // (3 + len(self.header.names))), self.header.start + 1
        rows = list(islice(self._rows, size + FOOTER_ROWS))
        while rows:
            following = list(islice(self._rows, size))
            if following:
                rows, following = rows[:-FOOTER_ROWS], rows[-FOOTER_ROWS:] + following
            else:
                self.skipped["footer"] += self._strip_footer(rows)
            places, kept = self._data_rows(rows, first)
            yield places, [[row[j] for row in kept] for j in columns]
            first, rows = first + len(rows), following

    def _is_footer(self, row: list[str], apart: bool) -> bool:
        """`apart` says that a blank row lies between this one and the last with a value."""
        kinds, written = self.header.kinds, [cell for cell in row if cell.strip()]
        if (self._labels and TOTAL.fullmatch(written[0])) or row[0].startswith("# "):
            return True
        found = [kind(cell) for cell in row]
        if kinds[0] in TYPED and found[0] == "text":
            return len(kinds) > 1 or not re.match(r"\s*[-+.]?\d\S*\s*$", row[0])  # "12.3x" is a mistyped value
        if len(kinds) == 1 or "text" not in found:
            return False
        if any(own in TYPED for own in found):  # "Source: a survey, 2021"
            return bool(_NOTE.match(row[0])) and (":" in row[0] or apart) and not self._noted_labels
        prose = any(" " in cell.strip() for cell, own in zip(row, kinds) if own in TYPED) or len(written) > len(kinds)
        return len(written) == 1 or prose or apart or bool(_NOTE.match(row[0]))

    def _strip_footer(self, rows: list[list[str]]) -> int:
        """Remove the last rows that are not data, and count those that were not blank."""
        count = 0
        for _ in range(min(FOOTER_ROWS, len(rows))):
            written = any(cell.strip("\x1a\0 \t") for cell in rows[-1])
            wordy = takewhile(lambda row: not any(kind(cell) in TYPED for cell in row[:50]), rows[-2:-FOOTER_ROWS:-1])
            if written and not self._is_footer(rows[-1], any(map(is_blank, wordy))):
                break
            count += written
            rows.pop()
        return count

    def _data_rows(self, rows: list[list[str]], first: int) -> tuple[Array, list[list[str]]]:
        width, places = len(self.header.names), np.arange(first, first + len(rows))
        if set(map(len, rows)) == {width}:
            text = "\n".join([row[0] for row in rows])
            if not re.search(r"(?m)^(?:[^-+.\d]|$)", text) and self.header.row not in rows:
                return places, rows
        kept = []
        for index, row in enumerate(rows):
            if is_blank(row):
                if width == 1:  # in a single column, a blank row is a missing value
                    rows[index] = [""]
                    kept.append(index)
                self.skipped["blank"] += width > 1
            elif row == self.header.row or row[0].startswith("# "):
                self.skipped["repeated header or comment"] += 1
            elif self._labels and TOTAL.fullmatch(row[0]):
                raise InputError(f"Row {first + index} is a total ({row[0]!r}) in the midst of the data. Remove it.")
            elif "".join(row[width:]).strip():
                raise InputError(
                    f"Row {first + index} has {len(row)} cells, and the table has {width} columns. Quote values that "
                    "hold the delimiter, or set --delimiter or --decimal."
                )
            elif self.delimiter == " " and len(row) < width:
                raise InputError(
                    f"Row {first + index} has {len(row)} cells, and the table has {width} columns. With only spaces "
                    "between cells, it is not certain which is missing. Write NA in its place, or save the file as CSV."
                )
            else:
                row.extend([""] * (width - len(row)))
                kept.append(index)
        return places[kept], [rows[index] for index in kept]


class Labelled:
    """A table with further columns that are the same in every row, as the names of partition folders give."""

    def __init__(self, table: Table, labels: dict[str, str]) -> None:
        header, self._table, self._width = table.header, table, len(table.header.names)
        labels = {
            name: value for name, value in labels.items() if not any(folded(name) in own for own in header.aliases)
        }
        self._values = list(labels.values())
        self.header = replace(
            header,
            names=[*header.names, *labels],
            aliases=[*header.aliases, *({folded(name)} for name in labels)],
            kinds=[*header.kinds, *["text"] * len(labels)],
            labels=header.labels | set(range(self._width, self._width + len(labels))),
        )
        self.delimiter, self.skipped, self.sample = table.delimiter, table.skipped, table.sample

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        for rows, cells in self._table.chunks([j if j < self._width else 0 for j in columns]):
            yield (
                rows,
                [
                    own if j < self._width else [self._values[j - self._width]] * len(rows)
                    for j, own in zip(columns, cells)
                ],
            )


def as_text(column: Any) -> list[str]:
    """Return a chunk's column as cells."""
    return column if isinstance(column, list) else [numbers.written(value) for value in column]


def sampled(table: Table, column: int) -> list[str]:
    """Return a column's first cells, less the missing ones."""
    rows = (row for row in table.sample if column < len(row) and row != table.header.row)
    return [row[column] for row in rows if not numbers.is_missing(row[column])]


_ROW_LABEL = re.compile(r"(.*[ _.])?(id|i|n|no\.?|nr\.?|obs|row|index|case|t|time|day|year|name|label)")
"""A first name like this may head the first cells itself, so they are not surely row names."""


def matched(header: Header, rows: list[list[str]], delimiter: str, wanted: list[str]) -> Header:
    """Return the header, with an unnamed column for R's row names. Refuse one that may be out of step."""
    rows = [row for row in rows if not is_blank(row) and row != header.row and not row[0].startswith("#")]
    if header.row is None or not rows:
        return header
    names = header.row[1:] if header.row[0] == "#" and delimiter == " " else header.row
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    filled_to_the_end = sum(bool(row[-1].strip()) for row in rows) > len(rows) / 2
    more_cells = width > len(names) and filled_to_the_end
    more_names = width < len(names) and delimiter == " "
    if not more_cells and not more_names:
        return header if names is header.row else _shifted(header, -1, width)
    if width == len(names) + 1 and _are_row_names([row[0] for row in rows], names[0]):
        return _shifted(header, 1, width)
    if wanted and all(re.fullmatch(r"#\d+", name) for name in wanted):
        return replace(header, names=[""] * width, aliases=[set()] * width, kinds=header.kinds[:width])
    raise InputError(
        f"The header has {len(names)} names and the rows have {width} cells, so it is not certain which name heads "
        "which column. Mend the header, quoting any name or cell that holds a space; or choose the column by its "
        "position, such as --column '#2'."
    )


def _are_row_names(cells: list[str], first_name: str) -> bool:
    """Whether first cells name their rows: all different, and either text or rising whole numbers."""
    if len(set(cells)) < len(cells) or _ROW_LABEL.fullmatch(folded(first_name)):
        return False
    if all(cell.strip().isdecimal() for cell in cells):
        return all(int(first) < int(second) for first, second in pairwise(cells))
    is_date = re.search("dat", folded(first_name))
    return all(kind(cell) == "text" or (kind(cell) == "date" and not is_date) for cell in cells)


def _shifted(header: Header, by: int, width: int) -> Header:
    """Move the names one column to the right (1), past row names, or to the left (-1), over a comment mark."""
    names, aliases = (
        (["", *header.names], [set(), *header.aliases]) if by > 0 else (header.names[1:], header.aliases[1:])
    )
    labels = frozenset({0} if by > 0 else ())
    return replace(header, names=names[:width], aliases=aliases[:width], kinds=header.kinds[:width], labels=labels)
