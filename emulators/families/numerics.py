"""Solving many equations at once, and smooth functions read from a grid."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array

MOST_STEPS, TOLERANCE = 80, 1e-12
PADDING = 8
"""A grid is continued by this many cells on each side, so that its spline does not flatten at the ends."""


class Values(NamedTuple):
    """The logs of the chance below each point, of the chance above it, and of the density."""

    below: Array
    above: Array
    density: Array

    @property
    def odds(self) -> Array:
        """The log odds of lying below."""
        return self.below - self.above


def invert(law: Callable[[Array, Array], Values], odds: Array, reach: Array) -> Array:
    """Return the points (m,) with these log odds, whose asinh is within `reach`. `law(x, rows)` evaluates."""

    def excess(u: Array, rows: Array) -> tuple[Array, Array]:
        found = law(np.sinh(u), rows)
        slope = np.exp(found.density - found.below - found.above) * np.cosh(u)
        return np.arcsinh(found.odds) - np.arcsinh(odds[rows]), slope / np.hypot(1, found.odds)

    return np.sinh(newton(excess, -np.minimum(reach, 700), np.minimum(reach, 700)))


def moments_of(values: Array, weights: Array) -> tuple[float, ...]:
    """Return the mean, variance, skewness and excess kurtosis of weighted values."""
    mean = np.average(values, weights=weights)
    second, third, fourth = (np.average((values - mean) ** power, weights=weights) for power in (2, 3, 4))
    return mean, second, third / second**1.5, fourth / second**2 - 3


def newton(
    excess: Callable[[Array, Array], tuple[Array, Array]], low: Array, high: Array, start: Array | None = None
) -> Array:
    """Find the zeros (m,) of rising functions within brackets. `excess(x, rows)` gives values and slopes.

    A step that leaves the bracket, or is not shrinking, is replaced by a halving.
    """
    low, high, rows = low.astype(float), high.astype(float), np.arange(len(low))
    x, last = (low + high) / 2 if start is None else np.clip(start, low, high), high - low
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            if not len(rows):
                break
            here = x[rows]
            value, slope = excess(here, rows)
            low[rows], high[rows] = np.where(value < 0, here, low[rows]), np.where(value < 0, high[rows], here)
            step = here - value / slope
            good = (
                (low[rows] <= step)
                & (step <= high[rows])
                & (np.abs(step - here) <= 0.8 * last[rows])
                & np.isfinite(slope)
            )
            x[rows] = np.where(good, step, (low[rows] + high[rows]) / 2)
            last[rows] = np.where(good, np.abs(step - here), high[rows] - low[rows])
            rows = rows[last[rows] > TOLERANCE * (1e-3 + np.abs(here))]
    return x


class Axis(NamedTuple):
    """So many points from low to high. They crowd towards a point that lies `before` the one, or `after` the other."""

    low: float
    high: float
    size: int
    before: float = 1e3
    after: float = 1e3

    def _even(self, values: Array) -> Array:
        return np.log((values - self.low + self.before) / (self.high - values + self.after))

    @property
    def points(self) -> Array:
        """The points."""
        first, last = self._even(np.array([self.low, self.high]))
        odds = np.exp(np.linspace(first, last, self.size))
        inner = ((self.low - self.before + odds * (self.high + self.after)) / (1 + odds))[1:-1]
        return np.r_[self.low, inner, self.high] if self.size > 1 else np.array([self.low])

    def place(self, values: Array) -> Array:
        """Return the values' places among the points."""
        first, last = self._even(np.array([self.low, self.high]))
        return (self._even(np.clip(values, self.low, self.high)) - first) / (last - first) * (self.size - 1)


class Grid:
    """A function of a few arguments, computed on a grid and read by a spline. An axis of one point is a constant."""

    def __init__(self, function: Callable[..., Array], axes: Sequence[Axis], order: int = 3) -> None:
        from scipy.ndimage import spline_filter

        self.axes, self.order = axes, order
        values = function(*np.meshgrid(*(axis.points for axis in axes), indexing="ij")).squeeze()
        padded = np.pad(values, PADDING, mode="reflect", reflect_type="odd")
        self.coefficients = spline_filter(padded, order) if order > 1 else padded

    def __call__(self, *arguments: Array) -> Array:
        from scipy.ndimage import map_coordinates

        shape = np.broadcast_shapes(*map(np.shape, arguments))
        places = [
            np.broadcast_to(axis.place(each), shape).ravel() + PADDING
            for axis, each in zip(self.axes, arguments)
            if axis.size > 1
        ]
        found = map_coordinates(
            self.coefficients, np.nan_to_num(places), order=self.order, prefilter=False, mode="nearest"
        )
        return np.where(np.isnan(places).any(axis=0), np.nan, found).reshape(shape)


def tail_of(probability: float) -> tuple[float, int]:
    """Return the chance of the tail that a probability lies in, and the sign that mirrors it into the lower one."""
    return (probability, 1) if probability <= 0.5 else (1 - probability, -1)


LEAST_EXPONENT = -700.0
"""Below here, exp(u) would underflow."""


def tamed_exp(u: Array, largest: float) -> tuple[Array, Array]:
    """Return exp(u) and its derivative, continued by a parabola past the `largest` u, so that they stay finite."""
    exponent = np.minimum(u, largest)
    power, beyond = np.exp(exponent), u - exponent
    return power * (1 + beyond + beyond * beyond / 2), power * (1 + beyond)


def log_tail_of_hazard(u: Array, side: Array, largest: float) -> tuple[Array, Array]:
    """Return log exp(-exp(u)) where the side is 1, and the log of its complement where it is -1; and the derivative."""
    hazard, slope = tamed_exp(np.maximum(u, LEAST_EXPONENT), largest)
    if (side >= 0).all():
        return -hazard, -slope
    complement = -np.expm1(-hazard)
    return np.where(side < 0, np.log(complement), -hazard), slope * np.where(side < 0, 1 / complement - 1, -1)
