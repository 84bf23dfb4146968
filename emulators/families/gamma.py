"""The gamma law, by its mean."""

from collections.abc import Mapping, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.model import FamilyModel
from emulators.models.family import ContinuousFamily, Derivatives, Shape
from emulators.models.scales import Scale


class Gamma(ContinuousFamily):
    """The mean mu, which is a scale and has a log link, and the shape. The variance is mu^2 / shape."""

    name = "gamma"
    location, scale = None, "mu"
    shapes: Mapping[str, Scale] = {"shape": Scale("log", (0.1, 10_000.0))}
    typical: Mapping[str, float] = {"shape": 2.0}
    rows_per_coefficient = 2
    has_all_moments = information_is_exact = True

    def impossible(self, y: Array) -> Array:
        return y <= 0

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """With shape a, log f = a log a - log Gamma(a) + (a - 1) log x - a x."""
        from scipy.special import digamma, gammaln

        (a,), logarithm = shape, np.log(x)
        value = a * np.log(a) - gammaln(a) + (a - 1) * logarithm - a * x
        return Derivatives(value, (a - 1) / x - a, [np.log(a) + 1 - digamma(a) + logarithm - x])

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        from scipy.special import zeta

        return [[shape[0], 0.0], [zeta(2, shape[0]) - 1 / shape[0]]]

    def normal_score(self, x: Array, shape: Shape) -> Array:
        from scipy.special import gammainc, ndtri

        return ndtri(gammainc(shape[0], shape[0] * x))

    def quantile(self, z: Array, shape: Shape) -> Array:
        from scipy.special import gammaincinv, ndtr

        return gammaincinv(shape[0], ndtr(z)) / shape[0]

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return rng.standard_gamma(shape[0], size) / shape[0]


class GammaModel(FamilyModel):
    """That family as a built-in model."""

    name, family = Gamma.name, Gamma()
    description = "positive amounts, whose spread grows with their mean"
