"""Tables that yield chosen columns a chunk at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, Protocol

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.reading.header import TYPED, Header, analyse, kind

CHUNK_CELLS = 400_000
HEAD_ROWS, FOOTER_ROWS = 400, 40
_TOTAL = re.compile(
    r"\s*((grand|sub)[ -]?)?(totals?|sum(me)?|mean|average|median|count|min(imum)?|max(imum)?|gesamt)\s*:?\s*", re.I
)


class Table(Protocol):
    """`skipped` counts, by description, the rows that were not data. `sample` holds some cells of every column."""

    header: Header
    delimiter: str | None
    skipped: Counter[str]
    sample: list[list[str]]

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        """Yield row numbers, and for each column a list of cells or an array of floats."""


class RowTable:
    """A table made from rows of text, with titles, blank rows, repeated headers and footers set aside."""

    def __init__(self, rows: Iterator[list[str]], wanted: list[str], delimiter: str | None) -> None:
        head = list(islice(rows, HEAD_ROWS))
        self.header, self.delimiter = analyse(head, wanted), delimiter
        self.sample = head[self.header.start :]
        self._rows = chain(self.sample, rows)
        self.skipped = Counter({"title or header": max(0, self.header.start - 1)})
        # A word such as "mean" marks a totals row only if it is not an ordinary value of the first column.
        self._labels = sum(bool(row and _TOTAL.fullmatch(row[0])) for row in self.sample[:-FOOTER_ROWS]) < 3

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        size, first = max(1000, CHUNK_CELLS // (3 + len(self.header.names))), self.header.start + 1
        rows = list(islice(self._rows, size + FOOTER_ROWS))
        while rows:
            following = list(islice(self._rows, size))
            if following:
                rows, following = rows[:-FOOTER_ROWS], rows[-FOOTER_ROWS:] + following
            else:
                self._strip_footer(rows)
            numbers, kept = self._data_rows(rows, first)
            yield numbers, [[row[j] for row in kept] for j in columns]
            first, rows = first + len(rows), following

    def _is_footer(self, row: list[str]) -> bool:
        kinds, written = self.header.kinds, [cell for cell in row if cell.strip()]
        if (self._labels and _TOTAL.fullmatch(written[0])) or row[0].startswith("# "):
            return True
        found = [kind(cell) for cell in row]
        if kinds[0] in TYPED and found[0] == "text":
            return len(kinds) > 1 or not re.match(r"\s*[-+.]?\d\S*\s*$", row[0])  # "12.3x" is a mistyped value
        return "text" in found and len(written) == 1 and len(kinds) > 1 and not any(own in TYPED for own in found)

    def _strip_footer(self, rows: list[list[str]]) -> None:
        for _ in range(min(FOOTER_ROWS, len(rows))):
            written = any(cell.strip("\x1a\0 \t") for cell in rows[-1])
            if written and not self._is_footer(rows[-1]):
                break
            self.skipped["footer"] += written
            rows.pop()

    def _data_rows(self, rows: list[list[str]], first: int) -> tuple[Array, list[list[str]]]:
        width, numbers = len(self.header.names), np.arange(first, first + len(rows))
        if set(map(len, rows)) == {width}:
            text = "\n".join([row[0] for row in rows])
            if not re.search(r"(?m)^(?:[^-+.\d]|$)", text) and self.header.row not in rows:
                return numbers, rows
        kept = []
        for index, row in enumerate(rows):
            if not "".join(row).strip():
                if width == 1:  # in a single column, a blank row is a missing value
                    rows[index] = [""]
                    kept.append(index)
                self.skipped["blank"] += width > 1
            elif row == self.header.row or row[0].startswith("# "):
                self.skipped["repeated header or comment"] += 1
            elif self._labels and _TOTAL.fullmatch(row[0]):
                raise InputError(f"Row {first + index} is a total ({row[0]!r}) in the midst of the data. Remove it.")
            elif "".join(row[width:]).strip():
                raise InputError(
                    f"Row {first + index} has {len(row)} cells, and the table has {width} columns. Quote values that "
                    "hold the delimiter, or set --delimiter or --decimal."
                )
            else:
                row.extend([""] * (width - len(row)))
                kept.append(index)
        return numbers[kept], [rows[index] for index in kept]
