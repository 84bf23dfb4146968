"""The standard g-and-k law: that of a function of a normal score z. With k < 0 the function can turn back on itself."""

from functools import cached_property, lru_cache

import numpy as np

from emulators.arrays import Array, Numbers, namespace
from emulators.families.numerics import Axis, Grid, Values, invert, moments_of, newton, tail_of
from emulators.normal import normal_quantile

ASYMMETRY = 0.8
FARTHEST = 38.0
"""The normal score beyond which a chance is too small for a float."""
STEP, MARGIN = 0.004, 5.0
"""For grids over g and k, the law is that of scores this far apart, out to this far past the tail's own."""


def transform(z: Array, g: Numbers, k: Numbers) -> Array:
    """Return the standard quantile function at normal scores z."""
    xp = namespace(z)
    return z * (1 + ASYMMETRY * xp.tanh(g / 2 * z)) * xp.exp(k * xp.log(1 + z * z))


def slope(z: Array, g: Numbers, k: Numbers) -> Array:
    """Return its derivative."""
    tangent, square = np.tanh(g / 2 * z), 1 + z * z
    return square**k * (
        (1 + ASYMMETRY * tangent) * (1 + 2 * k * z * z / square) + ASYMMETRY * g / 2 * z * (1 - tangent**2)
    )


def scores(x: Array, g: Numbers, k: Numbers, low: float = -FARTHEST, high: float = FARTHEST, sign: float = 1) -> Array:
    """Return scores (m,) in [low, high] that give x, or else the nearer end. The function has this sign of slope."""
    goal, g, k = np.broadcast_arrays(np.arcsinh(x), g, k)

    def excess(z: Array, rows: Array) -> tuple[Array, Array]:
        value = transform(z, g[rows], k[rows])
        return sign * (np.arcsinh(value) - goal[rows]), sign * slope(z, g[rows], k[rows]) / np.hypot(1, value)

    first, last = np.full(len(goal), low), np.full(len(goal), high)
    before, past = excess(first, np.arange(len(goal)))[0] >= 0, excess(last, np.arange(len(goal)))[0] <= 0
    return newton(excess, np.where(past, high, first), np.where(before, low, last), np.clip(goal, -1, 1))


class GAndKDistribution:
    """One shape's law, as a sum over the stretches of z on which the function is monotone."""

    def __init__(self, g: float, k: float) -> None:
        self.g, self.k = float(g), float(k)

    @cached_property
    def _turns(self) -> Array:
        from scipy.optimize import brentq

        z = np.linspace(-FARTHEST, FARTHEST, 20_001)
        changes = np.flatnonzero(np.diff(slope(z, self.g, self.k) > 0))
        return np.r_[-FARTHEST, [brentq(slope, z[i], z[i + 1], (self.g, self.k)) for i in changes], FARTHEST]

    def at(self, x: Array) -> Values:
        """Evaluate at points (m,)."""
        from scipy.special import ndtr

        def chance(low: Array | float, high: Array | float) -> Array:
            return np.where(np.add(low, high) < 0, ndtr(high) - ndtr(low), ndtr(-low) - ndtr(-high))

        total = np.zeros((3, len(x)))
        with np.errstate(divide="ignore", invalid="ignore"):
            for low, high in zip(self._turns, self._turns[1:]):
                sign = 1 if slope((low + high) / 2, self.g, self.k) > 0 else -1
                z = scores(x, self.g, self.k, low, high, sign)
                density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / np.abs(slope(z, self.g, self.k))
                total[:2] += np.array([chance(low, z), chance(z, high)])[::sign]
                total[2] += np.where((low < z) & (z < high), density, 0)
            return Values(*np.log(total))

    def quantiles(self, odds: Array) -> Array:
        """Return the points (m,) with these log odds of lying below."""
        from scipy.special import expit, ndtri

        if len(self._turns) == 2:
            return transform(np.copysign(ndtri(expit(-np.abs(odds))), odds), self.g, self.k)
        return invert(lambda x, rows: self.at(x), odds, np.full(len(odds), np.arcsinh(2 * FARTHEST)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw values."""
        return transform(rng.standard_normal(count), self.g, self.k)

    def moments(self) -> tuple[float, ...]:
        """Return the mean, variance, skewness and excess kurtosis."""
        z = np.linspace(-16, 16, 3201)
        return moments_of(transform(z, self.g, self.k), np.exp(-z * z / 2))


def _lower_tail(probability: float, g: Array, k: Array, mean: bool) -> Array:
    """Return the quantile, or the mean below it, on a grid (G, K). A sort finds it, even if the function turns."""
    reach = MARGIN - float(normal_quantile(probability))
    z = np.arange(-reach, reach, STEP * (4 if mean else 1))
    weights, found = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum(), np.empty(g.shape)
    for index in np.ndindex(g.shape):
        values = transform(z, g[index], k[index])
        order = np.argsort(values, kind="stable")
        chances = np.cumsum(weights[order])
        if mean:
            found[index] = np.interp(probability, chances, np.cumsum((values * weights)[order])) / probability
        else:
            found[index] = np.interp(probability, chances - weights[order] / 2, values[order])
    return found


@lru_cache(maxsize=64)
def _corrections(probability: float) -> Grid:
    """What turning back adds to the formula. It starts with a kink, so it is read linearly."""

    def correction(g: Array, k: Array) -> Array:
        turns = (slope(np.linspace(-8, 8, 321), g[..., None], k[..., None]) < 0).any(axis=-1)
        return turns * (_lower_tail(probability, g, k, False) - transform(normal_quantile(probability), g, k))

    return Grid(correction, [Axis(-5, 5, 121), Axis(-0.5, 0, 31)], order=1)


@lru_cache(maxsize=64)
def _means(probability: float) -> Grid:
    return Grid(lambda g, k: np.log(-_lower_tail(probability, g, k, True)), [Axis(-5, 5, 121), Axis(-0.5, 5, 41, 0.3)])


def quantile(probability: float, g: Array, k: Array) -> Array:
    """Return quantiles at many shapes."""
    (tail, sign), found = tail_of(probability), np.array(transform(normal_quantile(probability), g, k))
    if np.any(light := k < 0):
        found[light] += sign * _corrections(tail)(sign * g[light], k[light])
    return found


def shortfall(probability: float, g: Array, k: Array) -> Array:
    """Return the mean beyond that quantile."""
    tail, sign = tail_of(probability)
    return -sign * np.exp(_means(tail)(sign * g, k))


def mean(g: Array, k: Array) -> Array:
    """Return means at many shapes, by the trapezoid rule. Only the even part of the function counts."""
    z = np.arange(0, 10, 0.2)
    even = ASYMMETRY * z * np.tanh(g[..., None] / 2 * z) * (1 + z * z) ** k[..., None]
    return even @ np.exp(-z * z / 2) * 2 * z[1] / np.sqrt(2 * np.pi)
