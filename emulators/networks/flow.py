"""The BayesFlow coupling flow, which models what the moment head's Gaussian leaves over.

Its variable is the target whitened by the head, so an untrained flow already has the head's mean and covariance.
"""

from typing import Any

import jax
import numpy as np

from emulators.arrays import Array, Weights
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
