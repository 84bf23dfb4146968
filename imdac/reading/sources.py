"""Opening a file, whatever its format, as a table. The content decides the format, not the name."""

import gzip
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from emulators.errors import InputError
from imdac.reading import packages, text, workbooks
from imdac.reading.parquet import ParquetTable
from imdac.reading.table import RowTable, Table

MAX_BYTES = 64 * 2**30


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
            magic = file.read(16)
            file.seek(0)
            if magic[:4] == b"PAR1":
                yield ParquetTable(file)
            elif package := packages.package_of(file):
                yield packages.PackageTable(file, package, settings.sheet, settings.missing, settings.keep_codes)
            elif magic[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                yield RowTable(workbooks.rows(file, magic[:2] == b"PK", wanted, settings.sheet), wanted, None)
            else:
                file = stack.enter_context(gzip.open(file)) if magic[:2] == b"\x1f\x8b" else file
                rows, delimiter = text.rows(file, wanted, settings.encoding, settings.delimiter, settings.decimal)
                yield RowTable(rows, wanted, delimiter)
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
            raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
