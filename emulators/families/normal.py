"""The normal law, with an unknown standard deviation."""

from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array
from emulators.families import by_quantiles
from emulators.families.by_quantiles import OfShape
from emulators.likelihood.model import FamilyModel
from emulators.models.family import ContinuousFamily, Derivatives, Shape
from emulators.models.quantity import MEAN, Quantity

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class Normal(ContinuousFamily):
    """The mean mu, and the standard deviation sigma."""

    name = "normal"
    scale_slopes = (-np.inf, np.inf)
    has_all_moments = is_normal = information_is_exact = True

    def log_density(self, x: Array, shape: Shape) -> Array:
        return -x * x / 2 - LOG_ROOT_TWO_PI

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        return Derivatives(self.log_density(x, shape), -x, [])

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        return self.derivatives(x, shape), Derivatives(x, np.ones_like(x), [])

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        return [[1.0, 0.0], [2.0]]

    def first_guess(self, x: Array, all_exact: bool) -> Array:
        return np.c_[x.mean(axis=1), np.log(x.std(axis=1))]

    def normal_score(self, x: Array, shape: Shape) -> Array:
        return x

    def quantile(self, z: Array, shape: Shape) -> Array:
        return z

    def function_for(self, quantity: Quantity) -> OfShape:
        return (lambda shape: np.zeros((1, 1))) if quantity == MEAN else by_quantiles.function_for(self, quantity)


class NormalModel(FamilyModel):
    """That family as a built-in model."""

    name, family = Normal.name, Normal()
    description = "symmetric data with light tails"
