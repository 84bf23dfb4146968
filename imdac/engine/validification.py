"""The engine's front door: from block summaries to working likelihoods and their null laws."""

from collections.abc import Iterator
from functools import cache as once
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.networks.combiner import MAX_BLOCKS
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Combiner, Summarizer
from imdac.engine import amortized, anchors, cache, regression
from imdac.engine.design import Design
from imdac.engine.law import Law, Table
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled, weighted_mean, working_likelihood
from imdac.engine.simulation import Pipeline, cost, simulate_summaries
from imdac.engine.statistics import standard_statistics
from imdac.engine.surface import Surface, block_terms, pool_moments
from imdac.runtime import parallel
from imdac.runtime.streams import stream

MAX_GLOBAL_POINTS = 8000
"""Above this many observations, or MAX_BLOCKS blocks, the default ranking and its calibration are local."""
ANCHOR_SIMULATIONS = 3000
FIRST_POOL = 8000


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
    """Return a working likelihood from one data set's first blocks, with no simulation; good enough for fit checks."""
    first = np.arange(min(len(layout), MAX_BLOCKS))
    pipeline = Pipeline(summarizer, layout.take(first), "debiased", summarizer.combiner or weighted_mean)
    return pipeline.rank(estimate[None, first], information[None, first])


class Combined(NamedTuple):
    """Data sets of one layout that share a combiner, with their combined estimates (r, p) and covariances."""

    rows: Array
    estimate: Array
    covariance: Array
    pipeline: Pipeline
    options: Options
    surface: Surface | None
    key: tuple[Any, ...]


def combine(
    summarizer: Summarizer, layout: Layout, options: Options, estimate: Array, information: Array
) -> Iterator[Combined]:
    """Combine the blocks of r data sets of one layout: estimates (r, B, p) and information (r, B, p, p)."""
    if layout.covariates is None:  # the order of the blocks is immaterial, so equal layouts share a calibration
        order = np.argsort(layout.sizes, kind="stable")
        layout, estimate, information = layout.take(order), estimate[:, order], information[:, order]
    identity = (summarizer.identity, summarizer.model.identity, layout.identity, options.seed)
    rows = np.arange(len(estimate))
    many = len(layout) > MAX_BLOCKS or layout.sizes.sum() > MAX_GLOBAL_POINTS

    groups: Iterator[tuple[Array, Combiner, Surface | None, Any]]
    if options.ranking != "debiased":
        groups = iter([(rows, weighted_mean, None, None)])
    elif many and len(layout) > 16 and not summarizer.sufficient:
        terms = layout.sizes / layout.sizes.sum() @ block_terms(summarizer.model, estimate, information)
        found = _surfaces(summarizer, layout, identity, terms, rows, summarizer.model.box, FIRST_POOL, 0)
        groups = ((some, surface.combine, surface, name) for some, surface, name in found)
    else:
        groups = iter([(rows, summarizer.combiner or _regression(summarizer, layout, identity), None, None)])

    for some, combiner, surface, name in groups:
        pipeline = Pipeline(summarizer, layout, options.ranking, combiner)
        key = (*identity, options.ranking, options.simulations, name)
        yield Combined(some, *pipeline.combine(estimate[some], information[some]), pipeline, options, surface, key)


def rank(combined: Combined) -> Pooled:
    """Return the working likelihoods, which rank each theta by its distance from the combined estimate."""
    model = combined.pipeline.summarizer.model
    return working_likelihood(model, combined.options.ranking, combined.estimate, combined.covariance)


def calibrate(combined: Combined, pooled: Pooled) -> Law:
    """Return the null law of the ranking. The paper's calibrations take one data set at a time."""
    pipeline, options, key = combined.pipeline, combined.options, combined.key
    summarizer = pipeline.summarizer
    if summarizer.sufficient and options.ranking == "debiased":  # one block of all the data has the same law
        pipeline = Pipeline(summarizer, Layout(pipeline.layout.sizes.sum(keepdims=True)), "debiased", pipeline.combiner)
    if options.calibration != "supremum":
        return _anchored_law(pipeline, options, pooled.estimate[0], key)
    if combined.surface is not None:
        return amortized.local_law(summarizer, combined.surface, options, key)
    return amortized.global_law(pipeline, options, key)


def validify(
    summarizer: Summarizer, layout: Layout, options: Options, estimate: Array, information: Array
) -> Iterator[Validified]:
    """Combine, rank and calibrate r data sets of one layout."""
    for combined in combine(summarizer, layout, options, estimate, information):
        pooled, count = rank(combined), len(combined.rows)
        for some in np.split(np.arange(count), 1 if options.calibration == "supremum" else count):
            part = pooled.take(some)
            yield Validified(combined.rows[some], part, calibrate(combined, part))


def _regression(summarizer: Summarizer, layout: Layout, identity: tuple[Any, ...]) -> Combiner:
    model, seed = summarizer.model, identity[-1]

    def fit() -> Table:
        count = max(1000, 8000 // len(layout))
        theta = model.standard(model.random_shapes(stream(seed, "combiner"), count))
        summaries = simulate_summaries(summarizer, layout, theta, (seed, "combiner"))
        return regression.fit(model, layout.sizes, theta, *summaries)

    fitted = cache.cached((*identity, "regression"), fit, persistent=summarizer.persistent)
    return partial(regression.combine, model, fitted)


def _node_moments(summarizer: Summarizer, layout: Layout, blocks: int, key: tuple, shape: Array) -> Table:
    return pool_moments(summarizer, layout, blocks, stream(*key), shape)


def _surfaces(
    summarizer: Summarizer,
    layout: Layout,
    identity: tuple[Any, ...],
    terms: Array,
    rows: Array,
    box: Array,
    pool: int,
    depth: int,
) -> Iterator[tuple[Array, Surface, str]]:
    """Close in on the data sets' shapes: narrow the box while that helps, then enlarge the pool, and repeat."""
    design, name = Design.over(box), digest(box, [pool])
    nodes = len(design.nodes)

    def simulate() -> Table:
        blocks = max(pool // nodes, 8 * summarizer.model.n_parameters)
        tasks = [((identity[-1], "surface", int(name[:8], 16), j), shape) for j, shape in enumerate(design.nodes)]
        function = partial(_node_moments, summarizer, layout, blocks)
        parts = list(parallel.run(function, tasks, threads=summarizer.thread_safe, label="Calibrating", total=nodes))
        return {part: np.array([moments[part] for moments in parts]) for part in parts[0]}

    surface = Surface(
        summarizer.model, design, cache.cached((*identity, name), simulate, persistent=summarizer.persistent)
    )
    # The pool's error stays a small share of the data's only if the pool grows with the data.
    full = max(FIRST_POOL, min(150 * len(layout), 48_000), 12 * len(layout))
    boxes = surface.zoom(surface.solve(terms[rows])[0]) if depth < 12 else np.tile(box, (len(rows), 1, 1))
    groups: dict[bytes, list[int]] = {}
    for index, closer in enumerate(boxes):
        groups.setdefault(closer.tobytes(), []).append(index)
    for members in groups.values():
        closer, some = boxes[members[0]], rows[members]
        settled = np.array_equal(closer, box)
        if settled and pool >= full:
            yield some, surface, name
        else:
            larger = pool if not settled else full if full <= 16 * pool else 8 * pool
            yield from _surfaces(summarizer, layout, identity, terms, some, closer, larger, depth + 1)


def _anchored_law(pipeline: Pipeline, options: Options, estimate: Array, key: tuple[Any, ...]) -> Law:
    summarizer, model = pipeline.summarizer, pipeline.summarizer.model
    simulations = options.simulations or ANCHOR_SIMULATIONS
    p = model.n_parameters
    amortized.require_affordable(simulations * cost(summarizer, pipeline.layout), simulations * (p + p * p))
    anchor = np.clip(estimate, *model.bounds)

    def simulate(shape: Array) -> Pooled:
        def arrays() -> Table:
            return pipeline.simulate_at((options.seed, "anchor"), shape, simulations)._asdict()

        if len(shape) and options.calibration != "anchors":  # this shape will not come again
            return Pooled(**arrays())
        return Pooled(**cache.cached((*key, "anchor", digest(shape)), arrays, persistent=False))

    if options.calibration == "anchor":
        simulated = once(lambda: simulate(anchor[model.n_equivariant :]))
        law = anchors.AnchorLaw(simulations, lambda statistic: anchors.anchor_table(statistic, simulated(), anchor))
        for statistic in standard_statistics(model):
            law.table(statistic)
        return law
    if options.calibration == "importance":
        return _importance_law(pipeline, options.seed, anchor, simulations)
    design = anchors.space_filling(model.box, options.anchors) if options.calibration == "anchors" else None
    return anchors.FreshLaw(model, simulations, simulate, design)


def _importance_law(pipeline: Pipeline, seed: int, anchor: Array, simulations: int) -> Law:
    model, layout = pipeline.summarizer.model, pipeline.layout
    amortized.require_affordable(0, 4 * simulations * layout.sizes.sum())
    rng, covariates = stream(seed, "anchor"), layout.block_covariates
    thetas = np.tile(anchor, (simulations, 1))
    blocks = [
        (model.simulate(rng, thetas, max(1, round(size)), rows), rows) for size, rows in zip(layout.sizes, covariates)
    ]

    def log_likelihood(theta: Array) -> Array:
        repeated = np.tile(theta, (simulations, 1))
        return np.sum([model.log_density(data, repeated, rows).sum(axis=1) for data, rows in blocks], axis=0)

    log_likelihood(anchor)  # refuses, now, a model without a density
    summaries = zip(*(pipeline.summarizer.summarize(*block) for block in blocks))
    return anchors.ImportanceLaw(
        model, anchor, pipeline.rank(*(np.stack(s, axis=1) for s in summaries)), log_likelihood
    )
