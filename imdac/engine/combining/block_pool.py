"""The mean and covariance of a data set's average terms at one shape, from a pool of simulated blocks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.errors import InputError
from emulators.models.space import ParameterSpace
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer

RUN_BLOCKS, RUN_POINTS = 4, 4000
"""A series is pooled in runs of at least this many blocks and observations, which its memory must not outlast."""


class Moments(NamedTuple):
    """The mean (2 p,) of a data set's average terms, their covariance, and the covariance of that mean's own error."""

    mean: Array
    covariance: Array
    error: Array


Pool = Callable[[int, np.random.Generator, Array], Moments]
"""From a number of blocks to simulate, and one shape (d,), to the moments there."""


def pool_for(summarizer: Summarizer, layout: Layout) -> Pool:
    """Return the pool for data of this layout."""
    if summarizer.model.series:
        return partial(series_moments, summarizer, layout, runs_of(layout))
    return partial(independent_moments, summarizer, layout)


def average_terms(space: ParameterSpace, sizes: Array, estimate: Array, information: Array) -> Array:
    """Return each data set's terms (r, 2 p), averaged over its blocks by their sizes."""
    return sizes / sizes.sum() @ block_terms(space, estimate, information)


def block_terms(space: ParameterSpace, estimate: Array, information: Array) -> Array:
    """Return each block's estimate and log precision (..., 2 p), the latter free of the data's units."""
    sharpness = np.sqrt(diagonal(information)) * space.offset_and_factor(estimate)[1]
    return np.concatenate([estimate, np.log(sharpness)], axis=-1)


def independent_moments(
    summarizer: Summarizer, layout: Layout, blocks: int, rng: np.random.Generator, shape: Array
) -> Moments:
    """Simulate about `blocks` blocks at one shape, with sizes in the layout's proportions."""
    share, kinds = layout.sizes / layout.sizes.sum(), layout.kinds
    if len(kinds) > blocks // 2:  # more kinds than the pool has room for: sample them evenly
        places = (np.arange(blocks // 2) + rng.random()) * len(layout) / (blocks // 2)
        picks = np.argsort(layout.sizes, kind="stable")[places.astype(int)]
        kinds = [(picks[slots], covariates) for slots, covariates in layout.take(picks).kinds]
    terms, weights, repeats = [], [], []
    represented = sum(len(slots) for slots, _ in kinds)
    for slots, covariates in kinds:
        count = max(2, round(blocks * len(slots) / represented))
        theta = summarizer.model.space.standard_theta(np.tile(shape, (count, 1)))
        summaries = summarizer.simulate_blocks(rng, theta, layout.sizes[slots[0]], covariates)
        terms.append(block_terms(summarizer.model.space, *summaries))
        weights.append(np.full(count, share[slots].sum() / count))
        repeats.append(np.full(count, share[slots[0]]))
    values, weight, repeat = (np.concatenate(parts) for parts in (terms, weights, repeats))
    weight = np.where(np.isfinite(values).all(axis=1), weight, 0)  # an observed block that failed is refused
    weight, values = weight / weight.sum(), np.nan_to_num(values, posinf=0, neginf=0)
    gaps = values - weight @ values
    return Moments(weight @ values, gaps.T * (weight * repeat) @ gaps, gaps.T * weight**2 @ gaps)


def runs_of(layout: Layout) -> list[list[Array]]:
    """Cut each series into runs of consecutive blocks, and group those that have one law."""
    length = max(RUN_BLOCKS, RUN_POINTS / layout.sizes.mean())
    runs = [run for blocks in layout.each_series for run in np.array_split(blocks, max(1, int(len(blocks) / length)))]
    return [[runs[number] for number in numbers] for numbers in layout.alike(runs)]


def series_moments(
    summarizer: Summarizer,
    layout: Layout,
    kinds: list[list[Array]],
    blocks: int,
    rng: np.random.Generator,
    shape: Array,
) -> Moments:
    """The same for series, whose neighbouring blocks covary. `kinds` are the layout's `runs_of`."""
    model, share, runs = summarizer.model, layout.sizes / layout.sizes.sum(), [run for kind in kinds for run in kind]
    count = max(4, round(blocks * len(runs) / len(layout)))
    sampled = len(kinds) > count // 2
    if sampled:  # more kinds than the pool has room for: sample them evenly
        kinds = [
            [runs[place]] for place in ((np.arange(count // 2) + rng.random()) * len(runs) / (count // 2)).astype(int)
        ]
    represented = sum(share[run].sum() for kind in kinds for run in kind)
    joints = len(layout) - len(layout.each_series)
    unseen = joints / max(len(layout) - len(runs), 1)  # the pairs of neighbours, for each pair that lies within a run

    weights, means = [], []
    covariance = error = np.zeros((2 * model.space.n_parameters,) * 2)
    for kind in kinds:
        own, repeats = share[kind[0]], len(kind) / represented
        theta = model.space.standard_theta(np.tile(shape, (max(2, round(count * repeats * own.sum())), 1)))
        terms = block_terms(model.space, *summarizer.simulate_layout(rng, theta, layout.take(kind[0])))
        terms = terms[np.isfinite(terms).all(axis=(1, 2))]  # an observed block that failed is refused
        if len(terms) < 2:
            continue
        gaps = own[:, None] * (terms - terms.mean(axis=0)) / np.sqrt(len(terms) - 1)
        whole, apart = gaps.sum(axis=1).T @ gaps.sum(axis=1), np.einsum("mbi,mbj->ij", gaps, gaps)
        covariance = covariance + repeats * (apart + unseen * (whole - apart))
        error = error + repeats**2 * whole / len(terms)
        weights.append(repeats * own.sum())
        means.append(own @ terms.mean(axis=0) / own.sum())
    if not means:
        raise InputError(
            f"The simulator or its summary fails at {model.space.shape_in_words(shape)}. Narrow the ranges."
        )
    if sampled and len(means) > 1:  # the spread of the means then holds the choice of runs too
        error = np.cov(np.transpose(means)) / len(means)
    return Moments(np.average(means, axis=0, weights=weights), covariance, error)
