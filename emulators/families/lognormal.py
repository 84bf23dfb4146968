"""The lognormal law: log y is normal, with mean mu and standard deviation sigma."""

from collections.abc import Mapping, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.families import by_quantiles
from emulators.families.by_quantiles import OfShape
from emulators.families.normal import LOG_ROOT_TWO_PI
from emulators.likelihood.model import FamilyModel
from emulators.models.family import ContinuousFamily, Derivatives, Shape
from emulators.models.quantity import Quantity
from emulators.models.scales import LINEAR, LOG, Scale


class Lognormal(ContinuousFamily):
    """y = exp(mu) x, where log x = sigma z. So mu is a log scale, and is reported as it is."""

    name = "lognormal"
    location, scale = None, "mu"
    shapes: Mapping[str, Scale] = {"sigma": LOG}
    links: Mapping[str, Scale] = {"mu": LINEAR}
    typical: Mapping[str, float] = {"sigma": 1.0}
    studied: Mapping[str, tuple[float, float]] = {"sigma": (-3.0, 1.0)}
    has_all_moments = information_is_exact = True

    def impossible(self, y: Array) -> Array:
        return y <= 0

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """log f = -z^2 / 2 - log(sigma x) - log(2 pi) / 2."""
        (sigma,), logarithm = shape, np.log(x)
        z = logarithm / sigma
        value = -z * z / 2 - logarithm - (np.log(sigma) + LOG_ROOT_TWO_PI)
        return Derivatives(value, -(z / sigma + 1) / x, [(z * z - 1) / sigma])

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        z = self.normal_score(x, shape)
        return self.derivatives(x, shape), Derivatives(z, 1 / (shape[0] * x), [-z / shape[0]])

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        return [[shape[0] ** -2, 0.0], [2 * shape[0] ** -2]]

    def first_guess(self, x: Array, all_exact: bool) -> Array:
        return np.c_[np.log(x).mean(axis=1), np.log(np.log(x).std(axis=1))]

    def normal_score(self, x: Array, shape: Shape) -> Array:
        return np.log(x) / shape[0]

    def quantile(self, z: Array, shape: Shape) -> Array:
        return np.exp(shape[0] * z)

    def function_for(self, quantity: Quantity) -> OfShape:
        """The mean is exp(sigma^2 / 2), and the values with scores below z make up Phi(z - sigma) of it."""
        from scipy.special import ndtr, ndtri

        if quantity.kind == "quantile":
            return by_quantiles.function_for(self, quantity)
        if quantity.kind == "mean":
            return lambda shape: np.exp(shape[0] ** 2 / 2)
        (side,), z = quantity.sides, ndtri(quantity.probability)
        return lambda shape: np.exp(shape[0] ** 2 / 2) * ndtr(side * (shape[0] - z)) / ndtr(-side * z)


class LognormalModel(FamilyModel):
    """That family as a built-in model."""

    name, family = Lognormal.name, Lognormal()
    description = "positive values whose logarithms are normal, such as concentrations"
