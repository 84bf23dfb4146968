"""A user's functions of the parameters: their values, and their lower and upper expectations."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.feature import Feature
from emulators.models.model import Model
from imdac.engine.calibration import Calibration
from imdac.engine.ranking import targets
from imdac.engine.ranking.contract import Ranking
from imdac.results.joint import contour

ParameterFunction = Callable[[dict[str, Array]], ArrayLike]
"""From a dict of the parameters, as arrays or as numbers, to one number for each of their values."""

RANDOM_RAYS = 200
STEPS_PER_RAY = 200
"""How finely level sets are searched. A single parameter has only two directions, and gets ten times the steps."""
REACH = 6
"""Rays run this many standard errors past the typical distance, sqrt(p): to a possibility below 1e-6."""


def evaluate(function: ParameterFunction, model: Model, theta: Array) -> Array:
    """Apply a user's function of the parameters to theta (..., p), one point at a time if it takes no arrays."""
    parameters = model.space.to_parameters(theta)

    def at_one_point(*values: Array) -> ArrayLike:
        try:
            return function(dict(zip(parameters, values)))
        except (ArithmeticError, ValueError):  # where `math` raises, NumPy would give NaN
            return np.nan

    try:
        with np.errstate(all="ignore"):
            try:
                return np.broadcast_to(np.asarray(function(parameters), dtype=float), theta.shape[:-1])
            except (TypeError, ValueError):
                one = np.vectorize(at_one_point, otypes=[float])
                return one(*parameters.values())
    except KeyError as error:
        raise InputError(f"Unknown parameter {error}. Choose from: {', '.join(parameters)}.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"The function must take a dict of the parameters and return one number: {error}") from error


def limits(feature: Feature, model: Model) -> tuple[float, float]:
    """Return the limits that a model's constraint sets on a function of the shape alone."""
    if model.space.constraint is None:
        return feature.bounds
    theta = model.space.standard_theta(model.space.constraint.inside[:100])
    in_other_units = theta + (np.arange(model.space.n_parameters) < model.space.n_equivariant)
    if not np.array_equal(feature.working(theta), feature.working(in_other_units), equal_nan=True):
        return feature.bounds
    return model.space.constraint.extremes(lambda shape: feature.working(model.space.standard_theta(shape)))


def expectations(
    calibration: Calibration, model: Model, ranking: Ranking, function: ParameterFunction
) -> tuple[float, float]:
    """Return the Choquet integrals of a function: its least and largest values over each level set, averaged.

    Level sets are searched along rays from the estimate: random ones, and those where the function changes fastest.
    """
    if not calibration.tabulated:
        raise InputError('Expectations need calibration="supremum" or "anchor".')
    p = model.space.n_parameters
    root = np.linalg.cholesky(ranking.covariance[0])

    def theta_at(steps: Array) -> Array:
        theta = ranking.estimate[0] + steps @ root.T
        return model.space.constrained(
            np.clip(theta, np.nextafter(model.space.bounds[0], np.inf), model.space.bounds[1])
        )

    slope = evaluate(function, model, theta_at(np.eye(p))) - evaluate(function, model, theta_at(-np.eye(p)))
    random_rays = np.random.default_rng(0).normal(size=(RANDOM_RAYS if p > 1 else 0, p))
    rays = np.vstack([random_rays, root, [slope] if slope.any() else root])
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    radii = np.linspace(0, REACH + np.sqrt(p), STEPS_PER_RAY if p > 1 else 10 * STEPS_PER_RAY)
    theta = theta_at((radii[:, None, None] * np.vstack([rays, -rays])).reshape(-1, p))
    possibility = contour(calibration, targets.joint(model.space), ranking, theta)

    # Level sets finer than the simulations resolve are taken to be the finest resolved one.
    n_resolved = int((possibility > max(calibration.resolution * 1.001, 1e-6)).sum())
    order = np.argsort(-possibility)[: max(1, n_resolved)]
    heights = evaluate(function, model, theta)[order]
    if not np.isfinite(heights).all():
        raise InputError("The function is not finite at some plausible values of the parameters.")
    widths = -np.diff(np.r_[1, possibility[order][1:], 0])
    return float(widths @ np.minimum.accumulate(heights)), float(widths @ np.maximum.accumulate(heights))
