"""Narrowing the whole range down to a box around the data.

The candidate boxes come from simulations that the data do not enter. So they can be cached, and no result depends on
what was fitted before. Standard errors play no part where there are few blocks, since they may be what is wrong.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.space import ParameterSpace
from imdac.engine.combining import block_pool
from imdac.engine.combining.block_pool import Moments
from imdac.engine.combining.lattice import rows_by_box
from imdac.engine.combining.many_blocks import BiasModel, nodes_in
from imdac.engine.learned import boxes, cache
from imdac.engine.learned.simulation import Pipeline, SimulatedRankings, source_of
from imdac.engine.learned.statistic import CEILING, SHIFT
from imdac.runtime import parallel
from imdac.runtime.streams import stream

PILOT = 2400
"""Data sets simulated to split a box."""
BINS = 4
"""A box is split by the quartiles of their estimates."""
UNEVEN = 0.08
"""It is split along a coordinate if the errors' mean log size varies along it by this much. Noise gives a third."""
NARROWER = 0.7
"""A bin's box spans the true values of the simulations that fell in it, padded, if that is at most this share."""
MAX_SPLITS = (4, 2)
"""How often a box is split, with up to two shape coordinates and with more, where the boxes would be too many."""
FIRST_POOL, FULL_POOL, POOL_PER_BLOCK = 4000, 48_000, (150, 12)
"""With many blocks: the blocks simulated while narrowing, and in the last box. There the pool's error must stay a small
share of the data's, so it has 150 blocks for each observed one up to FULL_POOL, and never fewer than 12."""
MAX_ZOOMS = 12


class Splits(NamedTuple):
    """Up to two coordinates (s,) to narrow a box along, their bins' edges (s, BINS - 1), and ranges (s, BINS, 2)."""

    coordinates: Array
    edges: Array
    ranges: Array


def splits_of(space: ParameterSpace, box: Array, pilot: SimulatedRankings) -> Splits:
    """Choose the coordinates along which the standardised errors' distribution changes most."""
    usable = np.isfinite(pilot.ranking.estimate.sum(axis=1))
    theta, estimate = pilot.theta[usable], pilot.ranking.estimate[usable]
    errors = np.abs(estimate - theta) / pilot.ranking.take(usable).errors
    sizes = np.fmin(np.log(errors / (1.5 * np.median(errors, axis=0) + 1e-300) + SHIFT), CEILING)
    found = []
    for coordinate in range(space.n_equivariant, space.n_parameters if len(theta) > 10 * BINS else 0):
        truth, (low, high) = theta[:, coordinate], box[:, coordinate]
        unevenness = np.std([part.mean(axis=0) for part in np.array_split(sizes[np.argsort(truth)], 2 * BINS)], axis=0)
        edges = np.quantile(estimate[:, coordinate], np.arange(1, BINS) / BINS)
        bins, ranges = np.searchsorted(edges, estimate[:, coordinate]), np.tile([low, high], (BINS, 1))
        for index in np.unique(bins):
            ends = np.array([truth[bins == index].min(), truth[bins == index].max()])
            ends = np.clip(ends + boxes.PADDING * np.ptp(ends) * np.array([-1, 1]), low, high)
            if 0 < np.ptp(ends) < NARROWER * (high - low):
                ranges[index] = ends
        if unevenness.max() > UNEVEN and (ranges != [low, high]).any():
            found.append((unevenness.max(), coordinate, edges, ranges))
    found = sorted(found, key=lambda split: -split[0])[:2]
    return Splits(*(np.array([split[part] for split in found]) for part in (1, 2, 3)))


def boxes_around(pipeline: Pipeline, estimates: Array) -> Iterator[tuple[Array, Array]]:
    """Group estimates (r, p) by the box that each leads to. Yield their rows, and the box (2, p)."""
    space, moments = pipeline.summarizer.model.space, pipeline.summarizer.with_summaries("moments")
    if moments is not pipeline.summarizer:  # a flow's draws give nearly the same estimates, and take far longer
        pipeline = replace(pipeline, summarizer=moments, key=(*pipeline.key, "moments"))

    def pilot(box: Array) -> Splits:
        name, source = (pipeline.seed, "pilot", boxes.stream_number(box)), source_of(pipeline, PILOT)
        shapes = boxes.draw_shapes(space, stream(*name), box, PILOT // source.per_shape)
        return splits_of(space, box, source.simulate(name, shapes))

    def descend(rows: Array, box: Array, depth: int) -> Iterator[tuple[Array, Array]]:
        narrower = np.tile(box, (len(rows), 1, 1))
        if depth:
            splits = pipeline.cached(("pilot", digest(box)), partial(pilot, box), cache.by_fields(Splits))
            for coordinate, edges, ranges in zip(*splits):
                narrower[:, :, coordinate] = ranges[np.searchsorted(edges, estimates[rows, coordinate])]
        for some in rows_by_box(narrower):
            if np.array_equal(narrower[some[0]], box):
                yield rows[some], box
            else:
                yield from descend(rows[some], narrower[some[0]], depth - 1)

    depth = MAX_SPLITS[len(space.ranges) > 2] if space.ranges else 0
    return descend(np.arange(len(estimates)), boxes.whole_box(space), depth)


def full_pool(n_blocks: int) -> int:
    """Return the number of blocks that are simulated in the last box."""
    generous, least = POOL_PER_BLOCK
    return max(min(generous * n_blocks, FULL_POOL), least * n_blocks, 2 * FIRST_POOL)


def _moments_at(pool: block_pool.Pool, blocks: int, name: tuple, shape: Array) -> Moments:
    return pool(blocks, stream(*name), shape)


def bias_models_around(pipeline: Pipeline, terms: Array) -> Iterator[tuple[Array, BiasModel]]:
    """Group data sets of many blocks by the bias model that their average terms (r, 2 p) lead to."""
    summarizer, space = pipeline.summarizer, pipeline.summarizer.model.space
    pool, full = block_pool.pool_for(summarizer, pipeline.layout), full_pool(len(pipeline.layout))

    def simulate(box: Array, blocks: int) -> Moments:
        nodes, number = nodes_in(space, box), int(digest(box, [blocks])[:8], 16)
        function = partial(_moments_at, pool, max(blocks // len(nodes), 8 * space.n_parameters))
        tasks = [((pipeline.seed, "many blocks", number, index), shape) for index, shape in enumerate(nodes)]
        parts = parallel.run(function, tasks, threads=summarizer.thread_safe, label="Calibrating", total=len(nodes))
        return Moments(*map(np.array, zip(*parts)))

    def descend(rows: Array, box: Array, blocks: int, depth: int) -> Iterator[tuple[Array, BiasModel]]:
        """Narrow the box while that helps, then enlarge the pool, and repeat."""
        moments = pipeline.cached((digest(box, [blocks]),), partial(simulate, box, blocks), cache.by_fields(Moments))
        model = BiasModel(space, box, moments)
        narrower = model.zoom(model.solve(terms[rows])[0]) if depth < MAX_ZOOMS else np.tile(box, (len(rows), 1, 1))
        for some in rows_by_box(narrower) if space.ranges else [np.arange(len(rows))]:
            if not np.array_equal(narrower[some[0]], box):
                yield from descend(rows[some], narrower[some[0]], blocks, depth + 1)
            elif blocks < full:
                yield from descend(rows[some], box, full if full <= 16 * blocks else 8 * blocks, depth + 1)
            else:
                yield rows[some], model

    return descend(np.arange(len(terms)), space.box, FIRST_POOL, 0)
