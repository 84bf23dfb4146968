"""Inference on several parameters at once: hypotheses, regions and expectations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.atomic import PathLike
from emulators.errors import InputError
from emulators.model import Model
from imdac.engine import statistics
from imdac.engine.law import Law
from imdac.engine.ranking import Pooled


def contour(law: Law, statistic: statistics.Profile, pooled: Pooled, values: Array) -> Array:
    """Return the contour (...) at working values (..., k)."""
    flat = values.reshape(-1, values.shape[-1])
    pieces = [law.contour(statistic, pooled, piece[None])[0] for piece in np.array_split(flat, 1 + len(flat) // 20_000)]
    return np.concatenate(pieces).reshape(values.shape[:-1])


def box_possibility(law: Law, statistic: statistics.Profile, pooled: Pooled, box: Array) -> float:
    """Return the contour at the best-ranked point of a box (2, k) of working values."""
    from scipy.optimize import minimize

    bounds = np.array([feature.bounds for feature in statistic.features]).T
    low, high = np.maximum(box[0], bounds[0]), np.minimum(box[1], bounds[1])
    if (low > high).any() or np.isneginf(high).any() or np.isposinf(low).any():
        return 0.0
    top, gradient, bottom, _ = (array[0] for array in statistic.linearized(pooled))
    start = np.clip(top / bottom, low, high)
    spread = np.sqrt(diagonal(gradient @ pooled.covariance[0] @ gradient.T)) / np.abs(bottom)

    def squared(step: Array) -> float:
        return float(statistic.distance(pooled, (start + spread * step)[None, None])[0, 0] ** 2)

    limits = np.stack([(low - start) / spread, (high - start) / spread], axis=1)
    best = minimize(squared, np.zeros(len(start)), bounds=limits, method="L-BFGS-B", options={"eps": 1e-5}).x
    return float(contour(law, statistic, pooled, np.clip(start + spread * best, low, high)))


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

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the region; return the Matplotlib figure, and save it if a path is given."""
        from imdac.plots import contours, figures

        return figures.finish(contours.region(self), path)


def evaluate(function: Callable[[dict[str, Array]], Any], model: Model, theta: Array) -> Array:
    """Apply a user's function of the parameters to theta (..., p), one point at a time if it takes no arrays."""
    parameters = model.to_parameters(theta)
    try:
        with np.errstate(all="ignore"):
            try:
                return np.broadcast_to(np.asarray(function(parameters), dtype=float), theta.shape[:-1])
            except (TypeError, ValueError):
                one = np.vectorize(lambda *values: function(dict(zip(parameters, values))), otypes=[float])
                return one(*parameters.values())
    except KeyError as error:
        raise InputError(f"Unknown parameter {error}. Choose from: {', '.join(parameters)}.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"The function must take a dict of the parameters and return one number: {error}") from error


def expectations(law: Law, model: Model, pooled: Pooled, function: Callable[..., Any]) -> tuple[float, float]:
    """Return the Choquet integrals of a function: its least and largest values over each level set, averaged.

    Level sets are searched along rays from the estimate: random ones, and those where the function changes fastest.
    """
    if not law.cheap:
        raise InputError('Expectations need calibration="supremum" or "anchor".')
    centre, p = pooled.estimate[0], model.n_parameters
    root = np.linalg.cholesky(pooled.covariance[0])

    def at(steps: Array) -> tuple[Array, Array]:
        theta = np.clip(centre + steps @ root.T, np.nextafter(model.bounds[0], np.inf), model.bounds[1])
        return theta, evaluate(function, model, theta)

    slope = at(np.eye(p))[1] - at(-np.eye(p))[1]
    rays = np.vstack([np.random.default_rng(0).normal(size=(200 * (p > 1), p)), root, [slope] if slope.any() else root])
    rays = np.vstack([rays, -rays]) / np.linalg.norm(np.vstack([rays, rays]), axis=1, keepdims=True)
    theta, heights = at((np.linspace(0, 6 + np.sqrt(p), 2000 if p == 1 else 200)[:, None, None] * rays).reshape(-1, p))
    possibility = contour(law, statistics.joint(model), pooled, theta)
    # Level sets finer than the simulations resolve are taken to be the finest resolved one.
    order = np.argsort(-possibility)[: max(1, int((possibility > max(law.resolution * 1.001, 1e-6)).sum()))]
    if not np.isfinite(heights[order]).all():
        raise InputError("The function is not finite at some plausible values of the parameters.")
    widths = -np.diff(np.r_[1, possibility[order][1:], 0])
    return float(widths @ np.minimum.accumulate(heights[order])), float(widths @ np.maximum.accumulate(heights[order]))
