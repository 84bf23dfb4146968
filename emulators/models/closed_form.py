"""The contract of a one-parameter model whose summaries, null distributions and exact contour are formulas."""

from abc import abstractmethod

import numpy as np

from emulators.arrays import Array
from emulators.models.model import BuiltIn


class ClosedForm(BuiltIn):
    """A model for which a block's mean is sufficient, and every ranking of the summaries is a pivot."""

    @abstractmethod
    def summary(self, size: float, mean: Array) -> tuple[Array, Array]:
        """Return the estimates (m, 1) and information (m, 1, 1) of blocks of this size with these means (m, 1)."""

    @abstractmethod
    def draw_means(self, rng: np.random.Generator, theta: Array, size: float) -> Array:
        """Draw the mean (m, 1) of a block of this size at each theta (m, 1)."""

    @abstractmethod
    def combine(self, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Return the full-data maximum likelihood estimates (r, 1) and their variances (r, 1, 1)."""

    @abstractmethod
    def exact_contour(self, values: Array, size: float, estimate: float) -> Array:
        """Return the contour of the relative likelihood of `size` observations with this estimate."""

    @abstractmethod
    def equivalent_size(self, estimate: Array, standard_error: Array) -> Array:
        """Return the number of observations that an estimate with this standard error is worth."""
