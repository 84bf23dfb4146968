"""Shuffling data, splitting it into blocks, and summarising each."""

from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.errors import InputError, require_count
from emulators.summarizer import Layout, Summarizer
from imdac.engine import parallel
from imdac.observations import Observations

MAX_BLOCKS = 5_000_000
POINTS_PER_TASK = 2**17
SAMPLE_POINTS, SAMPLE_BLOCKS = 2500, 64
"""How much of the shuffled data is kept for the fit checks and for plots."""


class Sample(NamedTuple):
    """The first few blocks, which are a random sample of the data."""

    values: Array
    layout: Layout


def block_sizes(n: int, blocks: Any, summarizer: Summarizer) -> Array:
    """Return the sizes (B,) for a count, a list of sizes, or None: as few blocks as the summariser allows."""
    least, largest = summarizer.block_sizes
    if n < least:
        raise InputError(f"Too few points: {n}. The {summarizer.model.name} model needs at least {least}.")
    fewest = -(-n // largest)
    if blocks is None:
        blocks = max(fewest, -(-n // summarizer.automatic_size))
    if isinstance(blocks, Integral):
        count = require_count("blocks", blocks, 1, MAX_BLOCKS)
        sizes = n // count + (np.arange(count) < n % count)
    else:
        sizes = checked_sizes(blocks)
        if sizes.sum() != n:
            raise InputError(f"The block sizes add up to {sizes.sum():,}, but there are {n:,} usable observations.")
    if sizes.min() < least or sizes.max() > largest:
        raise InputError(
            f"Blocks must hold {least} to {largest:,} points, and one would hold "
            f"{sizes.min() if sizes.min() < least else sizes.max():,}. "
            f"For {n:,} points use {fewest:,} to {n // least:,} blocks, or leave blocks out."
        )
    return sizes


def checked_sizes(blocks: Any) -> Array:
    """Return a list of block sizes as an array."""
    if isinstance(blocks, str) or not hasattr(blocks, "__len__") or not 0 < len(blocks) <= MAX_BLOCKS:
        raise InputError(f"blocks must be a count or a list of sizes, not {blocks!r}.")
    return np.array([require_count("A block's size", size, 1) for size in blocks])


def make_layout(sizes: Array, covariates: Array | None, seed: int, shuffle: bool = True) -> Layout:
    """Return the layout, with covariates (n, q) dealt to blocks as the observations are."""
    if covariates is None:
        return Layout(sizes)
    order = parallel.stream(seed, "shuffle").permutation(len(covariates)) if shuffle else slice(None)
    return Layout(sizes, np.split(covariates[order], np.cumsum(sizes)[:-1]))


def summarize_rows(summarizer: Summarizer, values: Array, layout: Layout) -> tuple[Array, Array]:
    """Summarise data sets (r, n, ...) that are laid out block after block: (r, B, p) and (r, B, p, p)."""
    r, p, starts = len(values), summarizer.model.n_parameters, np.cumsum(layout.sizes) - layout.sizes
    estimate, information = np.empty((r, len(layout), p)), np.empty((r, len(layout), p, p))
    for slots, covariates in layout.kinds:
        size = layout.sizes[slots[0]]
        blocks = values[:, starts[slots, None] + np.arange(size)].reshape(-1, size, *values.shape[2:])
        first, second = summarizer.summarize(blocks, covariates)
        estimate[:, slots], information[:, slots] = first.reshape(r, -1, p), second.reshape(r, -1, p, p)
    return estimate, information


def _tasks(chunks: Iterator[Array], layout: Layout) -> Iterator[tuple[Array, Layout]]:
    """Cut a stream of rows into runs of whole blocks."""
    ends, first, held = np.cumsum(layout.sizes), 0, next(chunks)
    while first < len(layout):
        done = ends[first] - layout.sizes[first]
        last = max(first + 1, int(np.searchsorted(ends, done + POINTS_PER_TASK, side="right")))
        count = ends[last - 1] - done
        while len(held) < count:
            held = np.concatenate([held, next(chunks)])
        yield held[None, :count], layout.take(np.arange(first, last))
        first, held = last, held[count:]


def _require_spread(values: Array, layout: Layout) -> None:
    starts, rows = np.cumsum(layout.sizes) - layout.sizes, values.reshape(len(values), -1)
    low, high = np.minimum.reduceat(rows.min(axis=1), starts), np.maximum.reduceat(rows.max(axis=1), starts)
    if (low == high).any():
        raise InputError(
            f"A block is constant, because so many values are tied at {low[low == high][0]:g}, and so it has no scale. "
            "Use fewer blocks, or a model that allows for ties."
        )


def summarize_blocks(
    summarizer: Summarizer, observed: Observations, blocks: Any, seed: int, shuffle: bool
) -> tuple[Layout, Array, Array, Sample]:
    """Return the layout, the estimates (B, p), the information (B, p, p), and a sample of the data."""
    layout = make_layout(block_sizes(observed.n, blocks, summarizer), observed.covariates, seed, shuffle)
    samples: list[Sample] = []

    def tasks() -> Iterator[tuple[Array, Layout]]:
        for values, part in _tasks(observed.spool.shuffled(seed) if shuffle else observed.spool.chunks(), layout):
            if summarizer.model.location_scale:
                _require_spread(values[0], part)
            if not samples:
                count = np.clip(np.searchsorted(np.cumsum(part.sizes), SAMPLE_POINTS, side="right"), 1, SAMPLE_BLOCKS)
                kept = part.take(np.arange(count))
                kept = Layout(np.minimum(kept.sizes, SAMPLE_POINTS)) if summarizer.sufficient else kept
                samples.append(Sample(values[0, : kept.sizes.sum()].copy(), kept))
            yield values, part

    function, total = partial(summarize_rows, summarizer), -(-observed.n // POINTS_PER_TASK)
    parts = list(parallel.run(function, tasks(), threads=summarizer.thread_safe, label="Summarising", total=total))
    estimate, information = (np.concatenate(arrays, axis=1)[0] for arrays in zip(*parts))
    precision = diagonal(information)
    usable = np.isfinite(estimate).all(axis=1) & ((precision > 1e-290) & (precision < 1e290)).all(axis=1)
    if not usable.all():
        raise InputError(
            f"Block {usable.argmin() + 1} of {len(layout)} has no finite estimate with positive-definite information. "
            "Either its values are so extreme (a spread beyond 1e140 or 1e-140) that they need rescaling, or the "
            "summary fails on them; then use larger blocks."
        )
    return layout, estimate, information, samples[0]
