"""Confidence sets in closed form: where a feature's distance is within the critical one.

A set is an array (r, s, 2) of intervals in increasing order, of which the empty ones are NaN.
"""

import numpy as np

from emulators.arrays import Array
from emulators.models.feature import Feature
from imdac.engine.ranking.gradients import Tangent


def solve(feature: Feature, tangent: Tangent, covariance: Array, critical: Array, knots: Array | None) -> Array:
    """Solve |N - value D| <= critical times its standard error, for one feature N / D. See `Ranking.level_set`."""

    def covariance_of(first: Array, second: Array) -> Array:
        return np.einsum("ri,rij,rj->r", first[:, 0], covariance, second[:, 0])

    with np.errstate(all="ignore"):
        # Work with the gap from the estimate, so that a large shift of the data cancels nothing.
        centre, gradient = tangent.value[:, 0], tangent.gradient_of_gap(tangent.value)
        variance = covariance_of(gradient, gradient)
        if knots is not None:
            reach = np.minimum(np.sqrt(variance)[:, None] * critical, 1e200)
            return _between_knots(centre, reach, knots, feature.bounds)
        if feature.denominator is None:
            return centre[:, None, None] + (np.sqrt(variance) * critical[:, 0])[:, None, None] * [-1, 1]
        squared, slope = critical[:, 0] ** 2, tangent.denominator_gradient
        lead = tangent.denominator[:, 0] ** 2 - squared * covariance_of(slope, slope)
        return centre[:, None, None] + _quadratic(lead, squared * covariance_of(gradient, slope), -squared * variance)


def _quadratic(a: Array, half_b: Array, c: Array) -> Array:
    """Solve a x^2 + 2 half_b x + c <= 0, where c <= 0: an interval, two half-lines, or everything (Fieller)."""
    root = np.sqrt(half_b**2 - a * c)
    low, high = np.sort([(-half_b - root) / a, (-half_b + root) / a], axis=0)
    everything, inf, nan = np.isnan(low + high), np.full_like(a, np.inf), np.full_like(a, np.nan)
    ends = np.where(a > 0, [low, high, nan, nan], [-inf, low, high, inf])
    return np.where(everything, [-inf, inf, nan, nan], ends).T.reshape(-1, 2, 2)


def _between_knots(centre: Array, reach: Array, knots: Array, bounds: tuple[float, float]) -> Array:
    """Solve |x - centre| <= reach(x) on each segment, where it is a pair of linear inequalities."""
    knots = np.pad(knots, ((0, 0), (1, 1)), constant_values=((0, 0), bounds))
    reach = np.pad(reach, ((0, 0), (1, 1)), mode="edge")
    start, stop = np.zeros_like(reach[:, 1:]), np.ones_like(reach[:, 1:])
    for sign in (-1, 1):
        slack = reach + sign * (knots - centre[:, None])
        left, right = slack[:, :-1], slack[:, 1:]
        with np.errstate(all="ignore"):
            crossing = left / (left - right)
        start = np.maximum(start, np.where(left >= 0, 0, np.where(right >= 0, crossing, np.inf)))
        stop = np.minimum(stop, np.where(right >= 0, 1, crossing))
    shares = np.stack([start, stop], axis=-1)
    between = knots[:, :-1, None] + np.clip(shares, 0, 1) * np.diff(knots)[..., None]
    pieces = np.where(shares == 1, knots[:, 1:, None], between)
    return np.where((start <= stop)[..., None], pieces, np.nan)


def clip(pieces: Array, low: float, high: float) -> Array:
    """Intersect a set with an interval."""
    outside = (pieces[..., 1] < low) | (pieces[..., 0] > high)
    return np.where(outside[..., None], np.nan, np.clip(pieces, low, high))


def hull(pieces: Array) -> Array:
    """Return the smallest interval (r, 2) that holds each set; NaN if it is empty."""
    return np.stack([np.fmin.reduce(pieces[..., 0], axis=1), np.fmax.reduce(pieces[..., 1], axis=1)], axis=1)


def merged(pieces: Array) -> list[tuple[float, float]]:
    """Return one set (s, 2) as its connected parts."""
    parts: list[tuple[float, float]] = []
    for low, high in pieces[~np.isnan(pieces).any(axis=1)].tolist():
        if parts and low <= parts[-1][1]:
            parts[-1] = (parts[-1][0], max(high, parts[-1][1]))
        else:
            parts.append((low, high))
    return parts
