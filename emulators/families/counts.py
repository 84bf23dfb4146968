"""What the families of counts share: their residuals, means and quantiles, all from a distribution function."""

from abc import abstractmethod
from functools import partial

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.families.by_quantiles import OfShape
from emulators.models.family import FARTHEST_SCORE, Family, Shape, score_of_chances
from emulators.models.quantity import Quantity

LARGEST_LOG_MEAN = 36.0
"""Larger counts are not whole numbers in double precision, so none is drawn."""
HALVINGS = 48
"""A quantile is found by bisection of its logarithm, down to rounding."""


class CountFamily(Family):
    """A law of whole numbers from zero up. Its formulas take the first parameter on its link's scale."""

    location = scale = None
    discrete = has_all_moments = True

    @abstractmethod
    def chances(self, k: Array, shape: Shape) -> tuple[Array, Array]:
        """Return the chances (m, n) of a count up to k, and of one above k. Both are smooth in k, from -1 up."""

    @abstractmethod
    def mean(self, shape: Shape) -> Array:
        """Return the mean (m, n or 1)."""

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def impossible(self, y: Array) -> Array:
        return (y < 0) | (y != np.rint(y))

    def ends_reached(self, y: Array) -> Array:
        """A count of zero is likeliest at a mean of zero."""
        return -(y == 0).astype(int)

    def true_score(self, x: Array, shape: Shape) -> Array:
        return score_of_chances(*self.chances(np.maximum(np.floor(x), -1), shape))

    def residuals(self, rng: np.random.Generator, x: Array, shape: Shape) -> Array:
        """Each is drawn from between the scores of its count and of the one below (Dunn and Smyth, 1996)."""
        (below, above), own, share = self.chances(x, shape), np.exp(self.log_density(x, shape)), rng.random(x.shape)
        score = score_of_chances(np.maximum(below - share * own, 0), above + share * own)
        return np.clip(score, -FARTHEST_SCORE, FARTHEST_SCORE)

    def _smooth_quantile(self, probability: float, shape: Shape) -> Array:
        """Return a smooth function (m, 1) of the shape that rounds to the quantile."""
        low, width = np.zeros(np.broadcast_shapes(*(each.shape for each in shape))), LARGEST_LOG_MEAN
        for _ in range(HALVINGS):
            width /= 2
            low = np.where(self.chances(np.expm1(low + width) - 1, shape)[0] < probability, low + width, low)
        return np.expm1(low) - 0.5

    def function_for(self, quantity: Quantity) -> OfShape:
        if quantity.kind == "shortfall":
            raise InputError(f"A {self.name} fit gives no shortfall. Ask for a quantile, or for an exceedance.")
        return self.mean if quantity.kind == "mean" else partial(self._smooth_quantile, quantity.probability)
