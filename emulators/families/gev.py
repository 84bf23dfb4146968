"""The generalised extreme value law: F(x) = exp(-exp(-u)), where u = log(1 + xi x) / xi."""

from collections.abc import Mapping

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.model import FamilyModel
from emulators.models.family import ContinuousFamily, Derivatives, Shape
from emulators.models.scales import Scale

NEAR_THE_END = 0.003
"""The support ends where 1 + xi x is zero. Below this value, its logarithm is continued by a parabola."""
LARGEST_EXPONENT = 4.0
"""So is exp(-u) past this, where F is below 1e-23. Both keep the log density finite, and falling."""
NEAR_GUMBEL = 1e-5
"""The formulas divide by xi, so it is kept this far from zero."""


def _away_from_zero(shape: Shape) -> Array:
    return np.copysign(np.maximum(np.abs(shape[0]), NEAR_GUMBEL), shape[0])


def _gumbel_value(x: Array, xi: Array) -> tuple[Array, Array]:
    """Return u and du / dx."""
    product = xi * x
    inside = np.maximum(product, NEAR_THE_END - 1)
    beyond = (product - inside) / NEAR_THE_END
    return (np.log1p(inside) + beyond - beyond * beyond / 2) / xi, (1 - beyond) / (1 + inside)


class GEV(ContinuousFamily):
    """Location mu, scale sigma and shape xi. The upper tail is heavy if xi is positive, and ends if it is negative."""

    name = "gev"
    shapes: Mapping[str, Scale] = {"xi": Scale("linear", (-0.7, 1.5))}
    typical: Mapping[str, float] = {"xi": 0.0}

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """log f = -(1 + xi) u - exp(-u)."""
        xi = _away_from_zero(shape)
        u, slope = _gumbel_value(x, xi)
        exponent = np.minimum(-u, LARGEST_EXPONENT)
        power, beyond = np.exp(exponent), -u - exponent
        by_u = power * (1 + beyond) - (1 + xi)
        value = -(1 + xi) * u - power * (1 + beyond + beyond * beyond / 2)
        return Derivatives(value, by_u * slope, [by_u * (x * slope - u) / xi - u])

    def normal_score(self, x: Array, shape: Shape) -> Array:
        from scipy.special import ndtri_exp

        return ndtri_exp(-np.exp(np.minimum(-_gumbel_value(x, _away_from_zero(shape))[0], LARGEST_EXPONENT)))

    def quantile(self, z: Array, shape: Shape) -> Array:
        from scipy.special import log_ndtr

        xi = _away_from_zero(shape)
        return np.expm1(-xi * np.log(-log_ndtr(z))) / xi


class GEVModel(FamilyModel):
    """That family as a built-in model."""

    name, family = GEV.name, GEV()
    description = "yearly or monthly maxima"
