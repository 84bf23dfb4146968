"""Shuffling data, splitting it into blocks, and summarising each."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.errors import InputError, require_count
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.observations.checked import Observations
from imdac.runtime import parallel
from imdac.runtime.streams import stream

MAX_BLOCKS = 5_000_000
"""Their summaries all stay in memory."""
POINTS_PER_TASK = 2**17
"""Enough work to be worth sending to a thread or a worker."""
SAMPLE_POINTS, SAMPLE_BLOCKS = 2500, 64
"""How much of the shuffled data is kept for the fit checks and for plots."""
MAX_PRECISION = 1e290
"""Information beyond this, or below its inverse, would overflow when blocks are combined."""

BlockSizes = int | Iterable[int] | None
"""A count of blocks, a list of their sizes, or None for as few as the summariser allows."""


class Run(NamedTuple):
    """Consecutive blocks: their values (n, ...), block after block, and their layout."""

    values: Array
    layout: Layout


def block_sizes(n: int, blocks: BlockSizes, summarizer: Summarizer) -> Array:
    """Return the sizes (B,) of the blocks of n observations."""
    least, largest = summarizer.block_sizes
    if n < least:
        raise InputError(f"Too few points: {n}. The {summarizer.model.name} model needs at least {least}.")
    fewest = math.ceil(n / largest)
    if blocks is None:
        blocks = max(fewest, math.ceil(n / summarizer.automatic_size))
    if isinstance(blocks, Integral):
        count = require_count("blocks", blocks, 1, MAX_BLOCKS)
        sizes = n // count + (np.arange(count) < n % count)
    else:
        sizes = checked_sizes(blocks)
        if sizes.sum() != n:
            raise InputError(f"The block sizes add up to {sizes.sum():,}, but there are {n:,} usable observations.")
    if sizes.min() < least or sizes.max() > largest:
        raise InputError(
            f"Blocks{' of a series' * bool(summarizer.model.series)} must hold {least} to {largest:,} points, and one "
            f"would hold {sizes.min() if sizes.min() < least else sizes.max():,}. "
            f"For {n:,} points use {fewest:,} to {n // least:,} blocks, or leave blocks out."
        )
    return sizes


def checked_sizes(blocks: Any) -> Array:
    """Return a list of block sizes as an array."""
    if isinstance(blocks, str) or not hasattr(blocks, "__len__") or not 0 < len(blocks) <= MAX_BLOCKS:
        raise InputError(f"blocks must be a count or a list of sizes, not {blocks!r}.")
    return np.array([require_count("A block's size", size, 1) for size in blocks])


def make_layout(model: Model, sizes: Array, covariates: Array | None, seed: int, shuffle: bool) -> Layout:
    """Return the layout, with covariates (n, q) dealt to blocks as the observations are."""
    if covariates is not None and shuffle:
        covariates = covariates[stream(seed, "shuffle").permutation(len(covariates))]
    return Layout.in_order(model, sizes, covariates)


def _runs(chunks: Iterator[Array], layout: Layout) -> Iterator[Run]:
    """Cut a stream of rows into runs of whole blocks, each of about POINTS_PER_TASK."""
    ends = np.cumsum(layout.sizes)
    held = next(chunks)
    first = 0
    while first < len(layout):
        start = ends[first] - layout.sizes[first]
        last = max(first + 1, int(np.searchsorted(ends, start + POINTS_PER_TASK, side="right")))
        count = ends[last - 1] - start
        while len(held) < count:
            held = np.concatenate([held, next(chunks)])
        yield Run(held[:count], layout.take(np.arange(first, last)))
        first, held = last, held[count:]


def _require_spread(run: Run) -> None:
    starts = np.cumsum(run.layout.sizes) - run.layout.sizes
    rows = run.values.reshape(len(run.values), -1)
    low = np.minimum.reduceat(rows.min(axis=1), starts)
    high = np.maximum.reduceat(rows.max(axis=1), starts)
    if (low == high).any():
        raise InputError(
            f"A block is constant, because so many values are tied at {low[low == high][0]:g}, and so it has no scale. "
            "Use fewer blocks, or a model that allows for ties."
        )


class Blocks(NamedTuple):
    """A data set split into blocks. `runs` streams them once, so that they need not fit in memory together."""

    layout: Layout
    runs: Iterator[Run]
    sample: Run


def require_order_kept(model: Model, shuffle: bool | None) -> None:
    """Refuse to shuffle a series."""
    if shuffle and model.series:
        raise InputError(
            f"The {model.name} model is a series, and a shuffle would destroy its order. Leave shuffle out."
        )


def split(
    observed: Observations, summarizer: Summarizer, blocks: BlockSizes, seed: int, shuffle: bool | None
) -> Blocks:
    """Deal the observations into blocks that the summariser can take: by default shuffled, unless in a series."""
    model = summarizer.model
    require_order_kept(model, shuffle)
    shuffle = not model.size and (not model.series if shuffle is None else shuffle)  # one block needs none
    sizes = block_sizes(observed.n, blocks, summarizer)
    layout = make_layout(model, sizes, observed.covariates, seed, shuffle)
    runs = _runs(observed.spool.shuffled(seed) if shuffle else observed.spool.chunks(), layout)
    first = next(runs)
    return Blocks(layout, chain([first], runs), _sample(first, summarizer))


def _sample(run: Run, summarizer: Summarizer) -> Run:
    """Return the first few blocks, which are a random sample of the data or the start of a series."""
    n_blocks = np.searchsorted(np.cumsum(run.layout.sizes), SAMPLE_POINTS, side="right")
    layout = run.layout.take(np.arange(np.clip(n_blocks, 1, SAMPLE_BLOCKS)))
    if summarizer.sufficient:  # one such block can hold a million points
        layout = Layout(np.minimum(layout.sizes, SAMPLE_POINTS))
    return Run(run.values[: layout.sizes.sum()].copy(), layout)


def summarize_blocks(summarizer: Summarizer, blocks: Blocks) -> tuple[Array, Array]:
    """Return the blocks' estimates (B, p) and information (B, p, p)."""

    def tasks() -> Iterator[tuple[Array, Layout]]:
        for run in blocks.runs:
            if summarizer.model.space.location_scale:
                _require_spread(run)
            yield run.values[None], run.layout

    n_tasks = math.ceil(blocks.layout.sizes.sum() / POINTS_PER_TASK)
    function = summarizer.summarize_rows
    parts = list(parallel.run(function, tasks(), threads=summarizer.thread_safe, label="Summarising", total=n_tasks))
    estimate, information = (np.concatenate(arrays, axis=1)[0] for arrays in zip(*parts))

    precision = diagonal(information)
    representable = (precision > 1 / MAX_PRECISION) & (precision < MAX_PRECISION)
    usable = np.isfinite(estimate).all(axis=1) & representable.all(axis=1)
    if not usable.all():
        raise InputError(
            f"Block {usable.argmin() + 1} of {len(usable)} has no finite estimate with positive-definite information. "
            "Either its values are so extreme (a spread beyond 1e140 or 1e-140) that they need rescaling, or the "
            "summary fails on them; then use larger blocks."
        )
    return estimate, information
