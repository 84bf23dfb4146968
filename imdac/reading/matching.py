"""Matching a header to its cells, where a text file has more of one than of the other."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from emulators.errors import InputError
from imdac.reading.header import Header, folded, is_blank, kind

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
