"""Stochastic volatility, exp(spread z / 2) x with z normal and x stable: the law of one value, and of the next z."""

from functools import lru_cache
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.families.numerics import Axis, Grid, Values, invert, tail_of
from emulators.families.stable import distribution, integrals

LOWEST_ALPHA, MOST_SPREAD = 1.2, 2.0
SCORES = np.arange(-9, 9.1, 0.2)
"""The mixture over z is a sum over these. The trapezoid rule converges geometrically for such an integrand."""
LOG_WEIGHTS = -(SCORES**2) / 2 - np.log(np.exp(-(SCORES**2) / 2).sum())
ROUGH_POINTS = np.sinh(np.linspace(-3.6, 3.6, 73))
"""For many shapes at once, each stable law is a cubic through these values of asinh x."""
FILTER_SCORES = np.arange(-4.8, 4.9, 0.12)
POINTS_PER_PASS = 2000
FLOOR = -60.0
"""A log chance or density is cut here, so that a light tail does not bend its spline, or stop the filter."""


class VolatilityDistribution:
    """One shape's law."""

    def __init__(self, alpha: float, beta: float, spread: float) -> None:
        self.shocks, self.spread = distribution.StableDistribution(alpha, beta), float(spread)

    def at(self, x: Array) -> Values:
        """Evaluate at points (m,)."""
        pieces = np.array_split(x, 1 + len(x) // POINTS_PER_PASS)
        return Values(*np.hstack([self._mixed(piece) for piece in pieces]))

    def _mixed(self, x: Array) -> Array:
        from scipy.special import logsumexp

        log_scales = self.spread / 2 * SCORES
        shocks = (x[:, None] / np.exp(log_scales)).ravel()
        if self.shocks.alpha == 2:  # most of these lie far out in a light tail, where the integrals are slow
            from scipy.special import log_ndtr

            z = np.clip(shocks, -1e150, 1e150) / np.sqrt(2)
            parts = np.array([log_ndtr(z), log_ndtr(-z), -z * z / 2 - np.log(4 * np.pi) / 2])
        else:
            parts = np.array(self.shocks.at(shocks))
        parts = parts.reshape(3, len(x), len(SCORES)) + LOG_WEIGHTS
        parts[2] -= log_scales
        return logsumexp(parts, axis=-1)

    def quantiles(self, odds: Array) -> Array:
        """Return the points (m,) with these log odds of lying below."""
        return invert(lambda x, rows: self.at(x), odds, np.abs(odds) + 4)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw independent values."""
        return np.exp(self.spread / 2 * rng.standard_normal(count)) * self.shocks.quantiles(rng.logistic(size=count))

    def moments(self) -> tuple[float, ...]:
        """Return the mean, variance, skewness and excess kurtosis."""
        (mean, variance, skewness, kurtosis), square = self.shocks.moments(), self.spread**2
        return mean * np.exp(square / 8), variance * np.exp(square / 2), skewness, (kurtosis + 3) * np.exp(square) - 3


def _rough(alpha: Array, beta: Array, field: str) -> list[Any]:
    """Return, for each of m shapes, one field of its stable law as a function of asinh x."""
    from scipy.interpolate import PchipInterpolator

    found = getattr(integrals.evaluate(np.sinh(ROUGH_POINTS), alpha[:, None], beta[:, None]), field)
    splines = [PchipInterpolator(ROUGH_POINTS, row) for row in np.maximum(found, FLOOR)]
    return [lambda x, spline=spline: spline(np.clip(np.arcsinh(x), *ROUGH_POINTS[[0, -1]])) for spline in splines]


def _lower_tail(probability: float, mean: bool, beta: Array, alpha: Array, spread: Array) -> Array:
    """Return asinh of the quantile, or the log of how far the mean below it lies below it, on a grid (B, A, S)."""
    from scipy.integrate import cumulative_simpson
    from scipy.interpolate import PchipInterpolator

    u, scales = np.arange(-14 + np.log(probability), 2, 0.08), np.exp(spread[0, 0, :, None, None] / 2 * SCORES[::2])
    found, alphas, weights = (
        np.empty((beta[..., 0].size, spread.shape[-1])),
        alpha[..., 0].ravel(),
        np.exp(LOG_WEIGHTS[::2]),
    )
    for row, own, below in zip(found, alphas, _rough(alphas, beta[..., 0].ravel(), "below")):
        chances = np.exp(below(np.sinh(u)[:, None] / scales)) @ (weights / weights.sum())
        areas = cumulative_simpson(chances * np.cosh(u), x=u, initial=0) - chances[:, :1] * np.sinh(u[0]) / (own - 1)
        for column, (chance, area) in enumerate(zip(chances, areas)):
            near = slice(max((place := np.searchsorted(chance, probability)) - 2, 0), place + 2)
            row[column] = PchipInterpolator(
                np.log(chance[near]), np.log(area[near] / probability) if mean else u[near]
            )(np.log(probability))
    return found.reshape(beta.shape)


@lru_cache(maxsize=64)
def _grid(probability: float, alpha: float | None, mean: bool) -> Grid:
    count = min(9 + round(-1.5 * np.log(probability)), 33)
    axes = [*distribution.axes(probability / 5, alpha, LOWEST_ALPHA, (count, count - 2), 0.3), Axis(0, MOST_SPREAD, 11)]
    return Grid(lambda *shape: _lower_tail(probability, mean, *shape), axes)


def beyond(probability: float, beta: Array, alpha: Any, spread: Array, given: bool, mean: bool) -> Array:
    """Return quantiles at many shapes or, with `mean`, the means beyond them."""
    (tail, sign), key = tail_of(probability), alpha if given else None
    found = np.sinh(_grid(tail, key, False)(sign * beta, alpha, spread))
    return sign * (found - np.exp(_grid(tail, key, True)(sign * beta, alpha, spread)) if mean else found)


def next_scores(past: Array, alpha: Array, beta: Array, phi: Array, spread: Array) -> Array:
    """Return the chances (m, scores) of the next z, given standardised values (m, t), by a filter on a grid."""
    z, log_scales = FILTER_SCORES, spread[:, None] / 2 * FILTER_SCORES
    moves = np.exp(-((z - phi[:, None, None] * z[:, None]) ** 2) / (2 * (1 - phi**2))[:, None, None])
    moves /= moves.sum(axis=-1, keepdims=True)
    logs = [
        density(values[:, None] / np.exp(own)) - own
        for density, values, own in zip(_rough(alpha, beta, "density"), past, log_scales)
    ]
    chances = np.tile(np.exp(-z * z / 2), (len(past), 1))
    for likelihood in np.exp(logs).swapaxes(0, 1):
        chances = ((chances * likelihood)[:, None] @ moves)[:, 0]
        chances /= chances.sum(axis=1, keepdims=True)
    return chances
