"""Where a table ends, when another follows it in the same file."""

import re
from collections import Counter
from collections.abc import Iterator

from emulators.errors import InputError
from imdac.columns import dates
from imdac.reading.header import MAX_COLUMNS, TYPED, Header, is_blank, kind

SECOND_TABLE = "rows of a second table"
LONGEST_BREAK = 200
"""Rows that are held while it is unknown whether they end the table."""
TOTAL = re.compile(
    r"\s*((grand|sub)[ -]?)?(totals?|sum(me)?|mean|average|median|count|min(imum)?|max(imum)?|gesamt)\s*:?\s*", re.I
)
Row = list[str]


def _lone(row: Row) -> bool:
    return not is_blank(row) and is_blank(row[1:])


def _pattern(cell: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell.strip()))


class Boundary:
    """Judges each break in a table: a run of blank rows, titles and headers. `head` holds the table's first rows."""

    def __init__(self, header: Header, head: list[Row], skipped: Counter[str]) -> None:
        self.header, self.skipped, self.width = header, skipped, len(header.names)
        self.titles, body = head[: header.start], head[header.start :]
        self.spaced = sum(map(is_blank, body)) > max(len(body) / 5, 2)  # then a blank row means nothing
        data = [row for row in body if not is_blank(row[1:]) and row != header.row][:20]
        self.keys, self.lengths = [row[0] for row in data], {len(row) for row in data}
        self.typed = [j for j, own in enumerate(header.kinds) if own in TYPED][:50]
        last = next((row for row in reversed(self.titles) if not is_blank(row)), [])
        self.sections = header.kinds[0] == "text" and _lone(last) and last is not header.row

    def rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Yield the first table's rows, and count those of any others."""
        held, header, broken = list[Row](), self.header.row, False
        for row in rows:
            if len(row) > MAX_COLUMNS:
                raise InputError(f"A row has {len(row):,} cells, and the limit is {MAX_COLUMNS:,}.")
            if self.width == 1 or (not held and len(row) > 1 and row[1] and row != header):
                yield row
                continue
            breaks = row == header or (is_blank(row) and not self.spaced)
            if (breaks or is_blank(row[1:]) or (broken and self._is_header(row))) and len(held) < LONGEST_BREAK:
                held.append(row)
                broken |= breaks
                continue
            if broken and not TOTAL.fullmatch(row[0] if row else "") and self._ends(held, row):
                first = next(index for index, each in enumerate(held) if is_blank(each) or each == header)
                yield from (each for each in held[:first] if not self._is_title(each))
                self.skipped[SECOND_TABLE] += 1 + sum(not is_blank(each) for each in rows)
                return
            for each in held:  # a page's title is one more repeat of the header
                yield header if header and not is_blank(each) and each in self.titles and not self.sections else each
            yield row
            held, broken = [], False
        yield from held

    def _is_header(self, row: Row) -> bool:
        names = self.header.row
        if names and names[0].strip() and row[0] == names[0]:
            return True
        found = [kind(row[j]) for j in self.typed if j < len(row)]
        return not any(own in TYPED for own in found) and ("text" in found or not found)

    def _is_title(self, row: Row) -> bool:
        """Whether a row that holds only its first cell is a title, and not a label whose values are missing."""
        if not _lone(row) or row in self.titles or row[0].startswith("# ") or kind(row[0]) != "text":
            return False
        like_a_label = "9" in _pattern(row[0]) and _pattern(row[0]) in map(_pattern, self.keys)
        return not self.sections and (len(row) < self.width or not like_a_label)

    def _ends(self, held: list[Row], row: Row) -> bool:
        """Whether the data row after a break belongs to another table."""
        others = [each for each in held if each not in self.titles and not is_blank(each) and each[0][:2] != "# "]
        if any(self._is_title(each) or not _lone(each) for each in others):
            return True
        if not is_blank(row[self.width :]) or (len(self.lengths) == 1 and len(row) < min(self.lengths)):
            return True
        if not row or kind(row[0]) == "missing":
            return False
        grains = set(map(dates.grain, self.keys))
        if len(grains) == 1 and None not in grains:
            starts_again = row[0] == self.keys[0] and self.header.row not in held and "text" not in self.header.kinds
            return dates.grain(row[0]) not in grains or starts_again
        return kind(row[0]) not in map(kind, self.keys)
