"""One feature's distance, computed at a few values and interpolated, where each value takes a maximisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array

STAGES = ([0.6, 1.2, 1.8, 2.5, 3.3, 4.4], [6, 8.5, 12], [17, 26, 40], [70, 130, 250, 600, 2000])
ENOUGH = 4.2
"""The values, in standard errors from the estimate. A side goes on to the next stage until its distance is this."""
WIDEST_RISE, MOST_HALVINGS = 1.6, 6
"""Where the distance rises by more than this between two values, as on a skewed profile's steep side, one is added."""
FINER = 16
"""A monotone cubic through them is kept at this many points between each two, and is then read linearly."""


class Trace(NamedTuple):
    """One data set's distances (K,) at increasing values (K,). Beyond those, they go on at their average slope."""

    values: Array
    distances: Array
    estimate: float

    def __call__(self, values: Array) -> Array:
        ends, heights = self.values[[0, -1]], self.distances[[0, -1]]
        slopes = np.where(ends == self.estimate, 0, heights / (ends - self.estimate + 1e-300))
        beyond = np.clip(values, -1e150, 1e150) - np.clip(values, *ends)
        return np.interp(values, self.values, self.distances) + beyond * slopes[(beyond > 0).astype(int)]

    def within(self, critical: Array, knots: Array | None) -> Array:
        """Return the intervals (s, 2) where the distance is at most a critical one (K or 1,), linear between knots."""
        if np.isinf(critical).all():
            return np.array([[-np.inf, np.inf]])
        critical = np.minimum(critical, 1e100)
        far = self.estimate + 1e6 * (self.values[[0, -1]] - self.estimate)
        values = np.unique(np.r_[self.values, far, () if knots is None else knots])
        excess = self(values) - (critical[0] if knots is None else np.interp(values, knots, critical))
        inside, changes = excess <= 0, np.flatnonzero(np.diff(excess <= 0))
        ends = values[changes] + np.diff(values)[changes] * excess[changes] / (excess[changes] - excess[changes + 1])
        return np.array([*[-np.inf] * int(inside[0]), *ends, *[np.inf] * int(inside[-1])]).reshape(-1, 2)


def _too_steep(points: dict[float, float]) -> list[float]:
    """Return the values halfway between neighbours whose distances are too far apart to interpolate."""
    values, heights = np.array(sorted(points.items())).T
    steep = (np.abs(np.diff(heights)) > WIDEST_RISE) & (np.minimum(heights[1:], heights[:-1]) < ENOUGH - 1)
    return ((values[1:] + values[:-1]) / 2)[steep].tolist()


def trace(distances: Callable[[Array, Array], Array], estimates: Array, errors: Array, bounds: Array) -> list[Trace]:
    """Trace r features, given their estimates and errors (r,), their bounds (r, 2), and `distances(rows, values)`."""
    from scipy.interpolate import PchipInterpolator

    rows, sides = np.repeat(np.arange(len(estimates)), 2), np.tile([-1.0, 1.0], len(estimates))
    found = [{float(estimate): 0.0} for estimate in estimates]
    for steps in STAGES:
        values = np.clip(estimates[rows, None] + (sides * errors[rows])[:, None] * steps, *bounds[rows].T[..., None])
        wanted = np.diff(values, prepend=estimates[rows, None]) * sides[:, None] > 0  # a bound is met just once
        heights = np.zeros(values.shape)
        heights[wanted] = np.minimum(distances(np.repeat(rows, wanted.sum(axis=1)), values[wanted]), 1e6)
        for row, at, own, new in zip(rows, values, heights, wanted):
            found[row].update(zip(at[new].tolist(), own[new].tolist()))
        going = (heights[:, -1] < ENOUGH) & wanted[:, -1] & (values[:, -1:] != bounds[rows]).all(axis=1)
        if not going.any():
            break
        rows, sides = rows[going], sides[going]

    for _ in range(MOST_HALVINGS):
        middles = [(row, middle) for row, points in enumerate(found) for middle in _too_steep(points)]
        if not middles:
            break
        for (own_row, middle), height in zip(middles, distances(*map(np.array, zip(*middles)))):
            found[own_row][middle] = min(height, 1e6)

    traces = []
    for points, estimate in zip(found, estimates.tolist()):
        values, heights = np.array(sorted(points.items())).T
        finer = np.interp(np.arange((len(values) - 1) * FINER + 1) / FINER, np.arange(len(values)), values)
        if len(values) > 1 and np.isfinite(values).all():  # the signed root is smooth through the estimate
            unit = np.ptp(values)
            signed = PchipInterpolator((values - estimate) / unit, heights * np.sign(values - estimate))
            heights = np.abs(signed((finer - estimate) / unit))
        traces.append(Trace(finer, heights if len(heights) == len(finer) else np.full(len(finer), np.inf), estimate))
    return traces


def level_sets(traces: list[Trace], critical: Array, knots: Array | None) -> Array:
    """Return each data set's intervals (r, s, 2), as `Ranking.level_set` does."""
    sets = [
        each.within(critical[row % len(critical)], None if knots is None else knots[row % len(knots)])
        for row, each in enumerate(traces)
    ]
    most = max(1, *map(len, sets))
    return np.array([np.pad(pieces, ((0, most - len(pieces)), (0, 0)), constant_values=np.nan) for pieces in sets])
