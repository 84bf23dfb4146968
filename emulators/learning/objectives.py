"""The two stages of training, each as starting weights, a stream of batches and a loss."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emulators.arrays import Array, Weights, apply, diagonal, namespace, stacked
from emulators.learning import sources
from emulators.learning.batches import batches, measure_inputs
from emulators.learning.combiner_batches import LAYOUTS, REUSES, CombinerBatches
from emulators.learning.deep_set import DeepSet
from emulators.learning.devices import Devices
from emulators.learning.recipe import Recipe
from emulators.models.model import Model
from emulators.networks import combiner, modes, network
from emulators.networks.backend import keras
from emulators.networks.flow import build_flow, fixed_state, in_order, numbered
from emulators.summarizers.emulator import Emulator

HELD_OUT = 2**40
"""Held-out batches come from steps that no run reaches."""
HELD_OUT_BLOCKS = 4096


@dataclass(frozen=True)
class Objective:
    """What the optimiser needs. `loss(weights, batch)` gives the value to descend and the score to report.

    `pruned` returns the finished weights without any that proved needless.
    """

    initial: Weights
    constant: Weights
    batch: Callable[[int], Any]
    held_out: list[Any]
    loss: Callable[[Weights, Any], tuple[Array, Array]]
    pruned: Callable[[Weights], Weights] = dict


def prefixed(prefix: str, weights: Weights) -> Weights:
    return {f"{prefix}/{name}": value for name, value in weights.items()}


def _gaussian_score(target: Array, mean: Array, factor: Array) -> tuple[Array, Array, Array]:
    """Return the whitened residual, the log determinant of the whitening, and the negative log density."""
    residual = apply(factor, target - mean)
    log_determinant = namespace(factor).log(diagonal(factor)).sum(axis=1)
    return residual, log_determinant, 0.5 * (residual**2 + np.log(2 * np.pi)).sum(axis=1) - log_determinant


def emulator_objective(
    model: Model, recipe: Recipe, kept: Weights, devices: Devices, parts: sources.Parts | None, spread: sources.Spread
) -> Objective:
    """The summary network, the moment head (Gaussian log score) and the flow (log density), trained together.

    `kept` holds the constants of a run that resumes, and is empty otherwise. Without `parts`, every batch is simulated.
    """
    source = partial(sources.simulated, model) if parts is None else partial(sources.kept, parts.training)
    fixed, p = network.group(kept, "fixed") or measure_inputs(model, recipe, source), model.space.n_parameters
    if parts is None:
        batch = batches(model, recipe, source, fixed, devices, spread)
        held_out = [batch(HELD_OUT + index) for index in range(max(1, HELD_OUT_BLOCKS // recipe.batch_size))]
    else:
        batch = batches(model, recipe, source, fixed, devices)
        whole = replace(recipe, batch_size=min(len(parts.stopping.data), HELD_OUT_BLOCKS))
        held_out = [batches(model, whole, partial(sources.kept, parts.stopping), fixed, devices)(HELD_OUT)]
    points, pooling, context = held_out[0]["groups"][0]
    n_pooled = context.shape[1] + pooling.shape[1] * recipe.point_widths[-1]
    shapes = {
        **network.point_shapes(points.shape[2], context.shape[1], recipe.point_widths),
        **network.trunk_shapes(n_pooled, recipe.width, recipe.depth),
        **network.dense_shapes("head", recipe.width + n_pooled, network.head_width(p)),
        **network.dense_shapes("summaries", recipe.width + n_pooled, recipe.summaries),
    }
    if recipe.modes > 1:
        shapes |= network.dense_shapes(modes.HEAD, recipe.width + n_pooled, modes.head_width(recipe.modes, p))
    initial = network.initial_weights(rng := np.random.default_rng([recipe.seed, 3]), shapes)
    if recipe.modes > 1:
        initial[f"{modes.HEAD}.bias"] = modes.starting_bias(rng, recipe.modes, p)
    deep_set = DeepSet(initial)
    flow = _seeded_flow(p, recipe)
    permutations = network.group(kept, "flow_fixed") or numbered(flow.non_trainable_variables)
    stride = max(1, round(1 / recipe.flow_share))

    def heads(weights: Weights, batch: Any) -> tuple[Array, ...]:
        """Return the flow's conditions, `_gaussian_score`, and any mixture's negative log density."""
        summary, targets = in_order(network.group(weights, "summary")), stacked(batch["targets"])
        (outputs, conditions, *more), _ = deep_set.stateless_call(summary, [], batch["groups"])
        mixtures = [-modes.log_score(targets, *modes.read(each, p)) for each in more]
        return conditions, *_gaussian_score(targets, *network.moments(outputs, p)), *mixtures

    def pruned(weights: Weights) -> Weights:
        if recipe.modes == 1:
            return weights
        scores = jax.jit(lambda batch: heads(weights, batch)[-2:])
        gain = np.mean([np.mean(np.subtract(*scores(batch))) for batch in held_out])
        return {
            name: each for name, each in weights.items() if gain > modes.gain_that_helps(p) or modes.HEAD not in name
        }

    def loss(weights: Weights, batch: Any) -> tuple[Array, Array]:
        conditions, residual, log_determinant, head, *mixture = heads(weights, batch)
        # The flow is the dearer head and has less to learn, so it sees a share of the batch.
        variable = jax.lax.stop_gradient(jnp.hstack([residual, batch["noise"]])[::stride, : max(2, p)])
        (_, log_density), _ = flow.stateless_call(
            in_order(network.group(weights, "flow")),
            fixed_state(flow, permutations),
            jnp.clip(variable, -12, 12),
            conditions=conditions[::stride],
            density=True,
        )
        total = sum(each.mean() for each in (head, *mixture)) - 0.25 * log_density.mean()
        return total, -(log_density + log_determinant[::stride]).mean()

    weights = prefixed("summary", initial) | prefixed("flow", numbered(flow.trainable_variables))
    return Objective(
        weights, prefixed("flow_fixed", permutations) | prefixed("fixed", fixed), batch, held_out, loss, pruned
    )


def _seeded_flow(p: int, recipe: Recipe) -> Any:
    """Build the flow from the recipe's seed. Keras seeds through the global generators, so put those back."""
    import random

    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    keras.utils.set_random_seed(recipe.seed % 2**31)
    flow = build_flow(p, asdict(recipe))
    random.setstate(python_state)
    np.random.set_state(numpy_state)  # noqa: NPY002
    return flow


def combiner_objective(emulator: Emulator, recipe: Recipe, spread: sources.Spread) -> Objective:
    """The combiner, by Gaussian log score, on summaries from the finished emulator."""
    batches, p = CombinerBatches(emulator, recipe, spread), emulator.model.space.n_parameters
    rng = np.random.default_rng([recipe.seed, 4])
    held_out = {"bands": [batches.band(rng, *band, LAYOUTS * REUSES // 2) for band in batches.bands]}
    blocks, _, context, _, _ = held_out["bands"][0]
    shapes = combiner.shapes(blocks.shape[2], context.shape[1], p, recipe.combiner_width)

    def loss(weights: Weights, batch: Any) -> tuple[Array, Array]:
        own = network.group(weights, "combiner")
        pooled = stacked([combiner.pool_blocks(own, *band[:3]) for band in batch["bands"]])
        n_blocks, target = (stacked([band[index] for band in batch["bands"]]) for index in (3, 4))
        score = _gaussian_score(target, *combiner.correction(own, pooled, n_blocks, p))[2].mean()
        return score, score

    return Objective(prefixed("combiner", network.initial_weights(rng, shapes)), {}, batches, [held_out], loss)
