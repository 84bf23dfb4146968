"""The g-and-k model whose log scale is a B-spline in time.

The basis sums to one, so the mean coefficient is an ordinary log scale. The other working coordinates are orthonormal
(cosine) contrasts of the coefficients, which a change of units leaves alone.
"""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array, diagonal, namespace
from emulators.errors import InputError, require_count
from emulators.models import g_and_k
from emulators.models.feature import Feature

KNOTS = (1 / 3, 1 / 2, 2 / 3)
WITHIN = 2.0
"""How far a coefficient may lie from the mean of them all: the scale can vary by a factor of e^4, or 55."""
TRAINING_REACH = 1.75
"""Training's coefficients reach this multiple of that, so that estimates near the limit are not pulled inwards."""
CONTRAST_RANGE, OVERSHOOT = (-3.0, 3.0), (0.6, 3.0)
"""With `within=False`: each contrast's range, and training's reach past it for the first and the last of them."""
DOUBT = 2.0
"""A curve is said to be outside the range when its estimate is so by this many standard errors."""
TIME_CELLS = 64
"""Training draws the density of its time points on this many equal parts of the span."""


def _uneven_density(rng: np.random.Generator) -> Array:
    """Draw a density (TIME_CELLS,) that drifts by a factor of about two, with up to two gaps of up to 30% each."""
    log_density = np.interp(np.arange(TIME_CELLS), np.linspace(0, TIME_CELLS, 5), rng.normal(0, 0.6, 5))
    density = np.exp(log_density)
    for _ in range(rng.integers(0, 3)):
        start = rng.integers(1, TIME_CELLS - 2)
        stop = min(start + rng.integers(1, 20), TIME_CELLS - 1)  # the span's ends are observed, by definition
        density[start:stop] = 0
    return density


class SplineGAndK(g_and_k.Formulas):
    """Location mu, coefficients b1, b2, ... of the log scale, skewness g and kurtosis k."""

    name = "spline-g-and-k"
    description = "g-and-k with a scale that varies smoothly in time"
    needs_time = True
    min_observations = 120
    former_defaults = {"within": False}  # noqa: RUF012

    degree: int
    interior: list[float]
    within: float
    contrasts: Array
    n_contrasts: int

    def __init__(self, degree: int = 4, knots: Sequence[float] = KNOTS, within: float = WITHIN) -> None:
        if not isinstance(within, Real) or not 0 <= float(within) <= 10:
            raise InputError(f"within must be a number up to 10, not {within!r}.")
        self.within = float(within)
        self.degree = require_count("degree", degree, 1, 7)
        self.interior = [float(knot) for knot in knots]
        if not np.all(np.diff([0, *self.interior, 1]) > 0):
            raise InputError(f"knots must increase, strictly between 0 and 1; got {self.interior}.")
        self.options = {"degree": self.degree, "knots": self.interior}
        size = self.degree + 1 + len(self.interior)
        self.contrasts = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(1, size)))
        self.n_contrasts = size - 1
        names = [f"contrast{j}" for j in range(1, size)]
        if self.within:
            self.options["within"] = self.within
            ends = np.ceil(10 * self.within * np.abs(self.contrasts).sum(axis=0)) / 10
            self.ranges = {name: (-end, end) for name, end in zip(names, ends.tolist())} | g_and_k.RANGES
        else:
            self.ranges = dict.fromkeys(names, CONTRAST_RANGE) | g_and_k.RANGES
            self.overshoot = dict(zip(names, np.linspace(*OVERSHOOT, size - 1).tolist()))

    def training_settings(self, rng: np.random.Generator, count: int) -> Array:
        if not self.within:
            return super().training_settings(rng, count)
        coefficients = self._training_curves(rng, count)
        low, high = self.training_bounds[:, 2 + self.n_contrasts :]
        return np.hstack([coefficients @ self.contrasts, rng.uniform(low, high, (count, len(low)))])

    def _training_curves(self, rng: np.random.Generator, count: int) -> Array:
        reach = TRAINING_REACH * self.within
        return rng.uniform(-reach, reach, (count, len(self.contrasts)))

    def nearest(self, shape: Array) -> Array:
        if not self.within:
            return shape
        contrasts, others = np.split(shape, [self.n_contrasts], axis=-1)
        contrasts = np.clip(contrasts @ self.contrasts.T, -self.within, self.within) @ self.contrasts
        largest = np.abs(contrasts @ self.contrasts.T).max(axis=-1, keepdims=True)  # clipping has moved the mean
        return np.concatenate([contrasts / np.maximum(largest / self.within, 1), others], axis=-1)

    def admitted(self, rng: np.random.Generator, shape: Array) -> Array:
        """Nearly all of the box lies outside, so shrink each curve by a random factor: from flat to the extremes."""
        if not self.within:
            return shape
        contrasts, others = np.split(shape, [self.n_contrasts], axis=-1)
        return self.nearest(np.hstack([contrasts * self._curve_sizes(rng, len(shape)), others]))

    def _curve_sizes(self, rng: np.random.Generator, count: int) -> Array:
        return rng.random((count, 1))

    def basis(self, position: Array) -> Array:
        """Return the B-splines (n, size) at positions in [0, 1]."""
        from scipy.interpolate import BSpline

        knots = np.array([0.0] * (self.degree + 1) + self.interior + [1.0] * (self.degree + 1))
        return BSpline.design_matrix(np.clip(position, 0, 1), knots, self.degree).toarray()

    def time_covariates(self, position: Array) -> Array:
        return self.basis(position) @ self.contrasts

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        """Draw time points that are even, or uneven with gaps."""
        density = _uneven_density(rng) if rng.random() < 0.5 else np.ones(TIME_CELLS)
        cumulative = np.concatenate([[0], np.cumsum(density + 1e-9)])  # strictly increasing, so that it inverts
        n_points = sum(sizes)
        n_series = n_points * int(rng.choice([1, 2, 4]))  # the blocks may be a random part of a longer series
        shares = rng.permutation(n_series)[:n_points] / (n_series - 1)
        position = np.interp(shares, cumulative / cumulative[-1], np.arange(TIME_CELLS + 1)) / TIME_CELLS
        return list(np.split(self.time_covariates(position), np.cumsum(sizes)[:-1]))

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        assert covariates is not None
        scale = namespace(shape).exp((shape[:, :-2] @ covariates.T).astype(np.float32))
        return scale * g_and_k.draw_standard(rng, shape[:, -2:], n)

    @cached_property
    def features(self) -> dict[str, Feature]:
        plain, others = self.coordinate_features(), list(self.ranges)[self.n_contrasts :]
        coefficients = {
            f"b{j}": Feature(f"b{j}", np.concatenate([[0, 1], row, [0] * len(others)]))
            for j, row in enumerate(self.contrasts, 1)
        }
        return {"mu": plain["mu"], **coefficients, **{name: plain[name] for name in others}}

    def from_features(self, values: Array) -> Array:
        mu, coefficients, others = np.split(values, [1, 2 + self.n_contrasts], axis=-1)
        middle = [coefficients.mean(axis=-1, keepdims=True), coefficients @ self.contrasts]
        return np.concatenate([mu, *middle, others], axis=-1)

    def beyond_range(self, theta: Array, covariance: Array) -> list[str]:
        curve = slice(2, 2 + self.n_contrasts)
        limited = self.contrasts if self.within else np.eye(self.n_contrasts)
        errors = np.sqrt(diagonal(limited @ covariance[curve, curve] @ limited.T))
        if (np.abs(limited @ theta[curve]) - DOUBT * errors > (self.within or CONTRAST_RANGE[1])).any():
            return ["the scale curve varies more than its range allows, which a shorter span of time may mend"]
        return []

    def notes(self, theta: Array, covariance: Array) -> list[str]:
        return g_and_k.monotonicity_notes(*theta[2 + self.n_contrasts :][:2])
