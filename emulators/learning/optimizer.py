"""The jitted training step: Muon on the inner matrices, Adam on the rest."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from emulators.arrays import Array, Weights
from emulators.learning.devices import Devices

ADAM_RATE = 0.15
"""Adam's learning rate, as a share of Muon's."""


def _labels(weights: Weights) -> dict[str, str]:
    inner = ("entry", "hidden", "deeper")
    return {
        name: "muon" if name.endswith("kernel") and name.split("/")[1].startswith(inner) else "adam" for name in weights
    }


OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(5.0),
    optax.multi_transform(
        {"muon": optax.contrib.muon(1.0, ns_steps=4), "adam": optax.flatten(optax.adam(ADAM_RATE))}, _labels
    ),
)


def schedule(progress: float, step: int) -> float:
    """Return the share of the peak learning rate: a short warm-up, then a straight line to zero."""
    return min(1.0, (step + 1) / 50) * max(0.0, 1 - progress)


def make_step(
    loss: Callable[[Weights, Any], tuple[Array, Array]], devices: Devices
) -> Callable[..., tuple[Weights, Any, Array]]:
    """Return `step(weights, state, batch, rate)`, which gives new weights, a new state and the loss."""

    def step(weights: Weights, state: Any, batch: Any, rate: Array) -> tuple[Weights, Any, Array]:
        (value, _), gradient = devices.averaged(jax.value_and_grad(loss, has_aux=True))(weights, batch)
        direction, state = OPTIMIZER.update(gradient, state, weights)
        # A little decay keeps Muon's fixed-size steps from inflating the weights.
        return jax.tree.map(lambda w, d: w + rate * (d - 0.01 * w), weights, direction), state, value

    return jax.jit(step)
