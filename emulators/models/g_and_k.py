"""The g-and-k family (Rayner and MacGillivray, 2002), defined by its quantile function."""

from functools import cache
from typing import Any

import numpy as np

from emulators.arrays import Array, Numbers, namespace
from emulators.models.model import Model
from emulators.normal import normal_quantile

ASYMMETRY = 0.8
RANGES = {"g": (-5.0, 5.0), "k": (-0.5, 5.0)}


def transform(z: Array, g: Numbers, k: Numbers) -> Array:
    """Return the standard quantile function at normal scores z."""
    xp = namespace(z)
    return z * (1 + ASYMMETRY * xp.tanh(g / 2 * z)) * xp.exp(k * xp.log(1 + z * z))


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


@cache
def _quantile_table(probability: float) -> Any:
    """Interpolate the true quantile, which a sort gives even where the formula is not monotone."""
    from scipy.interpolate import RectBivariateSpline

    g, k = np.linspace(-5, 5, 81), np.linspace(-0.5, 0, 21)
    z = normal_quantile((np.arange(8000) + 0.5) / 8000)
    table = [np.quantile(transform(z, value, k[:, None]), probability, axis=1, method="hazen") for value in g]
    return RectBivariateSpline(g, k, np.array(table))


class GAndK(Model):
    """Location mu, scale sigma, skewness g and kurtosis k, with c = 0.8."""

    name = "g-and-k"
    description = "skewed, heavy- or light-tailed data"
    ranges = RANGES

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        return draw_standard(rng, shape, n)

    def quantile(self, probability: float, theta: Array) -> Array:
        g, k = theta[..., 2], theta[..., 3]
        standard = np.array(transform(normal_quantile(probability), g, k))
        if np.any(light := k < 0):
            standard[light] = _quantile_table(probability).ev(g[light], k[light])
        return theta[..., 0] + np.exp(theta[..., 1]) * standard

    def notes(self, theta: Array, covariance: Array) -> list[str]:
        return monotonicity_notes(*theta[2:4])
