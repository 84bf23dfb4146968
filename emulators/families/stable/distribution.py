"""The standard S0 stable law: at many points for one shape, and at one probability for many shapes."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.families.numerics import Axis, Grid, Values, newton, tail_of
from emulators.families.stable import integrals

ALPHA_RANGE = (0.6, 2.0)
FARTHEST = 21.0
"""Splines serve between these log odds, or to a chance of 1e-9. Beyond, each point gets its own integrals."""
TOLERANCE, SPLIT, MOST_ROUNDS = 3e-7, 3, 12
"""A spline's pieces are split in so many until those before the split were this close; the last gain 700 times more."""
LEAST_ALPHA = 1.02
"""A shortfall is infinite from alpha = 1 down. With alpha estimated, it is taken to be so from here."""
STEEPNESS = 10.0
"""Below that its log is continued at this slope, so that it still ranks shapes, and smaller alphas lie further out."""
SPAN = np.array([0, 0.7, 2, 5, 12.0])
"""A tail is integrated over these panels, in logs of the distance past the quantile; beyond them it is Pareto's."""


class StableDistribution:
    """One shape's law. The log odds and the log density are quintic splines in asinh x, refined until they hold."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.alpha, self.beta = float(alpha), float(beta)

    def _exact(self, u: Array) -> Array:
        found = integrals.evaluate(np.sinh(u), self.alpha, self.beta)
        return np.c_[found.odds, found.density]

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import make_interp_spline

        u = np.sinh(np.linspace(-4.4, 4.4, 111))
        values, doubtful = self._exact(u), np.ones(len(u), dtype=bool)  # about the piece that starts at each point
        for round_ in range(MOST_ROUNDS + 1):
            usable, wanted = (np.abs(values[:, 0]) < limit for limit in (3 * FARTHEST, FARTHEST))
            spline = make_interp_spline(u[usable], values[usable], k=5)
            pieces = np.flatnonzero((wanted[1:] | wanted[:-1]) & doubtful[:-1])
            if not len(pieces) or round_ == MOST_ROUNDS:
                break
            more = (u[pieces, None] + np.diff(u)[pieces, None] * np.arange(1, SPLIT) / SPLIT).ravel()
            found = self._exact(more)
            doubtful[pieces] = ~(np.abs(spline(more) - found).reshape(len(pieces), -1).max(axis=1) < 30 * TOLERANCE)
            order = np.argsort(u := np.r_[u, more])
            doubtful = np.r_[doubtful, np.repeat(doubtful[pieces], SPLIT - 1)][order]
            u, values = u[order], np.vstack([values, found])[order]
        return spline, u[wanted], values[wanted, 0]

    def at(self, x: Array) -> Values:
        """Evaluate at points (m,)."""
        (spline, knots, _), u = self._spline, np.arcsinh(x)
        values = spline(np.clip(u, knots[0], knots[-1]))
        if (beyond := (u < knots[0]) | (u > knots[-1])).any():
            values[beyond] = self._exact(u[beyond])
        odds, density = values.T
        return Values(-np.logaddexp(0, -odds), -np.logaddexp(0, odds), density)

    def quantiles(self, odds: Array) -> Array:
        """Return the points (m,) with these log odds of lying below."""
        spline, knots, known = self._spline
        goal, piece = np.clip(odds, known[0], known[-1]), np.clip(np.searchsorted(known, odds), 1, len(known) - 1)

        def excess(u: Array, rows: Array) -> tuple[Array, Array]:
            return spline(u)[:, 0] - goal[rows], spline(u, 1)[:, 0]

        x = np.sinh(newton(excess, knots[piece - 1], knots[piece], np.interp(goal, known, knots)))
        if (beyond := goal != odds).any():
            x[beyond] = integrals.quantiles(odds[beyond], self.alpha, self.beta)
        return x

    def moments(self) -> tuple[float, ...]:
        """Return the mean, variance, skewness and excess kurtosis, as SciPy gives those that do not exist."""
        if self.alpha == 2:
            return 0.0, 2.0, 0.0, 0.0
        return -self.beta * np.tan(np.pi / 2 * self.alpha) if self.alpha > 1 else np.nan, np.inf, np.nan, np.nan


def axes(
    probability: float, alpha: float | None, lowest: float, counts: tuple[int, int], before: float = 1e3
) -> list[Axis]:
    """Return a grid's beta and alpha. A lower tail turns light at beta = 1 or alpha = 2, within about its chance."""
    betas, alphas = Axis(-1, 1, counts[0], 1.0, 3 * probability), Axis(lowest, 2, counts[1], before, 10 * probability)
    return [betas, alphas if alpha is None else Axis(alpha, alpha, 1)]


def lower_quantile(probability: float, beta: Array, alpha: Array) -> Array:
    """Return quantiles exactly; the arguments are broadcast."""
    return integrals.quantiles(np.log(probability / (1 - probability)), alpha, beta)


def lower_excess(probability: float, beta: Array, alpha: Array) -> Array:
    """Return how far the mean below a quantile lies below it, for alpha over 1."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half, quantile = np.diff(SPAN)[:, None] / 2, lower_quantile(probability, beta, alpha)
    logs, weights = np.r_[(SPAN[:-1, None] + half * (1 + nodes)).ravel(), SPAN[-1]], (half * weights).ravel()
    unit = probability / np.exp(integrals.evaluate(quantile, alpha, beta).density)
    points = quantile[..., None] - unit[..., None] * np.expm1(logs)
    heights = np.exp(integrals.evaluate(points, alpha[..., None], beta[..., None]).below + logs)
    return unit * (heights[..., :-1] @ weights + heights[..., -1] / (alpha - 1)) / probability


def _counts(probability: float, alpha: float | None, per_log: int) -> tuple[int, int]:
    """The further out a tail, the longer the axes are in their own spacing."""
    count = min(21 + round(-per_log * np.log(probability)), 129)
    return (count, 11 + count // 2) if alpha is None else (4 * count, 1)


@lru_cache(maxsize=64)
def _quantiles(probability: float, alpha: float | None) -> Grid:
    grid = axes(probability, alpha, ALPHA_RANGE[0], _counts(probability, alpha, 7), 0.6)
    return Grid(lambda *shape: np.arcsinh(lower_quantile(probability, *shape)), grid)


@lru_cache(maxsize=64)
def _excesses(probability: float, alpha: float | None) -> Grid:
    grid = axes(probability / 20, alpha, LEAST_ALPHA, _counts(probability, alpha, 2), LEAST_ALPHA - 1)
    return Grid(lambda *shape: np.log(lower_excess(probability, *shape)), grid)


def quantile(probability: float, beta: Array, alpha: Any, given: bool) -> Array:
    """Return quantiles at many shapes, from a grid. If alpha is `given`, it is one number."""
    tail, sign = tail_of(probability)
    return sign * np.sinh(_quantiles(tail, alpha if given else None)(sign * beta, alpha))


def shortfall(probability: float, beta: Array, alpha: Any, given: bool) -> Array:
    """Return the mean beyond that quantile. Where there is none, a finite stand-in serves for ranking."""
    (tail, sign), edge = tail_of(probability), quantile(probability, beta, alpha, given)
    if given and alpha <= 1:
        return edge
    logs = _excesses(tail, alpha if given else None)(sign * beta, alpha)
    return edge - sign * np.exp(logs if given else logs + STEEPNESS * np.maximum(LEAST_ALPHA - alpha, 0))


def mean(beta: Array, alpha: Any) -> Array:
    """Return -beta tan(pi alpha / 2). Where there is no mean, a finite stand-in serves for ranking."""
    known = np.ndim(alpha) == 0 and alpha > 1
    return -beta * np.tan(np.pi / 2 * (alpha if known else np.maximum(alpha, LEAST_ALPHA)))
