"""Opening a file, whatever its format, as a table. The content decides the format, not the name."""

import gzip
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from imdac.reading import text
from imdac.reading.header import Header, column_kind, folded
from imdac.reading.table import RowTable, Table

MAX_BYTES = 64 * 2**30
MAX_EXCEL_BYTES = 500 * 2**20
"""The limit on a workbook, unpacked."""


def optional(module: str, extra: str) -> Any:
    """Import a library that an extra provides."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"This needs {module}. In imdac's folder, run: pip install '.[{extra}]'") from error


@contextmanager
def open_table(path: str, wanted: list[str], settings: Any) -> Iterator[Table]:
    """Open a path, or standard input for "-"."""
    with ExitStack() as stack:
        try:
            file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            if path == "-" or not file.seekable():
                copy = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, copy)
                file = copy
            if file.seek(0, 2) > MAX_BYTES:
                raise InputError(f"{path} is over 64 GiB, the limit for one file. Split it, and give the folder.")
            file.seek(0)
            magic = file.read(4)
            file.seek(0)
            if magic == b"PAR1":
                yield ParquetTable(file)
            elif magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                yield RowTable(_sheet_rows(_workbook(file, magic), wanted, settings.sheet), wanted, ",")
            else:
                file = stack.enter_context(gzip.open(file)) if magic[:2] == b"\x1f\x8b" else file
                rows, delimiter = text.rows(file, wanted, settings.encoding, settings.delimiter, settings.decimal)
                yield RowTable(rows, wanted, delimiter)
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
            raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error


def _written(value: Any) -> str:
    if value is None:
        return ""
    # The exponent form tells a true decimal point from a thousands separator.
    return f"{value:.17e}" if isinstance(value, float) and not value.is_integer() else str(value).removesuffix(".0")


def _workbook(file: IO[bytes], magic: bytes) -> dict[str, Iterator[Any]]:
    """Return each sheet's rows of values."""
    library = optional("openpyxl" if magic[:2] == b"PK" else "xlrd", "excel")
    unpacked = (
        sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) if magic[:2] == b"PK" else file.seek(0, 2)
    )
    if unpacked > MAX_EXCEL_BYTES:
        raise InputError("The workbook unpacks to over 500 MiB, the limit. Save it as CSV.")
    file.seek(0)
    try:
        if magic[:2] != b"PK":
            import pandas

            frames = pandas.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
            return {name: frame.itertuples(index=False) for name, frame in frames.items()}
        sheets = library.load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some writers record a wrong extent, which would cut rows off
        return {sheet.title: sheet.iter_rows(values_only=True) for sheet in sheets}
    except Exception as error:  # these libraries raise many kinds
        raise InputError(f"This is not an Excel workbook that can be read ({error}). Save it as CSV.") from error


def _sheet_rows(sheets: dict[str, Iterator[Any]], wanted: list[str], sheet: str | None) -> Iterator[list[str]]:
    heads = {name: [[_written(value) for value in row] for row in islice(rows, 60)] for name, rows in sheets.items()}
    if sheet is None:
        cells = {name: {folded(cell) for row in head for cell in row} - {""} for name, head in heads.items()}
        names = [name for name in cells if cells[name]]
        names = [name for name in names if {*map(folded, wanted)} <= cells[name]] or names
        if len(names) > 1:
            raise InputError(
                f"The workbook has several sheets: {', '.join(map(repr, names))}. Choose one with --sheet."
            )
        if not names:
            raise InputError("The file is empty.")
        sheet = names[0]
    require_choice("sheet", sheet, sheets)
    return chain(heads[sheet], ([_written(value) for value in row] for row in sheets[sheet]))


class ParquetTable:
    """A Parquet file, read in batches."""

    delimiter: str | None = ","

    def __init__(self, file: IO[bytes]) -> None:
        self._arrow = optional("pyarrow", "parquet")
        with self._reading():
            self._file = import_module("pyarrow.parquet").ParquetFile(file, pre_buffer=False, buffer_size=2**20)
            first = next(self._file.iter_batches(100), None)
        schema, types = self._file.schema_arrow, self._arrow.types
        tests = {"number": (types.is_floating, types.is_integer, types.is_decimal), "clock": (types.is_time,)}
        tests["date"] = (types.is_date, types.is_timestamp)
        kinds = [next((kind for kind in tests if any(t(field.type) for t in tests[kind])), "text") for field in schema]
        self.sample = [[_written(value) for value in row.values()] for row in first.to_pylist()] if first else []
        kinds = [column_kind([row[j] for row in self.sample]) if own == "text" else own for j, own in enumerate(kinds)]
        self.header = Header(schema.names, [{folded(name)} for name in schema.names], kinds)
        self.skipped = Counter[str]()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except self._arrow.ArrowException as error:
            raise InputError(f"The Parquet file is damaged: {error}") from error

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        names, first, types = [self.header.names[j] for j in columns], 1, self._arrow.types
        with self._reading():
            for batch in self._file.iter_batches(2**17, columns=list(dict.fromkeys(names))):
                arrays = [batch.column(name) for name in names]
                yield (
                    np.arange(first, first + len(batch)),
                    [
                        array.to_numpy(zero_copy_only=False).astype(float)
                        if types.is_floating(array.type) or types.is_integer(array.type)
                        else [_written(value) for value in array.to_pylist()]
                        for array in arrays
                    ],
                )
                first += len(batch)


def as_text(column: Any) -> list[str]:
    """Return a chunk's column as cells."""
    return column if isinstance(column, list) else [_written(value) for value in column.tolist()]
