"""The outcome of one fit check."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array


class Check(NamedTuple):
    """A check's name, its p-value if it is a test, and its warning if it failed."""

    name: str
    pvalue: float | None
    warning: str | None


def monte_carlo_pvalue(scores: Array) -> float:
    """Return the share of scores at least as large as the first, which is the observed one. NaN counts as large."""
    return float(np.mean(~(scores < scores[0])))


def unexplained_pvalue(measures: Array, estimates: Array, floor: float) -> float:
    """Rank the first data set's measures (r, q), less what its estimates (r, p) explain, by Mahalanobis distance.

    It takes part in every step like the simulated ones, so the ranking is fair. `floor` is the least variance.
    """
    regressors = np.hstack([np.ones((len(measures), 1)), np.clip(np.nan_to_num(estimates), -1e6, 1e6)])
    residuals = measures - regressors @ np.linalg.lstsq(regressors, measures)[0]
    precision = np.linalg.inv(residuals.T @ residuals / len(measures) + floor * np.eye(measures.shape[1]))
    return monte_carlo_pvalue((residuals @ precision * residuals).sum(axis=1))
