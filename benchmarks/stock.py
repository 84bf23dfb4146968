"""The baseline: stock BayesFlow, used as its documentation suggests."""

import time
from typing import Any

import numpy as np

from emulators.networks.backend import bayesflow, keras

RATE = 5e-4
"""The workflow's own learning rate."""


class Clock(keras.callbacks.Callback):
    """Runs the workflow's cosine decay by the clock, from the end of the first step, so that no time is wasted."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.seconds, self.started, self.optimizer = seconds, 0.0, keras.optimizers.Adam(RATE, clipnorm=1.5)

    def on_train_batch_end(self, step: int, logs: Any = None) -> None:
        self.started = self.started or time.perf_counter()
        self.model.stop_training = time.perf_counter() - self.started >= self.seconds

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        share = min((time.perf_counter() - self.started) / self.seconds, 1)
        self.model.optimizer.learning_rate = RATE * (1 + np.cos(np.pi * share)) / 2


def approximator(n_parameters: int = 4, size: int = 50, features: int = 1, summaries: int = 10) -> Any:
    """Return a built `DeepSet` and `CouplingFlow(depth=6)`. Untrained weights are as fast as trained ones."""
    networks = bayesflow.ContinuousApproximator(
        inference_network=bayesflow.networks.CouplingFlow(depth=6),
        summary_network=bayesflow.networks.DeepSet(summary_dim=summaries),
        adapter=bayesflow.Adapter().convert_dtype("float64", "float32"),
    )
    rng = np.random.default_rng(0)
    shapes = {"inference_variables": (8, n_parameters), "summary_variables": (8, size, features)}
    networks.build_from_data(
        {name: keras.ops.array(rng.normal(size=shape), "float32") for name, shape in shapes.items()}
    )
    return networks


def seconds_for(blocks: int, n_parameters: int = 4, size: int = 50, features: int = 1, summaries: int = 10) -> float:
    """Time 1,000 draws a block, and their moments, on a part; scale the best of several warm batches."""
    networks, best = approximator(n_parameters, size, features, summaries), np.inf
    for batch in (25, 25, 25, 100, 100, 100):
        data, start = np.random.default_rng(1).normal(size=(batch, size, features)), time.perf_counter()
        draws = networks.sample(num_samples=1000, conditions={"summary_variables": data})["inference_variables"]
        gaps = draws - draws.mean(axis=1, keepdims=True)
        np.linalg.inv(gaps.swapaxes(1, 2) @ gaps)
        best = min(best, (time.perf_counter() - start) / batch)
    return best * blocks
