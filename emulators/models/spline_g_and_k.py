"""The g-and-k model whose log scale is a B-spline in time.

The basis sums to one, so the mean coefficient is an ordinary log scale. The other working coordinates are orthonormal
(cosine) contrasts of the coefficients, which a change of units leaves alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from emulators.arrays import Array, namespace
from emulators.errors import InputError, require_count
from emulators.models import g_and_k
from emulators.models.feature import Feature
from emulators.models.model import Model

CONTRAST_RANGE = (-3.0, 3.0)
OVERSHOOT = (0.6, 3.0)
"""For the first and the last contrast: about three standard errors, and the data say least about the wiggliest."""
SPIKE = 4.0
"""A coefficient this far from the mean of them all can be under-covered, though its contrasts are in range."""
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


class SplineGAndK(Model):
    """Location mu, coefficients b1, b2, ... of the log scale, skewness g and kurtosis k."""

    name = "spline-g-and-k"
    description = "g-and-k with a scale that varies smoothly in time"
    needs_time = True
    min_observations = 120
    knots = g_and_k.KNOTS
    rough_below = 0.0
    background = True

    def __init__(self, degree: int = 4, knots: Sequence[float] = (1 / 3, 1 / 2, 2 / 3)) -> None:
        self.degree = require_count("degree", degree, 1, 7)
        self.interior = [float(knot) for knot in knots]
        if not np.all(np.diff([0, *self.interior, 1]) > 0):
            raise InputError(f"knots must increase, strictly between 0 and 1; got {self.interior}.")
        self.options = {"degree": self.degree, "knots": self.interior}
        size = self.degree + 1 + len(self.interior)
        self.contrasts = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(1, size)))
        self.ranges = {f"contrast{j}": CONTRAST_RANGE for j in range(1, size)} | g_and_k.RANGES
        self.overshoot = dict(zip(self.ranges, np.linspace(*OVERSHOOT, size - 1).tolist()))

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
        plain = self.coordinate_features()
        coefficients = {
            f"b{j}": Feature(f"b{j}", np.concatenate([[0, 1], row, [0, 0]])) for j, row in enumerate(self.contrasts, 1)
        }
        return {"mu": plain["mu"], **coefficients, "g": plain["g"], "k": plain["k"]}

    def from_features(self, values: Array) -> Array:
        coefficients = values[..., 1:-2]
        middle = [coefficients.mean(axis=-1, keepdims=True), coefficients @ self.contrasts]
        return np.concatenate([values[..., :1], *middle, values[..., -2:]], axis=-1)

    def notes(self, theta: Array) -> list[str]:
        notes = g_and_k.monotonicity_notes(*theta[-2:])
        # Estimates are noisy, so each limit has about a standard error of slack.
        contrasts, slack = theta[2:-2], np.array(list(self.overshoot.values())) / 3
        if (np.abs(contrasts) > CONTRAST_RANGE[1] + slack).any() or np.abs(self.contrasts @ contrasts).max() > SPIKE:
            notes.append(
                "The scale curve seems to vary more than the model's range allows, and the guarantee does not reach "
                "past that range. Fit a shorter span of time."
            )
        if theta[-1] < -0.2:
            notes.append(
                "With k this far below zero, the intervals for the scale curve can be too short, above all with "
                "several blocks. Check your case with a coverage study."
            )
        return notes
