"""The generalised extreme value law: F(x) = exp(-exp(-u)), where u = log(1 + xi x) / xi."""

from collections.abc import Mapping

import numpy as np

from emulators.arrays import Array
from emulators.families.numerics import log_tail_of_hazard, tamed_exp
from emulators.likelihood.model import FamilyModel
from emulators.models.family import FARTHEST_SCORE, ContinuousFamily, Derivatives, Shape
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
        power, power_slope = tamed_exp(-u, LARGEST_EXPONENT)
        by_u = power_slope - (1 + xi)
        return Derivatives(-(1 + xi) * u - power, by_u * slope, [by_u * (x * slope - u) / xi - u])

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        """log F = -exp(-u), so dz / du = F exp(-u) / phi(z)."""
        from scipy.special import ndtri_exp

        xi = _away_from_zero(shape)
        u, slope = _gumbel_value(x, xi)
        log_chance = -np.exp(np.minimum(-u, LARGEST_EXPONENT))
        z = np.clip(ndtri_exp(log_chance), -FARTHEST_SCORE, FARTHEST_SCORE)
        by_u = np.where(
            np.abs(z) < FARTHEST_SCORE, -log_chance * np.sqrt(2 * np.pi) * np.exp(log_chance + z * z / 2), 0
        )
        return self.derivatives(x, shape), Derivatives(z, by_u * slope, [by_u * (x * slope - u) / xi])

    def log_tail(self, x: Array, shape: Shape, side: Array) -> Derivatives:
        xi = _away_from_zero(shape)
        u, slope = _gumbel_value(x, xi)
        value, by_minus_u = log_tail_of_hazard(-u, -side, LARGEST_EXPONENT)
        return Derivatives(value, -by_minus_u * slope, [-by_minus_u * (x * slope - u) / xi])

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
