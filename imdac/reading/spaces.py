"""Cutting lines into cells where spaces part them. A blank cell, or a space in a name, would shift all that follow."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from imdac.columns import dates, numbers

_CELL = re.compile(r'"(?:[^"]|"")*"(?=\s|$)|\S+')
SAMPLE_LINES = 2000

Span = tuple[int, int]
"""Where a cell starts and stops in its line."""


def _spans(line: str) -> list[Span]:
    return [cell.span() for cell in _CELL.finditer(line)]


def _text(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _is_data(line: str) -> bool:
    return not line.startswith("#") and any(map(numbers.is_number, line.split()[:50]))


def aligned_columns(lines: list[str]) -> list[Span] | None:
    """Return the columns' spans, if the lines are padded so that each column's cells start or stop at one place."""
    lines = [line for line in lines[:SAMPLE_LINES] if _is_data(line)]
    spans = [_spans(line) for line in lines]
    counts = Counter(map(len, spans[len(spans) // 2 :]))
    width = max((width for width, count in counts.items() if count >= counts.total() / 20), default=0)
    full = [cells for cells in spans if len(cells) == width][1:]  # the first may be a header of numbers
    if not full or not any(line.startswith(" ") or "  " in line.strip() for line in lines):
        return None
    columns = []
    for cells in zip(*full):
        starts, stops = zip(*cells)
        if len(set(starts)) > 1 and len(set(stops)) > 1:
            return None
        columns.append((min(starts), max(stops)))
    return columns if all(left[1] < right[0] for left, right in zip(columns, columns[1:])) else None  # noqa: RUF007


def _by_position(line: str, columns: list[Span]) -> list[str] | None:
    """Put each word under the one column that it overlaps. Return None if any word fits none, or several."""
    if not _is_data(line) and len(names := re.split(r"\s{2,}", line.strip())) == len(columns):
        return names  # some hold a space
    cells = [""] * len(columns)
    for start, stop in _spans(line):
        under = [j for j, (left, right) in enumerate(columns) if start < right and left < stop]
        if len(under) != 1 or (cells[under[0]] and _is_data(line)):
            return None
        cells[under[0]] = f"{cells[under[0]]} {_text(line[start:stop])}".strip()
    return cells


def _with_timestamps_whole(cells: list[str]) -> list[str]:
    """Join each time of day to the date before it, as the two halves of one cell."""
    joined: list[str] = []
    for cell in cells:
        if joined and (":" in cell or cell.lower() in ("am", "pm")) and dates.is_date(f"{joined[-1]} {cell}"):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def rows(lines: Iterable[str], sample: list[str]) -> Iterator[list[str]]:
    """Yield each line's cells. `sample` holds the first lines, which show the layout."""
    columns, first = aligned_columns(sample), next((i for i, line in enumerate(sample) if _is_data(line)), 0)
    names = {len(_spans(line)) for line in sample[:first]}
    cells = _CELL.findall(sample[first]) if sample else []
    split_timestamps = len(cells) not in names and len(_with_timestamps_whole(cells)) in names
    for line in lines:
        cells = [_text(cell) for cell in _CELL.findall(line)] if '"' in line else line.split()
        if split_timestamps:
            cells = _with_timestamps_whole(cells)
        elif columns and cells and len(cells) != len(columns) and not line.startswith("#"):
            cells = _by_position(line, columns) or cells
        yield cells
