"""Censoring: a value at or beyond a limit is known only to be there, so its likelihood is the chance of that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.regression import Likelihood, Rows, Scheme
from emulators.models.family import FARTHEST_SCORE, ContinuousFamily, Derivatives
from emulators.normal import normal_cdf, normal_quantile


@dataclass(frozen=True, eq=False)
class AtLimits(Scheme):
    """Independent values, held within each row's `limits` (n, 2). A side with no limit has an infinite one."""

    limits: Array
    hides_information = True

    def take(self, rows: Array) -> "AtLimits":
        return AtLimits(self.limits[rows])

    def marks(self, values: Array) -> Array:
        """Return -1 at the lower limit, and 1 at the upper."""
        return (values >= self.limits[:, 1]).astype(int) - (values <= self.limits[:, 0])

    def terms(self, likelihood: Likelihood, values: Array, rows: Rows) -> tuple[Array, Sequence[Array]]:
        """A limit with the normal score z has the chance Phi(z) below it, and Phi(-z) above."""
        from scipy.special import log_ndtr

        assert isinstance(likelihood.family, ContinuousFamily)
        x, side = likelihood.standardized(values[..., 0], rows), values[..., 1]
        (density, score), exact = likelihood.family.derivatives_with_score(x, rows.shape, side != 0), side == 0
        log_chance = log_ndtr(-side * score.value)
        by_score = -side * np.exp(-(score.value**2) / 2 - log_chance) / (2 * np.pi) ** 0.5
        by_x, *by_shape = (
            np.where(exact, own, by_score * of_score)
            for own, of_score in zip([density.by_x, *density.by_shape], [score.by_x, *score.by_shape])
        )
        log_densities = np.where(exact, density.value - rows.log_scale, log_chance)
        return log_densities, likelihood.by_predictors(x, Derivatives(log_densities, by_x, by_shape), rows, exact)

    def recorded(self, draws: Array) -> Array:
        return np.clip(draws, *self.limits.T)

    def residuals(self, rng: np.random.Generator, values: Array, of_exact: Callable[[Array], Array]) -> Array:
        """A censored value gets a random one from beyond its limit."""
        z, side = of_exact(values).astype(float), self.marks(values)
        beyond = -side * normal_quantile(normal_cdf(-side * z) * (1 - rng.random(z.shape) * (side != 0)))
        return np.where(side == 0, z, np.clip(beyond, -FARTHEST_SCORE, FARTHEST_SCORE))
