"""Inference on several parameters at once: contours, hypotheses and regions."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from emulators.arrays import Array
from imdac.engine.calibration import Calibration
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile

VALUES_PER_PASS = 20_000
"""Bounds the memory that a fine grid takes."""
SEARCH_STEPS = (8, 3, 3, 1, 1, 0.3, 0.3, 0.1, 0.03, 0.01)
TRIALS, CLIMBERS, MOVED = 300, 6, 0.7
"""Each round of a search tries so many points, around so many of the best. A trial moves this share of the
coordinates, so that some stay on the hypothesis's edge, where the supremum usually is."""


def contour(calibration: Calibration, target: Profile, ranking: Ranking, values: Array) -> Array:
    """Return the contour (...) at working values (..., k)."""
    flat = values.reshape(-1, values.shape[-1])
    pieces = np.array_split(flat, 1 + len(flat) // VALUES_PER_PASS)
    contours = [calibration.contour(target, ranking, piece[None])[0] for piece in pieces]
    return np.concatenate(contours).reshape(values.shape[:-1])


def best_ranked(target: Profile, ranking: Ranking, box: Array) -> Array:
    """Return the working values (k,) within a box (2, k) that are least distant from the estimate."""
    from scipy.optimize import minimize

    starts, errors = (
        np.clip(np.vstack([ranking.tangent(target).value, ranking.peaks(target)]), *box),
        ranking.standard_errors(target)[0],
    )
    start = starts[ranking.distance(target, starts[None]).argmin() if len(starts) > 1 else 0]

    def squared(step: Array) -> float:
        return float(ranking.distance(target, (start + errors * step)[None, None])[0, 0] ** 2)

    limits = ((box - start) / errors).T
    best = minimize(squared, np.zeros(len(start)), bounds=limits, method="L-BFGS-B", options={"eps": 1e-5}).x
    return np.clip(start + errors * best, *box)


def supremum(function: Callable[[Array], Array], start: Array, errors: Array, box: Array) -> float:
    """Return the largest value in a box (2, k) of a contour, which takes points (m, k).

    The null distribution changes with the values, so the best-ranked point `start` need not be the most possible. The
    search moves from it in ever smaller random steps. They are in standard `errors`, so the data's units play no part.
    """
    rng, best, heights = np.random.default_rng(0), start[None], function(start[None])
    for step in SEARCH_STEPS:
        moves = step * errors * rng.normal(size=(TRIALS, len(start))) * (rng.random((TRIALS, len(start))) < MOVED)
        trials = np.clip(best[rng.integers(len(best), size=TRIALS)] + moves, *box)
        points, heights = np.vstack([best, trials]), np.r_[heights, function(trials)]
        kept = np.argsort(-heights, kind="stable")[:CLIMBERS]
        best, heights = points[kept], heights[kept]
    return float(heights[0])


@dataclass(frozen=True, eq=False)
class Region:
    """A two-parameter confidence region on a grid: the points where `contour` (len(y), len(x)) exceeds 1 - level."""

    names: tuple[str, str]
    level: float
    estimate: tuple[float, float]
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    contour: Array = field(repr=False)

    @property
    def inside(self) -> Array:
        """Which points of the grid belong to the region."""
        return self.contour > 1 - self.level

    @property
    def n_parts(self) -> int:
        """The number of connected parts; 0 if the region is empty."""
        from scipy.ndimage import label

        return int(label(self.inside, np.ones((3, 3)))[1])
