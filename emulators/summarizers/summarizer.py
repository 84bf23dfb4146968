"""The summariser contract: from blocks to estimates and information matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from emulators.arrays import Array, invert
from emulators.models.model import Model
from emulators.networks.learned_null import StoredNull
from emulators.networks.modes import Modes
from emulators.simulators.failures import finite_rows, refilled
from emulators.summarizers.layout import Layout

Combiner = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Sizes (B,), estimates (r, B, p) and information (r, B, p, p) to estimates (r, p) and covariances (r, p, p)."""
POINTS_PER_DRAW = 2**17
"""Observations simulated at a time: enough to amortise a call, and few enough to stay in the processor's cache."""
NOT_RUN = np.inf
"""The estimate of a block that the simulator failed to give. A summary that fails on a block gives NaN."""


def all_ran(estimate: Array) -> Array:
    """Return whether the simulator gave every block of each data set, from their estimates (r, B, p)."""
    return (estimate != NOT_RUN).all(axis=(1, 2))


def _joined(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


class Summarizer(ABC):
    """A deterministic function from a block to a summary, with the model that it is for.

    Attributes
    ----------
    kind, checksum
        How stored summaries name it: the value of `summaries=`, and the checkpoint if there is one.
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
    null
        The whole-range null and the audit that came with it, if any.
    has_modes
        Whether it also describes a block by several Gaussians, which `modes` gives.
    sufficient
        Whether summaries are sufficient statistics, drawn directly at a cost that does not grow with the block.
    persistent
        Whether `identity` can be trusted in another process.
    """

    model: Model
    kind = "moments"
    checksum: str | None = None
    identity: str
    block_sizes: tuple[int, int]
    automatic_size = 10**6
    effort = 1.0
    combiner: Combiner | None = None
    null: StoredNull | None = None
    has_modes = False
    sufficient = False
    persistent = True
    thread_safe = False

    @abstractmethod
    def summarize(self, blocks: Array, covariates: Array | None = None) -> tuple[Array, Array]:
        """Reduce blocks (m, n, ...) to estimates (m, p) and information (m, p, p); NaN where that fails."""

    def modes(self, blocks: Array, covariates: Array | None) -> Modes:
        """Describe blocks (m, n, ...) by a mixture of Gaussians. Unless it `has_modes`, that is just their summary."""
        estimate, information = self.summarize(blocks, covariates)
        return Modes(np.zeros((len(blocks), 1)), estimate[:, None], invert(information)[:, None])

    def summarize_simulated(self, blocks: Array, covariates: Array | None) -> tuple[Array, Array]:
        """Summarise blocks that nobody has checked. One that is not finite is a failed run, and gets NOT_RUN."""
        ran = finite_rows(blocks)
        stand_ins = blocks if ran.all() else np.nan_to_num(blocks[refilled(ran)], posinf=0, neginf=0)
        estimate, information = self.summarize(stand_ins, covariates)
        estimate[np.isinf(estimate)] = np.nan
        estimate[~ran] = NOT_RUN
        return estimate, information

    def summarize_rows(self, values: Array, layout: Layout) -> tuple[Array, Array]:
        """Summarise data sets (r, n, ...) that are laid out block after block: (r, B, p) and (r, B, p, p)."""
        r, p, starts = len(values), self.model.space.n_parameters, np.cumsum(layout.sizes) - layout.sizes
        estimate, information = np.empty((r, len(layout), p)), np.empty((r, len(layout), p, p))
        for slots, covariates in layout.kinds:
            size = layout.sizes[slots[0]]
            blocks = values[:, starts[slots, None] + np.arange(size)].reshape(-1, size, *values.shape[2:])
            step = max(1, POINTS_PER_DRAW // size)
            parts = [self.summarize_simulated(blocks[i : i + step], covariates) for i in range(0, len(blocks), step)]
            first, second = _joined(parts)
            estimate[:, slots], information[:, slots] = first.reshape(r, -1, p), second.reshape(r, -1, p, p)
        return estimate, information

    def simulate_blocks(
        self, rng: np.random.Generator, theta: Array, size: float, covariates: Array | None
    ) -> tuple[Array, Array]:
        """Simulate one block at each theta (m, p) and summarise it."""
        step = max(1, POINTS_PER_DRAW // int(size))
        parts = []
        for start in range(0, len(theta), step):
            blocks = self.model.simulate(rng, theta[start : start + step], int(size), covariates)
            parts.append(self.summarize_simulated(blocks, covariates))
        return _joined(parts)

    def simulate_layout(self, rng: np.random.Generator, theta: Array, layout: Layout) -> tuple[Array, Array]:
        """Simulate a data set at each theta (m, p); return its estimates (m, B, p) and information (m, B, p, p)."""
        m, p = theta.shape
        if layout.series is not None:  # its blocks depend on each other, so simulate it whole
            step = max(1, POINTS_PER_DRAW // int(layout.sizes.sum()))
            whole = (layout.simulate(self.model, rng, theta[start : start + step]) for start in range(0, m, step))
            return _joined([self.summarize_rows(values, layout) for values in whole])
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
