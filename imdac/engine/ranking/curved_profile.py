"""Maximising log likelihoods where a smooth function of theta, such as a quantile, has a given value.

The thetas with that value form a curved surface. We walk to it from a start, and then climb on its tangent plane
there. Each point of the plane stands for the point of the surface that lies straight across from it.
"""

from collections.abc import Callable

import numpy as np

from emulators.arrays import Array, apply, diagonal, inverse
from emulators.likelihood import climbing
from emulators.likelihood.estimator import TOLERANCE

STRIDES, LONGEST_STRIDE = 12, 1.5
"""The walk to the surface takes at most so many of Newton's steps, each of at most so many standard errors."""
SECANT_STEPS = 5
"""For the way across, from the plane to the surface."""
ARRIVED, NEAR = 0.01, 0.3
"""In the function's standard errors: a gap that counts as none, and the largest that is bridged by a straight line."""
STEP = 0.03
"""For differences, in each coordinate's standard errors."""
BENT, SHORTER, TRIES = 0.1, 1 / 30, 3
"""Where a function bends by this share of its rise within a step, as near a pole, steps are so much shorter."""

Function = Callable[[Array, Array], Array]
"""From the rows (m,) of some data sets, and thetas (..., m, p), to values (..., m)."""


def linearized(function: Function, rows: Array, theta: Array, steps: Array, bounds: Array) -> tuple[Array, Array]:
    """Return the values (m,) and the gradients (m, p), by differences that stay within the bounds."""
    p = theta.shape[1]
    for _ in range(TRIES):
        moves = np.vstack([np.zeros(p), np.eye(p), -np.eye(p)])[:, None] * steps
        (value,), above, below = np.split(function(rows, np.clip(theta + moves, *bounds)), [1, p + 1])
        widths = np.minimum(theta + steps, bounds[1]) - np.maximum(theta - steps, bounds[0])
        bends = np.abs(above + below - 2 * value) * (widths > 1.99 * steps).T
        if not (bent := bends.max(axis=0) > BENT * np.abs(above - below).max(axis=0)).any():
            break
        steps = np.where(bent[:, None], SHORTER * steps, steps)
    return value, np.nan_to_num((above - below).T / widths, posinf=0, neginf=0)


def climb_on_surface(
    problem: climbing.Problem, function: Function, values: Array, start: Array, information: Array, held: Array
) -> tuple[climbing.Top, Array]:
    """Return the best thetas at which the function has these values (m,), and their log likelihoods.

    The combinations `held` (m, k, p) stay as they are at the start. Where a value is out of reach, the nearest one is
    taken. So also return how many standard errors (m,) are left between the two.
    """
    bounds, covariance, everyone = problem.bounds, inverse(information), np.arange(len(start))
    steps, theta, rows = STEP * np.sqrt(diagonal(covariance)), start.copy(), everyone
    reached, normal, error = np.zeros(len(start)), np.zeros_like(start), np.zeros(len(start))
    for strides_left in reversed(range(STRIDES + 1)):
        reached[rows], normal[rows] = linearized(function, rows, theta[rows], steps[rows], bounds)
        error[rows] = np.sqrt((normal[rows] * apply(covariance[rows], normal[rows])).sum(axis=1)) + 1e-300
        gaps = np.nan_to_num((values - reached) / error, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        if not strides_left or not len(rows := rows[np.abs(gaps[rows]) > ARRIVED]):
            break
        normals = np.hstack([(normal[rows] / error[rows, None])[:, None], held[rows]])
        goals = np.hstack([np.clip(gaps[rows, None], -LONGEST_STRIDE, LONGEST_STRIDE), 0 * held[rows, :, 0]])
        stride = climbing.best_step(theta[rows], 0 * theta[rows], information[rows], bounds, normals, goals)
        theta[rows] = np.clip(theta[rows] + stride, *bounds)

    # The way across raises the function by one standard error. It leaves alone what is held, or lies on a bound.
    normals = np.hstack([(normal / error[:, None])[:, None], held])
    on_bound = ((theta == bounds[0]) | (theta == bounds[1]))[..., None] * np.eye(theta.shape[1])
    goals, free = np.eye(1, normals.shape[1]).repeat(len(theta), axis=0), np.array([[-np.inf], [np.inf]])
    across = climbing.best_step(theta, 0 * theta, information * (1 + 1e6 * on_bound), free, normals, goals)
    goal = np.where(np.abs(gaps) > NEAR, reached, values)

    def onto_surface(rows: Array, plane: Array) -> tuple[Array, Array]:
        """Return the points (m, p) across from these, and the way there, less any part that a bound stopped."""
        way, length, last, last_gap = across[rows], np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(len(rows))
        for _ in range(SECANT_STEPS):
            gap = (goal[rows] - function(rows, np.clip(plane + length[:, None] * way, *bounds))) / error[rows]
            if not (np.abs(gap) > ARRIVED).any():
                break
            rise = np.clip(np.nan_to_num((last_gap - gap) / (length - last), nan=1, posinf=1, neginf=1), 0.1, 10)
            length, last, last_gap = length + np.clip(gap / rise, -LONGEST_STRIDE, LONGEST_STRIDE), length, gap
        surface = np.clip(plane + length[:, None] * way, *bounds)
        return surface, way * (surface == plane + length[:, None] * way)

    def objective(rows: Array, plane: Array) -> tuple[Array, Array]:
        surface, way = onto_surface(rows, plane)
        height, gradient = problem.objective(rows, surface)
        value, slope = linearized(function, rows, surface, steps[rows], bounds)
        multiplier = np.nan_to_num((gradient * way).sum(axis=1) / (slope * way).sum(axis=1), posinf=0, neginf=0)
        gap = goal[rows] - value
        height = np.where(np.abs(gap) <= NEAR * error[rows], height + multiplier * gap, -np.inf)
        return height, gradient - multiplier[:, None] * slope

    top = climbing.climb(problem._replace(objective=objective), theta, information, TOLERANCE, normals)
    return top._replace(theta=onto_surface(everyone, top.theta)[0]), np.where(np.abs(gaps) > NEAR, np.abs(gaps), 0)


def side_of(function: Function, values: Array, top: Array, best: Array, information: Array) -> Array:
    """Return numbers (m,) that are positive where the function rises from the `top` (m, p) to its `best` theta.

    The values at the two ends tell, unless a pole lies between. Then the function's slope along the way does.
    """
    rows, way = np.arange(len(top)), best - top
    nearly = STEP / np.maximum(np.sqrt(np.sum(way * apply(information, way), axis=1, keepdims=True)), 1)
    first, middle, last_but_one, last = function(rows, np.array([top, top + way / 2, best - nearly * way, best]))
    return np.where((middle - first) * (last - middle) < 0, last - last_but_one, values - first)
