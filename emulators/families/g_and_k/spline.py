"""The g-and-k model whose log scale is a B-spline in time.

The basis sums to one, so the mean coefficient is an ordinary log scale. The other working coordinates are orthonormal
(cosine) contrasts of the coefficients, which a change of units leaves alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array, diagonal, namespace
from emulators.errors import InputError, require_count
from emulators.families.g_and_k.model import GAndK, draw_standard
from emulators.models.feature import Feature
from emulators.models.space import ParameterSpace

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


@dataclass(frozen=True, eq=False)
class CurveLimit:
    """No coefficient lies further than `within` from the mean of them all. `contrasts` is (coefficients, contrasts).

    To fill the limit, each curve is shrunk by a uniform number to the power `mildness`.
    """

    contrasts: Array
    within: float
    mildness: int

    def nearest(self, shape: Array) -> Array:
        curve, others = np.split(shape, [self.contrasts.shape[1]], axis=-1)
        curve = np.clip(curve @ self.contrasts.T, -self.within, self.within) @ self.contrasts
        largest = np.abs(curve @ self.contrasts.T).max(axis=-1, keepdims=True)  # clipping has moved the mean
        return np.concatenate([curve / np.maximum(largest / self.within, 1), others], axis=-1)

    def fill(self, rng: np.random.Generator, shape: Array) -> Array:
        """Nearly all of the box lies outside, so curves are shrunk: they then run from flat to extreme."""
        curve, others = np.split(shape, [self.contrasts.shape[1]], axis=-1)
        return self.nearest(np.hstack([curve * rng.random((len(shape), 1)) ** self.mildness, others]))

    def exceeded(self, shape: Array, covariance: Array) -> list[str]:
        curve = slice(self.contrasts.shape[1])
        errors = np.sqrt(diagonal(self.contrasts @ covariance[curve, curve] @ self.contrasts.T))
        if (np.abs(self.contrasts @ shape[curve]) - DOUBT * errors > self.within).any():
            return ["the scale curve varies more than its range allows, which a shorter span of time may mend"]
        return []


class SplineGAndK(GAndK):
    """Location mu, coefficients b1, b2, ... of the log scale, skewness g and kurtosis k."""

    name = "spline-g-and-k"
    description = "g-and-k with a scale that varies smoothly in time"
    min_observations = 120
    former_defaults: Mapping[str, Any] = {"within": False}
    _others = GAndK.space
    """The model whose shape coordinates follow the curve's."""
    _mildness = 1

    def __init__(self, degree: int = 4, knots: Sequence[float] = KNOTS, within: float = WITHIN) -> None:
        if not isinstance(within, Real) or not 0 <= float(within) <= 10:
            raise InputError(f"within must be a number up to 10, not {within!r}.")
        self.within: float = float(within)
        self.degree: int = require_count("degree", degree, 1, 7)
        self.interior: list[float] = [float(knot) for knot in knots]
        if not np.all(np.diff([0, *self.interior, 1]) > 0):
            raise InputError(f"knots must increase, strictly between 0 and 1; got {self.interior}.")
        self.options = {"degree": self.degree, "knots": self.interior} | ({"within": self.within} if within else {})
        size = self.degree + 1 + len(self.interior)
        self.n_contrasts: int = size - 1
        angles = np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(1, size))
        self.contrasts: Array = np.sqrt(2 / size) * np.cos(angles)
        self.space = self._with_coefficients(self._coordinates())

    def _coordinates(self) -> ParameterSpace:
        names, others = [f"contrast{j + 1}" for j in range(self.n_contrasts)], self._others
        if not self.within:
            overshoot = dict(zip(names, np.linspace(*OVERSHOOT, self.n_contrasts).tolist()))
            ranges = dict.fromkeys(names, CONTRAST_RANGE)
            return replace(others, ranges={**ranges, **others.ranges}, overshoot={**overshoot, **others.overshoot})
        ends = np.ceil(10 * self.within * np.abs(self.contrasts).sum(axis=0)) / 10
        ranges = {name: (-end, end) for name, end in zip(names, ends.tolist())}
        limit = CurveLimit(self.contrasts, self.within, self._mildness)
        return replace(others, ranges={**ranges, **others.ranges}, limit=limit)

    def _with_coefficients(self, space: ParameterSpace) -> ParameterSpace:
        """Report each coefficient, which is the mean log scale plus a combination of the contrasts."""
        plain, others = space.coordinate_features(), list(self._others.ranges)
        coefficients = {
            f"b{j}": Feature(f"b{j}", np.concatenate([[0, 1], row, [0] * len(others)]))
            for j, row in enumerate(self.contrasts, 1)
        }
        reported = {"mu": plain["mu"], **coefficients, **{name: plain[name] for name in others}}
        return replace(space, reported=reported, inverse=self._from_coefficients)

    def _from_coefficients(self, values: Array) -> Array:
        mu, coefficients, others = np.split(values, [1, 2 + self.n_contrasts], axis=-1)
        middle = [coefficients.mean(axis=-1, keepdims=True), coefficients @ self.contrasts]
        return np.concatenate([mu, *middle, others], axis=-1)

    def training_settings(self, rng: np.random.Generator, count: int) -> Array:
        if not self.within:
            return super().training_settings(rng, count)
        coefficients = self._training_curves(rng, count)
        low, high = self.space.training_bounds[:, 2 + self.n_contrasts :]
        return np.hstack([coefficients @ self.contrasts, rng.uniform(low, high, (count, len(low)))])

    def _training_curves(self, rng: np.random.Generator, count: int) -> Array:
        reach = TRAINING_REACH * self.within
        return rng.uniform(-reach, reach, (count, len(self.contrasts)))

    def basis(self, position: Array) -> Array:
        """Return the B-splines (n, size) at positions in [0, 1]."""
        from scipy.interpolate import BSpline

        knots = np.array([0.0] * (self.degree + 1) + self.interior + [1.0] * (self.degree + 1))
        return BSpline.design_matrix(np.clip(position, 0, 1), knots, self.degree).toarray()

    def time_covariates(self, position: Array) -> Array:
        return self.basis(position) @ self.contrasts

    def scale_weights(self, position: Array) -> Array:
        weights = np.zeros((len(position), self.space.n_parameters))
        weights[:, 1], weights[:, 2 : 2 + self.n_contrasts] = 1, self.time_covariates(position)
        return weights

    def _log_scale(self, theta: Array) -> Array:
        """The scale at the last time."""
        return theta @ self.scale_weights(np.ones(1))[0]

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        """Draw time points that are even, or uneven with gaps."""
        density = _uneven_density(rng) if rng.random() < 0.5 else np.ones(TIME_CELLS)
        cumulative = np.concatenate([[0], np.cumsum(density + 1e-9)])  # strictly increasing, so that it inverts
        n_points = sum(sizes)
        n_series = n_points * int(rng.choice([1, 2, 4]))  # the blocks may be a random part of a longer series
        shares = rng.permutation(n_series)[:n_points] / (n_series - 1)
        position = np.interp(shares, cumulative / cumulative[-1], np.arange(TIME_CELLS + 1)) / TIME_CELLS
        return list(np.split(self.time_covariates(position), np.cumsum(sizes)[:-1]))

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        assert covariates is not None
        scale = namespace(settings).exp((settings[:, :-2] @ covariates.T).astype(np.float32))
        return scale * draw_standard(rng, settings[:, -2:], n)
