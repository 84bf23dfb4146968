"""The Weibull law: the chance of a value above y is exp(-(y / scale)^shape)."""

from collections.abc import Mapping, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.families import by_quantiles
from emulators.families.by_quantiles import OfShape
from emulators.families.numerics import LEAST_EXPONENT, log_tail_of_hazard, tamed_exp
from emulators.likelihood.model import FamilyModel
from emulators.models.family import ContinuousFamily, Derivatives, Shape
from emulators.models.quantity import Quantity
from emulators.models.scales import LOG, Scale

LARGEST_EXPONENT = 6.0
"""The cumulative hazard is exp(u), and is continued by a parabola past here, where the survival is below 1e-175."""
GUMBEL_SPREAD = np.pi / np.sqrt(6)
"""The standard deviation of u = shape log x, whose mean is minus Euler's constant."""


class Weibull(ContinuousFamily):
    """The scale, which has a log link, and the shape."""

    name = "weibull"
    location, scale = None, "scale"
    shapes: Mapping[str, Scale] = {"shape": LOG}
    typical: Mapping[str, float] = {"shape": 1.0}
    studied: Mapping[str, tuple[float, float]] = {"shape": (-1.0, 3.0)}
    has_all_moments = information_is_exact = True

    def impossible(self, y: Array) -> Array:
        return y <= 0

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """With shape k and u = k log x, log f = log(k / x) + u - exp(u)."""
        (k,), logarithm = shape, np.log(x)
        hazard, slope = tamed_exp(k * logarithm, LARGEST_EXPONENT)
        value = np.log(k) + (k - 1) * logarithm - hazard
        return Derivatives(value, (k * (1 - slope) - 1) / x, [1 / k + logarithm * (1 - slope)])

    def log_tail(self, x: Array, shape: Shape, side: Array) -> Derivatives:
        (k,), logarithm = shape, np.log(x)
        value, by_u = log_tail_of_hazard(k * logarithm, side, LARGEST_EXPONENT)
        return Derivatives(value, by_u * k / x, [by_u * logarithm])

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        (k,), cross = shape, 1 - np.euler_gamma
        return [[k**2, -cross], [(cross**2 + GUMBEL_SPREAD**2) / k**2]]

    def first_guess(self, x: Array, all_exact: bool) -> Array:
        """Match the mean and the spread of log x."""
        k = GUMBEL_SPREAD / np.log(x).std(axis=1)
        return np.c_[np.log(x).mean(axis=1) + np.euler_gamma / k, np.log(k)]

    def normal_score(self, x: Array, shape: Shape) -> Array:
        from scipy.special import ndtri_exp

        return -ndtri_exp(-np.exp(np.clip(shape[0] * np.log(x), LEAST_EXPONENT, LARGEST_EXPONENT)))

    def quantile(self, z: Array, shape: Shape) -> Array:
        from scipy.special import log_ndtr

        return (-log_ndtr(-z)) ** (1 / shape[0])

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return rng.standard_exponential(size) ** (1 / shape[0])

    def function_for(self, quantity: Quantity) -> OfShape:
        """The mean is Gamma(1 + 1 / k), and a tail's share of it is an incomplete gamma function of the hazard."""
        from scipy.special import gamma, gammainc, gammaincc

        if quantity.kind == "quantile":
            return by_quantiles.function_for(self, quantity)
        if quantity.kind == "mean":
            return lambda shape: gamma(1 + 1 / shape[0])
        chance, hazard = quantity.probability, -np.log1p(-quantity.probability)
        share, tail = (gammaincc, 1 - chance) if quantity.sides == (1,) else (gammainc, chance)
        return lambda shape: gamma(1 + 1 / shape[0]) * share(1 + 1 / shape[0], hazard) / tail


class WeibullModel(FamilyModel):
    """That family as a built-in model."""

    name, family = Weibull.name, Weibull()
    description = "lifetimes, whose hazard rises or falls as a power of age"
