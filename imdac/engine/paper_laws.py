"""Building the laws of the paper's calibration strategies."""

from functools import cache as once
from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from imdac.engine import anchors, cache
from imdac.engine.law import Law, Table
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import Pipeline, cost, require_affordable
from imdac.engine.statistics import standard_statistics
from imdac.runtime.streams import stream

ANCHOR_SIMULATIONS = 3000
"""The paper's number."""


def anchored_law(pipeline: Pipeline, options: Options, estimate: Array, key: tuple[Any, ...]) -> Law:
    """Return the law of one data set with this estimate (p,)."""
    summarizer, model = pipeline.summarizer, pipeline.summarizer.model
    simulations = options.simulations or ANCHOR_SIMULATIONS
    p = model.n_parameters
    require_affordable(simulations * cost(summarizer, pipeline.layout), simulations * (p + p * p))
    anchor = np.clip(estimate, *model.bounds)

    def simulate(shape: Array) -> Pooled:
        def arrays() -> Table:
            shapes = np.tile(shape, (simulations, 1))
            return pipeline.simulate_all((options.seed, "anchor"), shapes, smoothed=False).pooled._asdict()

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
    if model.series:
        raise InputError('calibration="importance" needs independent observations. Use another for a series.')
    require_affordable(0, 4 * simulations * layout.sizes.sum())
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
