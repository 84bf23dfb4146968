"""Ranking a value of any function by the least distance to a theta that gives it.

Linearising the function would do only where it is nearly linear. This gives Fieller's sets for a ratio, and skewed
intervals for a far quantile. The search need not find the very least distance: simulated data go through it too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from emulators.arrays import Array, apply, cholesky, solve, transpose
from imdac.engine.ranking.targets import Profile

FARTHEST, NEAREST = 50.0, 0.05
HALVINGS = 12
"""A ray is bisected out to FARTHEST standard errors: evenly up to NEAREST, and on a log scale beyond."""
LOST = 3.0
"""A ray that never met its value is taken to end this many standard errors out."""
RADII = np.array([0, 0.5, 1, 1.5, 2, 3, 4.5, 7, 12])
"""Where such a ray is searched for its closest approach."""
STEP = 0.01
"""For gradients, in standard errors."""
CANDIDATES = np.sinh(np.sinh(np.linspace(-4, 4, 161)))
"""Values tried for a confidence set, in linearised standard errors: steps of 0.05 at first, and out to 3e11."""


class _Whitened:
    """A function of m points in the data sets' own coordinates: standard errors from the estimate, uncorrelated."""

    def __init__(self, function: Callable[[Array], Array], bounds: Array, estimate: Array, root: Array) -> None:
        self.function, self.bounds, self.estimate, self.root = function, bounds, estimate, root

    def take(self, rows: Array) -> "_Whitened":
        return _Whitened(self.function, self.bounds, self.estimate[rows], self.root[rows])

    def theta(self, point: Array) -> Array:
        return np.clip(self.estimate + apply(self.root, point), *self.bounds)

    def gradient(self, point: Array, gap: Callable[[Array, Array], Array] = np.subtract) -> Array:
        theta, steps = self.theta(point), STEP * np.linalg.norm(self.root, axis=-1)
        slopes = np.empty_like(theta)
        for column, unit in enumerate(np.eye(theta.shape[1])):
            above, below = (np.clip(theta + sign * steps * unit, *self.bounds) for sign in (1, -1))
            slopes[:, column] = gap(self.function(above), self.function(below)) / (above - below)[:, column]
        return np.einsum("mi,mij->mj", np.where(steps > 0, slopes, 0), self.root)

    def outside(self, point: Array) -> Array:
        """Return which coordinates (m, p) are out of range at points."""
        reached = self.estimate + apply(self.root, point)
        return (reached < self.bounds[0]) | (reached > self.bounds[1])

    def on_edge(self, point: Array) -> tuple["_Whitened", Array]:
        """Hold at its end each coordinate that is out of range at a point. Return the rest, and how far off it is."""
        held, lengths = self.outside(point), np.linalg.norm(self.root, axis=-1) + 1e-300
        normals = self.root / lengths[..., None] * held[..., None]
        products = normals @ transpose(normals) + np.eye(held.shape[1]) * (~held[..., None] + 1e-9)
        back = transpose(solve(products, normals))
        origin = apply(back, held * (self.theta(point) - self.estimate) / lengths)
        root = (self.root - self.root @ back @ normals) * ~held[..., None]
        estimate = np.where(held, self.theta(point), self.theta(origin))
        return _Whitened(self.function, self.bounds, estimate, root), np.linalg.norm(origin, axis=1)

    def crossing(self, direction: Array, target: Array, start: Array, unit: Array) -> tuple[Array, Array]:
        """Follow rays (m, p) along which the function rises from `start` by about `unit`, a signed step, per error.

        Returns how far along it meets the target, and whether it does. Values are compared as angles, on which plus
        and minus infinity are one point, so a ray can pass through a pole.
        """
        move = apply(self.root, direction)

        def angle(values: Array) -> Array:
            return np.arctan((values - start) / unit) % np.pi

        goal = angle(target)
        low, high = np.zeros(len(goal)), np.full(len(goal), np.arcsinh(FARTHEST / NEAREST))
        low_angle, high_angle = np.zeros(len(goal)), np.full(len(goal), np.inf)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            reached = angle(
                self.function(np.clip(self.estimate + NEAREST * np.sinh(middle)[:, None] * move, *self.bounds))
            )
            short = reached < goal
            low, low_angle = np.where(short, middle, low), np.where(short, reached, low_angle)
            high, high_angle = np.where(short, high, middle), np.where(short, high_angle, reached)
        met = high_angle - low_angle < 1  # otherwise the function jumped, turned back, or fell short
        part = np.where(met, (goal - low_angle) / (high_angle - low_angle + 1e-300), 0)
        return NEAREST * np.sinh(low + part * (high - low)), met


def _turn(start: Array, unit: Array, above: Array, below: Array) -> Array:
    """Return the difference of two values as angles, which is small even if a pole lies between them."""
    return np.arctan(np.tan(np.arctan((above - start) / unit) - np.arctan((below - start) / unit)))


def _normalized(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _whitened(profile: Profile, estimate: Array, covariance: Array) -> _Whitened:
    usable = np.isfinite(covariance.sum(axis=(1, 2)) + estimate.sum(axis=1))
    covariance = np.where(usable[:, None, None], covariance, np.eye(profile.space.n_parameters))
    root = cholesky(covariance * (1 + 1e-9 * np.eye(profile.space.n_parameters)))
    bounds = np.array([np.nextafter(profile.space.bounds[0], np.inf), profile.space.bounds[1]])
    estimate = np.where(usable[:, None], np.clip(estimate, *bounds), np.clip(1.0, *bounds))
    return _Whitened(profile.features[0].working, bounds, estimate, np.where(usable[:, None, None], root, 0))


def distances(profile: Profile, estimate: Array, covariance: Array, values: Array) -> Array:
    """Return the least Mahalanobis distances (r, v) to thetas at which one feature has these values (r, v)."""
    r, v = values.shape[:2]
    with np.errstate(all="ignore"):
        whitened, each = _whitened(profile, estimate, covariance), np.repeat(np.arange(r), v)
        start, gradient = (
            whitened.function(whitened.estimate)[each],
            whitened.gradient(np.zeros_like(whitened.estimate))[each],
        )
        whitened, target, unit = whitened.take(each), values.ravel(), np.linalg.norm(gradient, axis=-1)
        first = np.nan_to_num(_normalized(gradient))
        least, ends = _along(whitened, first, target, start, unit)
        lost = np.isinf(least)
        # The nearest point lies along the normal of the target's level set: exactly so, if that set is flat.
        second = np.nan_to_num(_normalized(whitened.gradient(ends, partial(_turn, start, unit))))
        cosine = (first * second).sum(axis=-1)
        if len(rows := np.flatnonzero(np.abs(cosine) < 1 - 1e-6)):
            ray = (np.copysign(1, cosine[:, None]) * second)[rows]
            nearer, _ = _along(whitened.take(rows), ray, target[rows], start[rows], unit[rows])
            least[rows] = np.minimum(least[rows], nearer)
        # A ray that runs into the end of a range loses its way, so search again along that edge.
        ends = np.where(lost[:, None], (LOST * np.sign(target - start))[:, None] * first, ends)
        if len(rows := np.flatnonzero(whitened.outside(ends).any(axis=1))):
            edge, away = whitened.take(rows).on_edge(ends[rows])
            least[rows] = np.fmin(least[rows], np.hypot(away, _on_one_ray(edge, target[rows], np.isinf(least[rows]))))
        if len(rows := np.flatnonzero(np.isinf(least))):
            least[rows] = _past_closest(whitened.take(rows), first[rows], target[rows], start[rows], unit[rows])
    return np.where(target == start, 0, least).reshape(r, v)


def _on_one_ray(whitened: _Whitened, target: Array, needed: Array) -> Array:
    """Return distances along the gradient. Where it misses the target, one is guessed only if it is `needed`."""
    start, gradient = whitened.function(whitened.estimate), whitened.gradient(np.zeros_like(whitened.estimate))
    ray, unit = np.nan_to_num(_normalized(gradient)), np.linalg.norm(gradient, axis=-1)
    least = _along(whitened, ray, target, start, unit)[0]
    if len(rows := np.flatnonzero(np.isinf(least) & needed)):
        least[rows] = _past_closest(whitened.take(rows), ray[rows], target[rows], start[rows], unit[rows])
    return least


def _along(whitened: _Whitened, uphill: Array, target: Array, start: Array, unit: Array) -> tuple[Array, Array]:
    """Search towards the target and, failing that, the other way. Return the distances, and where they ended."""
    sign = np.where(target < start, -1.0, 1.0)
    reach, met = whitened.crossing(sign[:, None] * uphill, target, start, sign * unit)
    if len(rows := np.flatnonzero(~met)):
        back = -sign[rows]
        far, there = whitened.take(rows).crossing(
            back[:, None] * uphill[rows], target[rows], start[rows], back * unit[rows]
        )
        reach[rows[there]], sign[rows[there]], met[rows] = far[there], back[there], there
    return np.where(met, reach, np.inf), (sign * reach)[:, None] * uphill


def _past_closest(whitened: _Whitened, uphill: Array, target: Array, start: Array, unit: Array) -> Array:
    """For a target that no ray meets: go to where the first comes closest, and linearise from there."""
    towards = np.sign(target - start)[:, None] * uphill
    gaps = np.array([np.abs(target - whitened.function(whitened.theta(radius * towards))) for radius in RADII])
    closest = np.where(np.isnan(gaps), np.inf, gaps).argmin(axis=0)
    return RADII[closest] + gaps[closest, np.arange(len(target))] / unit


def within(profile: Profile, estimate: Array, covariance: Array, critical: float) -> Array:
    """Return the values within a distance of one data set's estimate, as intervals (s, 2)."""
    whitened = _whitened(profile, estimate, covariance)
    with np.errstate(all="ignore"):
        values = (
            whitened.function(whitened.estimate) + np.linalg.norm(whitened.gradient(0 * whitened.estimate)) * CANDIDATES
        )

    def inside(values: Array) -> Array:
        return (distances(profile, estimate, covariance, values.reshape(1, -1)) <= critical).reshape(values.shape)

    kept = inside(values)
    changes = np.flatnonzero(np.diff(kept))
    ends = np.stack([values[changes], values[changes + 1]], axis=1)
    for _ in range(3 if len(changes) else 0):
        finer = np.linspace(ends[:, 0], ends[:, 1], 65, axis=1)
        last_alike = np.argmin(np.c_[inside(finer[:, 1:-1]) == kept[changes, None], np.zeros(len(ends))], axis=1)
        ends = np.take_along_axis(finer, last_alike[:, None] + [0, 1], axis=1)
    return np.array([*[-np.inf] * int(kept[0]), *ends.mean(axis=1), *[np.inf] * int(kept[-1])]).reshape(-1, 2)
