"""What data that failed a check look like, and what to run instead."""

import shlex

import numpy as np

from emulators.arrays import Array
from imdac.observations.checked import Observations

POINTS = 10_000
"""The length of the leading stretch that is looked at."""
FEWEST = 20
"""Fewer values can be sorted, or wander, by chance."""
WANDERING = 0.1
"""A series wanders if its steps have less than this share of its variance: a lag-one correlation over 0.95."""
UNRELATED = 0.25
"""The returns of prices have a lag-one correlation below this. The steps of a trend plus noise have about -0.5."""
HEAP = 0.1
"""Zeros are a heap if they make up this share of the data."""
FEW_LEVELS = 10


def _lag_one(values: Array) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))


def resemblance(observed: Observations, discrete: bool) -> str | None:
    """Name a common mistake that the data suggest, if there is one. `discrete` says that the model gives ties too."""
    values = observed.spool.read(0, POINTS)
    if values.ndim > 1 or len(values) < FEWEST:
        return None
    steps, levels = np.diff(values), np.unique(values)
    if not discrete and (share := np.mean(values == 0)) >= HEAP and len(levels) > FEW_LEVELS:
        return f"These data have a heap of zeros, {share:.0%} of them, as rainfall does. {_without_zeros(observed)}"
    if not discrete and len(levels) <= min(FEW_LEVELS, len(values) / 4):
        return (
            f"These look like counts or categories: they take only {len(levels)} values. Fit them with an "
            "imdac.Simulator that gives such values."
        )
    if (steps >= 0).all() or (steps <= 0).all():
        return (
            "These data are sorted, or are running totals. Put them in the order in which they were observed "
            "(--time), or fit their differences. If they have no order, shuffle them, and fit a model of a sample."
        )
    moves = np.diff(np.log(values)) if levels[0] > 0 else steps
    spread = np.log(values).var() if levels[0] > 0 else values.var()
    if np.mean(moves**2) < max(WANDERING, FEWEST / len(values)) * spread:
        if abs(_lag_one(moves)) > max(UNRELATED, 3 / np.sqrt(len(values))):
            return "These data have a strong trend or cycle. Remove it, and fit what is left."
        if levels[0] > 0 and "log returns" not in observed.source.get("steps", ()):
            return "These look like prices; add --log-returns (in Python, fit np.diff(np.log(y)))."
        return "These data wander like a random walk. Fit their differences, np.diff(y)."
    return None


def _without_zeros(observed: Observations) -> str:
    source, never_negative = observed.source, (observed.spool.read(0, POINTS) >= 0).all()
    condition = shlex.quote((source.get("column") or "COLUMN").strip("'") + (">0" if never_negative else "!=0"))
    how = "y[y != 0]" if source.get("steps") or not source else f"--where {condition}"
    return f"Fit the other values alone ({how})" + (", or add zeros=True (--zeros)." if never_negative else ".")
