"""The columns that a formula names, taken from any table as numbers, dates and factors, with its complete rows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.errors import InputError
from imdac.columns import codes, dates, numbers
from imdac.columns.frames import aligned, as_floats, as_series, index_of, plain
from imdac.columns.times import GLANCE, checked_time, time_order
from imdac.columns.zones import Moments
from imdac.formulas import parsing

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def names_of(data: Any) -> list[Any]:
    """Return the names of a table's columns."""
    known = list(data) if isinstance(data, Mapping) else list(getattr(data, "columns", ()))
    if not known:
        raise InputError(
            f"With a formula, the data must be a data frame or a dict of columns, not {type(data).__name__}. "
            "For a file, use imdac.read_frame."
        )
    return known


def columns_of(data: Any, names: list[str]) -> "DataFrame":
    """Return some columns of a pandas, Polars or Arrow table, or of a dict, as pandas'. Rows are numbered from zero."""
    import pandas

    known, index, columns = names_of(data), index_of(data), {}
    for name in names:
        parsing.require_column(name, known)
        if known.count(name) > 1:
            raise InputError(f"{known.count(name)} columns are called {name!r}. Rename them.")
        column = plain(data[name])
        if np.ndim(column) != 1:
            raise InputError(f"{name!r} must be one column, and has shape {np.shape(column)}.")
        columns[name] = as_series(aligned(column, index, repr(name)))
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise InputError(f"The columns have different lengths: {', '.join(map(str, sorted(lengths)))}.")
    return pandas.DataFrame(columns)


def typed(frame: "DataFrame") -> dict[str, Moments]:
    """Make each column one of floats, of dates on their own clock, or of labels. Return the dates' moments."""
    dated = {}
    for name in frame:
        try:
            column = _typed(frame[name])
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"Column {name!r} mixes kinds of value: {error}") from error
        if isinstance(column, Moments) and column.clock.dtype.kind == "M":
            dated[name] = column
        frame[name] = column.clock if isinstance(column, Moments) else column
    return dated


def _typed(column: "Series") -> Any:
    import pandas

    if isinstance(column.dtype, pandas.CategoricalDtype):
        return column
    if column.dtype.kind in "biuf":
        precision = np.float32 if column.dtype.name.lower() == "float32" else float
        return numbers.widened(column.to_numpy(dtype=precision, na_value=np.nan))
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pandas.PeriodDtype):
        return checked_time(column)
    if (floats := as_floats(column)) is not None:
        return floats
    cells = column.astype(object).where(column.notna(), None)
    first = [str(cell) for cell in cells.dropna().unique()[:GLANCE]]
    if not any(map(numbers.is_number, first)) and dates.are_meant_as_dates(first):
        return checked_time(cells)
    return cells.map(str, na_action="ignore").astype("category")


def complete_rows(frame: "DataFrame", time: Moments | None) -> tuple["DataFrame", Moments | None, list[str]]:
    """Return the rows with no missing value, in time order, and what to say of the others."""
    missing = frame.isna() if time is None else frame.isna().assign(**{"the time": np.isnan(time.clock)})
    kept, warnings = np.flatnonzero(~missing.any(axis=1)), []
    if not len(kept):
        raise InputError("The data are empty: no row has a value in every column that the formula names.")
    if len(kept) < len(frame):
        counts = ", ".join(f"{count:,} in {name}" for name, count in missing.sum().items() if count)
        warnings.append(f"Dropped {len(frame) - len(kept):,} of {len(frame):,} rows for missing values ({counts}).")
    if time is not None:
        order, time, said = time_order(time.take(kept))
        kept, warnings = kept[order], warnings + said
    frame = frame.iloc[kept].copy()
    for name in (name for name in frame if frame[name].dtype.kind == "f"):
        if (infinite := np.isinf(frame[name])).any():
            raise InputError(f"Column {name!r} holds infinite values, first in row {infinite.idxmax()}. Remove them.")
        for code, count in codes.suspects([frame[name].to_numpy()]).items():
            warnings.append(
                f"The value {code:g} occurs {count:,} times in {name} and looks like a code for missing data, but was "
                "fitted. If it is one, replace it with NaN."
            )
        warnings += dates.serial_dates(name, frame[name].to_numpy())
    return frame, time, warnings
