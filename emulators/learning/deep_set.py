"""The DeepSets summary network as a Keras layer.

Stock `DeepSet` weights do not load across BayesFlow versions, and it cannot mask padding; this one does both.
"""

from typing import Any

from emulators.arrays import Array, Weights, stacked
from emulators.networks import modes, network
from emulators.networks.backend import bayesflow


class DeepSet(bayesflow.networks.SummaryNetwork):
    """Maps groups of encoded blocks to the moment head's outputs, the flow's conditions, and any mixture's outputs."""

    def __init__(self, initial: Weights, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.names = sorted(initial)
        self.arrays = [self.add_weight(shape=initial[name].shape, initializer="zeros") for name in self.names]
        for variable, name in zip(self.arrays, self.names):
            variable.assign(initial[name])
        self.built = True

    def call(self, x: list[list[Array]], **kwargs: Any) -> list[Array]:
        """Each group is [points, pooling, context]; padded points have zero pooling weight."""
        weights = {name: variable.value for name, variable in zip(self.names, self.arrays)}
        pooled = stacked([network.pool_points(weights, *group) for group in x])
        hidden = network.trunk(weights, pooled)
        heads = ("head", "summaries", modes.HEAD)
        return [network.dense(weights, name, hidden) for name in heads if f"{name}.bias" in weights]
