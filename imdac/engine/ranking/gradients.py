"""The tangents to features of theta at an estimate: the delta method."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.feature import Function
from imdac.engine.ranking.targets import Profile

STEP = 0.1
"""For differences, in standard errors."""


class Tangent(NamedTuple):
    """Features as ratios N / D: the values (r, k) of N and of D, and their gradients (r, k, p). Mostly, D is 1."""

    numerator: Array
    numerator_gradient: Array
    denominator: Array
    denominator_gradient: Array

    @property
    def value(self) -> Array:
        """The features themselves (r, k)."""
        return self.numerator / self.denominator

    @property
    def gradient(self) -> Array:
        """Their gradients (r, k, p), by the quotient rule."""
        return self.gradient_of_gap(self.value) / self.denominator[..., None]

    def gap(self, values: Array) -> Array:
        """Return N - value D (..., r, k). It is zero where a feature has the value, and smooth across a pole."""
        return self.numerator - values * self.denominator

    def gradient_of_gap(self, values: Array) -> Array:
        """Return its gradient (..., r, k, p)."""
        return self.numerator_gradient - values[..., None] * self.denominator_gradient


def tangent_at(profile: Profile, estimate: Array, covariance: Array) -> Tangent:
    """Return the tangents to a profile's features at estimates (r, p)."""
    at = estimate, covariance, profile.space.bounds
    one = np.ones(len(estimate)), np.zeros_like(estimate)
    parts = [
        (*_linearize(feature.numerator, *at), *(_linearize(feature.denominator, *at) if feature.denominator else one))
        for feature in profile.features
    ]
    return Tangent(*(np.stack(arrays, axis=1) for arrays in zip(*parts)))


def _linearize(function: Function | Array, estimate: Array, covariance: Array, bounds: Array) -> tuple[Array, Array]:
    """Return a function's values (r,) and gradients (r, p), by differences that stay within the bounds (2, p)."""
    if not callable(function):
        return estimate @ function, np.broadcast_to(function, estimate.shape)
    inside, gradient = np.clip(estimate, *bounds), np.empty_like(estimate)
    steps = STEP * np.sqrt(diagonal(covariance))
    with np.errstate(all="ignore"):
        for j, (low, high) in enumerate(bounds.T):
            below, above = inside.copy(), inside.copy()
            below[:, j] = np.maximum(inside[:, j] - steps[:, j], low + 1e-9 * steps[:, j])
            above[:, j] = np.minimum(inside[:, j] + steps[:, j], high)
            gradient[:, j] = (function(above) - function(below)) / (above[:, j] - below[:, j])
        return function(inside) + ((estimate - inside) * gradient).sum(axis=1), gradient
