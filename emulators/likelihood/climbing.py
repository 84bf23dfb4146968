"""Maximising many log likelihoods at once, within bounds and under linear constraints.

Far from the top the steps are Fisher's scoring, which uses the expected information and cannot go wrong as Newton's
can. Near it, that matrix is corrected by the change in the gradient (BFGS), so that the last steps converge quickly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, diagonal, outer, solve

MOST_STEPS, MOST_SCORING_STEPS = 40, 14
"""By the second number, scoring has come close, or is going round in circles."""
LONGEST = 2.0
"""No coordinate moves further in one step, or than a fifth of a wide range, or than half its own size. The data are
in standard units."""
STIFF = 1e10
"""A coordinate is held at a bound by giving it this multiple of its information."""
MOST_HELD = 4
"""One step meets at most this many bounds. The rest are met by clipping."""


class Problem(NamedTuple):
    """Log likelihoods and their gradients, and expected information, as functions of (rows, theta); and bounds (2, p).

    A step is a scoring step while it promises to gain more log likelihood than `far`. The coordinates
    that are `unlimited`, as variances are, may take steps of any length.
    """

    objective: Callable[[Array, Array], tuple[Array, Array]]
    information: Callable[[Array, Array], Array]
    bounds: Array
    far: float = 3.0
    unlimited: slice = slice(0)


class Top(NamedTuple):
    """The best thetas (m, p), and their log likelihoods (m,)."""

    theta: Array
    height: Array


def best_step(theta: Array, gradient: Array, information: Array, bounds: Array, normals: Array, gaps: Array) -> Array:
    """Maximise g's - s'Hs / 2 over steps s (m, p) that stay within the bounds, and have normals (m, k, p) s = gaps."""
    (m, k, p), unit = normals.shape, diagonal(information) ** -0.5
    normals = normals * unit[:, None]
    lengths = np.linalg.norm(normals, axis=2) + 1e-300
    system = np.zeros((m, p + k, p + k))
    system[:, :p, :p] = information * outer(unit)
    system[:, p:, :p] = normals / lengths[..., None]
    system[:, :p, p:] = system[:, p:, :p].swapaxes(1, 2)
    system[:, np.arange(p + k), np.arange(p + k)] += np.repeat([1e-12, -1e-12], [p, k])
    goal, (low, high) = np.hstack([gradient * unit, gaps / lengths]), (bounds[:, None] - theta) / unit

    step, rows = np.zeros((m, p)), np.arange(m)
    for _ in range(1 + MOST_HELD):
        step[rows] = solve(system[rows], goal[rows, :, None])[:, :p, 0]
        inside = np.clip(step[rows], low[rows], high[rows])
        beyond = np.abs(step[rows] - inside)
        outside, worst = beyond.max(axis=1) > 1e-6, beyond.argmax(axis=1)
        if not outside.any():
            break
        rows, worst = rows[outside], worst[outside]
        system[rows, worst, worst] += STIFF
        goal[rows, worst] += STIFF * inside[outside, worst]
    return unit * np.clip(np.nan_to_num(step), low, high)


def _with_secant(information: Array, step: Array, fall: Array) -> Array:
    """Return the BFGS update, given the gradient's fall along a step. Powell's damping keeps it definite."""
    pushed = apply(information, step)
    expected, found = (step * pushed).sum(axis=1), (step * fall).sum(axis=1)
    share = np.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)[:, None]
    fall = share * fall + (1 - share) * pushed
    change = outer(fall) / (step * fall).sum(axis=1)[:, None, None] - outer(pushed) / expected[:, None, None]
    return information + np.where(np.isfinite(change.sum(axis=(1, 2), keepdims=True)), change, 0)


def climb(problem: Problem, start: Array, information: Array, tolerance: float, normals: Array | None = None) -> Top:
    """Climb from thetas (m, p), with first information (m, p, p), until a step promises less than the tolerance.

    Steps are orthogonal to any `normals` (m, k, p). The last one is taken on trust, and its promise is counted.
    """
    m, p = start.shape
    normals = np.zeros((m, 0, p)) if normals is None else normals
    theta, information, rows, length = start.copy(), information.copy(), np.arange(m), np.ones(m)
    height, gradient = problem.objective(rows, theta)
    longest = np.maximum(np.nan_to_num(np.ptp(problem.bounds, axis=0), posinf=0) / 5, LONGEST)
    longest[problem.unlimited] = np.inf
    rows, was_far = rows[np.isfinite(height)], np.zeros(m, dtype=bool)
    for count in range(MOST_STEPS):
        here, slope = theta[rows], gradient[rows]
        step = best_step(here, slope, information[rows], problem.bounds, normals[rows], 0 * normals[rows, :, 0])
        rise = (slope * step).sum(axis=1)
        arrived = ~(rise > 2 * tolerance)
        theta[rows[arrived]] += step[arrived]
        height[rows[arrived]] += np.maximum(rise[arrived], 0) / 2
        going = ~arrived & (length[rows] * rise > tolerance / 10)
        if not going.any():
            break
        rows, here, slope, step, rise = (each[going] for each in (rows, here, slope, step, rise))

        share = np.minimum(length[rows], 1 / np.abs(step / np.maximum(longest, np.abs(here) / 2)).max(axis=1))
        trial = np.clip(here + share[:, None] * step, *problem.bounds)
        reached, new_slope = problem.objective(rows, trial)
        gain = reached - height[rows]
        better, was_far[rows] = gain > 0, rise > 2 * problem.far
        theta[rows[better]], height[rows[better]], gradient[rows[better]] = (
            trial[better],
            reached[better],
            new_slope[better],
        )

        # After a fall, go to the top of the parabola through what was seen. After a gain, be bolder.
        parabola = np.clip(np.nan_to_num(share * rise / (2 * (share * rise - gain))), 0.1, 0.5)
        length[rows] = np.where(better, np.minimum(3 * share, 1), share * parabola)
        scoring = better & was_far[rows] & (count < MOST_SCORING_STEPS)
        if scoring.any():
            information[rows[scoring]] = problem.information(rows[scoring], trial[scoring])
        secant = better & ~scoring
        information[rows[secant]] = _with_secant(
            information[rows[secant]], (trial - here)[secant], (slope - new_slope)[secant]
        )
    return Top(np.clip(theta, *problem.bounds), height)
