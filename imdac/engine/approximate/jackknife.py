"""The estimate's covariance under any weak dependence: the equal-weighted cosine estimator, on a jackknife.

The estimator is that of Lazarus, Lewis, Stock and Watson (2018), "HAR inference: recommendations for practice".
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.networks.combiner import most_blocks
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.combining.blocks import combine_blocks, weighted_mean
from imdac.observations.checked import Observations
from imdac.runtime.streams import stream

STRETCHES, COSINES = 32, 8
"""The data are cut into this many stretches. Only the slowest waves among them show the long-run variance."""
LONG = 100_000
"""Past this many observations, a stretch's own estimate is as good as its pseudo-value, and 31 times cheaper."""


def _estimate(summarizer: Summarizer, values: Array, covariates: Array | None, block: Array) -> Array:
    """Return the estimate (p,) from observations that are each given a block."""
    order, sizes = np.argsort(block, kind="stable"), np.unique(block, return_counts=True)[1]
    layout = Layout.in_order(summarizer.model, sizes, None if covariates is None else covariates[order])
    served = summarizer.sufficient or len(sizes) <= most_blocks(summarizer.model)
    combiner = (served and summarizer.combiner) or weighted_mean
    return combine_blocks(combiner, sizes, *summarizer.summarize_rows(values[order][None], layout))[0][0]


def _pseudo_values(summarizer: Summarizer, observed: Observations, seed: int) -> Iterator[Array]:
    rng, count = stream(seed, "jackknife"), min(STRETCHES, observed.n)
    ends = np.arange(count + 1) * observed.n // count
    size = min(summarizer.block_sizes[1], summarizer.automatic_size)
    if (
        observed.n > LONG
        and observed.covariates is None
        and (observed.design is None or observed.design.rows_are_alike)
    ):
        for start, length in zip(ends.tolist(), np.diff(ends).tolist()):
            block = rng.permutation(length) % -(-length // size)
            yield _estimate(summarizer, observed.spool.read(start, length), None, block)
        return
    # Every block takes its share of each stretch, and keeps it: a new shuffle for each refit would add noise.
    stretch = np.repeat(np.arange(count), np.diff(ends))
    block = np.argsort(np.argsort(stretch + rng.random(observed.n))) % -(-observed.n // size)
    values, covariates = observed.values, observed.covariates
    for kept in (stretch != left_out for left_out in range(count)):
        if isinstance(summarizer, WholeLikelihood):
            design = observed.design_for(summarizer.model).take(kept)
            yield (1 - count) * summarizer.summarize_design(values[None, kept], design)[0][0]
        else:
            own = None if covariates is None else covariates[kept]
            yield (1 - count) * _estimate(summarizer, values[kept], own, block[kept])


def long_run_covariance(summarizer: Summarizer, observed: Observations, seed: int) -> Array:
    """Return the covariance (p, p), which has COSINES degrees of freedom."""
    if observed.n <= COSINES:
        raise InputError(f"Robust intervals need more than {COSINES} observations.")
    pseudo = np.array(np.nan)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # a factor's level may lie within one stretch
        pseudo = np.array(list(_pseudo_values(summarizer, observed, seed)))
    if not np.isfinite(pseudo).all():
        raise InputError("There are no robust intervals: the summary fails when a stretch of the data is left out.")
    count = len(pseudo)
    waves = np.cos(np.pi / count * np.outer(np.arange(1, COSINES + 1), np.arange(count) + 0.5))
    projections = np.sqrt(2) / count * waves @ (pseudo - pseudo[0])
    return projections.T @ projections / COSINES
