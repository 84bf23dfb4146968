"""Other libraries' columns and tables, in their plain form: the same numbers, dates and levels from every one."""

from collections.abc import Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.errors import InputError
from imdac.columns import numbers

if TYPE_CHECKING:
    from pandas import Index, Series


def plain(data: Any) -> Any:
    """Collect a lazy table, turn an Arrow one into pandas', and put a missing value in place of each masked one."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "collect"):
        return data.collect()
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if not np.ma.isMaskedArray(data):
        return data
    if data.dtype.kind in "biuf":
        return np.ma.filled(data.astype(float), np.nan)
    if data.dtype.kind in "Mm":
        return data.filled(data.dtype.type("NaT"))
    return np.where(np.ma.getmaskarray(data), None, data.data.astype(object))  # type: ignore[call-overload]


def as_series(column: Any) -> "Series":
    """Return one column as pandas', with its time zone and the order of its categories. Rows are numbered from zero."""
    import pandas

    column = plain(column)
    if type(column).__module__.startswith("polars"):
        own = pandas.Series(column.to_numpy())
        if zone := getattr(column.dtype, "time_zone", None):
            return own.dt.tz_localize("UTC").dt.tz_convert(zone)
        is_enum = type(column.dtype).__name__ == "Enum"  # Polars' other categories have no order
        return own.astype(pandas.CategoricalDtype(list(column.dtype.categories))) if is_enum else own
    if isinstance(getattr(column, "dtype", None), pandas.ArrowDtype):
        import pyarrow

        column = pyarrow.array(column).to_pandas()
    is_pandas = type(column).__module__.startswith("pandas")
    return pandas.Series(column if is_pandas else np.asarray(column)).reset_index(drop=True).infer_objects()


def index_of(data: Any) -> "Index | None":
    """Return the labels of a table's rows: a pandas frame's, or those that a dict's Series have between them."""
    columns = data.values() if isinstance(data, Mapping) else [data]
    indexes = [each.index for each in columns if hasattr(getattr(each, "index", None), "get_level_values")]
    return max(indexes, key=len, default=None)


def aligned(column: Any, index: "Index | None", name: str) -> Any:
    """Put a Series' rows in the order of an index, as pandas would. One that shares no label keeps its own order."""
    own = index_of(column)
    if index is None or own is None or own.equals(index) or not (known := own.isin(index)).any():
        return column
    if not (own.is_unique and index.is_unique and known.all()):
        raise InputError(
            f"The index of {name} is not that of the other columns. To match rows by their labels, join the columns "
            "in one pandas.DataFrame; to match them by position, pass .to_numpy() of each."
        )
    return column.reindex(index)


def as_floats(column: "Series") -> Any:
    """Return a column of objects as floats, if it holds numbers and spellings of "missing"; otherwise None.

    Numbers that are all written as text, with none missing, are taken to be labels on purpose.
    """
    distinct = column.dropna().unique().tolist()
    present = [cell for cell in distinct if not (isinstance(cell, str) and numbers.is_missing(cell))]
    stored = [isinstance(cell, Number | np.bool_) for cell in present]
    if not present or not (any(stored) or len(present) < len(distinct)):
        return None
    if not all(is_stored or numbers.is_number(str(cell)) for cell, is_stored in zip(present, stored)):
        return None
    cells = [numbers.written(float(cell)) if is_stored else str(cell) for cell, is_stored in zip(present, stored)]
    values = numbers.parse(cells, numbers.decimal_mark(cells, [], None), ())[0]
    return column.astype(object).map(dict(zip(present, values))).to_numpy(dtype=float, na_value=np.nan)
