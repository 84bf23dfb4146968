"""The summarisers of a regression on a family: its maximum likelihood estimate, and the information."""

import numpy as np

from emulators.arrays import Array, outer
from emulators.likelihood.estimator import maximize
from emulators.likelihood.regression import HasLikelihood
from emulators.models.design import Design
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer

ROWS_PER_COEFFICIENT = 4
"""A block is reduced to a Gaussian, which needs more rows than the likelihood itself does."""
MOST_ROWS = 10**7
"""All the rows are in memory together, several times over."""


class BlockLikelihood(Summarizer):
    """Summarises blocks, as a site must, so that only the summaries are ranked."""

    kind = "mle"
    automatic_size = 1000
    effort = 0.1

    def __init__(self, model: Model) -> None:
        assert isinstance(model, HasLikelihood)
        self.model, self.thread_safe = model, model.family.thread_safe
        self.checksum = model.family.checksum
        self.block_sizes = (max(model.min_observations, ROWS_PER_COEFFICIENT * model.space.n_parameters), 5000)

    @property
    def identity(self) -> str:  # type: ignore[override]
        return f"{self.kind}:{self.model.identity}{self.checksum or ''}"

    def summarize(self, blocks: Array, covariates: Array | None = None) -> tuple[Array, Array]:
        return self.summarize_design(blocks, Design.of_block(self.model, blocks.shape[1], covariates))

    def summarize_design(self, blocks: Array, design: Design) -> tuple[Array, Array]:
        """As `summarize`, for blocks that have a design."""
        assert isinstance(self.model, HasLikelihood)
        found = maximize(self.model.likelihood(design), blocks)
        return found.offset + found.factor * found.top, found.information / outer(found.factor)


class WholeLikelihood(BlockLikelihood):
    """Takes all the data as one block, and leaves them in hand, so that they can be ranked by their likelihood.

    A `fallback_summarizer`, which is an emulator, takes any data for which the family's density is too smoothed.
    """

    kind = "likelihood"
    automatic_size = MOST_ROWS

    def __init__(self, model: Model, fallback_summarizer: Summarizer | None = None) -> None:
        super().__init__(model)
        self.fallback_summarizer = fallback_summarizer
        self.block_sizes = (model.min_observations, MOST_ROWS)

    def estimate_simulated(self, rng: np.random.Generator, thetas: Array, layout: Layout) -> Array:
        """Simulate a data set at each theta (m, p), and return the estimates."""
        return self.summarize_design(layout.simulate(self.model, rng, thetas), layout.design_for(self.model))[0]
