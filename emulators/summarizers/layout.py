"""How a data set is cut into blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators.arrays import Array, digest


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

    @property
    def block_covariates(self) -> list[Array | None]:
        """Each block's covariates, or None for each block."""
        return [None] * len(self) if self.covariates is None else list(self.covariates)

    def take(self, indices: Array) -> "Layout":
        """Return the layout of some of the blocks."""
        return Layout(self.sizes[indices], self.covariates and [self.covariates[i] for i in indices])
