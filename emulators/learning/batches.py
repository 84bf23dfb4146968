"""Training batches. A batch is a function of the seed and the step alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from emulators.arrays import Array, Weights, namespace
from emulators.learning.devices import Devices, KeyedGenerator
from emulators.learning.recipe import Recipe
from emulators.learning.sources import Ahead, Source, Spread, in_turn
from emulators.models.model import BuiltIn, Model
from emulators.models.units import centre_and_scale
from emulators.networks import guess, magnitude_encoding, vector_encoding
from emulators.networks.encoding import Encoded
from emulators.networks.inputs import encode_blocks, full_context, normalize, scaled_conditions

N_GROUPS = 4
"""A batch holds this many block sizes, each padded to the top of its own band, so that one shape is compiled."""
BLOCKS_FOR_UNITS = 256
DESIGNS_PER_SIZE, BLOCKS_PER_DESIGN = 8, 250
"""Blocks behind the fixed weights: 2,000 of each size, which is just enough to place USUAL_SHARE."""
DESIGNS_FOR_GUESS = 48
FINEST = 1e-20
"""The smallest size that the encoder resolves, as a share of the data's usual one: its logs are in single precision."""
USUAL_SHARE = 0.999
"""A block is unfamiliar if its inputs lie further out than this share of training's."""
SPREAD_FLOOR = 1e-2
"""Keeps an input that hardly varies in training from being magnified."""


def size_ladder(model: Model, recipe: Recipe) -> Array:
    """Return the block sizes (groups, rungs) to train at; the network interpolates between them in log size."""
    rungs = (
        2 if model.backend == "jax" and not isinstance(model, BuiltIn) else 6
    )  # a JAX simulator compiles once for each size
    groups = 1 if recipe.block_sizes[0] == recipe.block_sizes[1] else N_GROUPS
    return np.geomspace(*recipe.block_sizes, groups * rungs).round().astype(int).reshape(groups, rungs)


def simulate_encoded(
    model: Model, source: Source, fixed: Weights, rng: Any, settings: Array, size: int, covariates: Array | None
) -> tuple[Encoded, Array, Array]:
    """Get a block for each row of settings; return its encoding, its full context and the target (m, p)."""
    xp = namespace(settings)
    settings, blocks = source(rng, settings, size, covariates)
    encoded = encode_blocks(model, blocks, covariates, fixed)
    d = len(model.space.ranges)
    theta = xp.concatenate([xp.zeros((len(settings), model.space.n_equivariant)), settings[:, :d]], axis=1)
    target = (theta - encoded.offset) / encoded.factor @ xp.linalg.inv(encoded.mixing).T
    return encoded, full_context(encoded, scaled_conditions(model, settings[:, d:])), target.astype(xp.float32)


def measure_inputs(model: Model, recipe: Recipe, source: Source) -> Weights:
    """Return the fixed weights that standardise the network's inputs and tell unfamiliar ones."""
    rng = np.random.default_rng([recipe.seed, 0])
    sizes = sorted(set(size_ladder(model, recipe).ravel().tolist()))
    fixed = _measure_units(model, source, rng, sizes[-1])
    if "tiny" in fixed:
        fixed |= _fit_guess(model, source, rng, sizes, fixed)

    def context(size: int) -> Array:
        rows = model.training_covariates(rng, [size])[0]
        settings = model.training_settings(rng, BLOCKS_PER_DESIGN)
        return simulate_encoded(model, source, fixed, rng, settings, size, rows)[1]

    contexts = np.array([np.vstack([context(size) for _ in range(DESIGNS_PER_SIZE)]) for size in sizes])
    flat = contexts.reshape(-1, contexts.shape[-1])
    fixed["centre"] = flat.mean(axis=0)
    fixed["scale"] = flat.std(axis=0) + np.float32(SPREAD_FLOOR)
    variances, axes = np.linalg.eigh(np.cov(normalize(flat, fixed).T))
    fixed["whitening"] = (axes / np.sqrt(np.abs(variances) + SPREAD_FLOOR)).astype(np.float32)
    distances = np.linalg.norm(normalize(contexts, fixed) @ fixed["whitening"], axis=-1)
    fixed["usual_distance"] = np.array([sizes, np.quantile(distances, USUAL_SHARE, axis=1)])
    return fixed


def _measure_units(model: Model, source: Source, rng: np.random.Generator, size: int) -> Weights:
    """Return a typical centre and scale (2, k + q) of each coordinate of the data, and then of each covariate."""
    rows = model.training_covariates(rng, [size])[0]
    data = source(rng, model.training_settings(rng, BLOCKS_FOR_UNITS), size, rows)[1]
    if size < vector_encoding.FEWEST_FOR_A_SET:
        return {"places": vector_encoding.measure_places(data, model.space.location_scale)}
    by_coordinate = data.reshape(BLOCKS_FOR_UNITS * size, -1).T
    units = np.hstack(centre_and_scale(np.sort(by_coordinate))).T.astype(float)
    if (rows := model.own_covariates(rows)) is not None:
        spread = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)
        units = np.hstack([units, [rows.mean(axis=0), spread]])
    if model.space.location_scale:
        return {"units": units}
    sizes = np.where(by_coordinate != 0, np.abs(by_coordinate), units[1, : len(by_coordinate), None])
    return {"units": units, "tiny": np.maximum(sizes.min(axis=1), FINEST * np.median(sizes, axis=1)).astype(float)}


def _fit_guess(model: Model, source: Source, rng: np.random.Generator, sizes: list[int], fixed: Weights) -> Weights:
    """Regress theta, with its box mapped to [-1, 1], on the magnitudes of simulated blocks."""
    magnitudes, shapes = [], []
    for size in np.resize(sizes, DESIGNS_FOR_GUESS).tolist():
        rows = model.training_covariates(rng, [size])[0]
        settings, blocks = source(rng, model.training_settings(rng, BLOCKS_PER_DESIGN), size, rows)
        shapes.append(settings)
        magnitudes.append(magnitude_encoding.describe(blocks, model.own_covariates(rows), fixed).magnitudes)
    target = 2 * (np.vstack(shapes) - model.space.box.mean(axis=0)) / np.ptp(model.space.box, axis=0)
    return {f"guess/{name}": array for name, array in guess.fit(np.vstack(magnitudes), target).items()}


def _group(
    model: Model,
    source: Source,
    fixed: Weights,
    size: int,
    padded: int,
    rng: Any,
    settings: Array,
    covariates: Array | None,
) -> tuple[list[Array], Array]:
    xp = namespace(settings)
    encoded, context, target = simulate_encoded(model, source, fixed, rng, settings, size, covariates)
    points = xp.pad(encoded.points, ((0, 0), (0, padded - size), (0, 0)))
    pooling = xp.pad(encoded.pooling, ((0, 0), (0, 0), (0, padded - size)))
    return [points, pooling.astype(xp.float32), normalize(context, fixed)], target


def _batch(model: Model, ladder: Array, rows: int, seed: int, group: Callable[..., Any], step: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 1, step])
    groups, targets = [], []
    for band in ladder.tolist():
        size = band[rng.integers(len(band))]
        settings = model.training_settings(rng, rows)
        inputs, target = group(size, band[-1], rng, settings, model.training_covariates(rng, [size])[0])
        groups.append(inputs)
        targets.append(target)
    return {
        "groups": groups,
        "targets": targets,
        "noise": rng.standard_normal((len(ladder) * rows, 1), dtype=np.float32),
    }


def batches(
    model: Model, recipe: Recipe, source: Source, fixed: Weights, devices: Devices, spread: Spread = in_turn
) -> Callable[[int], dict[str, Any]]:
    """Return the batch of each step, for the summary network and its two heads."""
    ladder, on_host = size_ladder(model, recipe), partial(_group, model, source, fixed)
    rows = -(-recipe.batch_size // (len(ladder) * len(devices.all))) * len(devices.all)
    jitted = jax.jit(
        lambda size, padded, key, *rest: on_host(size, padded, KeyedGenerator(key), *rest), static_argnums=(0, 1)
    )

    def on_devices(size: int, padded: int, rng: np.random.Generator, settings: Array, covariates: Array | None) -> Any:
        return jitted(size, padded, jax.random.key(rng.integers(2**31)), devices.shard(settings), covariates)

    there = (
        devices.simulate_there
        and model.backend == "jax"
        and not (model.series or model.most_runs or model.space.constraint)
    )
    batch = Ahead(
        partial(_batch, model, ladder, rows, recipe.seed, on_devices if there else on_host),
        in_turn if there else spread,
    )
    return lambda step: devices.shard(batch(step))
