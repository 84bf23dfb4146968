"""Levy's alpha-stable family, with alpha given or estimated.

Working coordinates are S0, which is continuous in alpha and is a location-scale family. S1, the paper's and
SciPy's parameterisation, differs from it in the location alone.
"""

from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array, Numbers, namespace
from emulators.errors import InputError, require_choice
from emulators.laws import stable as law
from emulators.laws.stable import ALPHA_RANGE
from emulators.models.feature import Feature
from emulators.models.model import Model

PARAMETERIZATIONS = ("S1", "S0")


def transform(angle: Array, waiting: Array, alpha: Array, beta: Array) -> Array:
    """Chambers, Mallows and Stuck's map from a uniform angle and an exponential to a standard S0 variable.

    This is the paper's formula less beta tan(pi alpha / 2), expanded in 1 - alpha so that nothing cancels near
    alpha = 1. The limit there is the formula for alpha = 1.
    """
    xp = namespace(angle)
    gap = xp.where(xp.abs(1 - alpha) < 1e-9, 1e-9, 1 - alpha)
    skew = beta / xp.tan(np.pi / 2 * gap)
    secant = 1 / xp.maximum(xp.cos(angle), 1e-8)
    tangent = xp.sin(angle) * secant
    sine, versine = xp.sin(gap * angle), 2 * xp.sin(gap / 2 * angle) ** 2
    power = gap / alpha * xp.log(xp.maximum(1 - versine + skew * sine, 1e-12) * secant / xp.maximum(waiting, 1e-12))
    growth = xp.exp(power)
    half = xp.tanh(power / 2)  # exp(x) - 1 = tanh(x / 2) (exp(x) + 1), exactly and in vector instructions
    return (tangent * (1 - versine) - sine) * growth + skew * (
        (tangent * sine - versine) * growth + half * (growth + 1)
    )


def draw_standard(rng: Any, beta_and_alpha: Array, n: int) -> Array:
    """Simulate (m, n) standard S0 values, for (beta, alpha) of shape (m, 2)."""
    shape, size = beta_and_alpha.astype(np.float32), (len(beta_and_alpha), n)
    angle = (rng.random(size, dtype=np.float32) - 0.5) * np.pi
    return transform(angle, rng.standard_exponential(size, dtype=np.float32), shape[:, 1:], shape[:, :1])


def location_gap(alpha: Numbers, beta: Numbers, log_c: Numbers) -> Array:
    """Return the S0 location less the S1 location."""
    return beta * np.exp(log_c) * np.where(alpha == 1, 2 / np.pi * log_c, np.tan(np.pi / 2 * alpha))


class Stable(Model):
    """Location mu, scale c, skewness beta, and the index alpha unless it is given."""

    name = "stable"
    description = "power-law tails; alpha in [0.6, 2], given or estimated"
    equivariant = ("mu", "c")
    has_formulas = True
    natural_ends = {"beta": (-1.0, 1.0), "alpha": (2.0,)}  # noqa: RUF012
    reporting_options = {"parameterization": PARAMETERIZATIONS}  # noqa: RUF012

    def __init__(self, alpha: float | None = None, parameterization: str = "S1") -> None:
        require_choice("parameterization", parameterization, PARAMETERIZATIONS)
        if alpha is not None and not (isinstance(alpha, Real) and ALPHA_RANGE[0] <= alpha <= ALPHA_RANGE[1]):
            raise InputError(f"alpha must be a number from 0.6 to 2, not {alpha!r}. Leave it out to estimate it.")
        self.alpha = None if alpha is None else float(alpha)
        self.options = {"alpha": self.alpha, "parameterization": parameterization}
        self.ranges = {"beta": (-1.0, 1.0)}
        if self.alpha is None:
            self.ranges["alpha"], self.no_mean_below = ALPHA_RANGE, ("alpha", law.LEAST_ALPHA)
        else:
            self.conditions, self.condition_values = {"alpha": ALPHA_RANGE}, (self.alpha,)
            self.no_mean_below = ("alpha", 1.0) if self.alpha <= 1 else None

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        return draw_standard(rng, shape, n)

    def _gap(self, theta: Array) -> Array:
        return location_gap(theta[..., 3] if self.alpha is None else self.alpha, theta[..., 2], theta[..., 1])

    def _location(self, theta: Array) -> Array:
        return theta[..., 0] - self._gap(theta)

    @staticmethod
    def _cosine(theta: Array) -> Array:
        return np.cos(np.pi / 2 * theta[..., 3])

    def _location_times_cosine(self, theta: Array) -> Array:
        skew = theta[..., 2] * np.exp(theta[..., 1]) * np.sin(np.pi / 2 * theta[..., 3])
        return theta[..., 0] * self._cosine(theta) - skew

    @cached_property
    def features(self) -> dict[str, Feature]:
        features = self.coordinate_features()
        if self.alpha == 2:
            features["beta"] = replace(features["beta"], identified=False)
        elif self.options["parameterization"] == "S1" and self.alpha is None:
            remedy = 'The S0 location has no jump: set parameterization="S0" (--parameterization S0).'
            features["mu"] = Feature(
                "mu", self._location_times_cosine, self._cosine, jump=("alpha", 1.0), remedy=remedy
            )
        elif self.options["parameterization"] == "S1":
            features["mu"] = Feature("mu", self._location, follows_units=self.alpha != 1)  # there it holds log c
        return features

    def from_features(self, values: Array) -> Array:
        theta = values.copy()
        if self.options["parameterization"] == "S1":
            theta[..., 0] += self._gap(values)
        return theta

    def _shape(self, theta: Array) -> tuple[Array, Any, bool]:
        return theta[..., 2], theta[..., 3] if self.alpha is None else self.alpha, self.alpha is not None

    def distribution(self, theta: Array) -> Any:
        from emulators.laws.frozen import frozen

        beta, alpha, _ = self._shape(theta)
        return frozen(law.StableLaw(alpha, float(beta)), "stable", theta[0], np.exp(theta[1]))

    def quantile(self, probability: float, theta: Array) -> Array:
        return theta[..., 0] + np.exp(theta[..., 1]) * law.quantile(probability, *self._shape(theta))

    def shortfall(self, probability: float, theta: Array) -> Array:
        return theta[..., 0] + np.exp(theta[..., 1]) * law.shortfall(probability, *self._shape(theta))

    def notes(self, theta: Array, covariance: Array) -> list[str]:
        if self.alpha == 2:
            return ["At alpha = 2 the law is Gaussian and beta is not identified: its interval is the whole range."]
        return []
