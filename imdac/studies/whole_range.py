"""Learning an emulator's whole-range null, from data sets of random layouts."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np

from emulators import models
from emulators.arrays import Array
from emulators.models.model import Model
from emulators.networks import quantile_network
from emulators.networks.quantile_network import Effort
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.layout import Layout
from imdac.engine import null, regions, whole_range
from imdac.engine.law import Table
from imdac.engine.ranking import weighted_mean
from imdac.engine.simulation import COPIES, MIXTURES, Pipeline
from imdac.engine.statistics import Statistic, standard_statistics
from imdac.runtime import parallel
from imdac.runtime.streams import stream

SETS_PER_LAYOUT, USUAL_COST, COST_PER_BLOCK = 600, 300, 25
"""Data sets simulated with a layout that costs as much as that many observations. A dearer one gets fewer."""
SINGLE_SHARE, UNEQUAL_SHARE, FULL_SHARE = 0.3, 0.2, 0.4
"""The shares of layouts with one block, with unequal ones, and with nearly full ones, as a fit makes by default."""
SINGLE_SERIES_SHARE = 0.55
"""A series' blocks are longer, so more data sets are one block."""
DISTINCT_LAYOUTS = 8
"""For its margin, a null of all layouts counts as this many: about as many as differ much in their laws."""
ROUNDS = {"even": 0.4, "hard": 0.82, "check": 1.0}
"""Where each round ends, as a share of the work: even over the range; where the null changes fast; and a check."""
REPLICATES = 288
"""The check simulates this many data sets at each of its values, in two independent halves."""
ERROR_EFFORT, ERROR_FREEDOM = Effort(16, 150, 256), 25
"""The network for the null's error is small: it has about this many degrees of freedom."""


def _variants(model: Model, conditions: dict[str, float]) -> list[Model]:
    if not model.built_in:
        return [model]
    choices = (dict(zip(model.reporting_options, each)) for each in product(*model.reporting_options.values()))
    return [models.rebuild(model.name, model.options | conditions | choice) for choice in choices]


def _random_sizes(rng: np.random.Generator, emulator: Emulator, most_blocks: int) -> Array:
    least, largest = np.log(emulator.block_sizes)
    count = (
        1
        if rng.random() < (SINGLE_SERIES_SHARE if emulator.model.series else SINGLE_SHARE)
        else int(np.clip(round(2 * (most_blocks / 1.8) ** rng.random()), 2, most_blocks))
    )
    kind = rng.random()
    if kind < UNEQUAL_SHARE:
        logs = rng.choice(rng.uniform(least, largest, rng.integers(2, 6)), count)
    elif kind < UNEQUAL_SHARE + FULL_SHARE and count > 1:
        logs = np.full(count, largest + np.log(1 - rng.random() / count))
    else:
        overhang = regions.OVERHANG * (largest - least)
        logs = np.full(count, rng.uniform(least - 2 * overhang, largest + overhang))
    return np.sort(np.clip(np.exp(logs).round().astype(int), *emulator.block_sizes))


def _simulate(
    emulator: Emulator, layouts: Layout | int, first: Table | None, check: bool, key: tuple
) -> list[null.Sample]:
    """Simulate data sets of one layout and random conditions; return a sample for each variant of the model."""
    rng, conditions = stream(*key), {}
    for name, (low, high) in emulator.model.conditions.items():
        share = rng.uniform(-regions.OVERHANG, 1 + regions.OVERHANG)
        conditions[name] = float(np.clip(low + (high - low) * share, low, high))
    variants = _variants(emulator.model, conditions)
    model = variants[0]
    layout = (
        layouts
        if isinstance(layouts, Layout)
        else whole_range.usual_layout(model, _random_sizes(rng, emulator, layouts))
    )
    mixed = len(layout) > 2 and not model.series
    box, context, each = regions.whole_box(model), whole_range.context(model, layout.sizes), MIXTURES if mixed else 1
    cost = layout.sizes.sum() * (COPIES / MIXTURES if mixed else 1) + COST_PER_BLOCK * len(layout)
    wanted = SETS_PER_LAYOUT * np.sqrt(USUAL_COST / cost)
    count = max(1, round(wanted / (REPLICATES if check else each)))
    if first is None:
        shapes = regions.draw_shapes(model, rng, box, count)
    else:
        shapes = rng.permutation(regions.draw_hard_shapes(model, rng, first, context, max(count, 20)))[:count]

    summarizer = Emulator(model, emulator.weights, emulator.manifest)
    shapes = np.repeat(shapes, REPLICATES // each if check else 1, axis=0)
    simulated = Pipeline(summarizer, layout, "debiased", summarizer.combiner or weighted_mean).simulate(
        (*key, 0), shapes, mixed
    )
    samples = [null.sample_of(standard_statistics(variant), box, simulated) for variant in variants]
    return [sample._replace(context=np.tile(context, (len(sample.truth), 1))) for sample in samples]


def _stacked(samples: Iterable[null.Sample]) -> null.Sample:
    return null.Sample(*(np.concatenate(arrays) for arrays in zip(*samples)))


def _learn_error(rng: np.random.Generator, table: Table, statistics: list[Statistic], check: null.Sample) -> Table:
    """Learn the mean square of the null's error.

    The two halves at one value share that error. So the square of their mean is its square plus noise, and the square
    of half their difference is noise alone.
    """
    truth, context = check.truth[::REPLICATES], check.context[::REPLICATES]
    halves = null.errors(table, statistics, check, REPLICATES)
    squares = np.hstack([halves.mean(axis=1), np.diff(halves, axis=1)[:, 0] / 2]) ** 2 + 1e-6
    known = np.hstack([null.inputs(table["box"], truth), context])
    weights = quantile_network.fit(rng, known, squares, None, ERROR_EFFORT)
    # This regression's own noise is no evidence of error, so allow it one standard error of the two's difference.
    weights["out.bias"][halves.shape[-1] :] += np.log1p(2 * np.sqrt(ERROR_FREEDOM / len(truth)))
    return {f"error/{name}": array for name, array in (weights | {"octaves": np.array([0])}).items()}


def learn(emulator: Emulator, layouts: Layout | int, seed: int, progress: Callable[[int], float]) -> tuple[int, Table]:
    """Learn the null of one layout, or of all with up to this many blocks.

    It simulates until `progress`, given the count so far, reaches 1. Returns that count, and the null's arrays.
    """
    # Conditions take any value here, and so none that makes a parameter special.
    variants = _variants(emulator.model, {name: ends[0] for name, ends in emulator.model.conditions.items()})
    box, rng = regions.whole_box(emulator.model), stream(seed, "null")
    parts: dict[str, list[list[null.Sample]]] = {name: [] for name in ROUNDS}
    count, first = 0, None
    for number, (name, end) in enumerate(ROUNDS.items()):
        tasks = (((seed, "null", number, index),) for index in range(10**9))
        for samples in parallel.run(partial(_simulate, emulator, layouts, first, name == "check"), tasks, threads=True):
            parts[name].append(samples)
            count += len(samples[0].truth)
            if progress(count) >= end:
                break
        if first is None:
            even = _stacked(samples[0] for samples in parts[name])
            first = null.learn_first(rng, standard_statistics(variants[0]), box, even, fine=True)

    def learn_variant(index: int) -> Table:
        statistics, own = standard_statistics(variants[index]), stream(seed, "null", len(ROUNDS), index)
        sample = _stacked(samples[index] for samples in parts["even"] + parts["hard"])
        table = null.learn(own, statistics, box, sample, 1 if isinstance(layouts, Layout) else DISTINCT_LAYOUTS)
        table |= _learn_error(own, table, statistics, _stacked(samples[index] for samples in parts["check"]))
        return {f"{whole_range.variant(variants[index])}/{name}": array for name, array in table.items()}

    tables = parallel.run(learn_variant, [(index,) for index in range(len(variants))], threads=True, local=True)
    return count, {name: array for table in tables for name, array in table.items()}
