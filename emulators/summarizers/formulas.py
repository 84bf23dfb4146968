"""The summariser of a closed-form model."""

import numpy as np

from emulators.arrays import Array
from emulators.models.closed_form import ClosedForm
from emulators.summarizers.summarizer import Summarizer


class Formulas(Summarizer):
    """Exact summaries, which can be drawn without drawing the block."""

    model: ClosedForm
    block_sizes = (1, 10**6)
    sufficient = True
    thread_safe = True

    def __init__(self, model: ClosedForm) -> None:
        self.model = model
        self.identity = model.identity
        self.combiner = model.combine

    def summarize(self, blocks: Array, covariates: Array | None = None) -> tuple[Array, Array]:
        return self.model.summary(blocks.shape[1], blocks.mean(axis=1, keepdims=True))

    def simulate_blocks(
        self, rng: np.random.Generator, theta: Array, size: float, covariates: Array | None
    ) -> tuple[Array, Array]:
        return self.model.summary(size, self.model.draw_means(rng, theta, size))
