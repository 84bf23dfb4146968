"""A continuous family's standard law at one shape, in the form that `frozen` takes."""

import numpy as np

from emulators.arrays import Array
from emulators.families import by_quantiles
from emulators.families.numerics import Values, moments_of
from emulators.models.family import ContinuousFamily, Shape

EDGE = 1e-6
"""A density is continued past the end of its support, for the estimator's sake. That is undone beyond the furthest
quantiles, if those lie within this share of the interquartile range of the next furthest."""


class FamilyDistribution:
    """The law of x, for shapes (1, 1)."""

    def __init__(self, family: ContinuousFamily, shape: Shape) -> None:
        self.family, self.shape = family, shape

    def _at_scores(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.quantile(z[None], self.shape)[0].astype(float)

    def at(self, x: Array) -> Values:
        """Evaluate at points (m,)."""
        from scipy.special import log_ndtr

        first, second, lower, upper, last_but_one, last = self._at_scores(np.array([-37, -30, -0.67, 0.67, 30, 37]))
        near = EDGE * (upper - lower)
        with np.errstate(all="ignore"):
            side = 1.0 * ((x > last) & (last - last_but_one < near)) - ((x < first) & (second - first < near))
            own = np.clip(x, -1e18, 1e18)[None].astype(self.family.precision)
            z = np.where(side == 0, self.family.normal_score(own, self.shape)[0], side * np.inf)
            density = np.where(side == 0, self.family.log_density(own, self.shape)[0], -np.inf)
        return Values(log_ndtr(z), log_ndtr(-z), density)

    def quantiles(self, odds: Array) -> Array:
        """Return the points (m,) with these log odds of lying below."""
        from scipy.special import expit, ndtri

        return self._at_scores(np.copysign(ndtri(expit(-np.abs(odds))), odds))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw values."""
        return self.family.draw(rng, self.shape, (1, count))[0]

    def moments(self) -> tuple[float, ...]:
        """Return the mean, variance, skewness and excess kurtosis. The j-th needs tail indices under 1 / j."""
        z = np.linspace(-7.5, 7.5, 3001)
        indices = [by_quantiles.tail_index(self.family, side, self.shape).item() for side in (-1, 1)]
        found = np.array(moments_of(self._at_scores(z), np.exp(-z * z / 2)))
        found[0] = by_quantiles.mean(self.family, self.shape).item()
        lacking = [np.inf if indices[0] < 1 else -np.inf if indices[1] < 1 else np.nan, np.inf, np.nan, np.nan]
        return tuple(np.where(max(indices) * np.arange(1, 5) < 1 - 1e-6, found, lacking))
