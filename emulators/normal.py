"""The normal and chi laws, from the standard library: importing SciPy's would take longer than a first fit does."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array

FARTHEST = 50.0
"""Past this distance, every tail in use is zero in double precision."""


def normal_cdf(z: ArrayLike) -> Array:
    """Return the standard normal distribution function."""
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(-np.asarray(z) / math.sqrt(2)), dtype=float) / 2


def normal_quantile(probability: ArrayLike) -> Array:
    """Return the standard normal quantile function, strictly between 0 and 1."""
    return np.asarray(np.frompyfunc(NormalDist().inv_cdf, 1, 1)(probability), dtype=float)


def chi_tail(degrees: int, distance: ArrayLike) -> Array:
    """Return the chance that a standard normal vector of this many coordinates is longer than the distance."""
    length = np.minimum(np.abs(distance), FARTHEST)
    odd = degrees % 2
    # Two more degrees of freedom add one more term, each a multiple of the last.
    term = np.exp(-(length**2) / 2) * (length * math.sqrt(2 / math.pi) if odd else 1)
    tail = 2 * normal_cdf(-length) if odd else np.zeros_like(length, dtype=float)
    for reached in range(odd + 2, degrees + 1, 2):
        tail = tail + term
        term = term * length**2 / reached
    return np.minimum(tail, 1)


@lru_cache(maxsize=512)
def _chi_quantiles(degrees: int, tails: tuple[float, ...]) -> Array:
    low, width = np.zeros(len(tails)), FARTHEST
    for _ in range(50):  # halvings, down to rounding
        width /= 2
        low = np.where(chi_tail(degrees, low + width) > tails, low + width, low)
    return low


def chi_quantile(degrees: int, tails: ArrayLike) -> Array:
    """Return the distances at which `chi_tail` takes these values."""
    return _chi_quantiles(int(degrees), tuple(np.ravel(tails).tolist())).reshape(np.shape(tails)).copy()
