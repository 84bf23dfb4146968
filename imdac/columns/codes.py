"""Numbers such as -999 that probably stand for missing data."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from emulators.arrays import Array

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(4)]
CODES = np.array(sorted({*_NINES[4:], *(-nines for nines in _NINES), 99.9, 99.99, -888, -8888, -7777, -32768, -32767}))
SINGLE = 6e-8
"""How far, relative to its size, single precision can move a code such as -999.9."""
MOST_CODES, FEWEST_OTHERS = 3, 8
"""Up to this many values at one end may be codes, as 97, 98 and 99 are, if there are this many other distinct ones."""
APART = 3.0
"""A gap of this many interquartile ranges sets a value apart, as it does for Tukey's far outliers."""
BULK = 20_000
"""Of each chunk, about this many values are kept to show where the bulk lies."""


def suspects(chunks: Iterable[Array]) -> dict[float, int]:
    """Count the usual codes that stand out, and any value that repeats far outside all the rest."""
    usual, outermost, bulk = Counter[float](), Counter[float](), []
    for chunk in chunks:
        nearest = CODES[np.searchsorted((CODES[1:] + CODES[:-1]) / 2, chunk)]
        coded = (nearest == chunk) | ((np.abs(chunk - nearest) < SINGLE * np.abs(nearest)) & (np.abs(nearest) < 1e5))
        usual.update(dict(zip(*(array.tolist() for array in np.unique(nearest[coded], return_counts=True)))))
        values, counts = np.unique(chunk[~coded], return_counts=True)
        ends = np.r_[: min(MOST_CODES + 1, len(values)), max(len(values) - MOST_CODES - 1, 0) : len(values)]
        outermost.update(dict(zip(values[ends].tolist(), counts[ends].tolist())))
        bulk.append(chunk[~coded][:: 1 + chunk.size // BULK])
    if not bulk or not (others := np.concatenate(bulk)).size:
        return {}
    far = _far_outside(outermost, others, 1) | _far_outside(outermost, others, -1)
    return _standing_out(usual, others) | far


def _standing_out(usual: Counter[float], others: Array) -> dict[float, int]:
    """Return the usual codes that lie well apart from the other values, or far outnumber any of them."""
    if not usual:
        return {}
    low, lower, upper, high = np.quantile(others, [0.01, 0.25, 0.75, 0.99])
    margin, commonest = 2 * (upper - lower), np.unique(others, return_counts=True)[1].max()
    return {
        code: count
        for code, count in usual.items()
        if not low - margin <= code <= high + margin
        or (abs(code) > 100 and not lower <= code <= upper and (count > 2 * commonest or not np.any(others % 1 == 0)))
    }


def _far_outside(outermost: Counter[float], others: Array, side: int) -> dict[float, int]:
    """Return the repeated values at the upper (1) or lower (-1) end, if a wide gap parts them from the rest."""
    inwards = sorted(outermost, key=lambda value: -side * value)[: MOST_CODES + 1]
    for count in range(1, len(inwards)):
        repeated = {value: outermost[value] for value in inwards[:count] if outermost[value] > 1}
        last, edge = inwards[count - 1 : count + 1]
        if not repeated or len(np.unique(rest := others[side * others <= side * edge])) < FEWEST_OTHERS:
            continue
        lower, median, upper = np.quantile(rest, [0.25, 0.5, 0.75])
        if abs(last - edge) > max(APART * (upper - lower), abs(edge - median)) and upper > lower:
            return repeated
    return {}
