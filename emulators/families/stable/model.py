"""Levy's alpha-stable family, with alpha given or estimated.

Working coordinates are S0, which is continuous in alpha and is a location-scale family. S1, the paper's and
SciPy's parameterisation, differs from it in the location alone.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from emulators.arrays import Array, Numbers, namespace
from emulators.errors import InputError, require_choice
from emulators.families.stable import distribution
from emulators.families.stable.distribution import ALPHA_RANGE
from emulators.likelihood.regression import Likelihood, Predictor
from emulators.models.design import Design
from emulators.models.family import Family
from emulators.models.feature import Feature
from emulators.models.model import BuiltIn
from emulators.models.space import ParameterSpace, Ranges
from emulators.models.units import LocationScale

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


def checked_alpha(alpha: Any, ends: tuple[float, float]) -> float | None:
    """Return a given alpha, if it lies within these ends."""
    if alpha is not None and not (isinstance(alpha, Real) and ends[0] <= float(alpha) <= ends[1]):
        raise InputError(
            f"alpha must be a number from {ends[0]:g} to {ends[1]:g}, not {alpha!r}. Leave it out to estimate it."
        )
    return None if alpha is None else float(alpha)


def stable_space(ranges: Ranges, alpha: float | None, **more: Any) -> ParameterSpace:
    """Return the space of mu, c and these shapes. A given alpha is a condition, and at 2 it leaves beta no effect."""
    natural_ends = {"beta": (-1.0, 1.0), "alpha": (2.0,), "spread": (0.0,)}
    space = ParameterSpace(LocationScale("mu", "c"), ranges, natural_ends=natural_ends, **more)
    if alpha is None:
        return space
    others = {name: ends for name, ends in ranges.items() if name != "alpha"}
    space = replace(space, ranges=others, conditions={"alpha": ranges["alpha"]}, condition_values=(alpha,))
    return space.amended("beta", identified=alpha != 2)


class Stable(BuiltIn):
    """Location mu, scale c, skewness beta, and the index alpha unless it is given."""

    name = "stable"
    description = "power-law tails; alpha in [0.6, 2], given or estimated"
    reporting_options: Mapping[str, tuple[str, ...]] = {"parameterization": PARAMETERIZATIONS}
    backend = "jax"
    family: Family

    def __init__(self, alpha: float | None = None, parameterization: str = "S1") -> None:
        require_choice("parameterization", parameterization, PARAMETERIZATIONS)
        self.alpha = checked_alpha(alpha, ALPHA_RANGE)
        self.options = {"alpha": self.alpha, "parameterization": parameterization}
        self.space = stable_space({"beta": (-1.0, 1.0), "alpha": ALPHA_RANGE}, self.alpha)
        if parameterization == "S1" and self.alpha != 2:  # there the two are the same
            reported = self.space.features | {"mu": self._s1_location()}
            self.space = replace(self.space, reported=reported, inverse=self._from_s1)

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return draw_standard(rng, settings, n)

    def with_family(self, family: Family) -> Self:
        """Return the model with an emulated density, by which it has a likelihood."""
        other = copy.copy(self)
        other.family = family
        return other

    def likelihood(self, design: Design) -> Likelihood:
        """Return the likelihood, for a model that has been given its `family`."""
        predictors = {name: Predictor(place) for place, name in enumerate(self.space.coordinates)}
        return Likelihood(self.family, self.space, predictors, design)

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

    def _s1_location(self) -> Feature:
        if self.alpha is not None:
            return Feature("mu", self._location, follows_units=self.alpha != 1)  # there it holds log c
        remedy = 'The S0 location has no jump: set parameterization="S0" (--parameterization S0).'
        return Feature("mu", self._location_times_cosine, self._cosine, jump=("alpha", 1.0), remedy=remedy)

    def _from_s1(self, values: Array) -> Array:
        theta = values.copy()
        theta[..., 0] += self._gap(values)
        return theta

    def no_mean_below(self) -> tuple[str, float] | None:
        if self.alpha is None:
            return "alpha", distribution.LEAST_ALPHA
        return ("alpha", 1.0) if self.alpha <= 1 else None

    def _shape(self, theta: Array) -> tuple[Array, Any, bool]:
        return theta[..., 2], theta[..., 3] if self.alpha is None else self.alpha, self.alpha is not None

    def distribution(self, theta: Array) -> Any:
        from emulators.families.frozen import frozen

        beta, alpha, _ = self._shape(theta)
        return frozen(distribution.StableDistribution(alpha, float(beta)), "stable", theta[0], np.exp(theta[1]))

    def quantile(self, probability: float, theta: Array) -> Array:
        return theta[..., 0] + np.exp(theta[..., 1]) * distribution.quantile(probability, *self._shape(theta))

    def shortfall(self, probability: float, theta: Array) -> Array:
        return theta[..., 0] + np.exp(theta[..., 1]) * distribution.shortfall(probability, *self._shape(theta))

    def mean(self, theta: Array) -> Array:
        return theta[..., 0] + np.exp(theta[..., 1]) * distribution.mean(*self._shape(theta)[:2])

    def notes(self, theta: Array) -> list[str]:
        if self.alpha == 2:
            return ["At alpha = 2 the law is Gaussian and beta is not identified: its interval is the whole range."]
        return []
