"""The outcome of one fit check."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array

LEAST_VARIANCE = 0.02
"""Of a measure whose variance would be about one. Estimation may explain all of it, but for its own tolerance."""


class Check(NamedTuple):
    """A check's name, its p-value if it is a test, and its warning if it failed."""

    name: str
    pvalue: float | None
    warning: str | None


def monte_carlo_pvalue(scores: Array) -> float:
    """Return the share of scores at least as large as the first, which is the observed one. NaN counts as large."""
    return float(np.mean(~(scores < scores[0])))


def unexplained(measures: Array, estimates: Array) -> Array:
    """Return data sets' measures (r, q), less their regression on the estimates (r, p)."""
    regressors = np.hstack([np.ones((len(measures), 1)), np.clip(np.nan_to_num(estimates), -1e6, 1e6)])
    return measures - regressors @ np.linalg.lstsq(regressors, measures)[0]


def largest_unexplained(measures: Array, estimates: Array) -> tuple[float, Array]:
    """Rank the first data set by the largest of its standardised measures (r, q). Return those sizes (q,) too."""
    residuals = unexplained(measures, estimates)
    sizes = np.abs(residuals) / np.sqrt(residuals.var(axis=0) + LEAST_VARIANCE)
    others = np.sqrt(residuals[1:].var(axis=0) + LEAST_VARIANCE)  # a gross misfit would swell its own measure's spread
    return monte_carlo_pvalue(sizes.max(axis=1)), np.abs(residuals[0]) / others


def unexplained_pvalue(measures: Array, estimates: Array, floor: float) -> float:
    """Rank the first data set's measures (r, q), less what its estimates (r, p) explain, by Mahalanobis distance.

    It takes part in every step like the simulated ones, so the ranking is fair. `floor` is the least variance.
    """
    residuals = unexplained(measures, estimates)
    precision = np.linalg.inv(residuals.T @ residuals / len(measures) + floor * np.eye(measures.shape[1]))
    return monte_carlo_pvalue((residuals @ precision * residuals).sum(axis=1))
