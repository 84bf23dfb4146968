"""The paper's combination of block summaries, and the guard that every combiner runs under."""

import numpy as np

from emulators.arrays import Array, apply, invert
from emulators.summarizers.summarizer import Combiner


def weighted_mean(sizes: Array | None, estimate: Array, information: Array) -> tuple[Array, Array]:
    """Return the information-weighted mean of estimates (r, B, p), and its covariance (r, p, p).

    This is equation (5): J^-1 sum_b J_b theta_b, where J = sum_b J_b. The covariance is J^-1.
    """
    covariance = invert(information.sum(axis=1))
    first = estimate[:, 0]  # work with the gaps from one block, so that a large shift of the data cancels nothing
    return first + apply(covariance, np.einsum("rbij,rbj->ri", information, estimate - first[:, None])), covariance


def succeeded(estimate: Array, information: Array) -> Array:
    """Return whether each data set's summaries, (r, B, p) and (r, B, p, p), are all finite."""
    return np.isfinite(estimate.sum(axis=(1, 2)) + information.sum(axis=(1, 2, 3)))


def combine_blocks(combiner: Combiner, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
    """Apply a combiner to r data sets. One whose summaries failed gives NaN, and does not affect the others."""
    r, _, p = estimate.shape
    usable = succeeded(estimate, information)
    if usable.all():
        try:
            with np.errstate(all="ignore"):
                return combiner(sizes, estimate, information)
        except np.linalg.LinAlgError:  # one singular matrix fails the whole stack, so halve until it is alone
            groups = np.array_split(np.arange(r), 2) if r > 1 else []
    else:
        groups = [np.flatnonzero(usable)] if usable.any() else []
    mean, covariance = np.full((r, p), np.nan), np.full((r, p, p), np.nan)
    for rows in groups:
        mean[rows], covariance[rows] = combine_blocks(combiner, sizes, estimate[rows], information[rows])
    return mean, covariance
