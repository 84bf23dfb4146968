"""The quantiles of a law that has no formula for them, by integrating its density.

SciPy would solve for each one alone, which takes minutes for the millions that a calibration needs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emulators.arrays import Array

REACH, NEGLIGIBLE = 36.0, 32.0
"""The search starts from minus to plus the first, on a scale that is logarithmic towards each end of the support. It
leaves out where the density has fallen by the second, on the log scale, which is past a normal score of 7."""
SEARCH_POINTS, POINTS = 65, 1025
"""With the second, a quantile is right to about a thousandth of its size, or of the law's spread."""
LAWS_PER_PASS = 512


def _from_line(u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Map the real line onto a support. Return x, and the log of dx / du."""
    from scipy.special import expit, log_expit

    if np.isinf(low).all() and np.isinf(high).all():
        return np.sinh(u), np.log(np.cosh(u))
    if np.isinf(high).all():
        return low + np.exp(u), u
    if np.isinf(low).all():
        return high - np.exp(-u), -u
    return low + (high - low) * expit(u), np.log(high - low) + log_expit(u) + log_expit(-u)


def _tables(distribution: Any, shape: list[Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Return points u (m, POINTS) that span each of m laws, and their normal scores. The ends are (m, 1)."""
    from scipy.integrate import cumulative_simpson
    from scipy.special import ndtri

    first, last = np.full((2, len(low), 1), [[[-REACH]], [[REACH]]])
    for count in (SEARCH_POINTS, SEARCH_POINTS, POINTS):
        step = (last - first) / (count - 1)
        u = first + step * np.arange(count)
        x, log_slope = _from_line(u, low, high)
        logs = np.nan_to_num(distribution.logpdf(x, *shape) + log_slope, nan=-np.inf, posinf=-np.inf)
        logs -= logs.max(axis=1, keepdims=True)
        first = np.where(logs > -NEGLIGIBLE, u, REACH).min(axis=1, keepdims=True) - step
        last = np.where(logs > -NEGLIGIBLE, u, -REACH).max(axis=1, keepdims=True) + step
    below = np.maximum.accumulate(cumulative_simpson(np.exp(logs), initial=0), axis=1)
    above = np.maximum.accumulate(cumulative_simpson(np.exp(logs[:, ::-1]), initial=0), axis=1)[:, ::-1]
    smaller = np.maximum(np.minimum(below, above) / (below + above), np.exp(-2 * NEGLIGIBLE))
    return u, np.sign(above - below) * ndtri(smaller)


def quantiles(distribution: Any, z: Array, shape: Sequence[Array]) -> Array:
    """Return a SciPy law's quantiles (m, n) at normal scores z, with shapes that are each (m, 1) or (m, n)."""
    size = np.broadcast_shapes(z.shape, *(each.shape for each in shape), (1, 1))
    laws = np.broadcast_shapes(*(each.shape for each in shape), (1, 1))
    laws = size if laws[1] > 1 else laws
    scores = np.broadcast_to(z, size).reshape(laws[0] * laws[1], -1)
    columns, found = [np.broadcast_to(each, laws).reshape(-1, 1) for each in shape], np.empty(scores.shape)
    for rows in (slice(start, start + LAWS_PER_PASS) for start in range(0, len(scores), LAWS_PER_PASS)):
        own = [each[rows].astype(float) for each in columns]
        low, high = (np.broadcast_to(end, (len(scores[rows]), 1)) for end in distribution.support(*own))
        with np.errstate(all="ignore"):
            points, known = _tables(distribution, own, low, high)
            found[rows] = _from_line(np.array(list(map(np.interp, scores[rows], known, points))), low, high)[0]
    return found.reshape(size)
