"""The BayesFlow coupling flow, which models what the moment head's Gaussian leaves over.

Its variable is the target whitened by the head, so an untrained flow already has the head's mean and covariance.
"""

from typing import Any

import jax
import numpy as np

from emulators.arrays import Array, Weights
from emulators.networks import network
from emulators.networks.backend import bayesflow


def build_flow(p: int, recipe: dict[str, Any]) -> Any:
    """Build the flow. A coupling needs two halves, so a single parameter is padded with a noise coordinate."""
    subnet = {"widths": tuple(recipe["flow_widths"]), "dropout": None, "kernel_initializer": "he_normal"}
    flow = bayesflow.networks.CouplingFlow(depth=recipe["coupling_layers"], subnet_kwargs=subnet)
    shapes = (1, max(2, p)), (1, recipe["summaries"])
    flow.build(*shapes)
    flow(jax.numpy.zeros(shapes[0]), conditions=jax.numpy.zeros(shapes[1]))
    return flow


def numbered(variables: list[Any]) -> Weights:
    """Name variables by position."""
    return {f"{index:03d}": np.asarray(variable) for index, variable in enumerate(variables)}


def in_order(weights: Weights) -> list[Array]:
    """Undo `numbered`."""
    return [weights[name] for name in sorted(weights)]


def fixed_state(flow: Any, stored: Weights) -> list[Array]:
    """Return the flow's untrained variables, with the stored permutations.

    The others are states of random generators. Nothing uses them, and BayesFlow versions differ in their number.
    """
    permutations = iter(array for array in in_order(stored) if array.dtype == np.int32)
    return [next(permutations) if own.dtype == "int32" else np.asarray(own) for own in flow.non_trainable_variables]


class TrainedFlow:
    """Draws from a checkpoint's flow, in chunks of one shape so that JAX compiles once."""

    CHUNK = 8192

    def __init__(self, weights: Weights, p: int, recipe: dict[str, Any]) -> None:
        flow = build_flow(p, recipe)
        state = in_order(network.group(weights, "flow")), fixed_state(flow, network.group(weights, "flow_fixed"))
        self._summary = network.group(weights, "summary")
        self._invert = jax.jit(lambda z, given: flow.stateless_call(*state, z, conditions=given, inverse=True)[0])
        self._density = lambda x, given: flow.stateless_call(*state, x, conditions=given, density=True)[0][1]

    def log_density(self, hidden: Array, residuals: Array) -> Array:
        """Return the log density (m,) of whitened residuals (m, p), given each block's features (m, h)."""
        return np.asarray(
            self._density(residuals.astype(np.float32), network.dense(self._summary, "summaries", hidden))
        )

    def sample(self, hidden: Array, base: Array) -> Array:
        """Push base draws (m or 1, s, p) through the flow for each block's features (m, h); return (m, s, p)."""
        conditions = network.dense(self._summary, "summaries", hidden)
        base = np.broadcast_to(base.astype(np.float32), (len(hidden), *base.shape[1:]))
        total = len(hidden) * base.shape[1]
        draws = np.empty((total + self.CHUNK, base.shape[2]), dtype=np.float32)
        for start in range(0, total, self.CHUNK):
            block, draw = np.divmod(np.arange(start, start + self.CHUNK) % total, base.shape[1])
            draws[start : start + self.CHUNK] = self._invert(base[block, draw], conditions[block])
        return draws[:total].reshape(base.shape)
