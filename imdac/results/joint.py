"""Inference on several parameters at once: contours, hypotheses and regions."""

from dataclasses import dataclass, field

import numpy as np

from emulators.arrays import Array, diagonal
from imdac.engine import statistics
from imdac.engine.law import Law
from imdac.engine.ranking import Pooled

VALUES_PER_PASS = 20_000
"""Bounds the memory that a fine grid takes."""


def contour(law: Law, statistic: statistics.Profile, pooled: Pooled, values: Array) -> Array:
    """Return the contour (...) at working values (..., k)."""
    flat = values.reshape(-1, values.shape[-1])
    pieces = np.array_split(flat, 1 + len(flat) // VALUES_PER_PASS)
    contours = [law.contour(statistic, pooled, piece[None])[0] for piece in pieces]
    return np.concatenate(contours).reshape(values.shape[:-1])


def box_possibility(law: Law, statistic: statistics.Profile, pooled: Pooled, box: Array) -> float:
    """Return the contour at the best-ranked point of a box (2, k) of working values."""
    from scipy.optimize import minimize

    bounds = np.array([feature.bounds for feature in statistic.features]).T
    low, high = np.maximum(box[0], bounds[0]), np.minimum(box[1], bounds[1])
    if (low > high).any() or np.isneginf(high).any() or np.isposinf(low).any():
        return 0.0
    top, gradient, bottom, _ = (array[0] for array in statistic.linearized(pooled))
    start = np.clip(top / bottom, low, high)
    spread = np.sqrt(diagonal(gradient @ pooled.covariance[0] @ gradient.T)) / np.abs(bottom)

    def squared(step: Array) -> float:
        return float(statistic.distance(pooled, (start + spread * step)[None, None])[0, 0] ** 2)

    limits = np.stack([(low - start) / spread, (high - start) / spread], axis=1)
    best = minimize(squared, np.zeros(len(start)), bounds=limits, method="L-BFGS-B", options={"eps": 1e-5}).x
    return float(contour(law, statistic, pooled, np.clip(start + spread * best, low, high)))


@dataclass(frozen=True, eq=False)
class Region:
    """A two-parameter confidence region on a grid: the points where `contour` (len(y), len(x)) exceeds 1 - level."""

    names: tuple[str, str]
    level: float
    estimate: tuple[float, float]
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    contour: Array = field(repr=False)

    @property
    def inside(self) -> Array:
        """Which points of the grid belong to the region."""
        return self.contour > 1 - self.level

    @property
    def n_parts(self) -> int:
        """The number of connected parts; 0 if the region is empty."""
        from scipy.ndimage import label

        return int(label(self.inside, np.ones((3, 3)))[1])
