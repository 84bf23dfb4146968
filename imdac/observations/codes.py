"""Numbers such as -999 that probably stand for missing data."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from emulators.arrays import Array

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(4)]
CODES = np.array(sorted({*_NINES[4:], *(-nines for nines in _NINES), 99.9, 99.99, -888, -8888, -7777, -32768, -32767}))
SINGLE = 6e-8
"""How far, relative to its size, single precision can move a code such as -999.9."""


def suspects(chunks: Iterable[Array]) -> dict[float, int]:
    """Count the usual codes that lie well apart from the bulk of the data, or far outnumber any other value."""
    counts, bulk = Counter[float](), []
    for chunk in chunks:
        nearest = CODES[np.searchsorted((CODES[1:] + CODES[:-1]) / 2, chunk)]
        coded = (nearest == chunk) | ((np.abs(chunk - nearest) < SINGLE * np.abs(nearest)) & (np.abs(nearest) < 1e5))
        counts.update(dict(zip(*(array.tolist() for array in np.unique(nearest[coded], return_counts=True)))))
        bulk.append(chunk[~coded][:: 1 + chunk.size // 20_000])
    if not counts or not (others := np.concatenate(bulk)).size:
        return {}
    low, lower, upper, high = np.quantile(others, [0.01, 0.25, 0.75, 0.99])
    margin, commonest = 2 * (upper - lower), np.unique(others, return_counts=True)[1].max()
    return {
        code: count
        for code, count in counts.items()
        if not low - margin <= code <= high + margin
        or (abs(code) > 100 and not lower <= code <= upper and (count > 2 * commonest or not np.any(others % 1 == 0)))
    }
