"""The summariser contract: from blocks to estimates and information matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators.arrays import Array, digest
from emulators.model import Model

Combiner = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Sizes (B,), estimates (r, B, p) and information (r, B, p, p) to estimates (r, p) and covariances (r, p, p)."""


@dataclass(frozen=True, eq=False)
class Layout:
    """All that a null law needs to know of the data: the block sizes (B,), and each block's fixed covariates."""

    sizes: Array
    covariates: list[Array] | None = None

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def identity(self) -> str:
        """A hash of the layout."""
        return digest(self.sizes, *(self.covariates or []))

    @cached_property
    def kinds(self) -> list[tuple[Array, Array | None]]:
        """Indices of the blocks that share one law, with their covariates."""
        if self.covariates is not None:
            return [(np.array([index]), rows) for index, rows in enumerate(self.covariates)]
        return [(np.flatnonzero(self.sizes == size), None) for size in np.unique(self.sizes)]

    def take(self, indices: Array) -> "Layout":
        """Return the layout of some of the blocks."""
        return Layout(self.sizes[indices], self.covariates and [self.covariates[i] for i in indices])


class Summarizer(ABC):
    """A deterministic function from a block to a summary, with the model that it is for.

    Attributes
    ----------
    identity
        Changes whenever the function does.
    block_sizes
        The least and the largest block size served.
    automatic_size
        The block size to aim for, if it is less than the largest.
    effort
        Scales default simulation budgets; below 1 for a slow summariser.
    combiner
        A bias-removing combiner, if the summariser brings one.
    sufficient
        Whether summaries are sufficient statistics, drawn directly at a cost that does not grow with the block.
    persistent
        Whether `identity` can be trusted in another process.
    """

    model: Model
    identity: str
    block_sizes: tuple[int, int]
    automatic_size = 10**6
    effort = 1.0
    combiner: Combiner | None = None
    sufficient = False
    persistent = True
    thread_safe = False

    @abstractmethod
    def summarize(self, blocks: Array, covariates: Array | None = None) -> tuple[Array, Array]:
        """Reduce blocks (m, n, ...) to estimates (m, p) and information (m, p, p); NaN where that fails."""

    def simulate_blocks(
        self, rng: np.random.Generator, theta: Array, size: float, covariates: Array | None
    ) -> tuple[Array, Array]:
        """Simulate one block at each theta (m, p) and summarise it."""
        step = max(1, 2**17 // int(size))
        parts = []
        for start in range(0, len(theta), step):
            blocks = self.model.simulate(rng, theta[start : start + step], int(size), covariates)
            estimate, information = self.summarize(blocks, covariates)
            estimate[~np.isfinite(blocks.reshape(len(blocks), -1)).all(axis=1)] = np.nan
            parts.append((estimate, information))
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def simulate_layout(self, rng: np.random.Generator, theta: Array, layout: Layout) -> tuple[Array, Array]:
        """Simulate a data set at each theta (m, p); return its estimates (m, B, p) and information (m, B, p, p)."""
        m, p = theta.shape
        estimate, information = np.empty((m, len(layout), p)), np.empty((m, len(layout), p, p))
        for slots, covariates in layout.kinds:
            repeated = np.repeat(theta, len(slots), axis=0)
            first, second = self.simulate_blocks(rng, repeated, layout.sizes[slots[0]], covariates)
            estimate[:, slots], information[:, slots] = first.reshape(m, -1, p), second.reshape(m, -1, p, p)
        return estimate, information

    def novelty(self, blocks: Array, covariates: Array | None = None) -> Array:
        """Score blocks (m,) by how unlike anything the summariser was made for they are; above 1 is unusual."""
        return np.zeros(len(blocks))

    def with_summaries(self, summaries: str) -> "Summarizer":
        """Return the variant for `summaries="moments"` or `"draws"`; most summarisers have only one."""
        return self
