"""First-order autoregressions, without a loop over time."""

import numpy as np

from emulators.arrays import Array
from emulators.models.dependence import observed

NEGLIGIBLE = 1e-7
"""A weight below this is lost to single precision."""


def accumulate(shocks: Array, rate: Array | float, negligible: float = NEGLIGIBLE) -> Array:
    """Turn shocks (..., n) into x[t] = rate x[t - 1] + shock[t], in place. Each pass doubles the lags taken in."""
    lag, weight = 1, np.asarray(rate, dtype=shocks.dtype)
    while lag < shocks.shape[-1] and np.abs(weight).max() > negligible:
        shocks[..., lag:] += weight * shocks[..., :-lag]
        lag, weight = 2 * lag, np.where(np.abs(weight) > negligible, weight * weight, 0)
    return shocks


def stationary_scores(rng: np.random.Generator, correlation: Array, steps: Array) -> Array:
    """Simulate standard normal AR(1) series (m, n) with these lag-one correlations (m, 1), at steps (n,)."""
    shocks = rng.standard_normal((len(correlation), steps[-1] + 1), dtype=np.float32)
    shocks[:, 1:] *= np.sqrt(1 - correlation**2).astype(np.float32)
    return observed(accumulate(shocks, correlation), steps)
