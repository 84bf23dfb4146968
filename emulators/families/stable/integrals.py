"""The standard S0 stable law at any points, by Zolotarev's integrals in the form that Nolan gives (1997).

Right of a point zeta, each tail and the density are integrals of exp(-g) over an angle, where g is monotone and can
rise very steeply. The angle is written as a logistic function of t, so that both ends of its range keep their digits.
Gauss-Legendre panels are then laid along t: some fixed, and some around the place where g rises.
"""

import numpy as np

from emulators.arrays import Array
from emulators.families.numerics import Values, invert

FIXED = np.array([1, 2, 3, 4, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48, 60.0])
AROUND = np.array([-40, -24, -14, -8, -4, -2, -0.8, 0.3, 1.2, 2.1, 3, 4.2, 8, 16])
"""The panels' ends: in t, on each side of 0; and in steps that change log g by one, from where it rises."""
NODES, WEIGHTS = np.polynomial.legendre.leggauss(7)
HALVINGS = 40
NEAR_ONE = 2e-5
"""The integrals divide by alpha - 1. Within this of 1, the law is interpolated, since S0 is smooth in alpha."""
POINTS_PER_PASS = 128
"""Keeps the nodes in the processor's cache."""


def evaluate(x: Array, alpha: Array | float, beta: Array | float) -> Values:
    """Evaluate at finite points; all three arguments are broadcast."""
    shape = np.broadcast_shapes(np.shape(x), np.shape(alpha), np.shape(beta))
    points, alphas, betas = (np.broadcast_to(np.asarray(each, dtype=float), shape).ravel() for each in (x, alpha, beta))
    close = np.abs(alphas - 1) < NEAR_ONE
    with np.errstate(all="ignore"):
        logs = _away_from_one(points, np.where(close, 1 + NEAR_ONE, alphas), betas)
        if close.any():
            share, above = (alphas[close] - 1) / (2 * NEAR_ONE) + 0.5, logs[:, close]
            below = _away_from_one(points[close], np.full(close.sum(), 1 - NEAR_ONE), betas[close])
            logs[:, close] = np.where(np.isfinite(above + below), share * above + (1 - share) * below, -np.inf)
    return Values(*logs.reshape(3, *shape))


def _away_from_one(x: Array, alpha: Array, beta: Array) -> Array:
    gap = x + beta * np.where(alpha == 2, 0, -1 / np.tan(np.pi / 2 * (alpha - 1)))  # x - zeta
    left = gap < 0  # there, the law is the mirror image of that with the opposite beta
    side = _Side(np.maximum(np.abs(gap), 1e-11)[:, None], alpha[:, None], np.where(left, -beta, beta)[:, None])
    rise, step = side.rise()
    pieces = [slice(start, start + POINTS_PER_PASS) for start in range(0, max(len(x), 1), POINTS_PER_PASS)]
    near, far, density = np.hstack([side.take(rows).integrals(rise[rows], step[rows]) for rows in pieces])
    return np.log([np.where(left, far, near), np.where(left, near, far), density])


class _Side:
    """Points (m, 1) that lie a `gap` to the right of zeta."""

    def __init__(self, gap: Array, alpha: Array, beta: Array) -> None:
        self.gap, self.alpha, self.beta = gap, alpha, beta
        slope = np.where(alpha == 2, 0, -1 / np.tan(np.pi / 2 * (alpha - 1)))  # tan(pi alpha / 2)
        # The angle's range, what it lacks of pi, and what alpha times it lacks: each exactly zero where it should be.
        plus, minus = (np.arctan2(np.abs(slope) * (1 + s * beta), 1 - s * beta * slope**2) for s in (1, -1))
        plus, minus = (np.where(alpha < 1, turn, np.pi - turn) for turn in (plus, minus))
        self.width, self.lack = plus / alpha, np.where(alpha < 1, minus / alpha, np.pi - plus / alpha)
        self.spare = np.where(alpha < 1, np.pi - plus, np.arctan2(np.abs(slope) * (1 + beta), 1 - beta * slope**2))
        self.power = alpha / (alpha - 1)
        self.constant = self.power * np.log(gap) - np.log(np.hypot(1, beta * slope)) / (alpha - 1)

    def take(self, rows: slice) -> "_Side":
        return _Side(self.gap[rows], self.alpha[rows], self.beta[rows])

    def log_g(self, t: Array) -> tuple[Array, Array]:
        """Return log g, and the angle's derivative in t."""
        odds = np.exp(t)
        rest = self.width / (1 + odds)
        start, early = rest * odds, t < 0
        cosine = np.sin(np.minimum(rest, self.lack + start))
        sine = np.sin(np.minimum(self.alpha * start, self.spare + self.alpha * rest))
        from_start, from_end = self.lack + (1 - self.alpha) * start, self.spare + (self.alpha - 1) * rest
        third = np.sin(np.where(early, from_start, from_end))
        return self.constant + self.power * np.log(cosine / sine) + np.log(third / cosine), rest * (odds / (1 + odds))

    def rise(self) -> tuple[Array, Array]:
        """Return where g is one more than its least value, and the step in t that raises log(g - least) by one."""
        uphill = np.where(self.alpha < 1, 1.0, -1.0)
        least = self.log_g(-uphill * FIXED[-1])[0]
        goal, t = np.logaddexp(least, 0), np.zeros_like(self.gap)
        for half in FIXED[-1] / 2.0 ** np.arange(1, HALVINGS + 1):
            t += np.where(self.log_g(t)[0] < goal, half, -half) * uphill
        slope = np.diff(self.log_g(t + np.array([-1e-5, 1e-5]))[0]) / 2e-5 * np.exp(np.minimum(goal, 30))
        return t, uphill / np.fmax(np.abs(slope), 0.5)

    def integrals(self, rise: Array, step: Array) -> Array:
        """Return the chance on zeta's side of each point, the chance beyond it, and the density: (3, m)."""
        fixed = np.broadcast_to(np.r_[-FIXED, 0, FIXED], (len(rise), 2 * len(FIXED) + 1))
        ends = np.sort(np.hstack([fixed, rise + step * AROUND]))[..., None]
        half = np.diff(ends, axis=1) / 2
        log_g, stretch = self.log_g((ends[:, :-1] + half * (1 + NODES)).reshape(len(rise), half.shape[1] * len(NODES)))
        g, weights = np.exp(np.fmin(log_g, 700)), stretch * (half * WEIGHTS).reshape(stretch.shape) / np.pi
        decay = np.exp(-g) * weights
        falling, rising = decay.sum(axis=1), -(np.expm1(-g) * weights).sum(axis=1)
        small = self.alpha[:, 0] < 1
        near = self.lack[:, 0] / np.pi + np.where(small, falling, rising)
        density = (np.abs(self.power) / self.gap)[:, 0] * (g * decay).sum(axis=1)
        return np.array([near, np.where(small, rising, falling), density])


def quantiles(odds: Array | float, alpha: Array | float, beta: Array | float) -> Array:
    """Return the points with these log odds of lying below. All three arguments are broadcast."""
    shape = np.broadcast_shapes(np.shape(odds), np.shape(alpha), np.shape(beta))
    goal, alphas, betas = (np.broadcast_to(each, shape).ravel() for each in (odds, alpha, beta))
    reach = np.abs(goal) / alphas + 3  # a Pareto tail bounds it
    return invert(lambda x, rows: evaluate(x, alphas[rows], betas[rows]), goal, reach).reshape(shape)
