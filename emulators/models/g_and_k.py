"""The g-and-k family (Rayner and MacGillivray, 2002), defined by its quantile function."""

from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.laws import g_and_k as law
from emulators.laws.g_and_k import transform
from emulators.models.model import Model

RANGES = {"g": (-5.0, 5.0), "k": (-0.5, 5.0)}
WILDEST = 5.0
"""The furthest normal score that a forecast starts from. Under a light tail, a value may have none."""


def draw_standard(rng: Any, g_and_k: Array, n: int) -> Array:
    """Simulate (m, n) values with mu = 0 and sigma = 1, for (g, k) of shape (m, 2)."""
    g_and_k = g_and_k.astype(np.float32)
    return transform(rng.standard_normal((len(g_and_k), n), dtype=np.float32), g_and_k[:, :1], g_and_k[:, 1:])


def monotonicity_notes(g: float, k: float) -> list[str]:
    """Say so if the quantile function turns back on itself."""
    if np.all(np.diff(transform(np.linspace(-8, 8, 801), g, k)) > 0):
        return []
    return [
        f"At the estimate (g = {g:.3g}, k = {k:.3g}) the g-and-k quantile function is not monotone. The model "
        "is still a law and can be fitted, but the formula does not give its quantiles."
    ]


class Formulas(Model):
    """What the g-and-k models share: the law of one observation. For a spline scale, it is that at the last time."""

    has_formulas = True
    natural_ends = {"k": (-0.5,)}  # noqa: RUF012

    def parts(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return mu, sigma, g and k at theta (..., p)."""
        log_scale = theta @ self.scale_weights(np.ones(1))[0] if self.needs_time else theta[..., 1]
        g = self.coordinates.index("g")
        return theta[..., 0], np.exp(log_scale), theta[..., g], theta[..., g + 1]

    def distribution(self, theta: Array) -> Any:
        from emulators.laws.frozen import frozen

        mu, sigma, g, k = map(float, self.parts(theta))
        return frozen(law.GAndKLaw(g, k), "g-and-k", mu, sigma)

    def quantile(self, probability: float, theta: Array) -> Array:
        mu, sigma, g, k = self.parts(theta)
        return mu + sigma * law.quantile(probability, g, k)

    def shortfall(self, probability: float, theta: Array) -> Array:
        mu, sigma, g, k = self.parts(theta)
        return mu + sigma * law.shortfall(probability, g, k)

    def draw_next(self, rng: np.random.Generator, thetas: Array, count: int, past: Array | None) -> Array:
        mu, sigma, g, k = self.parts(thetas)
        z = rng.standard_normal((count, len(thetas)))
        if self.series and past is not None:
            rho = self.scales["rho"].reported(thetas[:, -1])
            last = np.clip(law.scores((past[-1] - mu) / sigma, g, k), -WILDEST, WILDEST)
            z = rho * last + np.sqrt(1 - rho**2) * z
        return (mu + sigma * transform(z, g, k)).T


class GAndK(Formulas):
    """Location mu, scale sigma, skewness g and kurtosis k, with c = 0.8."""

    name = "g-and-k"
    description = "skewed, heavy- or light-tailed data"
    ranges = RANGES

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        return draw_standard(rng, shape, n)

    def notes(self, theta: Array, covariance: Array) -> list[str]:
        return monotonicity_notes(*theta[2:4])
