"""The g-and-k family (Rayner and MacGillivray, 2002), defined by its quantile function."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from emulators.arrays import Array
from emulators.families.g_and_k import distribution
from emulators.families.g_and_k.distribution import transform
from emulators.families.g_and_k.family import NATURAL_ENDS, RANGES, GAndKFamily
from emulators.likelihood.dependence import PARTIAL_CORRELATION, WILDEST, Autoregression
from emulators.likelihood.regression import Likelihood, Predictor
from emulators.models.design import Design
from emulators.models.family import Family
from emulators.models.model import BuiltIn
from emulators.models.sampling import even_scores
from emulators.models.space import ParameterSpace


def draw_standard(rng: Any, g_and_k: Array, n: int) -> Array:
    """Simulate (m, n) values with mu = 0 and sigma = 1, for (g, k) of shape (m, 2)."""
    g_and_k = g_and_k.astype(np.float32)
    return transform(rng.standard_normal((len(g_and_k), n), dtype=np.float32), g_and_k[:, :1], g_and_k[:, 1:])


class GAndK(BuiltIn):
    """Location mu, scale sigma, skewness g and kurtosis k, with c = 0.8."""

    name = "g-and-k"
    description = "skewed, heavy- or light-tailed data"
    space = ParameterSpace(ranges=RANGES, natural_ends=NATURAL_ENDS)
    family: Family = GAndKFamily()
    backend = "jax"
    forecast_thetas = 2000

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return draw_standard(rng, settings, n)

    def likelihood(self, design: Design) -> Likelihood:
        """Any coordinates between the log scale and g are the slopes of the log scale, as a spline's are."""
        g = self.space.coordinates.index("g")
        scale = Predictor(1, slice(2, g), slice(0, g - 2))
        predictors = {"mu": Predictor(0), "sigma": scale, "g": Predictor(g), "k": Predictor(g + 1)}
        dependence = None if design.steps is None else Autoregression(1, design.steps)
        return Likelihood(self.family, self.space, predictors, design, dependence)

    def without_emulator(self) -> Self:
        """Return the model with the wider range of rho that its likelihood can serve."""
        if not self.series:
            return self
        rho, space = PARTIAL_CORRELATION, self.space
        space = replace(space, ranges={**space.ranges, "rho": rho.bounds}, scales={"rho": rho}, overshoot={})
        return self.with_space(space.amended("rho", scale=rho, bounds=rho.bounds))

    def _log_scale(self, theta: Array) -> Array:
        return theta[..., 1]

    def parts(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return mu, sigma, g and k of the next observation, at theta (..., p)."""
        g = self.space.coordinates.index("g")
        return theta[..., 0], np.exp(self._log_scale(theta)), theta[..., g], theta[..., g + 1]

    def distribution(self, theta: Array) -> Any:
        from emulators.families.frozen import frozen

        mu, sigma, g, k = map(float, self.parts(theta))
        return frozen(distribution.GAndKDistribution(g, k), "g-and-k", mu, sigma)

    def quantile(self, probability: float, theta: Array) -> Array:
        mu, sigma, g, k = self.parts(theta)
        return mu + sigma * distribution.quantile(probability, g, k)

    def shortfall(self, probability: float, theta: Array) -> Array:
        mu, sigma, g, k = self.parts(theta)
        return mu + sigma * distribution.shortfall(probability, g, k)

    def mean(self, theta: Array) -> Array:
        mu, sigma, g, k = self.parts(theta)
        return mu + sigma * distribution.mean(g, k)

    def draw_ahead(
        self, rng: np.random.Generator, thetas: Array, count: int, past: Array | None, steps: Array
    ) -> Iterator[Array]:
        """A spline's scale stays as it is at the last time."""
        mu, sigma, g, k = self.parts(thetas)
        z, rho, last = even_scores(rng, len(thetas), count).T, np.zeros(len(thetas)), np.zeros(len(thetas))
        if self.series and past is not None:
            rho = self.space.scales["rho"].reported(thetas[:, -1])
            last = np.clip(distribution.scores((past[-1] - mu) / sigma, g, k), -WILDEST, WILDEST)
        for step in steps:
            yield (mu + sigma * transform(rho**step * last + np.sqrt(1 - rho ** (2 * step)) * z, g, k)).T

    def notes(self, theta: Array) -> list[str]:
        g, k = theta[self.space.coordinates.index("g") :][:2]
        if np.all(np.diff(transform(np.linspace(-8, 8, 801), g, k)) > 0):
            return []
        return [
            f"At the estimate (g = {g:.3g}, k = {k:.3g}) the g-and-k quantile function is not monotone. The model "
            "is still a law and can be fitted, but the formula does not give its quantiles."
        ]
