"""How a data set is cut into blocks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulators.arrays import Array, digest
from emulators.likelihood.regression import HasLikelihood
from emulators.models.dependence import steps_of, with_steps, without_steps
from emulators.models.design import Design
from emulators.models.model import BuiltIn, Model


@dataclass(frozen=True, eq=False)
class Layout:
    """All that a null distribution needs to know of the data: the block sizes (B,), and each block's fixed covariates.

    For a series model, `series` (B,) numbers the series that each block is part of. Its blocks are in time order.
    Data that are fitted by their likelihood are one block, with a `design` in place of covariates.
    """

    sizes: Array
    covariates: list[Array] | None = None
    series: Array | None = None
    design: Design | None = None

    @classmethod
    def whole(cls, model: Model, design: Design) -> "Layout":
        """Return the layout of data that are one block, with this design."""
        return replace(cls.in_order(model, np.array([design.n])), design=design)

    @classmethod
    def in_order(cls, model: Model, sizes: Array, covariates: Array | None = None) -> "Layout":
        """Return the layout of one data set that is cut into consecutive blocks, with its covariates (n, q)."""
        by_block = None if covariates is None else np.split(covariates, np.cumsum(sizes)[:-1])
        return cls(sizes, by_block, np.zeros(len(sizes), dtype=int) if model.series else None)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def identity(self) -> str:
        """A hash of the layout."""
        return digest(self.sizes, *(self.covariates or []), *([] if self.series is None else [self.series]))

    @cached_property
    def kinds(self) -> list[tuple[Array, Array | None]]:
        """Indices of the blocks that are summarised alike, with their covariates."""
        if self.covariates is None:
            return [(np.flatnonzero(self.sizes == size), None) for size in np.unique(self.sizes)]
        if self.series is None:
            return [(np.array([index]), rows) for index, rows in enumerate(self.covariates)]
        return [(slots, self.joined(slots[:1])) for slots in self.alike(np.arange(len(self))[:, None])]

    @property
    def block_covariates(self) -> list[Array | None]:
        """Each block's covariates, or None for each block."""
        return [None] * len(self) if self.covariates is None else list(self.covariates)

    @property
    def each_series(self) -> list[Array]:
        """The indices of each series' blocks."""
        assert self.series is not None
        return np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.series)) + 1)

    def joined(self, run: Array) -> Array | None:
        """Return the covariates of consecutive blocks of a series, as those of a series that starts with them."""
        if self.covariates is None:
            return None
        rows = np.vstack([self.covariates[index] for index in run])
        return with_steps(without_steps(rows), steps_of(rows, len(rows)))

    def alike(self, runs: Iterable[Array]) -> list[Array]:
        """Group the numbers of some runs of a series' blocks by their sizes, gaps and covariates."""
        groups: dict[str, list[int]] = {}
        for number, run in enumerate(runs):
            rows = self.joined(run)
            groups.setdefault(digest(self.sizes[run], *([] if rows is None else [rows])), []).append(number)
        return [np.array(numbers) for numbers in groups.values()]

    def design_for(self, model: Model) -> Design:
        """Return the design of data that are one block."""
        return self.design or Design.of_block(model, int(self.sizes[0]), self.block_covariates[0])

    def take(self, indices: Array) -> "Layout":
        """Return the layout of some of the blocks."""
        covariates = self.covariates and [self.covariates[i] for i in indices]
        return Layout(self.sizes[indices], covariates, None if self.series is None else self.series[indices])

    def simulate(self, model: Model, rng: np.random.Generator, thetas: Array) -> Array:
        """Simulate a data set (n, ...) at each theta (r, p), laid out block after block."""
        if self.design is not None:
            assert isinstance(model, HasLikelihood)
            return model.likelihood(self.design).draw(rng, thetas)
        if self.series is not None:
            pieces = [(int(self.sizes[run].sum()), self.joined(run)) for run in self.each_series]
        elif self.covariates is None and isinstance(model, BuiltIn):
            pieces = [(int(self.sizes.sum()), None)]
        else:
            pieces = list(zip(self.sizes.tolist(), self.block_covariates))
        return np.concatenate([model.simulate(rng, thetas, size, rows) for size, rows in pieces], axis=1)
