"""Learning an emulator's whole-range null, from data sets of random layouts."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np

from emulators import models
from emulators.arrays import Array
from emulators.models.model import Model
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.layout import Layout
from imdac.engine import null, regions, whole_range
from imdac.engine.law import Table
from imdac.engine.simulation import MIXTURES, Pipeline
from imdac.engine.statistics import standard_statistics
from imdac.runtime import parallel
from imdac.runtime.streams import stream

SETS_PER_LAYOUT = 600
"""Data sets simulated with each random layout of few blocks. One with many gets fewer, since they cost more."""
SINGLE_SHARE, UNEQUAL_SHARE, FULL_SHARE = 0.3, 0.2, 0.4
"""The shares of layouts with one block, with unequal ones, and with nearly full ones, as a fit makes by default."""
EVEN_SHARE = 0.4
"""The share of data sets drawn evenly over the range, before the rest go where the null changes fast."""


def _variants(model: Model, conditions: dict[str, float]) -> list[Model]:
    if not model.built_in:
        return [model]
    choices = (dict(zip(model.reporting_options, each)) for each in product(*model.reporting_options.values()))
    return [models.rebuild(model.name, model.options | conditions | choice) for choice in choices]


def _random_sizes(rng: np.random.Generator, block_sizes: tuple[int, int], most_blocks: int) -> Array:
    least, largest = np.log(block_sizes)
    count = (
        1
        if rng.random() < SINGLE_SHARE
        else int(np.clip(round(2 * (most_blocks / 1.8) ** rng.random()), 2, most_blocks))
    )
    kind = rng.random()
    if kind < UNEQUAL_SHARE:
        logs = rng.choice(rng.uniform(least, largest, rng.integers(2, 6)), count)
    elif kind < UNEQUAL_SHARE + FULL_SHARE and count > 1:
        logs = np.full(count, largest + np.log(1 - rng.random() / count))
    else:
        overhang = regions.OVERHANG * (largest - least)
        logs = np.full(count, rng.uniform(least - overhang, largest + overhang))
    return np.sort(np.clip(np.exp(logs).round().astype(int), *block_sizes))


def _simulate(emulator: Emulator, most_blocks: int, first: Table | None, key: tuple) -> list[null.Sample]:
    """Simulate data sets of one random layout and conditions; return a sample for each variant of the model."""
    rng, conditions = stream(*key), {}
    for name, (low, high) in emulator.model.conditions.items():
        share = rng.uniform(-regions.OVERHANG, 1 + regions.OVERHANG)
        conditions[name] = float(np.clip(low + (high - low) * share, low, high))
    variants, sizes = _variants(emulator.model, conditions), _random_sizes(rng, emulator.block_sizes, most_blocks)
    model, mixed = variants[0], len(sizes) > 2
    box, context = regions.whole_box(model), whole_range.context(model, sizes)
    count = int(SETS_PER_LAYOUT / max(1, len(sizes) / 8) ** 0.5 / (MIXTURES if mixed else 1))
    if first is None:
        shapes = regions.draw_shapes(model, rng, box, count)
    else:
        shapes = regions.draw_hard_shapes(model, rng, first, context, count)
    summarizer = Emulator(model, emulator.weights, emulator.manifest)
    assert summarizer.combiner is not None
    simulated = Pipeline(summarizer, Layout(sizes), "debiased", summarizer.combiner).simulate((*key, 0), shapes, mixed)
    samples = [null.sample_of(standard_statistics(variant), box, simulated) for variant in variants]
    return [sample._replace(context=np.tile(context, (len(sample.truth), 1))) for sample in samples]


def _stacked(samples: Iterable[null.Sample]) -> null.Sample:
    return null.Sample(*(np.concatenate(arrays) for arrays in zip(*samples)))


def learn(emulator: Emulator, most_blocks: int, seed: int, progress: Callable[[int], float]) -> tuple[int, Table]:
    """Simulate until `progress`, given the count so far, reaches 1. Return that count, and the null's arrays."""
    # Conditions take any value here, and so none that makes a parameter special.
    variants = _variants(emulator.model, {name: ends[0] for name, ends in emulator.model.conditions.items()})
    box, rng = regions.whole_box(emulator.model), stream(seed, "null")
    parts: list[list[null.Sample]] = []
    count, first = 0, None
    for number, goal in enumerate((EVEN_SHARE, 1)):
        tasks = (((seed, "null", number, index),) for index in range(10**9))
        for samples in parallel.run(partial(_simulate, emulator, most_blocks, first), tasks, threads=True):
            parts.append(samples)
            count += len(samples[0].truth)
            if progress(count) >= goal:
                break
        if first is None:
            first = null.learn_first(rng, standard_statistics(variants[0]), box, _stacked(part[0] for part in parts))

    arrays = {}
    for variant, samples in zip(variants, zip(*parts)):
        table = null.learn(rng, standard_statistics(variant), box, _stacked(samples))
        arrays |= {f"{whole_range.variant(variant)}/{name}": array for name, array in table.items()}
    return count, arrays
