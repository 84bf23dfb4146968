"""The engine's front door: from block summaries to working likelihoods and their null laws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache as once
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.networks.combiner import most_blocks
from emulators.networks.network import group
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine import cache, fixing, local, paper_laws, pools, regions, regression, surface, whole_range
from imdac.engine.forecast import forecast
from imdac.engine.kept import KeptNulls
from imdac.engine.law import Law, Table
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled, weighted_mean, working_likelihood
from imdac.engine.simulation import Pipeline, simulate_summaries
from imdac.engine.supremum import LearnedLaw
from imdac.runtime.streams import stream

FEW_BLOCKS, FEW_POINTS = 16, 4000
"""Past both of these, or past the blocks that a combiner serves, whole data sets are too dear to simulate on demand."""
PILOT = 2400
"""Data sets simulated to split a box."""
MAX_SPLITS = (4, 2)
"""How often a box is split, with up to two shape coordinates and with more, where the boxes would be too many."""


class Validified(NamedTuple):
    """Some of the data sets, their working likelihoods, and the law that they share."""

    rows: Array
    pooled: Pooled
    law: Law


def large_sample(summarizer: Summarizer, layout: Layout, ranking: str, estimate: Array, information: Array) -> Pooled:
    """Return the large-n working likelihood: the weighted mean, under the paper's diagonal if that is asked."""
    ranking = "paper" if ranking == "paper" else "weighted"
    return Pipeline(summarizer, layout, ranking, weighted_mean).rank(estimate, information)


def rough_estimate(summarizer: Summarizer, layout: Layout, estimate: Array, information: Array) -> Pooled:
    """Return a working likelihood from the first blocks, with no simulation; good enough for fit checks."""
    first = np.arange(min(len(layout), most_blocks(summarizer.model)))
    pipeline = Pipeline(summarizer, layout.take(first), "debiased", summarizer.combiner or weighted_mean)
    return pipeline.rank(estimate[:, first], information[:, first])


@dataclass(frozen=True)
class Route:
    """How some data sets are combined, and where their null comes from: a `whole` range's table, or a `box` (2, p)."""

    pipeline: Pipeline
    options: Options
    key: tuple[Any, ...]
    whole: Table | None = None
    box: Array | None = None
    source: local.Source | None = None


class Combined(NamedTuple):
    """Data sets of one layout that share a route, with their combined estimates (r, p) and covariances."""

    rows: Array
    estimate: Array
    covariance: Array
    route: Route


def combine(
    summarizer: Summarizer, layout: Layout, options: Options, estimate: Array, information: Array
) -> Iterator[Combined]:
    """Combine the blocks of r data sets of one layout: estimates (r, B, p) and information (r, B, p, p)."""
    if layout.covariates is None and layout.series is None:  # order is immaterial, so equal layouts share a null
        order = np.argsort(layout.sizes, kind="stable")
        layout, estimate, information = layout.take(order), estimate[:, order], information[:, order]
    debiased, unasked = options.ranking == "debiased", options.simulations is None and options.calibration == "supremum"
    frugal = summarizer.model.frugal and unasked
    simulator = "its runs in training" if frugal else summarizer.model.identity  # finding that would take a run
    pipeline = Pipeline(summarizer, layout, options.ranking, (debiased and summarizer.combiner) or weighted_mean)
    route = Route(pipeline, options, (summarizer.identity, simulator, layout.identity, options.seed, options.ranking))
    if (
        debiased
        and options.simulations is None
        and (frugal or not options.fixed)
        and all(each.follows_units for each in summarizer.model.features.values())
    ):
        route = replace(route, whole=whole_range.table_for(summarizer, layout, simulator))
    if frugal and route.whole is None:
        raise InputError(
            "This needs fresh simulation: the emulator's null, from a fixed number of runs, is for the default ranking "
            "and summaries, and for its own covariates. Keep to those or, if it has a simulator, set simulations=."
        )

    rest = np.arange(len(estimate))
    if route.whole is not None:
        mean, covariance = pipeline.combine(estimate, information)
        pooled = working_likelihood(summarizer.model, options.ranking, mean, covariance)
        weak = whole_range.near(summarizer.null, "weak", summarizer.model, layout, pooled).any(axis=1)
        if not weak.all():
            yield Combined(rest[~weak], mean[~weak], covariance[~weak], route)
        rest = rest[weak]
    if len(rest):
        _forecast(route)
        for rows, found in _local_routes(replace(route, whole=None), estimate[rest], information[rest]):
            yield Combined(rest[rows], *found.pipeline.combine(estimate[rest[rows]], information[rest[rows]]), found)


def _forecast(route: Route) -> None:
    """Say so if a local null will be slow; but once, since the cache will then hold much of it."""
    summarizer, layout, options = route.pipeline.summarizer, route.pipeline.layout, route.options

    def speak() -> Table:
        count: float = local.default_count(route.pipeline) + PILOT
        if options.calibration != "supremum":
            count = options.simulations or paper_laws.ANCHOR_SIMULATIONS
        elif _many(summarizer, layout):
            count = (surface.full_pool(layout) + 4 * surface.FIRST_POOL) / len(layout)
        elif options.simulations:
            count = local.asked_count(summarizer.model, options.simulations) + PILOT
        return forecast(summarizer, layout, count, "This calibration", "A lower simulations= is quicker, and rougher.")

    cache.cached((*route.key, "forecast", options.simulations), speak, persistent=summarizer.persistent)


def _many(summarizer: Summarizer, layout: Layout) -> bool:
    return len(layout) > most_blocks(summarizer.model) or (len(layout) > FEW_BLOCKS and layout.sizes.sum() > FEW_POINTS)


def _local_routes(route: Route, estimate: Array, information: Array) -> Iterator[tuple[Array, Route]]:
    """Group data sets by the box that their null will be learned over."""
    pipeline, seed = route.pipeline, route.options.seed
    summarizer, layout, debiased = pipeline.summarizer, pipeline.layout, pipeline.ranking == "debiased"
    if debiased and _many(summarizer, layout) and not summarizer.sufficient:
        terms = layout.sizes / layout.sizes.sum() @ pools.block_terms(summarizer.model, estimate, information)
        for rows, found in surface.find(summarizer, layout, seed, route.key, terms):
            box, matched = regions.whole_box(summarizer.model, found.box), replace(pipeline, combiner=found.combine)
            yield rows, Route(matched, route.options, (*route.key, "surface", digest(box)), None, box, found.simulate)
    elif debiased and summarizer.combiner is None:
        for rows, box in _close_in(route, pipeline.rank(estimate, information).estimate):
            yield rows, _refitted(route, box)
    elif route.options.calibration == "supremum":
        for rows, box in _close_in(route, pipeline.rank(estimate, information).estimate):
            yield rows, replace(route, box=box)
    else:
        yield np.arange(len(estimate)), route


def _close_in(route: Route, estimates: Array) -> Iterator[tuple[Array, Array]]:
    summarizer = route.pipeline.summarizer
    model = summarizer.model

    def simulate(box: Array) -> Table:
        key, (source, each) = (
            (route.options.seed, "pilot", local.number_of(box)),
            local.source_of(route.pipeline, PILOT),
        )
        return regions.splits(model, box, source(key, regions.draw_shapes(model, stream(*key), box, PILOT // each)))

    def split(box: Array) -> Table:
        return cache.cached(
            (*route.key, "pilot", digest(box)), partial(simulate, box), persistent=summarizer.persistent
        )

    depth = MAX_SPLITS[len(model.ranges) > 2] if model.ranges else 0
    return regions.close_in(split, estimates, regions.whole_box(model), depth)


def _refitted(route: Route, box: Array) -> Route:
    """Return the route whose combiner is a regression in the box."""
    summarizer, layout = route.pipeline.summarizer, route.pipeline.layout
    model, key = summarizer.model, (*route.key, "regression", digest(box))

    def fit() -> Table:
        name = (route.options.seed, "combiner", local.number_of(box))
        count = max(regression.SIMULATIONS // len(layout), regression.SIMULATIONS // 4)
        theta = model.standard(regions.draw_shapes(model, stream(*name), box, count, overhang=0))
        return regression.fit(model, box, layout.sizes, theta, *simulate_summaries(summarizer, layout, theta, name))

    combiner = partial(regression.combine, model, box, cache.cached(key, fit, persistent=summarizer.persistent))
    return replace(route, pipeline=replace(route.pipeline, combiner=combiner), key=key, box=box)


def rank(combined: Combined) -> Pooled:
    """Return the working likelihoods, which rank each theta by its distance from the combined estimate."""
    model, options = combined.route.pipeline.summarizer.model, combined.route.options
    pooled = working_likelihood(model, options.ranking, combined.estimate, combined.covariance)
    return fixing.conditioned(model, options.fixed, pooled)


def unfixed(combined: Combined) -> Combined:
    """Return the same data sets with no parameter held."""
    return combined._replace(route=replace(combined.route, options=replace(combined.route.options, fixed=())))


def calibrate(combined: Combined, pooled: Pooled) -> Law:
    """Return the null law of the ranking. What it learns on demand, it learns around the first data set."""
    route = combined.route
    pipeline, options, model = route.pipeline, route.options, route.pipeline.summarizer.model
    if pipeline.summarizer.sufficient and options.ranking == "debiased":  # one block of all the data has the same law
        route = replace(route, pipeline=replace(pipeline, layout=Layout(pipeline.layout.sizes.sum(keepdims=True))))
    if options.calibration != "supremum":
        return paper_laws.anchored_law(route.pipeline, options, pooled.estimate[0], (*route.key, options.simulations))

    if options.simulations:
        count, resolution = local.asked_count(model, options.simulations), 0.5 / options.simulations
    else:
        count = local.default_count(route.pipeline) if route.source is None else local.MOST
        resolution = local.RESOLUTION if model.ranges else min(0.5 / count, local.RESOLUTION)
    if route.whole is not None and model.frugal:
        resolution = max(resolution, whole_range.resolution_of(route.pipeline.summarizer.null))
    nulls: Callable[[], local.LocalNulls] = once(
        lambda: replace(_local_nulls(route, count, pooled.estimate[:1]), fixed=options.fixed)
    )
    standard = nulls().standard() if route.whole is None or options.fixed else route.whole
    return LearnedLaw(model, resolution, standard, lambda statistic: nulls().table(statistic, pooled))


def _local_nulls(route: Route, count: int, estimate: Array) -> local.LocalNulls:
    summarizer = route.pipeline.summarizer
    if route.whole is not None and summarizer.model.frugal:
        assert summarizer.null is not None
        return KeptNulls.of(summarizer.model, group(summarizer.null.arrays, "kept"), route.options.seed, route.key)
    _forecast(route)
    box = next(_close_in(route, estimate))[1] if route.box is None else route.box
    source, each = local.source_of(route.pipeline, count) if route.source is None else (route.source, 1)
    seed, key, limiting = route.options.seed, route.key, route.source is not None
    return local.LocalNulls(
        summarizer.model, box, source, each, count // each, seed, key, summarizer.persistent, limiting=limiting
    )


def validify(
    summarizer: Summarizer, layout: Layout, options: Options, estimate: Array, information: Array
) -> Iterator[Validified]:
    """Combine, rank and calibrate r data sets of one layout, each as a fit would."""
    model = summarizer.model
    for combined in combine(summarizer, layout, options, estimate, information):
        pooled = rank(combined)
        usable = np.flatnonzero(np.isfinite(pooled.estimate.sum(axis=1) + pooled.covariance.sum(axis=(1, 2))))
        if options.calibration != "supremum":
            parts = list(usable[:, None])
        elif all(feature.follows_units for feature in model.features.values()):
            parts = [usable] if len(usable) else []
        else:
            parts = [usable[rows] for rows in regions.groups(regions.units_boxes(model, pooled.take(usable)))]
        for some in parts:
            part = pooled.take(some)
            yield Validified(combined.rows[some], part, calibrate(combined, part))
