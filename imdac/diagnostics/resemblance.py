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
TREND = "These data have a strong trend or cycle. Remove it, and fit what is left."


def _lag_one(values: Array) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))


def is_sorted(values: Array, covariates: Array | None) -> bool:
    """Whether values (n,) only rise or only fall: over all the rows, or among those with equal covariates (n, q)."""
    return is_sorted_within(values, None, FEWEST - 1) or is_sorted_within(values, covariates, FEWEST - 1)


def is_sorted_within(values: Array, covariates: Array | None, fewest_steps: int) -> bool:
    """Whether they do so among the rows with equal covariates, over so many steps from one such row to the next."""
    group = (
        np.zeros(len(values))
        if covariates is None
        else np.unique(covariates.round(9), axis=0, return_inverse=True)[1].ravel()
    )
    order = np.argsort(group, kind="stable")
    steps = np.diff(values[order])
    # A censored value has been moved to the next float, and still ties with a measured one.
    steps = np.where(np.abs(steps) > 2 * np.spacing(np.abs(values[order][1:])), steps, 0)[np.diff(group[order]) == 0]
    return bool(len(steps) >= fewest_steps and steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def resemblance(observed: Observations, discrete: bool) -> str | None:
    """Name a common mistake that the data suggest, if there is one. `discrete` says that the model gives ties too."""
    values = observed.spool.read(0, POINTS)
    if values.ndim > 1 or len(values) < FEWEST:
        return None
    levels = np.unique(values)
    if not discrete and (share := np.mean(values == 0)) >= HEAP and len(levels) > FEW_LEVELS:
        return f"These data have a heap of zeros, {share:.0%} of them, as rainfall does. {_without_zeros(observed)}"
    if not discrete and len(levels) <= min(FEW_LEVELS, len(values) / 4):
        return (
            f"These look like counts or categories: they take only {len(levels)} values. Fit counts with the "
            "poisson or the negative-binomial model, and others with an imdac.Simulator that gives such values."
        )
    if is_sorted(values, None):
        return (
            "These data are sorted, or are running totals. Put them in the order in which they were observed "
            "(--time), or fit their differences. If they have no order, shuffle them, and fit a model of a sample."
        )
    if not _wanders(values):
        return None
    return random_walk(observed) or TREND


def _wanders(values: Array) -> bool:
    """Whether neighbours are far closer than the values' spread, on the log scale if they are positive."""
    values = np.log(values) if values.min() > 0 else values
    return bool(np.mean(np.diff(values) ** 2) < max(WANDERING, FEWEST / len(values)) * values.var())


def random_walk(observed: Observations) -> str | None:
    """Say so if the data wander as prices do, by steps that do not undo each other."""
    values = observed.spool.read(0, POINTS)
    if values.ndim > 1 or len(values) < FEWEST or not _wanders(values):
        return None
    positive = values.min() > 0
    correlation = _lag_one(np.diff(np.log(values) if positive else values))
    may_be_prices = positive and "log returns" not in observed.source.get("steps", ())
    if abs(correlation) > max(UNRELATED, 3 / np.sqrt(len(values))):
        return f"{TREND} If they are prices, add --log-returns." if correlation > 0 and may_be_prices else None
    if may_be_prices:
        return "These look like prices; add --log-returns (in Python, fit np.diff(np.log(y)))."
    return "These data wander like a random walk. Fit their differences, np.diff(y)."


def _without_zeros(observed: Observations) -> str:
    source, never_negative = observed.source, (observed.spool.read(0, POINTS) >= 0).all()
    condition = shlex.quote((source.get("column") or "COLUMN").strip("'") + (">0" if never_negative else "!=0"))
    how = "y[y != 0]" if source.get("steps") or not source else f"--where {condition}"
    return f"Fit the other values alone ({how})" + (", or add zeros=True (--zeros)." if never_negative else ".")
