"""Other libraries' columns and tables, in their plain form."""

from typing import Any

import numpy as np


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
