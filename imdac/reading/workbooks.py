"""Excel workbooks: the choice of sheet, merged cells, and formulas that were never calculated."""

import posixpath
import re
import sys
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from emulators.errors import InputError, require_choice
from imdac.columns import numbers
from imdac.reading.header import Merged, folded, named
from imdac.runtime.extras import optional

MAX_BYTES = 500 * 2**20
"""The limit on a workbook, unpacked."""
HEAD_ROWS = 60
UNCALCULATED = "#FORMULA!"
"""Stands for a formula whose value the file does not hold. Like a spreadsheet's own errors, it counts as data."""
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="(\w+:\w+)"')
_BARE_FORMULA = re.compile(rb"<c ([^>]*)><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")

Span = tuple[int, int, int, int]
"""The first row and column of merged cells, and the last, from 0."""


class Sheet(NamedTuple):
    """A sheet's rows of values, and its path in the archive or else its merged cells."""

    rows: Iterator[Any]
    visible: bool
    part: str | list[Span]


def rows(file: IO[bytes], zipped: bool, wanted: list[str], name: str | None) -> Iterator[list[str]]:
    """Return the rows of the named sheet, or of the only one that can be meant."""
    library = optional("openpyxl" if zipped else "xlrd", "excel")
    if (sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) if zipped else file.seek(0, 2)) > MAX_BYTES:
        raise InputError("The workbook unpacks to over 500 MiB, the limit. Save it as CSV.")
    file.seek(0)
    try:
        sheets = (_sheets if zipped else _old_sheets)(library, file)
    except ElementTree.ParseError as error:
        raise InputError(f"The workbook is truncated or damaged ({error}). Download or save it again.") from error
    except Exception as error:  # these libraries raise many kinds
        raise InputError(f"This is not an Excel workbook that can be read ({error}). Save it as CSV.") from error
    cells = {title: _cells(title, sheet.rows) for title, sheet in sheets.items()}
    if name is None:
        heads = {title: list(islice(each, HEAD_ROWS)) for title, each in cells.items()}
        name = _choose(heads, [title for title, sheet in sheets.items() if sheet.visible], named(wanted))
        cells[name] = chain(heads[name], cells[name])
    elif name not in sheets:
        name = next((title for title in sheets if folded(title) == folded(name)), name)
    require_choice("sheet", name, sheets)
    part = sheets[name].part
    return _completed(
        cells[name], *(_structure(zipfile.ZipFile(file).read(part)) if isinstance(part, str) else (part, []))
    )


def _sheets(openpyxl: Any, file: IO[bytes]) -> dict[str, Sheet]:
    archive, book = zipfile.ZipFile(file), openpyxl.load_workbook(file, read_only=True, data_only=True)
    links = {
        link.get("Id"): link.get("Target", "") for link in ElementTree.XML(archive.read("xl/_rels/workbook.xml.rels"))
    }
    parts = {
        entry.get("name"): posixpath.normpath(posixpath.join("/xl", links[value]))[1:]
        for entry in ElementTree.XML(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        for key, value in entry.items()
        if key.endswith("}id")
    }
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers record a wrong extent, which would cut rows off
    return {
        each.title: Sheet(each.iter_rows(values_only=True), each.sheet_state == "visible", parts[each.title])
        for each in book.worksheets
    }


def _old_sheets(xlrd: Any, file: IO[bytes]) -> dict[str, Sheet]:
    import pandas

    book = xlrd.open_workbook(file_contents=file.read(), formatting_info=True, logfile=sys.stderr)
    spans = {
        each.name: [(top, left, bottom - 1, right - 1) for top, bottom, left, right in each.merged_cells]
        for each in book
    }
    hidden = {each.name for each in book if each.visibility}
    frames = pandas.read_excel(book, sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")
    return {
        name: Sheet(frame.itertuples(index=False), name not in hidden, spans[name]) for name, frame in frames.items()
    }


def _cells(title: str, values: Iterator[Any]) -> Iterator[list[str]]:
    try:
        yield from ([numbers.written(value) for value in row] for row in values)
    except (SyntaxError, IndexError, ValueError) as error:  # XML parsers' errors are SyntaxErrors
        raise InputError(
            f"The sheet {title!r} is truncated or damaged ({error}). Download or save it again."
        ) from error


def _choose(heads: dict[str, list[list[str]]], visible: list[str], wanted: set[str]) -> str:
    """Narrow the sheets down to those that are not empty, have the wanted names, hold a table, and are not hidden."""
    cells = {title: {folded(cell) for row in head for cell in row} - {""} for title, head in heads.items()}
    titles = [title for title in cells if cells[title]]
    if not titles:
        raise InputError("The file is empty.")
    titles = [title for title in titles if wanted <= cells[title]] or titles
    titles = [title for title in titles if sum(any(map(numbers.is_number, row)) for row in heads[title]) > 1] or titles
    titles = [title for title in titles if title in visible] or titles
    if len(titles) > 1:
        raise InputError(f"The workbook has several sheets: {', '.join(map(repr, titles))}. Choose one with --sheet.")
    return titles[0]


def _structure(xml: bytes) -> tuple[list[Span], list[Span]]:
    """Return a sheet's merged cells and its formulas with no value, neither of which openpyxl's streaming gives."""
    from openpyxl.utils import range_boundaries

    def span(reference: bytes) -> Span:
        left, top, right, bottom = range_boundaries(reference.decode())
        return top - 1, left - 1, bottom - 1, right - 1

    formulas = (re.search(rb'\br="(\w+)"', each) for each in _BARE_FORMULA.findall(xml) if b't="str"' not in each)
    return [span(each) for each in _MERGED.findall(xml)], [span(each[1]) for each in formulas if each]


def _completed(rows: Iterable[list[str]], merged: list[Span], formulas: list[Span]) -> Iterator[list[str]]:
    """Repeat a merged cell in each row that it spans, and in each column unless it is a title; and mark formulas."""
    starting, bare, open_ = defaultdict(list), defaultdict(list), list[tuple[int, int, str]]()
    for top, *rest in merged:
        starting[top].append(rest)
    for top, left, _, _ in formulas:
        bare[top].append(left)
    for index, row in enumerate(rows):
        open_, several = [each for each in open_ if each[0] >= index], sum(map(bool, row)) > 1
        fills = [(column, cell) for _, column, cell in open_] + [
            (column, UNCALCULATED) for column in bare.get(index, ())
        ]
        for left, bottom, right in starting.get(index, ()):
            if left < len(row) and row[left]:
                open_.append((bottom, left, Merged.like(row[left])))
                fills += [(column, Merged.like(row[left])) for column in range(left + 1, right + 1) if several]
        for column, cell in fills:
            row.extend([""] * (column + 1 - len(row)))
            row[column] = row[column] or cell
        yield row
