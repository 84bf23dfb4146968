"""Building the supremum's tables: simulate over a design once, tabulate, and cache."""

from collections.abc import Callable, Iterable
from functools import cache as once
from functools import partial
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine import cache, nuisance, null_tables
from imdac.engine.design import Design
from imdac.engine.law import Table
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import Pipeline, cost
from imdac.engine.statistics import Statistic, standard_statistics
from imdac.engine.supremum import SupremumLaw
from imdac.engine.surface import Surface
from imdac.runtime import parallel
from imdac.runtime.streams import stream

POINT_BUDGET = 2.5e7
"""Observations simulated for a default calibration, where the layout allows so few."""
MAX_POINTS = 4e9
MAX_STORED = 3e8
FEWER_SIMULATIONS = "Lower simulations=, or use the default ranking and calibration."


def require_affordable(points: float, numbers: float, remedy: str = FEWER_SIMULATIONS) -> None:
    """Refuse a simulation that would run for hours or fill the memory."""
    if points > MAX_POINTS or numbers > MAX_STORED:
        raise InputError(
            f"These options would simulate {points:.1g} observations and keep {numbers:.1g} numbers; the limits are "
            f"{MAX_POINTS:.0g} and {MAX_STORED:.0g}. {remedy}"
        )


def _even(count: float) -> int:
    return 2 * int(np.ceil(count / 2))


def _default_simulations(summarizer: Summarizer, design: Design, layout: Layout) -> float:
    """Return the data sets to simulate at each node: what a few seconds buy, and enough for level 0.99."""
    if summarizer.sufficient:
        return float(np.clip(1e7 // len(layout), 1000, 200_000))
    if summarizer.effort < 1:
        return (4000, 1000, 250)[min(design.dimension, 2)]
    if design.background:
        return 400
    work = len(layout) + 1 + layout.sizes.mean() / 60  # of one data set, in passes over a block's summary
    total = (0.08, 0.4, 1)[min(design.dimension, 2)] * float(np.clip(1.5e6 / work, 230_000, 450_000))
    return max(500, total / len(design.nodes))


def global_law(pipeline: Pipeline, options: Options, key: tuple[Any, ...]) -> SupremumLaw:
    """Return the law over the model's whole range of shapes, from simulated data sets."""
    summarizer, n_blocks = pipeline.summarizer, len(pipeline.layout)
    design = Design.for_model(summarizer.model, fine=summarizer.effort >= 1)
    nodes, each = len(design.nodes), cost(summarizer, pipeline.layout)
    simulations = _even(options.simulations or _default_simulations(summarizer, design, pipeline.layout))
    least = max(40, simulations / (2 * n_blocks) if n_blocks > 1 else simulations)
    copies = min(simulations, _even(max(least, POINT_BUDGET * summarizer.effort / (nodes * each))))
    p = summarizer.model.n_parameters
    require_affordable(nodes * (copies * each + simulations * n_blocks * 10), nodes * simulations * (p + p * p))

    def simulate() -> Iterable[Pooled]:
        if nodes == 1 and copies == simulations:
            return [pipeline.simulate_at((options.seed, "null"), design.nodes[0], simulations)]
        tasks = [((options.seed, "null", j), shape, copies, simulations) for j, shape in enumerate(design.nodes)]
        return parallel.run(pipeline.simulate, tasks, threads=summarizer.thread_safe, label="Calibrating", total=nodes)

    # In the rough zone, the bias of several blocks varies with the background, which acts like the narrowest ridges.
    n = np.inf if design.background and n_blocks > 1 else each
    return _law(summarizer, design, n, simulations, simulate, key)


def local_law(summarizer: Summarizer, surface: Surface, options: Options, key: tuple[Any, ...]) -> SupremumLaw:
    """Return the law over a surface's box, from simulated sums of block terms."""
    nodes, p = len(surface.design.nodes), summarizer.model.n_parameters
    simulations = _even(options.simulations or (20_000, 4000, 1000)[min(surface.design.dimension, 2)])
    require_affordable(0, nodes * simulations * (p + p * p))

    def simulate() -> Iterable[Pooled]:
        for node in range(nodes):
            estimate, covariance = surface.simulate(stream(options.seed, "null", node), node, simulations)
            yield Pooled(estimate, covariance, covariance)

    return _law(summarizer, surface.design, np.inf, simulations, simulate, key)


def _law(
    summarizer: Summarizer,
    design: Design,
    n: float,
    count: int,
    simulate: Callable[[], Iterable[Pooled]],
    key: tuple[Any, ...],
) -> SupremumLaw:
    model = summarizer.model

    def stacked() -> Table:
        parts: dict[str, list[Array]] = {name: [] for name in Pooled._fields}
        for pooled in simulate():
            for name, array in zip(parts, pooled):
                if name != "marginal" or not np.array_equal(array, pooled.covariance, equal_nan=True):
                    parts[name].append(array.astype(float if name == "estimate" else np.float32))
        return {name: np.array(arrays) for name, arrays in parts.items() if len(arrays) == len(design.nodes)}

    # Simulations are large, so they stay in memory; only the small tables go to disk.
    simulations = once(lambda: cache.cached((*key, "simulations"), stacked, persistent=False))

    def compute(statistic: Statistic) -> Table:
        tasks = [(rows,) for rows in np.array_split(np.arange(len(design.nodes)), -(-len(design.nodes) // 8))]
        function = partial(_node_quantiles, model, statistic, design, simulations())
        parts = parallel.run(function, tasks, threads=statistic.key is not None, local=True, total=len(tasks))
        return null_tables.tabulate(design, np.concatenate(list(parts), axis=1), model.rough_below, n)

    def tabulate(statistic: Statistic) -> Table:
        with parallel.using(None):
            if statistic.key is None:
                return compute(statistic)
            return cache.cached((*key, statistic.key), partial(compute, statistic), persistent=summarizer.persistent)

    law = SupremumLaw(model, design, count, tabulate)
    for statistic in standard_statistics(model):
        law.table(statistic)
    simulations.cache_clear()  # from here on the cache decides whether they are worth their memory
    return law


def _node_quantiles(model: Model, statistic: Statistic, design: Design, simulated: Table, rows: Array) -> Array:
    count = simulated["estimate"].shape[1]
    arrays = {name: np.concatenate(array[rows], dtype=float) for name, array in simulated.items()}
    pooled = Pooled(**{"marginal": arrays["covariance"], **arrays})
    shape = np.repeat(design.nodes[rows], count, axis=0)
    theta = model.standard(shape)
    quantiles = []
    for placement in [None] if statistic.placements is None else statistic.placements:
        distances = nuisance.penalized(statistic, pooled, shape, statistic.null(pooled, theta, placement))
        distances = distances.reshape(len(rows), count, -1)
        quantiles.append(null_tables.node_quantiles(np.ascontiguousarray(distances.swapaxes(1, 2), dtype=np.float32)))
    return np.max(quantiles, axis=0)
