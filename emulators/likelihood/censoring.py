"""Censoring: a value at or beyond a limit is known only to be there, so its likelihood is the chance of that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.regression import Likelihood, Rows
from emulators.models.family import FARTHEST_SCORE, ContinuousFamily, Derivatives
from emulators.normal import normal_cdf, normal_quantile

FARTHEST_LIMIT = 4.0
"""A limit with a normal score past this censors next to nothing, or next to everything."""
ROUNDED_TO = 0.4
"""In normal scores. The null changes little over half of this, which is at most 8% of the rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredLikelihood(Likelihood):
    """Independent values, held within each row's `limits` (n, 2). A side with no limit has an infinite one."""

    limits: Array

    def take(self, rows: Array) -> "CensoredLikelihood":
        return replace(self, covariates=self.covariates[rows], limits=self.limits[rows])

    def marks(self, values: Array) -> Array:
        """Return -1 at the lower limit, and 1 at the upper."""
        return (values >= self.limits[:, 1]).astype(int) - (values <= self.limits[:, 0])

    def terms(self, values: Array, rows: Rows) -> tuple[Array, Sequence[Array]]:
        """A limit with the normal score z has the chance Phi(z) below it, and Phi(-z) above."""
        from scipy.special import log_ndtr

        assert isinstance(self.family, ContinuousFamily)
        x, side = self.standardized(values[..., 0], rows), values[..., 1]
        (density, score), exact = self.family.derivatives_with_score(x, rows.shape), side == 0
        log_chance = log_ndtr(-side * score.value)
        by_score = -side * np.exp(-(score.value**2) / 2 - log_chance) / (2 * np.pi) ** 0.5
        by_x, *by_shape = (
            np.where(exact, own, by_score * of_score)
            for own, of_score in zip([density.by_x, *density.by_shape], [score.by_x, *score.by_shape])
        )
        log_densities = np.where(exact, density.value - rows.log_scale, log_chance)
        return log_densities, self.by_predictors(x, Derivatives(log_densities, by_x, by_shape), rows, exact)

    def draw(self, rng: np.random.Generator, theta: Array) -> Array:
        return np.clip(super().draw(rng, theta), *self.limits.T)

    def residuals(self, rng: np.random.Generator, values: Array, theta: Array) -> Array:
        """A censored value gets a random one from beyond its limit."""
        z, side = super().residuals(rng, values, theta).astype(float), self.marks(values)
        beyond = -side * normal_quantile(normal_cdf(-side * z) * (1 - rng.random(z.shape) * (side != 0)))
        return np.where(side == 0, z, np.clip(beyond, -FARTHEST_SCORE, FARTHEST_SCORE))

    def limit_scores(self, estimate: Array) -> Array:
        """Return the limits' normal scores (n, 2) at an estimate (p,), rounded so that close estimates share them.

        What is rounded is their regression on the covariates and on the limits themselves.
        """
        scores = self.limits.copy()
        for side, limit in enumerate(self.limits.T):
            if not (given := np.isfinite(limit)).any():
                continue
            z = Likelihood.residuals(self.take(given), np.random.default_rng(0), limit[None, given], estimate[None])[0]
            z = np.clip(np.nan_to_num(z, nan=-FARTHEST_LIMIT), -FARTHEST_LIMIT, FARTHEST_LIMIT)
            ranks = np.searchsorted(np.sort(limit[given]), limit[given]) / given.sum()
            axes, triangle = np.linalg.qr(np.c_[np.ones(given.sum()), self.covariates[given], ranks])
            axes = axes[:, np.abs(np.diag(triangle)) > 1e-6] * np.sqrt(given.sum())
            scores[given, side] = axes @ (ROUNDED_TO * np.rint(z @ axes / given.sum() / ROUNDED_TO)) + 0.0
        return scores

    def limits_with(self, scores: Array, theta: Array) -> Array:
        """Return the limits (n, 2) that have these normal scores (n, 2) at theta (p,)."""
        assert isinstance(self.family, ContinuousFamily)
        rows, z = self.rows(theta[None]), np.clip(scores, -FARTHEST_LIMIT, FARTHEST_LIMIT)
        x = np.vstack([self.family.quantile(side[None], rows.shape) for side in z.T])
        return np.where(np.isfinite(scores), (rows.location + np.exp(rows.log_scale) * x).T, scores)
