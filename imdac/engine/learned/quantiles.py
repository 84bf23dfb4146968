"""A null distribution given by a few of its quantiles, and interpolation along knots."""

from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array
from emulators.normal import chi_quantile, chi_tail

SMALLEST_TAIL = 1e-7
UNBOUNDED = 1e100
"""Stands for an infinite quantile, so that interpolation stays finite."""


def locate(knots: Array, values: Array) -> tuple[Array, Array]:
    """Return the segment that holds each value (r, v), and how far along it the value lies. Knots are (r or 1, K)."""
    segment = (knots[:, None, 1:-1] <= values[..., None]).sum(axis=-1)
    left, right = (np.take_along_axis(knots, index, axis=1) for index in (segment, segment + 1))
    return segment, np.clip(np.nan_to_num((values - left) / np.where(right > left, right - left, 1)), 0, 1)


@dataclass(frozen=True)
class Quantiles:
    """Increasing distances (r or 1, K or 1, L) that are exceeded with probabilities `tails` (L,), from 1 down.

    Between tails, they are linear in the large-sample quantile; between knots (r or 1, K), in the parameter.
    """

    distances: Array
    tails: Array
    degrees: int
    knots: Array | None = None

    @classmethod
    def completed(cls, distances: Array, tails: Array, degrees: int, knots: Array | None = None) -> "Quantiles":
        """Add the two ends. Past the last quantile the tail falls as a power, more slowly than a Gaussian's."""
        distances = np.maximum.accumulate(np.minimum(distances, UNBOUNDED), axis=-1)
        earlier = np.argmin(np.abs(np.log(tails[:-1] / tails[-1] / 5)))
        growth = (distances[..., -1] + 1e-100) / (distances[..., earlier] + 1e-100)
        power = np.log(tails[-1] / SMALLEST_TAIL) / np.log(tails[earlier] / tails[-1])
        last = np.minimum(distances[..., -1] * np.minimum(growth, 10) ** power, UNBOUNDED)
        whole = np.concatenate([np.zeros_like(last)[..., None], distances, last[..., None]], axis=-1)
        return cls(whole, np.r_[1, tails, SMALLEST_TAIL], degrees, knots)

    def _axis(self, tails: Array) -> Array:
        return chi_quantile(self.degrees, tails)

    def contour(self, distance: Array, where: Array) -> Array:
        quantiles = self.distances
        if self.knots is not None:
            segment, part = locate(self.knots, where)
            left, right = (quantiles[np.arange(len(quantiles))[:, None], index] for index in (segment, segment + 1))
            quantiles = (1 - part[..., None]) * left + part[..., None] * right
        quantiles = np.broadcast_to(quantiles, (*distance.shape, len(self.tails)))
        # A distance that ties with a quantile takes the larger tail: the safe side.
        above = np.clip((quantiles < distance[..., None]).sum(axis=-1), 1, len(self.tails) - 1)
        low, high = (np.take_along_axis(quantiles, index[..., None], axis=-1)[..., 0] for index in (above - 1, above))
        part = np.clip((np.fmin(distance, 2 * UNBOUNDED) - low) / np.maximum(high - low, 1e-100), 0, 1)
        axis = self._axis(self.tails)
        return chi_tail(self.degrees, (1 - part) * axis[above - 1] + part * axis[above])

    def critical(self, level: float) -> Array:
        segment, part = (a.item() for a in locate(self._axis(self.tails)[None], self._axis(np.array([[1 - level]]))))
        critical = (1 - part) * self.distances[..., segment] + part * self.distances[..., segment + 1]
        return np.where(critical > 1e-50 * UNBOUNDED, np.inf, critical)
