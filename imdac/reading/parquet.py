"""Parquet files."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns.numbers import written
from imdac.reading.header import Declared, Header, column_kind, folded
from imdac.runtime.extras import optional


class ParquetTable:
    """A Parquet file, read in batches."""

    delimiter: str | None = None

    def __init__(self, file: IO[bytes]) -> None:
        self._arrow = optional("pyarrow", "parquet")
        with self._reading():
            self._file = import_module("pyarrow.parquet").ParquetFile(file, pre_buffer=False, buffer_size=2**20)
            first = next(self._file.iter_batches(100), None)
        schema, types = self._file.schema_arrow, self._arrow.types
        tests = {"number": (types.is_floating, types.is_integer, types.is_decimal), "clock": (types.is_time,)}
        tests["date"] = (types.is_date, types.is_timestamp)
        kinds = [next((kind for kind in tests if any(t(field.type) for t in tests[kind])), "text") for field in schema]
        self.sample = [[written(value) for value in row.values()] for row in first.to_pylist()] if first else []
        kinds = [column_kind([row[j] for row in self.sample]) if own == "text" else own for j, own in enumerate(kinds)]
        stored = (schema.pandas_metadata or {}).get("index_columns", [])
        index = frozenset(j for j, name in enumerate(schema.names) if name in stored and kinds[j] != "date")
        aliases, declared = [{folded(name)} for name in schema.names], dict(enumerate(map(self._declared, schema)))
        self.header = Header(schema.names, aliases, kinds, labels=index, declared=declared)
        self.skipped = Counter[str]()

    def _declared(self, field: Any) -> Declared:
        """A factor's levels come with its batches. Those of a Polars Categorical are in no order of their own."""
        unordered = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
        is_factor = self._arrow.types.is_dictionary(field.type) and not unordered
        return Declared([] if is_factor else None, getattr(field.type, "tz", None))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except self._arrow.ArrowException as error:
            raise InputError(f"The Parquet file is damaged: {error}") from error

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        names, first = [self.header.names[j] for j in columns], 1
        with self._reading():
            for batch in self._file.iter_batches(2**17, columns=list(dict.fromkeys(names))):
                for j, name in zip(columns, names):
                    if (levels := self.header.declared[j].levels) is not None:
                        levels[:] = dict.fromkeys([*levels, *map(written, batch.column(name).dictionary.to_pylist())])
                yield np.arange(first, first + len(batch)), [self._cells(batch.column(name)) for name in names]
                first += len(batch)

    def _cells(self, array: Any) -> Any:
        """Return numbers in their own type. Whole ones with gaps go one by one, since a float would round long ones."""
        types = self._arrow.types
        array = array.dictionary_decode() if types.is_dictionary(array.type) else array
        if types.is_floating(array.type) or (types.is_integer(array.type) and not array.null_count):
            return array.to_numpy(zero_copy_only=False)
        return [written(value) for value in array.to_pylist()]
