"""A column of numbers that may not fit in memory, and its uniform shuffle."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.runtime.streams import stream

CHUNK = 2**21
"""Rows held at a time. Random streams belong to chunks, so a shuffle depends on the rows and the seed alone."""
MAX_BUCKETS = 200
"""Each bucket is an open file, and some systems allow a process only 256."""


class Spool:
    """Rows appended piece by piece, which move to a temporary file once they outgrow one chunk."""

    def __init__(self, row_shape: tuple[int, ...] = ()) -> None:
        self.row_shape, self.n = row_shape, 0
        self._row_bytes = 8 * int(np.prod(row_shape))
        self._file = tempfile.SpooledTemporaryFile(CHUNK * self._row_bytes)  # noqa: SIM115

    def __del__(self) -> None:
        self._file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the rows, since an open file cannot be sent to another process."""
        return spooled, (self.read(0, self.n),)

    def append(self, rows: Array) -> None:
        """Add rows at the end."""
        self._file.seek(0, 2)
        _write(self._file, rows)
        self.n += len(rows)

    def read(self, start: int, count: int) -> Array:
        """Return up to `count` rows."""
        self._file.seek(start * self._row_bytes)
        return np.frombuffer(self._file.read(count * self._row_bytes)).reshape(-1, *self.row_shape)

    def chunks(self) -> Iterator[Array]:
        """Yield the rows in order."""
        return (self.read(start, CHUNK) for start in range(0, self.n, CHUNK))

    def places_of_extremes(self) -> list[int]:
        """Return the rows that hold the smallest and the largest value."""
        lows, highs, width = [], [], self._row_bytes // 8
        for index, chunk in enumerate(self.chunks()):
            lows.append((chunk.min(), index * CHUNK + int(chunk.argmin()) // width))
            highs.append((chunk.max(), index * CHUNK + int(chunk.argmax()) // width))
        return [min(lows)[1], max(highs)[1]]

    def shuffled(self, seed: int) -> Iterator[Array]:
        """Yield the rows in a uniformly random order: deal them into buckets on disk, then shuffle each bucket."""
        if self.n <= CHUNK:
            yield self.read(0, CHUNK)[stream(seed, "shuffle").permutation(self.n)]
            return
        count = min(MAX_BUCKETS, -(-self.n // CHUNK))
        with ExitStack() as stack:
            buckets = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(count)]
            for index, rows in enumerate(self.chunks()):
                rng = stream(seed, "shuffle", 0, index)
                ends = np.cumsum(rng.multinomial(len(rows), np.full(count, 1 / count)))
                for bucket, dealt in zip(buckets, np.split(rows[rng.permutation(len(rows))], ends[:-1])):
                    _write(bucket, dealt)
            for index, bucket in enumerate(buckets):
                bucket.seek(0)
                rows = np.frombuffer(bucket.read()).reshape(-1, *self.row_shape)
                yield rows[stream(seed, "shuffle", 1, index).permutation(len(rows))]


def spooled(values: Array) -> Spool:
    """Return an array as a spool."""
    spool = Spool(values.shape[1:])
    for start in range(0, len(values), CHUNK):
        spool.append(values[start : start + CHUNK])
    return spool


def _write(file: IO[bytes], rows: Array) -> None:
    try:
        file.write(np.ascontiguousarray(rows, dtype=float).tobytes())
    except OSError as error:
        raise InputError(f"Cannot write to {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR.") from error
