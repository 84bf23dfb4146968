"""Training a likelihood: the density network as a Keras layer, its batches, and its log score."""

from functools import partial
from typing import Any

import numpy as np

from emulators.arrays import Array, Weights
from emulators.densities import network
from emulators.densities.family import scaled_inputs
from emulators.densities.support import Placed, Support, find_support
from emulators.learning import sources
from emulators.learning.devices import Devices
from emulators.learning.objectives import HELD_OUT, HELD_OUT_BLOCKS, Objective, prefixed
from emulators.learning.recipe import Recipe
from emulators.learning.sources import Ahead, Source
from emulators.models.model import Model
from emulators.networks.backend import keras
from emulators.networks.flow import in_order
from emulators.networks.network import group


class DensityNetwork(keras.layers.Layer):
    """Maps parameters and observations to the latter's log densities."""

    def __init__(self, initial: Weights, support: Support) -> None:
        super().__init__()
        self.names, self.n_classes, self.has_widths = sorted(initial), support.n_classes, support.has_widths
        self.arrays = [self.add_weight(shape=initial[name].shape, initializer="zeros") for name in self.names]
        self.built = True

    def call(self, inputs: Array, place: Array, width: Array, classes: Array) -> Array:
        weights = {name: variable.value for name, variable in zip(self.names, self.arrays)}
        return network.log_score(weights, inputs, Placed(place, width, classes), self.n_classes, self.has_widths)


def _batch(model: Model, source: Source, support: Support, recipe: Recipe, rows: int, step: int) -> list[Array]:
    rng = np.random.default_rng([recipe.seed, 1, step])
    settings, data = source(rng, sources.with_edges(model, rng, rows), recipe.block_sizes[0], None)
    placed, log_slope, _ = support.place(np.asarray(data, dtype=float))
    return [scaled_inputs(model, settings), *placed, log_slope.astype(np.float32)]


def density_objective(
    model: Model, recipe: Recipe, kept: Weights, devices: Devices, parts: sources.Parts | None, spread: sources.Spread
) -> Objective:
    """The mean log density of simulated observations. The arguments are those of `emulator_objective`."""
    source = partial(sources.simulated, model) if parts is None else partial(sources.kept, parts.training)
    rng, count = np.random.default_rng([recipe.seed, 0]), len(devices.all)
    if stored := group(kept, "support"):
        support = Support.from_weights(stored)
    else:
        shapes = sources.with_edges(model, rng, min(HELD_OUT_BLOCKS, len(parts.training.data) if parts else 2**62))
        data = source(rng, shapes, recipe.block_sizes[0], None)[1]
        support = find_support(model.name, data, model.space.location_scale)

    rows = -(-recipe.batch_size // count) * count
    batch = Ahead(partial(_batch, model, source, support, recipe, rows), sources.in_turn if parts else spread)
    fresh = source if parts is None else partial(sources.kept, parts.stopping)
    rows_held_out = HELD_OUT_BLOCKS if parts is None else max(len(parts.stopping.data) // count, 1) * count
    held_out = devices.shard(_batch(model, fresh, support, recipe, rows_held_out, HELD_OUT))

    n_inputs = len(model.space.ranges) + len(model.space.conditions)
    initial = network.initial_weights(
        np.random.default_rng([recipe.seed, 3]),
        n_inputs,
        support.n_classes,
        recipe.components,
        recipe.width,
        recipe.depth,
    )
    layer = DensityNetwork(initial, support)

    def loss(weights: Weights, batch: Any) -> tuple[Array, Array]:
        *observed, log_slope = batch
        on_the_line, _ = layer.stateless_call(in_order(group(weights, "density")), [], *observed)
        return -on_the_line.mean(), -(on_the_line + log_slope).mean()

    constant = prefixed("support", support.to_weights())
    return Objective(prefixed("density", initial), constant, lambda step: devices.shard(batch(step)), [held_out], loss)
