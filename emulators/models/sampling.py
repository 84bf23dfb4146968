"""Many draws of one observation, from any model."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Model

LONGEST_RUN, POINTS_PER_CALL = 500, 2**18
"""Observations are drawn as runs of this length, which training has tried, and this many to a call."""


def require_one_distribution(model: Model) -> None:
    """Refuse a model whose observations are not single numbers from one distribution."""
    if model.observation_shape or model.covariates is not None:
        kind = "vectors" if model.observation_shape else "different at each value of the covariates"
        raise InputError(
            f"This needs one law of single numbers, and {model.name}'s observations are {kind}. Use fit.derive."
        )


def draw_observations(model: Model, rng: np.random.Generator, thetas: Array, count: int) -> Array:
    """Draw observations (m, count) at each theta (m, p). Of a number with a category, it is the number."""
    n = model.size or min(count, LONGEST_RUN)
    calls = np.array_split(np.repeat(thetas, -(-count // n), axis=0), 1 + len(thetas) * count // POINTS_PER_CALL)
    runs = [model.simulate(rng, theta, n) for theta in calls if len(theta)]
    return np.concatenate(runs).reshape(len(thetas), -1, int(np.prod(model.observation_shape)))[:, :count, 0]


def even_scores(rng: np.random.Generator, m: int, count: int) -> Array:
    """Return normal scores (m, count) that are spread evenly, in each row and in all, so that few are needed."""
    from scipy.special import ndtri

    return ndtri((np.arange(count) + (rng.permutation(m)[:, None] + 0.5) / m) / count)
