"""Learning an emulator's whole-range null, from data sets of random layouts."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from emulators import families
from emulators.arrays import Array
from emulators.models.model import BuiltIn, Model, options_of
from emulators.networks.learned_null import LearnedNull, Margin, Null, Regression
from emulators.networks.quantile_network import Effort
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.layout import Layout
from imdac.engine import choice
from imdac.engine.combining.blocks import weighted_mean
from imdac.engine.learned import boxes, learning, margin, stored
from imdac.engine.learned.simulation import COPIES, MIXTURES, Pipeline
from imdac.engine.learned.statistic import Sample, sample_of
from imdac.engine.options import Options
from imdac.engine.ranking.targets import Target, standard_targets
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
    if not isinstance(model, BuiltIn):
        return [model]
    choices = (dict(zip(model.reporting_options, each)) for each in product(*model.reporting_options.values()))
    return [families.rebuild(model.name, options_of(model) | conditions | choice) for choice in choices]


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
        overhang = boxes.OVERHANG * (largest - least)
        logs = np.full(count, rng.uniform(least - 2 * overhang, largest + overhang))
    return np.sort(np.clip(np.exp(logs).round().astype(int), *emulator.block_sizes))


def _simulate(
    emulator: Emulator, layouts: Layout | int, rough: Regression | None, check: bool, key: tuple
) -> list[Sample]:
    """Simulate data sets of one layout and random conditions; return a sample for each variant of the model."""
    rng, conditions = stream(*key), {}
    for name, (low, high) in emulator.model.space.conditions.items():
        share = rng.uniform(-boxes.OVERHANG, 1 + boxes.OVERHANG)
        conditions[name] = float(np.clip(low + (high - low) * share, low, high))
    variants = _variants(emulator.model, conditions)
    model = variants[0]
    layout = (
        layouts if isinstance(layouts, Layout) else stored.usual_layout(model, _random_sizes(rng, emulator, layouts))
    )
    mixed = len(layout) > 2 and not model.series
    box, context, each = boxes.whole_box(model.space), stored.context_of(model, layout.sizes), MIXTURES if mixed else 1
    cost = layout.sizes.sum() * (COPIES / MIXTURES if mixed else 1) + COST_PER_BLOCK * len(layout)
    wanted = SETS_PER_LAYOUT * np.sqrt(USUAL_COST / cost)
    count = max(1, round(wanted / (REPLICATES if check else each)))
    if rough is None:
        shapes = boxes.draw_shapes(model.space, rng, box, count)
    else:
        shapes = rng.permutation(boxes.draw_hard_shapes(model.space, rng, rough, context, max(count, 20)))[:count]

    summarizer = Emulator(model, emulator.weights, emulator.manifest)
    shapes = np.repeat(shapes, REPLICATES // each if check else 1, axis=0)
    by_modes = choice.by_modes(summarizer, layout, Options())
    pipeline = Pipeline(summarizer, layout, "debiased", summarizer.combiner or weighted_mean, by_modes=by_modes)
    simulated = pipeline.simulate((*key, 0), shapes, mixed)
    samples = [sample_of(standard_targets(variant), box, simulated) for variant in variants]
    return [sample._replace(context=np.tile(context, (len(sample.truth), 1))) for sample in samples]


def _stacked(samples: Iterable[Sample]) -> Sample:
    return Sample(*(np.concatenate(arrays) for arrays in zip(*samples)))


def _error_of(rng: np.random.Generator, null: LearnedNull, targets: list[Target], held_out: Sample) -> Regression:
    """Learn the null's error as a function of the shape and the layout.

    The two halves at one value share that error. So their mean is the error plus noise, and half their difference is
    noise alone.
    """
    values, context = held_out.truth[::REPLICATES], held_out.context[::REPLICATES]
    first, second = margin.held_out_errors(null, targets, held_out, REPLICATES).swapaxes(0, 1)
    total, noise = (first + second) / 2, (second - first) / 2
    # This regression's own noise is no evidence of error, so allow it one standard error of the two's difference.
    noise = noise * np.sqrt(1 + 2 * np.sqrt(ERROR_FREEDOM / len(values)))
    return margin.error_regression(rng, null.box, values, context, total, noise, ERROR_EFFORT)


def learn(
    emulator: Emulator, layouts: Layout | int, seed: int, progress: Callable[[int], float]
) -> tuple[int, dict[tuple[str, ...], Null]]:
    """Learn the null of one layout, or of all with up to this many blocks.

    It simulates until `progress`, given the count so far, reaches 1. Returns that count, and a null for each variant.
    """
    # Conditions take any value here, and so none that makes a parameter special.
    variants = _variants(emulator.model, {name: ends[0] for name, ends in emulator.model.space.conditions.items()})
    box, rng = boxes.whole_box(emulator.model.space), stream(seed, "null")
    parts: dict[str, list[list[Sample]]] = {name: [] for name in ROUNDS}
    count, rough = 0, None
    for number, (name, end) in enumerate(ROUNDS.items()):
        tasks = (((seed, "null", number, index),) for index in range(10**9))
        for samples in parallel.run(partial(_simulate, emulator, layouts, rough, name == "check"), tasks, threads=True):
            parts[name].append(samples)
            count += len(samples[0].truth)
            if progress(count) >= end:
                break
        if rough is None:
            even = _stacked(samples[0] for samples in parts[name])
            targets = standard_targets(variants[0])
            _, rough = learning.learn_centring(rng, targets, box, even, learning.octaves_for(even))

    def learn_variant(index: int) -> LearnedNull:
        targets, own = standard_targets(variants[index]), stream(seed, "null", len(ROUNDS), index)
        sample = _stacked(samples[index] for samples in parts["even"] + parts["hard"])
        null = learning.learn_null(own, targets, box, sample)
        error = _error_of(own, null, targets, _stacked(samples[index] for samples in parts["check"]))
        for_one_layout = len(sample.truth) / (1 if isinstance(layouts, Layout) else DISTINCT_LAYOUTS)
        return replace(null, margin=Margin(null.margin.axes, for_one_layout, error))

    nulls = parallel.run(learn_variant, [(index,) for index in range(len(variants))], threads=True, local=True)
    return count, dict(zip(map(stored.reporting_of, variants), nulls))
