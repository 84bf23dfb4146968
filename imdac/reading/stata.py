"""Stata's .dta files, through pandas."""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations.numbers import written
from imdac.reading.header import Header, column_kind, folded
from imdac.reading.table import as_text

MAGIC = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")
"""How a file starts: with a tag since Stata 13, and before that with its version and its byte order."""
MAX_BYTES = 2 * 2**30
SAMPLE_ROWS = 100


class StataTable:
    """A Stata file, which is read whole. A value that has a label is read as that label."""

    delimiter: str | None = None

    def __init__(self, file: IO[bytes]) -> None:
        import pandas

        if file.seek(0, 2) > MAX_BYTES:
            raise InputError("The Stata file is over 2 GiB, the limit. Export it as CSV or Parquet.")
        file.seek(0)
        try:
            self._frame = pandas.read_stata(file)
        except (ValueError, KeyError, IndexError, StopIteration, struct.error) as error:
            raise InputError(f"This Stata file cannot be read ({error}). Export it as CSV.") from error
        names = list(map(str, self._frame.columns))
        first = [as_text(_cells(self._frame[name][:SAMPLE_ROWS])) for name in names]
        self.sample = [list(row) for row in zip(*first)]
        self.header = Header(names, [{folded(name)} for name in names], list(map(column_kind, first)))
        self.skipped = Counter[str]()

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        yield np.arange(len(self._frame)) + 1, [_cells(self._frame.iloc[:, j]) for j in columns]


def _cells(column: Any) -> Any:
    return column.to_numpy() if column.dtype.kind in "iuf" else [written(value) for value in column.tolist()]
